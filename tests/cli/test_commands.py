from pathlib import Path

import pytest
from commands import SMALL, failure, run

import otfs_jax as oj

BER = f"ber {SMALL} --receivers ideal-mmse --frames 20"


def test_ber_writes_its_results_and_keeps_them_from_other_runs(capsys):
    run(f"{BER} --snr -4:2:0,7")
    table = Path("results/ber.csv").read_text()
    assert table.startswith(
        "receiver,snr_db,frames,bits,bit_errors,ber,ber_low,ber_high\n"
    )
    points = oj.read_ber_csv("results/ber.csv")
    assert [(p.snr_db, p.frames, p.bits) for p in points] == [
        (s, 20, 5120) for s in (-4, -2, 0, 7)
    ]
    assert all(p.ber_low < p.ber < p.ber_high for p in points)
    assert Path("results/ber.png").read_bytes().startswith(b"\x89PNG")

    run("ber --config results/config.toml --out again")
    assert Path("again/ber.csv").read_text() == table
    assert "seed was 0, and is now 1" in failure(
        f"{BER} --snr -4:2:0,7 --seed 1", capsys
    )
    assert "frames is 0" in failure(f"{BER} --frames 0 --overwrite", capsys)
    assert Path("results/ber.csv").read_text() == table
    run(f"{BER} --snr -4:2:0,7 --seed 1 --overwrite")
    assert Path("results/ber.csv").read_text() != table
    assert {p.name for p in Path("results").iterdir()} == {
        "ber.csv",
        "ber.png",
        "config.toml",
        "counts.json",
    }


def test_a_point_with_no_errors_can_be_drawn_as_its_upper_bound():
    points = [
        oj.BerPoint("a", 0, 9, 900, 90, 0.1, 0.05, 0.2),
        oj.BerPoint("a", 9, 9, 900, 0, 0, 0, 0.3),
    ]
    assert [
        list(line.get_ydata()) for line in oj.plot_ber(points, bounds=True).lines[:2]
    ] == [
        [0.1],
        [0.3],
    ]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("ber --snr 5:0:9", "start:step:stop"),
        ("ber --snr nan", "nan"),
        ("ber --receivers mmse,magic", "'magic'"),
        ("ber --profile Moon", "'Moon'"),
        ("ber --guard-length 4", "20 samples is beyond the guard of 4"),
        ("ber --qam 8", "4, 16, 64, 256"),
        ("ber --seed -1", "seed is -1"),
        ("ber --model absent.npz", "absent.npz"),
        ("ber --guard zp --receivers ofdm-mmse", "'zp'"),
        ("ber --num-processes 2", "--coordinator"),
        (
            "ber --receivers direct-zf --num-subcarriers 4096 --num-symbols 64 "
            "--profile EPA --guard-length 30",
            "GiB",
        ),
        ("ber --nonsense", "--nonsense"),
        ("train --steps 0", "--steps is 0"),
        ("transmit --out x.npy --pilot-position 1,99", "(1, 99)"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(line, cause, capsys, tmp_path):
    assert cause in failure(line, capsys)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_file_is_read_as_editors_save_it_and_the_command_line_wins(encoding):
    text = (
        "# é\r\nseed = 3\r\n[frame]\r\nnum-symbols = 2\r\nnum_subcarriers = "
        "9\r\nguard_length = 1\r\n[ber]\r\nframes = 5\r\n"
    )
    Path("f.toml").write_bytes(text.encode(encoding))
    run(
        "transmit --config f.toml --num-subcarriers 4 --preamble-length 0 --pilot none --out x.cf32"
    )
    assert Path("x.cf32").stat().st_size == 8 * 2 * (4 + 1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("num_symbol = 4", "Did you mean num_symbols"),
        ("num_symbols = 4.5", "bad num_symbols"),
        ("guard = cp", "not valid TOML"),
        ("[radio]\nqam = 4", "[radio]"),
        ("format_version = 2", "Upgrade"),
    ],
)
def test_a_wrong_config_file_is_named(text, cause, capsys):
    Path("f.toml").write_text(text)
    assert cause in failure("transmit --out x.npy --config f.toml", capsys)

"""Files as people save them, through the command."""

import json
import tarfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from commands import SMALL, failure, run
from reference import (
    effective,
    modem,
    normal,
    propagation,
    relative_error,
    ridge,
    vec,
)

import otfs_jax as oj
from otfs_jax.recording.reception import Demodulator

FRAME, LAGS, rng = oj.Frame(16, 8, 5), np.array([0, 2, 5]), np.random.default_rng(0)
T = FRAME.num_samples
PATHS = {
    "gains": 1e3 * np.array([1, 0.4j, -0.2]),
    "delays": LAGS / FRAME.sample_rate,
    "dopplers": np.array([300.0, -900, 50]),
}
BITS = rng.integers(2, size=(3, 16, 8, 2))
SENT = vec((1 - 2 * BITS) @ [1, 1j] / 2**0.5) @ modem(FRAME)[0].T


def taps(start=0):
    time = start + np.arange(T) - LAGS[:, None]
    return PATHS["gains"][:, None] * np.exp(
        2j * np.pi * PATHS["dopplers"][:, None] * time / FRAME.sample_rate
    )


SAMPLES = np.round(SENT @ propagation(taps(), LAGS).T + 30 * normal(rng, 3, T))
GRIDS = (SAMPLES @ modem(FRAME)[1].T).reshape(3, 8, 16).mT
EXPECTED = np.array(
    [ridge(effective(taps(), LAGS, FRAME), grid, 900) for grid in GRIDS]
)
STREAM = SAMPLES.ravel()


def pairs(values, part):
    return np.rec.fromarrays(
        [values.real, values.imag], [("real", part), ("imag", part)]
    )


def save_v73(name, part):
    with h5py.File(name, "w", userblock_size=512) as file:
        file["rx/samples"] = pairs(SAMPLES, part)
        file["rx/gains"] = pairs(PATHS["gains"][None], "<f8")
        file["delays"], file["dopplers"] = (
            PATHS["delays"][:, None],
            PATHS["dopplers"][:, None],
        )


def save_sigmf(name, datatype, part, headers=(0,), rate=240e3):
    pieces = np.split(pairs(STREAM, part), len(headers))
    Path(f"{name}.sigmf-data").write_bytes(
        b"".join(b"h" * n + p.tobytes() for n, p in zip(headers, pieces, strict=True))
    )
    captures = [
        {"core:sample_start": i * len(pieces[0]), "core:header_bytes": n}
        for i, n in enumerate(headers)
    ]
    info = {
        "core:datatype": datatype,
        "core:sample_rate": rate,
        "core:version": "1.2.0",
    }
    Path(f"{name}.sigmf-meta").write_text(
        json.dumps({"global": info, "captures": captures, "annotations": []})
    )


def save_archive(name):
    save_sigmf("inner", "cf32_le", "<f4")
    with tarfile.open(name, "w") as archive:
        for suffix in "data", "meta":
            archive.add(f"inner.sigmf-{suffix}")


def npz(name, **variables):
    with open(name, "wb") as file:
        np.savez(
            file,
            **{
                k: v
                for k, v in ({"samples": SAMPLES} | PATHS | variables).items()
                if v is not None
            },
        )


def mat(name, **variables):
    scipy.io.savemat(name, PATHS | variables, appendmat=False, do_compression=True)


APART = "--paths paths.npz"
GOOD = {
    "rows.npz": (npz, ""),
    "mesure à 5 GHz.NPZ": (lambda n: npz(n, samples=STREAM[:, None].astype(">c8")), ""),
    "grid.npz": (lambda n: npz(n, samples=None, grid=GRIDS), ""),
    "each.npz": (lambda n: npz(n, gains=np.tile(PATHS["gains"], (3, 1))), ""),
    "named.npz": (
        lambda n: npz(n, samples=None, rx=SAMPLES, gains=None, h=PATHS["gains"]),
        "--samples-name rx --gains-name h",
    ),
    "columns.mat": (lambda n: mat(n, samples=SAMPLES.T), ""),
    "pages.MAT": (lambda n: mat(n, y=GRIDS.transpose(1, 2, 0)), ""),
    "struct.mat": (
        lambda n: mat(n, rx={"note": "text", "data": {"samples": STREAM.astype("F")}}),
        "",
    ),
    "v73.mat": (lambda n: save_v73(n, "<f8"), ""),
    "v73-int16.mat": (lambda n: save_v73(n, "<i2"), ""),
    "samples.npy": (lambda n: np.save(n, np.asfortranarray(SAMPLES)), APART),
    "grids.npy": (lambda n: np.save(n, GRIDS), APART),
    "raw.bin": (
        lambda n: pairs(STREAM, ">i2").tofile(n),
        f"{APART} --sample-type int16 --byte-order big",
    ),
    "late.cf32": (
        lambda n: np.pad(STREAM, (7, 0)).astype("<c8").tofile(n),
        f"{APART} --offset 7",
    ),
    "a.sigmf-meta": (lambda n: save_sigmf("a", "ci16_be", ">i2", (12, 3)), APART),
    "b.sigmf-data": (lambda n: save_sigmf("b", "cf64_le", "<f8", (5,)), APART),
    "c.sigmf": (save_archive, APART),
}


@pytest.mark.parametrize("name", GOOD)
def test_every_form_gives_the_dense_mmse_solution(name):
    save, options = GOOD[name]
    save(name)
    np.savez("paths.npz", **PATHS)
    run(f"equalize '{name}' --out out.npz --noise-var 900 {SMALL} {options}")
    result = np.load("out.npz")
    assert relative_error(vec(result["symbols"]), EXPECTED) < 1e-4
    np.testing.assert_array_equal(result["bits"], BITS)


@pytest.mark.slow
def test_a_stream_with_running_phases_leftovers_and_true_bits_is_reported(capsys):
    stream = [s @ propagation(taps(i * T), LAGS).T for i, s in enumerate(SENT)]
    wrong = BITS.transpose(0, 2, 1, 3).ravel() ^ (np.arange(768) < 2)
    npz("in.npz", samples=np.concatenate([*stream, np.ones(11)]), bits=wrong)
    run(f"equalize in.npz --out out.mat --receiver zf --plot out.png {SMALL}")
    printed = capsys.readouterr().out
    assert "2 of 768" in printed and "11 samples" in printed and "run on" in printed
    np.testing.assert_array_equal(scipy.io.loadmat("out.mat")["bits"], BITS)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in failure(f"equalize in.npz --out out.mat {SMALL}", capsys)


def cut(name, save):
    save(name)
    Path(name).write_bytes(Path(name).read_bytes()[:-301])


def save_huge(name):
    with (
        zipfile.ZipFile(name, "w") as archive,
        archive.open("samples.npy", "w") as file,
    ):
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<c8", "fortran_order": False, "shape": (10**10,)}
        )


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("out.npz"),)


BAD = {
    "missing.npz": (
        lambda n: npz(n, samples=None, rx=SAMPLES),
        "It has: gains, delays, dopplers, rx",
    ),
    "nopaths.npz": (lambda n: npz(n, delays=None), "no variable 'delays'"),
    "real.npz": (lambda n: npz(n, samples=SAMPLES.real), "real only"),
    "nan.npz": (lambda n: npz(n, gains=PATHS["gains"] * np.nan), "NaN"),
    "short.npz": (lambda n: npz(n, samples=STREAM[:100]), "too few samples: 100"),
    "empty.mat": (lambda n: mat(n, samples=np.zeros((0, 0))), "samples"),
    "turned.npz": (lambda n: npz(n, samples=None, grid=GRIDS.mT), "Transpose"),
    "lags.npz": (lambda n: npz(n, delays=LAGS), "looks like samples"),
    "between.npz": (lambda n: npz(n, delays=PATHS["delays"] * 0.7), "--delay-mode"),
    "uneven.npz": (lambda n: npz(n, gains=[1, 2]), "gains is (2,)"),
    "real.sigmf-meta": (lambda n: save_sigmf("real", "rf32_le", "<f4"), "real only"),
    "twice.mat": (
        lambda n: mat(n, a={"samples": STREAM}, b={"samples": STREAM}),
        "a.samples and b.samples",
    ),
    "cut.npz": (lambda n: cut(n, npz), "truncated"),
    "cut.npy": (lambda n: cut(n, lambda n: np.save(n, STREAM)), "truncated"),
    "cut.mat": (lambda n: cut(n, lambda n: mat(n, samples=STREAM)), "truncated"),
    "cut73.mat": (lambda n: cut(n, lambda n: save_v73(n, "<f8")), "truncated"),
    "untyped.bin": (STREAM.tofile, "--sample-type"),
    "pickle.npz": (
        lambda n: npz(n, samples=np.array([Trap()])),
        "nothing is unpickled",
    ),
    "pickle.npy": (lambda n: np.save(n, np.array([Trap()])), "nothing is unpickled"),
    "huge.npz": (save_huge, "limit of 2 GiB"),
    "absent.npz": (lambda n: None, "absent.npz is not a file"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_wrong_file_gets_one_line_and_leaves_nothing(name, capsys, tmp_path):
    save, cause = BAD[name]
    save(name)
    before = set(tmp_path.iterdir())
    assert cause in failure(
        f"equalize {name} --out out.npz --noise-var 900 {SMALL}", capsys
    )
    assert set(tmp_path.iterdir()) == before


def equalized(line):
    run(f"equalize {line} --out out.npz --noise-var 900 {SMALL}")
    return vec(np.load("out.npz")["symbols"])


@pytest.mark.parametrize(
    "variables",
    [
        {"taps": taps(), "delays": LAGS},
        {"taps": taps().T, "delays": LAGS / FRAME.sample_rate},
        {"taps": np.tile(taps(), (3, 1, 1)), "delays": LAGS},
        {"taps": np.tile(taps(), 3), "delays": LAGS, "samples": STREAM},
        {"taps": np.eye(9)[:, LAGS] @ taps()},
    ],
    ids=["listed", "turned", "each frame", "along the stream", "from zero"],
)
def test_taps_give_the_dense_mmse_solution(variables):
    np.savez("in.npz", **{"samples": SAMPLES} | variables)
    assert relative_error(equalized("in.npz"), EXPECTED) < 1e-4


def test_a_variable_in_another_file_is_named_after_a_colon(capsys):
    scipy.io.savemat("all.mat", {"h": taps(), "lags": LAGS, "sent": BITS, "rx": STREAM})
    Path("folder").mkdir()
    Path("folder/c.toml").write_text('bits = "../all.mat:sent"')
    options = "--taps all.mat:h --delays-name lags --config folder/c.toml"
    assert relative_error(equalized(f"all.mat:rx {options}"), EXPECTED) < 1e-4
    assert "(0 of 768 bits)" in capsys.readouterr().out


def test_unrelated_variables_do_no_harm():
    others = {"samples": 4096, "fs": 12, "bits": 14, "taps": 3, "cfg": {"fs": "fast"}}
    mat("in.mat", y=GRIDS.transpose(1, 2, 0), **others)
    assert relative_error(equalized("in.mat"), EXPECTED) < 1e-4


def test_three_values_can_be_one_path_in_each_of_three_frames(capsys):
    paths = [propagation(taps()[[i]], LAGS[[i]]) for i in range(3)]
    npz("in.npz", samples=[path @ s for path, s in zip(paths, SENT, strict=True)])
    equalized("in.npz")
    np.testing.assert_array_equal(np.load("out.npz")["bits"], BITS)
    assert "1 in each frame" in capsys.readouterr().out


def test_delays_that_differ_from_frame_to_frame_share_one_program(monkeypatch):
    seen = set()
    call = Demodulator.__call__

    def spy(*arguments):
        results = call(*arguments)
        seen.update(result.delays for result in results)
        return results

    monkeypatch.setattr(Demodulator, "__call__", spy)
    samples = [propagation(taps()[[i]], LAGS[[i]]) @ SENT[i] for i in range(3)]
    paths = {name: np.c_[values, 0 * values] for name, values in PATHS.items()}
    npz("in.npz", samples=samples, **paths)
    equalized("in.npz")
    np.testing.assert_array_equal(np.load("out.npz")["bits"], BITS)
    assert seen == {(0, 2, 5)}


@pytest.mark.parametrize("name", ["gains", "noise_var"])
def test_values_for_each_frame_are_refused_if_a_preamble_was_missed(name, capsys):
    preamble = 1e3 * oj.make_preamble(64)
    stream = np.concatenate([np.r_[preamble, samples] for samples in SAMPLES])
    each = {"gains": np.tile(PATHS["gains"], (3, 1)), "noise_var": [900] * 3}
    npz("in.npz", samples=stream[50:], preamble=preamble, **{name: each[name]})
    line = f"equalize in.npz --out out.npz --preamble preamble {SMALL}"
    assert "for 3 frames, but 2 were found" in failure(line, capsys)
    assert not Path("out.npz").exists()


def test_a_result_too_large_for_matlab_is_refused_before_the_work(capsys):
    with open("long.cs8", "wb") as file:
        file.truncate(2**29)
    line = f"equalize long.cs8 --out out.mat --pilot embedded {SMALL}"
    assert "Write it to out.npz" in failure(line, capsys)


@pytest.mark.parametrize(
    "option",
    [
        "--max-doppler 100",
        "--max-delay 2",
        "--max-carrier-offset 1kHz",
        "--frames-per-preamble 2",
        "--sample-type int16",
        "--pilot-boost 3",
        "--pilot-power 0.2",
    ],
)
def test_an_option_with_no_effect_is_named(option, capsys):
    npz("in.npz")
    equalized(f"in.npz {option}")
    warning = capsys.readouterr().err
    assert option.split()[0] in warning and "no effect" in warning

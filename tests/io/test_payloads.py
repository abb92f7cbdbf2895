"""Any file, through coded frames and back."""

import hashlib
from pathlib import Path

import numpy as np
import pytest
import soundfile
from commands import failure, run
from radio import through_air

import otfs_jax as oj
from otfs_jax.io.contents.payloads import Collector, payload_messages

FRAME = oj.Frame(32, 8, 4)
LINK = "--num-subcarriers 32 --num-symbols 8 --guard-length 4"
DATA = np.random.default_rng(0).bytes(150)


def messages_of(data, code):
    Path("sent.bin").write_bytes(data)
    source = payload_messages(Path("sent.bin"), code)
    return source.read(0, source.frames)


def collected(messages, code):
    with Collector(Path("got.bin"), code) as collector:
        for message in messages:
            collector.add(message)
        return collector.finish()


@pytest.mark.parametrize("num_bits", [32, 61, 136, 400])
@pytest.mark.parametrize("length", [0, 1, 14, 33, 150])
def test_blocks_in_any_order_give_the_file(num_bits, length):
    code = oj.LDPC(num_bits, 1000)
    messages = messages_of(DATA[:length], code)
    assert collected([*messages[::-1], *messages], code).is_whole
    assert Path("got.bin").read_bytes() == DATA[:length]


def test_the_format_is_version_1():
    """Recordings keep their payloads, so these bytes must always be read."""
    stream = b"\1\0\0\0\0\5" + hashlib.sha256(b"hello").digest()[:8] + b"hello\0"
    blocks = b"\0\0\0" + stream[:10] + b"\0\0\1" + stream[10:]
    messages = np.unpackbits(np.frombuffer(blocks, np.uint8)).reshape(2, -1)
    code = oj.LDPC(104, 300)
    assert (messages_of(b"hello", code) == messages).all()
    assert (
        collected(messages, code).is_whole and Path("got.bin").read_bytes() == b"hello"
    )


def test_a_damaged_payload_never_has_its_own_name():
    code = oj.LDPC(184, 400)  # 20 bytes of the stream a block.
    messages = messages_of(DATA, code)
    assert "block 0, which tells its length" in collected(messages[1:], code).text
    lost = collected(np.delete(messages, [2, 3, 8], axis=0), code)
    assert (
        not lost.is_whole and "3 of its 9 blocks" in lost.text and "2–3, 8" in lost.text
    )
    expected = DATA[:26] + bytes(40) + DATA[66:146] + bytes(4)
    assert Path("got.damaged.bin").read_bytes() == expected
    messages[4, 100] ^= 1  # As if a CRC had held by chance.
    assert "SHA-256 is wrong" in collected(messages, code).text
    messages[0, 30] ^= 1
    assert "no payload of version 1" in collected(messages, code).text
    assert not Path("got.bin").exists()


@pytest.mark.slow
def test_a_file_crosses_a_fast_channel_and_a_lost_frame_is_named(capsys):
    Path("picture.png").write_bytes(DATA)
    run(f"transmit {LINK} --payload picture.png --out sent.wav")
    parts, rate = soundfile.read("sent.wav")
    samples = parts @ [1, 1j]
    samples /= np.sqrt(np.mean(np.abs(samples) ** 2))
    paths = (0.9, 0, 900), (0.4j, 2, -1200)
    air = through_air(
        samples, FRAME, np.random.default_rng(0), paths, offset=700, snr=9
    )
    soundfile.write("air.wav", np.c_[air.real, air.imag] / 8, rate)
    run("equalize air.wav --config sent.toml --out good.npz --payload got.png")
    assert Path("got.png").read_bytes() == DATA
    assert "BER: 0 " in capsys.readouterr().out and np.load("good.npz")["crc_ok"].all()

    start = 150 + 3 * (256 + FRAME.num_samples) + 256
    air[start : start + 250] = 0
    soundfile.write("cut.wav", np.c_[air.real, air.imag] / 8, rate)
    with pytest.raises(SystemExit) as stop:
        run("equalize cut.wav --config sent.toml --out cut.npz --payload cut.png")
    assert stop.value.code and not Path("cut.png").exists()
    assert (
        "1 of its 9 blocks did not arrive, counting from zero: 3."
        in capsys.readouterr().err
    )
    assert np.flatnonzero(~np.load("cut.npz")["crc_ok"]).tolist() == [3]


@pytest.mark.slow
@pytest.mark.parametrize("receiver", ["zf", "mmse", "detect"])
def test_messages_come_back_with_a_given_channel(receiver):
    bits = np.random.default_rng(0).integers(2, size=(3, 256))
    np.save("messages.npy", bits)
    oj.transmit_file("sent.npz", FRAME, bits="messages.npy", code=0.5)
    np.savez("paths.npz", taps=np.ones((1, 1)))
    options = {"receiver": receiver, "paths": "paths.npz", "noise_var": 0.01}
    report = oj.equalize_file("sent.npz", "out.mat", FRAME, code=0.5, **options)
    assert report.failed_blocks == [] and not report.bit_errors and not report.failed
    with pytest.warns(UserWarning, match="check `code`"):
        assert oj.equalize_file(
            "sent.npz", "bad.npz", FRAME, code=0.6, **options
        ).failed
    assert (np.load("sent.npz")["message_bits"] == bits).all()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("transmit --payload none.bin --out a.npz", "none.bin is not a file"),
        ("transmit --payload file.npy --out file.npy --overwrite", "another name"),
        ("transmit --payload file.npy --bits file.npy --out a.npz", "Give one of them"),
        (
            "transmit --payload file.npy --code-rate 0.05 --out a.npz",
            "too few for a payload",
        ),
        (
            "transmit --bits file.npy --code-rate 1/2 --out a.npz",
            "message has 184 bits",
        ),
        ("transmit --code-rate 1/2 --data-order rows --out a.npz", "filled by columns"),
        ("equalize file.npy --payload b.bin --out a.npz", "needs the code"),
        ("equalize x.npy --mcs 1 --payload file.npy --out a.npz", "with --payload"),
        (
            "equalize file.npy --mcs 1 --payload file.npy --out a.npz --overwrite",
            "another",
        ),
    ],
)
def test_bad_requests_lose_nothing(line, message, capsys):
    np.save("file.npy", np.ones(7))
    assert message in failure(f"{line} {LINK}", capsys)
    assert [path.name for path in Path().iterdir()] == ["file.npy"]
    assert np.load("file.npy").sum() == 7

"""What radios with several channels write, built here from each format's description."""

import hashlib
import json
import struct
import tarfile
from pathlib import Path

import numpy as np
import pytest
import soundfile

import otfs_jax as oj
from otfs_jax.io.formats.data_file import DataFile
from otfs_jax.io.reader import Reader, split_inputs

PARTS = np.random.default_rng(0).integers(-100, 100, (60, 8))
VALUES = PARTS.astype(float).view(complex)  # [samples, antennas]
PILOT = oj.NoPilot(oj.Frame(4, 2, 1))


def antennas(*paths, count=None, sample_type=None):
    """The samples that the receiver would get, `[samples, antennas]`."""
    reader = Reader(split_inputs(paths), PILOT, {}, count, sample_type)
    sources = reader.capture(PILOT.frame.sample_rate).antennas.sources
    return np.stack([source[:] for source in sources], axis=1)


def rate(name):
    file = DataFile(name)
    return (file.matches("sample_rate") or file.matches("fs"))[0].read()


@pytest.mark.parametrize("count", [2, 3, 4])
def test_channels_take_turns_in_raw_iq(count):
    PARTS[:, : 2 * count].astype("<i2").tofile("x.bin")
    found = antennas("x.bin", count=count, sample_type="int16")
    np.testing.assert_array_equal(found, VALUES[:, :count])


@pytest.mark.parametrize("container", ["WAV", "WAVEX", "RF64", "W64"])
@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT"])
def test_each_pair_of_a_wav_files_channels_is_an_antenna(container, subtype):
    soundfile.write("x.wav", PARTS[:, :6] / 128, 48_000, subtype, format=container)
    np.testing.assert_array_equal(antennas("x.wav"), VALUES[:, :3] / 128)
    with pytest.raises(oj.InputError, match="has 3 antennas"):
        antennas("x.wav", count=2)


def test_the_channels_of_several_inputs_add_up():
    for name, parts in zip("ab", np.hsplit(PARTS, 2), strict=True):
        soundfile.write(f"{name}.wav", parts / 128, 48_000)
    np.testing.assert_array_equal(antennas("a.wav", "b.wav"), VALUES / 128)


TABLES = {
    "four columns": ("", "{0}, {1}, {2}, {3}", 2),
    "eight after the time": ("", "{t:e} {0} {1} {2} {3} {4} {5} {6} {7}", 4),
    "named out of turn": ("I1,I0,Q0,Q1\n", "{2},{0},{1},{3}", 2),
    "named, Q first": ("rx0_im;rx0_re;rx1_im;rx1_re\n", "{1},0;{0},0;{3},0;{2},0", 2),
    "magnitude and phase": ("I (V),Q (V),Mag,Phase\n", "{0},{1},{2},{3}", 1),
    "row and time": ("", "{n},{t},{0},{1}", 1),
    "coarse clock": ("", "17000000{s:02},{0},{1}", 1),
    "ISO time": ("time,a,b\n", "2026-01-05T10:00:00.{n:06}Z,{0},{1}", 1),
    "date and time": ("when I Q\n", "2026-01-05 10:00:00.{n:06} {0} {1}", 1),
    "quoted time": ("", '"Jan 5, 2026 10:00",{0},{1},{2},{3}', 2),
    "decimal commas": ("", "05.01.2026 10:00:00,{n};{0},0;{1},0", 1),
    "tabs": ("", "{n}\t10:00:{s:02}\t{0}\t{1}\tOK", 1),
    "a remark in some rows": ("I,Q,remark\n", "{0},{1},{remark}", 1),
    "pandas": (",0,1,2,3\n", "{n},{0},{1},{2},{3}", 2),
}


@pytest.mark.parametrize("name", TABLES)
def test_the_columns_of_i_and_q_are_found_among_others(name):
    titles, form, count = TABLES[name]
    rows = (
        form.format(*row, n=n, t=n * 1e-6, s=n // 20, remark="clip" * (n % 7 == 3))
        for n, row in enumerate(PARTS)
    )
    Path("x.csv").write_text(titles + "\n".join(rows))
    np.testing.assert_array_equal(antennas("x.csv"), VALUES[:, :count])
    assert "{t" not in form or rate("x.csv") == pytest.approx(1e6)


def test_columns_that_are_no_pairs_are_refused():
    np.savetxt("x.csv", PARTS[:, :3])
    with pytest.raises(oj.InputError, match="3 columns"):
        antennas("x.csv")


def collection(*changes, as_pairs=False):
    """Recordings in two types, listed against the order of their names."""
    streams = []
    for index, change in enumerate(changes):
        name = f"rx.{9 - index}"
        datatype, part = [("cf32_le", "<f4"), ("ci16_be", ">i2")][index % 2]
        parts = PARTS[: change.get("length"), 2 * index : 2 * index + 2]
        parts.astype(part).tofile(f"{name}.sigmf-data")
        header = {"core:datatype": datatype, "core:version": "1.2.0"}
        header["core:sample_rate"] = change.get("rate", 1e6)
        capture = {"core:sample_start": 0, "core:frequency": change.get("carrier", 2e9)}
        meta = json.dumps({"global": header, "captures": [capture], "annotations": []})
        Path(f"{name}.sigmf-meta").write_text(meta)
        stream = {"name": name, "hash": hashlib.sha512(meta.encode()).hexdigest()}
        streams.append(list(stream.values()) if as_pairs else stream)
    listing = {"collection": {"core:version": "1.2.0", "core:streams": streams}}
    Path("x.sigmf-collection").write_text(json.dumps(listing))
    return "x.sigmf-collection"


@pytest.mark.parametrize("as_pairs", [False, True])
@pytest.mark.parametrize("count", [1, 3])
def test_a_collections_recordings_are_antennas_also_in_an_archive(count, as_pairs):
    name = collection(*[{}] * count, as_pairs=as_pairs)
    with tarfile.open("all.sigmf", "w") as archive:
        for file in Path().glob("*.sigmf-*"):
            archive.add(file, file if file.stem == "x" else f"{file.stem}/{file}")
    for path in name, "all.sigmf":
        np.testing.assert_array_equal(antennas(path), VALUES[:, :count])
        assert rate(path) == 1e6 and not DataFile(path).warnings


def test_a_collection_that_is_no_array_is_refused_or_warned_of():
    with pytest.raises(oj.InputError, match="rx.8 has 2000000.0 Hz"):
        DataFile(collection({}, {"rate": 2e6}))
    name = collection({}, {"length": 50, "carrier": 1e9})
    carrier, length = DataFile(name).warnings
    assert "core:frequency" in carrier and "60, 50" in length
    np.testing.assert_array_equal(antennas(name), VALUES[:50, :2])
    Path("rx.8.sigmf-meta").write_text(Path("rx.9.sigmf-meta").read_text())
    with pytest.raises(oj.InputError, match="rx.8 does not have the hash"):
        DataFile(name)
    for missing in "rx.8.sigmf-data", "rx.8.sigmf-meta":
        Path(missing).unlink()
        with pytest.raises(oj.InputError, match=f"{missing} is missing"):
            DataFile(name)


def header(size, time=0.0, rate=1e6, item=8, kind=5, pair=b"\x09\x07"):
    """As GNU Radio 3.10 writes it, with one extra. Older versions have another `pair`."""
    extras = pair + b"\x02\x00\x04size\x03\x00\x00\x00\x01\x06"
    entries = {
        b"strt": struct.pack(">BQ", 11, 149 + len(extras)),
        b"bytes": struct.pack(">BQ", 11, size),
        b"cplx": b"\x00",
        b"type": struct.pack(">Bi", 3, kind),
        b"size": struct.pack(">Bi", 3, item),
        b"rx_time": struct.pack(">BIBQBd", 12, 2, 11, 1_700_000_000, 4, time),
        b"rx_rate": struct.pack(">Bd", 4, rate),
        b"version": struct.pack(">Bi", 3, 0),
    }
    listed = (pair + struct.pack(">BH", 2, len(k)) + k + v for k, v in entries.items())
    return b"".join(listed) + b"\x06" + extras


@pytest.mark.parametrize("is_killed", [False, True])
@pytest.mark.parametrize("pair", [b"\x09\x07", b"\x07\x07"])
@pytest.mark.parametrize(("part", "kind", "count"), [("<f4", 5, 1), ("<i2", 1, 2)])
def test_gnu_radios_segments_inline_and_detached(part, kind, count, pair, is_killed):
    stored = PARTS[:, : 2 * count].astype(part)
    options = {"item": stored[0].nbytes, "kind": kind, "pair": pair}
    starts = [0, 25, 25, 40]
    pieces = [piece.tobytes() for piece in np.split(stored, starts[1:])]
    sizes = [*map(len, pieces[:-1]), 0 if is_killed else len(pieces[-1])]
    heads = [header(n, t / 1e6, **options) for n, t in zip(sizes, starts, strict=True)]
    Path("in.cfile").write_bytes(b"".join(map(bytes.__add__, heads, pieces)))
    Path("out.dat").write_bytes(b"".join(pieces))
    Path("out.dat.hdr").write_bytes(b"".join(heads))
    for name in "in.cfile", "out.dat", "out.dat.hdr":
        np.testing.assert_array_equal(antennas(name), VALUES[:, :count])
        assert rate(name) == 1e6 and not DataFile(name).warnings


def test_gnu_radios_overflows_changes_of_rate_and_damage_are_told():
    def two_segments(second):
        Path("x.dat").write_bytes(header(80) + bytes(80) + second + bytes(80))
        return DataFile("x.dat")

    assert "lacks 30 samples" in two_segments(header(80, 40e-6)).warnings[0]
    with pytest.raises(oj.InputError, match="from 1000000 to 2000000 Hz"):
        two_segments(header(80, rate=2e6))
    with pytest.raises(oj.InputError, match="no header"):
        two_segments(header(80)[3:])

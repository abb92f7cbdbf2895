"""Each reader, on files that are built here from the format's description."""

import json
import struct
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from otfs_jax.io.formats.data_file import DataFile, open_variable

PAIRS = np.random.default_rng(0).integers(-100, 100, (40, 2))
VALUES = PAIRS @ [1, 1j]


def samples(name, *options):
    return DataFile(name, *options).require("", "samples").read().ravel()


@pytest.mark.parametrize(
    ("ending", "part"),
    [("cu8", "u1"), ("CS8", "i1"), ("cs16", "<i2"), ("cfile", "<f4"), ("cf64", "<f8")],
)
def test_raw_iq_has_the_type_of_its_extension_and_loses_only_a_cut_sample(ending, part):
    name = f"x.{ending}"
    stored = (PAIRS + 128 * (part == "u1")).astype(part)
    Path(name).write_bytes(stored.tobytes()[:-1])
    expected = VALUES + (0.5 + 0.5j) * (part == "u1")  # Its middle is 127.5.
    np.testing.assert_array_equal(samples(name), expected[:-1])
    assert "dropped" in DataFile(name).notes[0]


def sigmf(name, datatype, data, **fields):
    captures = fields.pop("captures", [])
    header = {"datatype": datatype, "version": "1.2.0"} | fields
    meta = {"global": {f"core:{key}": value for key, value in header.items()}}
    meta |= {"captures": captures, "annotations": []}
    Path(f"{name}.sigmf-meta").write_text(json.dumps(meta))
    Path(f"{name}.sigmf-data").write_bytes(data)


@pytest.mark.parametrize("order", ["_le", "_be"])
@pytest.mark.parametrize("kind", ["f64", "f32", "i32", "i16", "u32", "u16", "i8", "u8"])
def test_every_complex_sigmf_type_is_read(kind, order):
    bits = int(kind[1:])
    middle = 2 ** (bits - 1) * (kind[0] == "u")
    part = ("<" if order == "_le" else ">") + kind[0] + str(bits // 8)
    sigmf("x", f"c{kind}{order * (bits > 8)}", (PAIRS + middle).astype(part).tobytes())
    expected = VALUES + (0.5 + 0.5j) * bool(middle)
    np.testing.assert_array_equal(samples("x.sigmf-meta"), expected)


@pytest.mark.parametrize(("offset", "first"), [(0, 0), (100, 100), (100, 0)])
def test_sigmf_headers_are_skipped_wherever_the_captures_count_from(offset, first):
    data = b"".join(
        b"head" + part.tobytes() for part in PAIRS.astype("i1").reshape(8, -1)
    )
    captures = [
        {"core:sample_start": first + 5 * i, "core:header_bytes": 4} for i in range(8)
    ]
    sigmf("x", "ci8", data + b"end", offset=offset, captures=captures, trailing_bytes=3)
    variable = DataFile("x.sigmf-data").variables["samples"]
    np.testing.assert_array_equal(variable.read(), VALUES)
    np.testing.assert_array_equal(variable.read(slice(4, 17)), VALUES[4:17])


@pytest.mark.parametrize("packing", ["", ".gz", ".xz", ".zip"])
def test_each_recording_of_a_sigmf_archive_can_be_named(packing):
    name = f"x.sigmf{packing}"
    for stem, sign in ("a", 1), ("b", -1):
        sigmf(
            stem, "ci8", (sign * PAIRS).astype("i1").tobytes(), sample_rate=2e6 + sign
        )
    is_zip = packing == ".zip"
    mode = "w" if is_zip else f"w:{packing[1:]}"
    with (zipfile.ZipFile if is_zip else tarfile.open)(name, mode) as archive:
        for file in sorted(Path().glob("[ab].*")):
            (archive.write if is_zip else archive.add)(file, f"{file.stem}/{file}")
    with pytest.raises(ValueError, match=r"a.samples and b.samples"):
        samples(name)
    variable = open_variable(f"{name}:b.samples", "")
    np.testing.assert_array_equal(variable.read(), -VALUES)
    assert DataFile(name).matches("sample_rate", variable)[0].read() == 2e6 - 1


def wav(name, code, bits, data, channels=2, stated=None):
    def chunk(tag, body, size=None):
        return tag + struct.pack("<I", size or len(body)) + body + bytes(len(body) % 2)

    block = channels * bits // 8
    form = struct.pack("<HHIIHH", code, channels, 48_000, 48_000 * block, block, bits)
    parts = (
        chunk(b"fmt ", form),
        chunk(b"auxi", bytes(69)),
        chunk(b"data", data, stated),
    )
    after = b"" if stated else chunk(b"LIST", b"INFO")
    Path(name).write_bytes(chunk(b"RIFF", b"WAVE" + b"".join(parts) + after))


@pytest.mark.parametrize(
    ("code", "bits", "data"),
    [
        (1, 8, (PAIRS + 128).astype("u1").tobytes()),
        (1, 16, (PAIRS * 256).astype("<i2").tobytes()),
        (1, 24, b"".join(b"\0\0" + part.tobytes() for part in PAIRS.astype("i1").flat)),
        (3, 32, (PAIRS / 128).astype("<f4").tobytes()),
        (3, 64, (PAIRS / 128).astype("<f8").tobytes()),
    ],
    ids=lambda value: value if isinstance(value, int) else "",
)
def test_a_wav_file_is_read_past_its_extra_chunks_and_up_to_a_cut(code, bits, data):
    wav("x.wav", code, bits, data)
    np.testing.assert_array_equal(samples("x.wav"), VALUES / 128)
    assert DataFile("x.wav").variables["sample_rate"].read() == 48_000
    wav("cut.wav", code, bits, data[:-2], stated=10**6)
    np.testing.assert_array_equal(samples("cut.wav"), VALUES[:-1] / 128)


def table(form, titles="", end="\n", comma=False):
    rows = [form.format(i / 4, q / 4, t=n * 1e-6) for n, (i, q) in enumerate(PAIRS)]
    text = end.join(rows)
    return titles + (text.replace(".", ",") if comma else text) + end


TABLES = {
    "plain": (table("{},{}"), "ascii", None),
    "spaced": (table("  {:e}   {:e}", "% I Q\n"), "ascii", None),
    "swapped": (table("{1}, {0},", "Imag,Real\n") + "\n\nEnd of data\n", "ascii", None),
    "sheet": (table("{};{};", "Meßwerte;\r\nI;Q\r\n", "\r\n", True), "cp1252", None),
    "quoted": (table('"{}"|"{}"', comma=True).replace("|", ","), "utf-8-sig", None),
    "wide": (table("{}\t{}", "I\tQ\r\n", "\r\n", True), "utf-16", None),
    "no mark": (table("{},{}"), "utf-16-le", None),
    "old mac": (table("{},{}", end="\r"), "ascii", None),
    "titled": (
        table("{},{}", "Model,X1\n40\nSample Rate (MHz),2.5\n\n"),
        "ascii",
        2.5e6,
    ),
    "analyser": (table("{},{}", "XStart,0\nXDelta,4e-7\nY\n"), "ascii", 2.5e6),
    "timed": (table("{t:e},{},{}", "Time (s),CH1,CH2\n"), "ascii", 1e6),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_is_read_as_instruments_and_spreadsheets_save_it(name):
    text, encoding, rate = TABLES[name]
    Path("x.csv").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(samples("x.csv"), VALUES / 4)
    stated = [variable.read() for variable in DataFile("x.csv").matches("fs")]
    assert stated == pytest.approx([rate] if rate else [])


def test_a_bad_line_among_the_samples_is_never_skipped():
    Path("x.csv").write_text(table("{},{}") + "0.5,n/a\n" + table("{},{}"))
    with pytest.raises(ValueError, match="line 41"):
        samples("x.csv")
    Path("x.csv").write_text("0.5,n/a\n" + table("{},{}"))
    assert "after the line '0.5,n/a'" in DataFile("x.csv").notes[0]


def test_a_workspace_that_octave_saved_is_read():
    found = DataFile(Path(__file__).with_name("octave-7.3-workspace.txt")).variables
    expected = {
        "samples": [[1 + 2j], [-0.5 - 1.25j], [3e-7], [4 - 1e5j]],
        "rx.fs": [[480_000]],
        "rx.inner.gains": [[1 + 1j, 2 - 3j]],
        "pages": np.arange(1, 13).reshape(2, 3, 2, order="F") * (1 - 1j),
        "table": [[1, 2, 3], [4, 5, 6]],
        "bits": [[0, 1, 1], [1, 0, 0]],
        "counts": [[-3, 7], [8, 9]],
        "steps": [0, 0.5, 1, 1.5, 2],
        "empty": np.empty((0, 0)),
        "shared": [[0.25]],
        "last": [[1 - 1j]],
    }
    assert set(found) - set(expected) == {"rx.note", "cells", "many", "f", "thin"}
    for name, values in expected.items():
        np.testing.assert_array_equal(found[name].read(), values)


def test_an_object_in_a_matlab_workspace_does_no_harm():
    def element(kind, body):
        return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)

    # A table or a string is stored as class 17, with three names and then a matrix.
    scipy.io.savemat("x.mat", {"samples": VALUES})
    data = Path("x.mat").read_bytes()
    names = b"".join(element(1, name) for name in (b"notes", b"MCOS", b"string"))
    opaque = element(6, struct.pack("<II", 17, 0)) + names + data[128:]
    Path("x.mat").write_bytes(data[:128] + element(14, opaque) + data[128:])
    np.testing.assert_array_equal(samples("x.mat"), VALUES)


@pytest.mark.parametrize(
    ("name", "head", "cause"),
    [
        ("x.h5", b"", "HDF5"),
        ("x.tdms", b"", "TDMS"),
        ("x.xlsx", b"", "spreadsheet"),
        ("x.cf32.gz", b"", "compressed"),
        ("x.bin", b"RIFF", "end its name in .wav"),
        ("x.cf32", b"\x93NUMPY", "end its name in .npy"),
        ("x.dat", table("{},{}").encode(), "is text"),
        ("x.mat", b"Octave-1-L", "save -v7"),
        ("x.csv", b"PK\x03\x04", "zip"),
    ],
)
def test_another_format_is_never_taken_for_raw_iq(name, head, cause):
    Path(name).write_bytes(head + bytes(4096))
    with pytest.raises(ValueError, match=cause):
        DataFile(name, "complex64")


def test_audio_is_not_taken_for_iq():
    wav("x.wav", 1, 16, bytes(64), channels=1)
    with pytest.raises(ValueError, match="1 channels"):
        DataFile("x.wav")

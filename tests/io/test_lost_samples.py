"""No sample or row is left out in silence, and nothing else is read as one."""

import struct
from pathlib import Path

import numpy as np
import pytest
import soundfile

import otfs_jax as oj
from otfs_jax.io.formats.data_file import DataFile, open_variable

PAIRS = np.random.default_rng(0).integers(-(2**15), 2**15, (300, 2)).astype("<i2")
VALUES = PAIRS @ [1, 1j]


def chunk(name, body, size=None):
    size = len(body) if size is None else size
    return name + struct.pack("<I", size) + body + bytes(len(body) % 2)


FORM = chunk(b"fmt ", struct.pack("<HHIIHH", 1, 2, 48_000, 192_000, 4, 16))
TRAILERS = {
    "none": b"",
    "chunks": chunk(b"LIST", b"INFOodd") + chunk(b"auxi", bytes(164)),
    "id3": chunk(b"id3 ", b"ID3" + bytes(40)) + chunk(b"mine", b"abcd"),
    "id3v1": b"TAG" + b" " * 125,
}


def wav(body, size):
    Path("x.wav").write_bytes(
        b"RIFF" + struct.pack("<I", (size + 36) % 2**32) + b"WAVE" + FORM
        + b"data" + struct.pack("<I", size) + body
    )  # fmt: skip


def read(name):
    file = DataFile(name)
    return file.variables["samples"].read(), " ".join(file.notes)


@pytest.mark.parametrize("trailer", TRAILERS)
@pytest.mark.parametrize("size", [1200, 0, 400, 1196, 2**31 - 1, 2**32 - 1])
def test_a_wav_file_is_read_whole_whatever_its_header_counts(size, trailer):
    wav(PAIRS.tobytes() + TRAILERS[trailer], size)
    values, notes = read("x.wav")
    np.testing.assert_array_equal(values, VALUES / 2**15)
    assert ("holds 300" in notes) == (size != 1200)


@pytest.mark.parametrize(
    "trailer",
    [
        chunk(b"mine", b"odd")[:-1],
        chunk(b"LIST", b"cut", 90),
        b"ID3\x03" * 9,
        bytes(80),
    ],
    ids=["unknown", "cut", "bare tag", "padding"],
)
def test_what_follows_samples_that_were_counted_right_is_not_read(trailer):
    wav(PAIRS.tobytes() + trailer, 1200)
    assert read("x.wav")[0].shape == (300,)


def test_samples_that_spell_a_name_are_no_chunk():
    wav(PAIRS.tobytes() + chunk(b"abcd", b"", 16) + PAIRS.tobytes(), 1200)
    assert read("x.wav")[0].shape == (602,)


def test_a_size_that_wrapped_at_4_gib():
    wav(b"", 1200)
    with open("x.wav", "rb+") as file:  # It is sparse, and takes no room.
        file.seek(44 + 2**32)
        file.write(PAIRS.tobytes() + chunk(b"mine", b"abcd"))
    variable = DataFile("x.wav").variables["samples"]
    assert variable.shape == (2**30 + 300,)
    np.testing.assert_array_equal(variable.read(slice(2**30, None)), VALUES / 2**15)
    Path("x.wav").unlink()


def test_every_data_chunk_is_read_and_a_second_file_is_refused():
    parts = (
        chunk(b"kiwi", bytes(10)) + chunk(b"data", p.tobytes())
        for p in np.split(PAIRS, 3)
    )
    Path("x.wav").write_bytes(chunk(b"RIFF", b"WAVE" + FORM + b"".join(parts)))
    np.testing.assert_array_equal(read("x.wav")[0], VALUES / 2**15)
    Path("x.wav").write_bytes(Path("x.wav").read_bytes() * 2)
    with pytest.raises(oj.InputError, match="second WAV file"):
        read("x.wav")


@pytest.mark.parametrize("counted", [0, 100, 300])
@pytest.mark.parametrize(
    ("container", "order"),
    [("RF64", "<"), ("W64", "<"), ("WAVEX", "<"), ("WAV", ">")],
)
def test_other_containers_whose_recorder_was_killed(container, order, counted):
    endian = "BIG" if order == ">" else "FILE"
    soundfile.write("x.wav", PAIRS[:counted], 48_000, "PCM_16", endian, container)
    with open("x.wav", "ab") as file:
        file.write(PAIRS[counted:].astype(f"{order}i2").tobytes())
    np.testing.assert_array_equal(read("x.wav")[0], VALUES / 2**15)


@pytest.mark.parametrize("shape", [(300,), (150, 2)])
def test_what_was_appended_to_a_numpy_file(shape):
    whole = VALUES.reshape(shape)
    for array in whole, whole.T:
        np.save("x.npy", whole[:50] if array is whole else whole[:50].T)
        with open("x.npy", "ab") as file:
            file.write(whole[50:].tobytes())
        values, notes = read("x.npy")
        np.testing.assert_array_equal(values, array)
        assert "All of that was read" in notes
    with open("x.npy", "wb") as file:
        np.save(file, whole)
        np.save(file, whole)
    with pytest.raises(oj.InputError, match="further arrays"):
        read("x.npy")


GOOD = "0.5,1.25\n0.75,0.5\n"
BAD_ROWS = [
    "(0.75),0.5", "0.75,(0.5)", "0.75;0.5", "0.75", "0.75,", ",0.5", "O.75,0.5", "0.75,0.5j",
    "n/a,n/a", "#VALUE!,#REF!", "0.75 V,0.5 V", "1.2.3,4", "abc,0.5", "0.75,0.5,1", "[1, 2]",
    "0.75+0.5j", "1/2,1/2", "sqrt(2),1", "–0.5,–0.5", "5 mV,7 mV", "sqrt(2),sqrt(2)",
    "np.float64(0.7),np.float64(0.7)",
]  # fmt: skip


@pytest.mark.parametrize("bad", BAD_ROWS)
def test_no_row_of_a_constellation_is_taken_for_a_title_or_a_footer(bad):
    bad = f"{bad}\n" * 2
    for header in "", "I,Q\n", "My points\nx,y\n":
        for text in bad + GOOD, GOOD + bad, 3 * bad + GOOD:
            Path("p.csv").write_text(header + text, encoding="utf-8")
            with pytest.raises(oj.InputError, match="p.csv"):
                oj.read_constellation("p.csv")


@pytest.mark.parametrize(
    "text",
    ["I,Q\n1,\n-1,\n", "1,\n-1,\n", ",1\n,-1\n", "I;Q\n;1\n;-1\n", "1\t\n-1\t\n", "0,,1\n1,,2\n",
     "n,I,Q\n0,1,\n1,2,\n", "I,Q\n1,\n0,\n"],
)  # fmt: skip
def test_an_empty_column_is_refused(text):
    Path("p.csv").write_text(text)
    with pytest.raises(oj.InputError, match="is empty"):
        oj.read_constellation("p.csv")


@pytest.mark.parametrize(
    "titles",
    ["", "I,Q\n", "# 2 points, 1.0\n", "16-QAM subset, v2\n\nRe,Im\n", "Order,2\nI,Q\n",
     "I,Q\n(V),(V)\n", "I,Q\n---,---\n", "x1,x2\n", "Column 1,Column 2\n"],
)  # fmt: skip
def test_true_titles_and_footers_are_passed_over(titles):
    Path("p.csv").write_text(f"{titles}{GOOD}\nEnd of table\n")
    values = open_variable("p.csv", "").read()
    np.testing.assert_array_equal(values, [0.5 + 1.25j, 0.75 + 0.5j])


@pytest.mark.parametrize(
    "text", ["l\n1\n0\n1\nO1\n0.\n1", "1?\n0\n1\n", "0,1,1\n1,0,1\n1,0\n"]
)
def test_no_row_of_bits_is_lost(text):
    Path("b.csv").write_text(text)
    with pytest.raises(oj.InputError, match="line"):
        open_variable("b.csv", "")


def test_a_recording_may_be_cut_inside_one_line_at_each_end_and_no_more():
    rows = "".join(f"{i},{q}\n" for i, q in PAIRS)
    Path("x.csv").write_text(f",12\n{rows}34")
    values, notes = read("x.csv")
    np.testing.assert_array_equal(values, VALUES)
    assert "',12'" in notes and "'34'" in notes
    for text in "(1),2\n(3),4\n" + rows, rows + "1,2,3\n4,5,6\n":
        Path("x.csv").write_text(text)
        with pytest.raises(oj.InputError, match="is not 2 numbers"):
            read("x.csv")


def test_rows_that_may_be_missing_samples_are_not_skipped_in_silence():
    Path("x.csv").write_text(f"{GOOD}# Gain changed\n\n,\n{GOOD},\n")
    values, notes = read("x.csv")
    assert len(values) == 4 and "line 5" in notes
    for missing in "---,---", "#N/A,#N/A", "####,####":
        Path("x.csv").write_text(f"{GOOD}{missing}\n{GOOD}")
        with pytest.raises(oj.InputError, match="line 3"):
            read("x.csv")


def test_after_a_header_no_first_row_is_dropped_and_a_total_is_no_sample():
    Path("x.csv").write_text(f"I,Q\nabout 1,2\n{GOOD}")
    with pytest.raises(oj.InputError, match="line 2"):
        read("x.csv")
    Path("x.csv").write_text("t,I,Q\n-,-,-\n1:01,1,2\n1:02,3,4\nTotal,4,6\nMean,2,3\n")
    np.testing.assert_array_equal(read("x.csv")[0], [1 + 2j, 3 + 4j])

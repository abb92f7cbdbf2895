"""The transport block against TS 38.212, written out again in plain NumPy."""

import binascii
import os
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from commands import ROOT

import otfs_jax as oj
from otfs_jax.coding import crc
from otfs_jax.coding.graph import LIFTING_SIZES, Graph, add_parity
from otfs_jax.coding.ldpc import decoder_of

TABLE = np.loadtxt(ROOT / "otfs_jax/coding/base_graphs.csv", int, delimiter=",")
SHAPES = {1: (46, 22), 2: (42, 10)}  # Rows, and columns of the message.
VECTORS = (
    Path(os.environ.get("OTFS_REFERENCE_DATA", "none")).absolute() / "coding/vectors"
)


def failed_checks(word, base):
    size = word.shape[1]
    odd = size // (size & -size)
    checks = np.zeros((SHAPES[base][0], size), int)
    for _, row, column, *shifts in TABLE[TABLE[:, 0] == base]:
        checks[row] += np.roll(word[column], -shifts[odd // 2])
    return (checks % 2).sum()


def codeword(message, base, size):
    graph = Graph(base, size, tuple(range(4, SHAPES[base][0])))
    rows = jnp.asarray(message.reshape(-1, size), bool)
    return np.asarray(jax.jit(partial(add_parity, graph))(rows))[:-1].astype(int)


def with_crc(bits, exponents):
    generator = np.isin(np.arange(exponents[0], -1, -1), exponents)
    rest = np.r_[bits, np.zeros(exponents[0], int)]
    for place in range(len(bits)):
        if rest[place]:
            rest[place : place + len(generator)] ^= generator
    return np.r_[bits, rest[len(bits) :]]


def test_the_tables_have_the_standards_sizes():
    assert len(LIFTING_SIZES) == 51 and LIFTING_SIZES[-3:] == (320, 352, 384)
    assert np.bincount(TABLE[:, 0]).tolist() == [0, 316, 197]


@pytest.mark.parametrize("base", [1, 2])
@pytest.mark.parametrize(
    "size",
    [
        # These two have a core of their own in graph 1 or in graph 2.
        pytest.param(size, marks=[] if size in (2, 30, 208) else pytest.mark.slow)
        for size in LIFTING_SIZES
    ],
)
def test_a_codeword_passes_every_check(base, size):
    message = np.random.default_rng(size).integers(2, size=SHAPES[base][1] * size)
    word = codeword(message, base, size)
    assert (word.ravel()[: len(message)] == message).all()
    assert failed_checks(word, base) == 0
    word[3, 1] ^= 1
    assert failed_checks(word, base)


def test_the_crcs_have_their_published_check_values():
    bits = jnp.asarray(np.unpackbits(np.frombuffer(b"123456789", np.uint8)), bool)
    known = {
        crc.CRC16: binascii.crc_hqx(b"123456789", 0),
        crc.CRC24A: 0xCDE703,
        crc.CRC24B: 0x23EF52,
    }
    for check, value in known.items():
        block = check.attach(bits)
        assert int.from_bytes(np.packbits(block[72:]).tobytes()) == value
        assert check.holds(block) and not check.holds(block.at[5].set(~block[5]))


@pytest.mark.parametrize(
    ("num_bits", "rate", "expected"),
    [
        (24, 0.3, (2, 1, 40, 7)),
        (292, 0.9, (2, 1, 308, 40)),
        (293, 0.9, (1, 1, 309, 15)),
        (552, 0.3, (2, 1, 568, 64)),
        (3824, 0.67, (2, 1, 3840, 384)),
        (3825, 0.67, (1, 1, 3849, 176)),
        (8040, 0.25, (2, 3, 2712, 288)),
        (8424, 0.5, (1, 1, 8448, 384)),
        (8426, 0.5, (1, 2, 4249, 208)),
    ],
)
def test_segmentation_at_the_standards_borders(num_bits, rate, expected):
    code = oj.LDPC(num_bits, 40000, rate=rate)
    length = decoder_of(code).segments.length
    assert (code.base_graph, code.num_blocks, length, code.lifting_size) == expected


@pytest.mark.parametrize(
    ("num_bits", "num_coded", "width", "rate", "version"),
    [(40, 900, 6, 0.1, 3), (400, 504, 4, 0.8, 2), (3848, 6006, 6, 0.2, 1)],
)
def test_the_coded_bits_follow_the_standard_step_by_step(
    num_bits, num_coded, width, rate, version
):
    code = oj.LDPC(num_bits, num_coded, width, rate, version)
    _, base, count, length, size = decoder_of(code).segments
    bits = np.random.default_rng(0).integers(2, size=num_bits)
    long_crc = 24, 23, 18, 17, 14, 11, 10, 7, 6, 5, 4, 3, 1, 0
    blocks = with_crc(bits, long_crc if num_bits > 3824 else (16, 12, 5, 0))
    expected = []
    for index, block in enumerate(blocks.reshape(count, -1)):
        block = with_crc(block, (24, 23, 6, 5, 1, 0)) if count > 1 else block
        known = SHAPES[base][1] * size
        word = codeword(np.pad(block, (0, known - length)), base, size).ravel()
        word[length:known] = -1
        ring = word[2 * size :]
        symbols, extra = divmod(num_coded // width, count)
        wanted = width * (symbols + (index > count - extra - 1))
        place = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}[base][version] * size
        chosen = []
        while len(chosen) < wanted:
            chosen += [bit for bit in [ring[place % len(ring)]] if bit >= 0]
            place += 1
        step = wanted // width
        expected += [chosen[i * step + j] for j in range(step) for i in range(width)]
    assert code.encode(bits).tolist() == expected


def test_the_scrambling_sequence_is_the_standards_recursion():
    first = [1] + [0] * 30
    second = [(77 * 2**15 + 500) >> i & 1 for i in range(31)]
    for n in range(1700):
        first.append(first[n + 3] ^ first[n])
        second.append(sum(second[n : n + 4]) % 2)
    expected = np.bitwise_xor(first, second)[1600:1700]
    assert (oj.scrambling_sequence(100, 77, 500) == expected).all()


@pytest.mark.parametrize(
    ("mcs", "symbols", "width", "rate", "size"),
    [
        (oj.MCS(0), 156, 2, 120, 32),
        (oj.MCS(7), 2048, 2, 526, 2088),
        (oj.MCS(20), 2048, 6, 567, 6784),
        (oj.MCS(3), 8192, 2, 251, 3976),
        (oj.MCS(22, 2), 2049, 8, 754, 12040),
        (oj.MCS(20, 2), 100, 8, 682.5, 528),
        (oj.MCS(27, 2), 273 * 156 * 4, 8, 948, 1277992),
        (oj.MCS(0, 3), 156, 2, 30, 24),
    ],
)
def test_transport_block_sizes(mcs, symbols, width, rate, size):
    code = mcs.code(symbols)
    assert (code.bits_per_symbol, code.rate * 1024, code.num_bits) == (
        width,
        rate,
        size,
    )


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(VECTORS.glob("*.npz")), ids=lambda p: p.stem)
def test_other_peoples_transport_blocks(path):
    with np.load(path) as file:
        sizes = len(file["bits"]), len(file["coded"]), int(file["Qm"])
        code = oj.LDPC(*sizes, float(file["rate_x1024"]) / 1024, int(file["rv"]))
        coded = np.asarray(code.encode(file["bits"]))
        assert (coded == file["coded"]).all()
        seeds = int(file["n_rnti"]), int(file["n_id"])
        sequence = oj.scrambling_sequence(len(coded), *seeds)
        assert (coded ^ sequence == file["scrambled"]).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: oj.LDPC(4000, 4096), "rate of 0.977.*at most 3867 bits"),
        (lambda: oj.LDPC(24, 43, 1), "even with no noise"),
        (lambda: oj.LDPC(1, 8), "more coded bits"),
        (lambda: oj.LDPC(100, 201), "multiple of bits_per_symbol"),
        (lambda: oj.LDPC(100, 200, rate=526), "rate is 526"),
        (lambda: oj.LDPC(100, 200, redundancy_version=4), "redundancy_version 4"),
        (lambda: oj.LDPC(100, 200).encode(np.ones(99)), r"\(99,\).*100"),
        (lambda: oj.LDPC(2, 200).encode([0, 2]), "value 2"),
        (lambda: oj.MCS(28, 2), "0 to 27"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()

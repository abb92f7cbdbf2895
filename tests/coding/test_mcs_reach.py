"""Every MCS works on every frame that can hold a block."""

import numpy as np
import pytest
from commands import failure

import otfs_jax as oj


# TS 38.214 §5.1.3.2 by hand. With 128 cells, N_info = 128·6·948/1024 = 711, which gives 704.
# With 256 it is 1422, which gives 1416, and with 64 it is 355.5, which gives 352.
@pytest.mark.parametrize(("cells", "size"), [(128, 704), (256, 1416), (64, 336)])
@pytest.mark.filterwarnings("ignore:MCS 28")
def test_the_top_mcs_keeps_the_standards_size_up_to_a_rate_of_095(cells, size):
    assert oj.MCS(28).code(cells).num_bits == size
    assert size + 16 <= 0.95 * 6 * cells


def test_a_smaller_block_is_told_and_decodes():
    with pytest.warns(UserWarning, match="352 bits in 64 data cells.*336"):
        code = oj.MCS(28).code(64)
    bits = np.random.default_rng(0).integers(0, 2, code.num_bits)
    decoded = code.decode(10.0 * (2 * code.encode(bits) - 1))
    assert decoded.ok and np.array_equal(decoded.bits, bits)


@pytest.mark.parametrize("scheme", [oj.MCS(28), oj.MCS(27, 2)])
@pytest.mark.filterwarnings("ignore:MCS 2")
def test_no_frame_is_refused_and_none_loses_much(scheme):
    for cells in range(60, 6000, 37):
        code = scheme.code(cells)
        assert 0.84 < code.num_bits / code.num_coded < 0.95


def test_a_frame_too_small_for_any_block_is_told_to_grow(capsys):
    line = "transmit --out s.npy --mcs 0 --pilot none --guard-length 1 --num-symbols 4"
    message = failure(f"{line} --num-subcarriers 4", capsys)
    assert "Raise --num-subcarriers or --num-symbols" in message

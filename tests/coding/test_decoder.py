import jax
import jax.numpy as jnp
import numpy as np
import pytest
from commands import ROOT
from scipy.stats import binomtest

import otfs_jax as oj
from otfs_jax.coding.sum_product import _check_messages

CODE = oj.LDPC(100, 300)


def through_noise(code, count, variance, seed=0):
    rng = np.random.default_rng(seed)
    bits = rng.integers(2, size=(count, code.num_bits))
    signs = 2.0 * np.asarray(code.encode(bits)) - 1
    return bits, 2 * (
        signs + np.sqrt(variance) * rng.normal(size=signs.shape)
    ) / variance


@pytest.mark.exact
def test_two_iterations_equal_sum_product_on_one_check_at_a_time(x64):
    code = oj.LDPC(24, 400, bits_per_symbol=1)  # Z = 7, with fillers and repetition.
    _, (llrs,) = through_noise(code, 1, 6.0)
    ring = np.r_[14:40, 70:364]
    places = ring[np.arange(400) % len(ring)]
    beliefs = np.bincount(places, llrs)
    beliefs[40:70] = -np.inf
    table = np.loadtxt(ROOT / "otfs_jax/coding/base_graphs.csv", int, delimiter=",")
    messages = {}
    for row, z in [(row, z) for row in range(42) for z in range(7)] * 2:
        edges = table[(table[:, 0] == 2) & (table[:, 1] == row)]
        bits = 7 * edges[:, 2] + (z + edges[:, 6]) % 7
        rest = beliefs[bits] - messages.get((row, z), 0)
        others = [np.delete(np.tanh(-rest / 2), i).prod() for i in range(len(bits))]
        messages[row, z] = -2 * np.arctanh(others)
        beliefs[bits] = rest + messages[row, z]
    found = code.decode(llrs, 2, stop_early=False)
    np.testing.assert_allclose(found.llrs, beliefs[places], atol=1e-8)


def test_the_block_error_rate_is_aff3cts():
    """Its ten layered iterations fail 104 of 423 blocks, and 0.1 dB would be a factor of 1.5."""
    code = oj.LDPC(512 - 16, 1024)
    bits, llrs = through_noise(code, 600, 10**-0.125)
    found = code.decode(llrs, 10)
    wrong = (found.bits != bits).any(-1)
    interval = binomtest(int(wrong.sum()), 600).proportion_ci()
    assert interval.low > 0.246 / 1.5 and interval.high < 0.246 * 1.5
    assert not (wrong & found.ok).any() and (~wrong & ~found.ok).mean() < 0.02


def test_a_block_with_no_information_is_never_ok():
    erased = np.where(np.arange(300) < 60, -np.inf, 0)
    llrs = np.stack([np.zeros(300), np.full(300, -1e-2), erased, np.full(300, -5.0)])
    found = CODE.decode(llrs)
    assert found.ok.tolist() == [False, False, False, True] and not found.bits.any()


def test_the_message_and_its_crc_have_the_names_of_a_reception():
    bits, llrs = through_noise(CODE, 2, 0.1)
    found = CODE.decode(llrs * [[1], [0]])
    assert found.crc_ok.tolist() == [True, False]
    np.testing.assert_array_equal(found.message[0], bits[0])


def test_infinite_llrs_decode_and_nan_does_not():
    bits, llrs = through_noise(CODE, 2, 0.01)
    llrs = np.where(np.arange(300) % 4, llrs * np.inf, 0)
    found = CODE.decode(llrs)
    assert (
        found.ok.all() and (found.bits == bits).all() and np.isfinite(found.llrs).all()
    )
    llrs[1, 299] = np.nan
    with pytest.raises(ValueError, match=r"NaN, first at index \(1, 299\)"):
        CODE.decode(llrs)
    assert jax.jit(jax.vmap(CODE.decode))(llrs).ok.tolist() == [True, False]


@pytest.mark.parametrize("size", [40.0, 1e4, np.inf])
def test_llrs_that_are_sure_and_wrong_are_overruled(size):
    bits, llrs = through_noise(CODE, 8, 0.01)
    flips = np.where(np.random.default_rng(2).random(llrs.shape) < 0.02, -1, 1)
    found = CODE.decode(size * flips * np.sign(llrs))
    assert found.ok.all() and (found.bits == bits).all()


def test_one_bad_code_block_fails_the_transport_block_and_spares_the_others():
    code = oj.LDPC(
        3841, 16000
    )  # Two code blocks, and a size that does not split evenly.
    bits, llrs = through_noise(code, 2, 1.0)
    llrs[1, 8000:] *= np.random.default_rng(1).choice([-1, 1], 8000)
    found = code.decode(llrs, 12)
    assert found.ok.tolist() == [True, False]
    assert (found.bits[0] == bits[0]).all() and (found.bits == bits)[1, :1900].all()


@pytest.mark.parametrize("stop_early", [False, True])
def test_the_gradient_is_the_finite_difference(x64, stop_early):
    _, (llrs, direction) = through_noise(CODE, 2, 0.9)

    def loss(llrs):
        return jnp.sin(CODE.decode(llrs, 6, stop_early=stop_early).llrs / 9).sum()

    step = (loss(llrs + 1e-6 * direction) - loss(llrs - 1e-6 * direction)) / 2e-6
    assert float(jax.grad(loss)(llrs) @ direction) == pytest.approx(
        float(step), rel=1e-4
    )


def test_a_checks_derivative_is_that_of_its_formula_even_at_zeros(x64):
    rest = np.random.default_rng(0).normal(scale=3, size=(5, 4))
    rest[0, 1] = rest[:2, 2] = rest[:3, 3] = 0

    def formula(rest):
        means = jnp.tanh(-rest / 2)
        others = [jnp.delete(means, i, axis=0).prod(0) for i in range(len(rest))]
        return -2 * jnp.arctanh(jnp.stack(others))

    ours, plain = (jax.jit(jax.jacrev(f))(rest) for f in (_check_messages, formula))
    np.testing.assert_allclose(ours, plain, atol=1e-10)


@pytest.mark.slow
def test_the_gradient_is_finite_for_zeros_and_infinities():
    _, (llrs,) = through_noise(CODE, 1, 0.5)
    batch = jnp.asarray([llrs, 0 * llrs, 30 * llrs, np.inf * llrs])
    slopes = jax.grad(lambda x: CODE.decode(x, 20, stop_early=False).llrs.sum())(batch)
    assert np.isfinite(slopes).all() and slopes[:3].any(-1).all()


def test_a_sharded_batch_gives_the_same_and_stays_sharded():
    bits, llrs = through_noise(CODE, 4, 0.5)
    found = oj.spread(jax.jit(CODE.decode))(llrs)
    assert (found.bits == bits).all() and len(found.bits.sharding.device_set) == 2
    assert (oj.spread(CODE.encode)(bits) == CODE.encode(bits)).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_any_size_comes_back_without_noise(seed):
    rng = np.random.default_rng(seed)
    width = int(rng.integers(1, 9))
    num_bits = int(10 ** rng.uniform(0.5, 4.2))
    symbols = int((num_bits + 80) / rng.uniform(0.1, 0.93) / width)
    code = oj.LDPC(num_bits, symbols * width, width)
    bits, llrs = through_noise(code, 2, 0.02)
    found = code.decode(llrs)
    assert found.ok.all() and (found.bits == bits).all()
    assert ((found.llrs > 0) == (llrs > 0)).all()

"""A blind receiver on bits that are not scrambled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import normal

import otfs_jax as oj
from otfs_jax.estimation.peaks import known_weights, without_outliers

FRAME = oj.Frame(32, 16, 10)
COUNT = 12
SHAPE = COUNT, *FRAME.shape, 2


def patterns():
    rng = np.random.default_rng(0)
    random = rng.integers(0, 2, SHAPE)
    letters = rng.integers(ord("a"), ord("z") + 1, random.size // 8, np.uint8)
    text = np.unpackbits(letters).reshape(COUNT, *FRAME.shape[::-1], 2).swapaxes(1, 2)
    yield "random", random
    yield "text", text
    yield "a third are ones", rng.random(SHAPE) < 1 / 3
    yield "padded", np.where(np.arange(16)[:, None] < 12, random, 0)
    yield "repeated", random[:, ::2].repeat(2, axis=1)


@pytest.mark.parametrize(
    "pilot",
    [oj.EmbeddedPilot(FRAME, 10), oj.SuperimposedPilot(FRAME, 0.2)],
    ids=["embedded", "superimposed"],
)
def test_text_and_padding_decode_as_random_bits_do(pilot):
    qam = oj.QAM()
    channel = oj.Link(FRAME).draw(jax.random.key(0), COUNT).channel
    noise = np.complex64(0.1 * normal(np.random.default_rng(1), COUNT, *FRAME.shape))
    receiver = oj.Receiver(FRAME, qam, pilot)
    for name, bits in patterns():
        sent = oj.modulate(pilot.embed(qam.map(bits.astype(int))), FRAME)
        found = receiver(oj.demodulate(oj.apply_channel(channel, sent), FRAME) + noise)
        assert np.mean((found.bits != bits)[:, pilot.data_mask]) < 1e-3, name


def test_random_data_keeps_its_information_and_a_peak_does_not_count():
    spectra = np.complex64(normal(np.random.default_rng(0), 1, 1, 32, 64))
    assert (known_weights(jnp.asarray(spectra)) == 1).all()
    spectra[0, 0, 0, 0] = 30
    weights, powers = np.asarray(known_weights(jnp.asarray(spectra))), abs(spectra) ** 2
    assert (weights * powers).max() < 4.5 * np.median(powers) / np.log(2)
    # The efficiency of weighted least squares, on the bins of a Gaussian.
    w, p = weights.ravel()[1:], powers.ravel()[1:]
    assert (w * p).sum() ** 2 / (w * w * p).sum() / p.sum() > 0.99

    rest = np.asarray(without_outliers(jnp.asarray(spectra))).ravel()
    assert abs(rest[0]) < 1
    np.testing.assert_allclose(rest[1:], spectra.ravel()[1:], rtol=1e-6)

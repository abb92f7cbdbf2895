"""A value for each frame stays with its frame, or is refused where its axis is unclear."""

import jax
import numpy as np
import pytest
from reference import normal

import otfs_jax as oj

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("qam", [oj.QAM(4), oj.Constellation.named("8psk")], ids=str)
@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ((3,), (3, 1, 1, 1)),
        ((3, 2), (3, 2, 1, 1)),
        ((2,), (1, 2, 1, 1)),
        ((5, 4), (1, 1, 5, 4)),
        ((2, 1, 1), (1, 2, 1, 1)),
    ],
)
def test_a_variance_goes_to_the_axes_that_it_fits(qam, given, meant):
    symbols = normal(RNG, 3, 2, 5, 4)
    var = RNG.uniform(0.1, 1, given)
    whole = np.broadcast_to(var.reshape(meant), symbols.shape)
    for method in qam.llrs, qam.posterior, qam.logits:
        np.testing.assert_allclose(
            method(symbols, var), method(symbols, whole), atol=1e-5
        )


@pytest.mark.parametrize("shape", [(4, 2, 5, 4), (4, 4, 5, 3), (3, 2, 5, 6)])
def test_a_variance_that_fits_several_axes_or_none_is_refused(shape):
    with pytest.raises(ValueError, match=r"noise_var has shape \(4,\).*, 1, 1, 1\)"):
        oj.QAM(4).llrs(normal(RNG, *shape), np.ones(4))


@pytest.mark.parametrize(
    "apply",
    [
        lambda samples, values: oj.add_noise(jax.random.key(0), samples, values),
        lambda samples, values: oj.remove_carrier_offset(samples, values, 10.0),
    ],
)
def test_samples_with_antennas_take_a_value_for_each_frame(apply):
    values = np.array([0.0, 1.0, 2.0])
    samples = normal(RNG, 3, 3, 8)
    np.testing.assert_array_equal(
        apply(samples[:, :2], values), apply(samples[:, :2], values[:, None])
    )
    with pytest.raises(ValueError, match=r"\(3, 1\) or \(1, 3\)"):
        apply(samples, values)


def test_antenna_axes_are_not_taken_for_a_batch():
    frame = oj.Frame(8, 2, 2)
    with pytest.raises(ValueError, match=r"dopplers has shape \(2, 2, 1\)"):
        oj.mimo_channel_from_paths(
            np.ones((2, 2, 2, 1)), [0], np.ones((2, 2, 1)), frame
        )
    pairs = oj.MimoChannel(np.ones((2, 2, 2, 1, 20)), [0])
    with pytest.raises(ValueError, match="channel.pair"):
        oj.channel_error(pairs.pair(0, 0), pairs)

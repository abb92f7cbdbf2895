import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import normal, propagation, relative_error

import otfs_jax as oj

FRAME = oj.Frame(16, 4, 12)
RATE, TIME = FRAME.sample_rate, np.arange(FRAME.num_samples)


def test_the_channel_is_applied_sample_by_sample_even_beyond_the_guard():
    rng, delays = np.random.default_rng(0), (3, 0, 3, 15)
    taps, s = normal(rng, 4, len(TIME)), normal(rng, 2, len(TIME))
    assert (
        relative_error(
            oj.apply_channel(oj.Channel(taps, delays), s),
            s @ propagation(taps, delays).T,
        )
        < 1e-6
    )


def test_a_path_has_the_stated_phase():
    channel = oj.channel_from_paths([0.5j], [2.8 / RATE], [777.0], FRAME)
    assert channel.delays == (3,)
    assert (
        relative_error(
            channel.taps[0], 0.5j * np.exp(2j * np.pi * 777 * (TIME - 3) / RATE)
        )
        < 1e-6
    )


def test_each_frame_may_have_its_own_delays():
    channel = oj.channel_from_paths(
        [1, 2], np.array([[0, 2], [2, 5]]) / RATE, [0, 0], FRAME
    )
    assert channel.delays == (0, 2, 5)
    np.testing.assert_allclose(channel.taps[..., 0], [[1, 2, 0], [0, 1, 2]])


def test_a_fractional_delay_delays_a_tone_by_itself_and_the_bulk_delay():
    channel = oj.channel_from_paths(
        [1], [1.4 / RATE], [0], FRAME, delay_mode="fractional"
    )
    received = oj.apply_channel(channel, np.exp(0.9j * TIME))
    assert (
        relative_error(received[12:], np.exp(0.9j * (TIME[12:] - 1.4 - oj.BULK_DELAY)))
        < 0.02
    )


@pytest.mark.parametrize("lag", [2.0, 2.0001, 2.37])
def test_a_delays_gradient_is_right_in_single_precision_near_a_whole_sample(lag):
    def taps(lag):
        return (
            oj.channel_from_paths(
                [1], [lag / RATE], [0], FRAME, delay_mode="fractional", max_delay=4
            )
            .taps[:, 0]
            .real
        )

    def kernel(lag):
        x = np.arange(11) - 3 - lag
        return np.sinc(x) * np.cos(np.pi * x / 8) ** 2 * (abs(x) < 4)

    slope = jax.jit(jax.jacfwd(taps))(jnp.float32(lag))
    np.testing.assert_allclose(
        slope, (kernel(lag + 1e-6) - kernel(lag - 1e-6)) / 2e-6, atol=1e-5
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: oj.channel_from_paths([1, 1], [0, 3], [0, 0], FRAME),
            "3 s.*in samples",
        ),
        (
            lambda: oj.channel_from_paths([1, 1], [0], [0, 0], FRAME),
            r"delays has shape \(1,\)",
        ),
        (lambda: oj.channel_from_paths([1], [-1e-5], [0], FRAME), "-1e-05 s"),
        (lambda: oj.Channel(np.ones((2, 9)), (0, 1.5)), "1.5.*whole"),
        (lambda: oj.Channel(np.ones((2, 9)), (0,)), r"\(2, 9\).*1 delays"),
        (
            lambda: oj.apply_channel(oj.Channel(np.ones((1, 9)), (0,)), np.ones(8)),
            r"\(8,\).*9",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

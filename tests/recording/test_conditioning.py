"""A sum of tones can be written down at any time, so it tests any reading of it."""

import tracemalloc

import numpy as np
import pytest
from reference import normal, relative_error

import otfs_jax as oj

FRAME = oj.Frame(32, 8, 4)
rng = np.random.default_rng(0)
CYCLES, GAINS = rng.uniform(-0.45, 0.45, 12), normal(rng, 12)


def tones(times):
    return np.exp(2j * np.pi * np.outer(times, CYCLES)) @ GAINS


@pytest.mark.parametrize("ratio", [1, 1.1, 2, 4.2667, 31.25])
@pytest.mark.parametrize(("start", "clock"), [(5000, 0), (4321.37, 0), (4500.5, -1e-4)])
def test_a_signal_is_read_at_any_time_and_without_its_offsets(ratio, start, clock):
    times = np.arange(int(10_000 * ratio)) / ratio
    known = 0.3 * (ratio - 1) * FRAME.sample_rate
    recording = tones(times) * np.exp(2j * np.pi * (known + 900) / 480e3 * times)
    signal = oj.condition_recording(
        recording, FRAME, sample_rate=ratio * 480e3, carrier_offset=known
    )
    expected = tones(start + np.arange(600) * (1 + clock))
    expected *= np.exp(2j * np.pi * 900 / 480e3 * start)
    assert relative_error(signal.read(start, 600, 900, clock), expected) < 2e-3


@pytest.mark.parametrize("ratio", [1.5, 2, 5])
def test_neither_a_neighbour_nor_noise_is_aliased_into_the_band(ratio):
    neighbour = np.exp(2j * np.pi * 0.7 / ratio * np.arange(20_000))
    signal = oj.condition_recording(neighbour, FRAME, sample_rate=ratio * 480e3)
    assert np.abs(signal.read(1000, 1000)).max() < 1e-3
    noise = normal(np.random.default_rng(1), 50_000)
    signal = oj.condition_recording(noise, FRAME, sample_rate=ratio * 480e3)
    assert signal.read(0, 10_000).var() == pytest.approx(1.16 / ratio, rel=0.05)
    assert signal.noise_gain == pytest.approx(1.16 / ratio, rel=0.02)


def test_memory_does_not_grow_with_the_recording():
    class Endless:
        def __len__(self):
            return 10**10

        def __getitem__(self, index):
            return np.ones(index.stop - (index.start or 0), complex)

    signal = oj.condition_recording(Endless(), FRAME)
    tracemalloc.start()
    total = sum(signal.read(10**5 * index, 10).sum() for index in range(100))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == 1000 and peak < 2**24


@pytest.mark.parametrize(
    ("samples", "options", "cause"),
    [
        (np.ones(9), {}, "I \\+ 1j"),
        (np.ones((9, 9), complex), {}, "2 axes"),
        (np.ones(9, complex), {"sample_rate": 48e3}, "subcarrier_spacing=1500"),
        (np.ones(9, complex), {"carrier_offset": 2.4e9}, "half the sample rate"),
    ],
)
def test_what_cannot_be_the_frames_signal_is_refused(samples, options, cause):
    with pytest.raises(ValueError, match=cause):
        oj.condition_recording(samples, FRAME, **options)

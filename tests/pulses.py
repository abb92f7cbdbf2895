"""Shaped pulses and paths in NumPy float64, from the textbook formulas and a fine time grid."""

import numpy as np

FINE = 16


def rrc(t, beta):
    t = np.asarray(t, float) + 1e-7  # Off the points at which this is 0/0.
    top = np.sin(np.pi * t * (1 - beta)) + 4 * beta * t * np.cos(np.pi * t * (1 + beta))
    return top / (np.pi * t * (1 - (4 * beta * t) ** 2))


def raised_cosine(t, beta):
    t = np.asarray(t, float) + 1e-7
    return np.sinc(t) * np.cos(np.pi * beta * t) / (1 - (2 * beta * t) ** 2)


def through_paths(samples, pulse, gains, lags, cycles, late=0, span=40):
    """Send each sample on the function `pulse`, and read the matched filter `late` bins early.

    r(t) = Σ g · exp(j2πf(t − τ)) · s(t − τ), for delays τ in bins and f in cycles a bin.
    """
    times = np.arange(-span * FINE, (len(samples) + span) * FINE) / FINE
    offsets = times[:, None] - np.arange(len(samples))
    heard = sum(
        gain * np.exp(2j * np.pi * f * (times - lag)) * (pulse(offsets - lag) @ samples)
        for gain, lag, f in zip(gains, lags, cycles, strict=True)
    )
    return heard @ pulse(offsets + late) / FINE

"""Find which of the usual constellations some frames were sent with."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from otfs_jax.parallel.bound import bounded_filter_jit
from otfs_jax.receiver.receiver import Receiver
from otfs_jax.recording.reception import POOR_BER, Reception
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.layout import Pilot

EVIDENCE = 25.0
"""The nats that show a description to be wrong."""

LEAST_VAR = 1e-6
"""Keeps a frame with no noise from dividing by zero."""

POOLED = 2048
"""The symbols that are judged together, from as many frames as that takes."""

_USUAL = ("bpsk", "4", "8psk", "16", "64", "256")
_USED_POINTS = 0.7  # The share of another constellation that the symbols must use.
_LEAST_MARGIN = 0.15  # Nats a symbol, by which another constellation must fit better.
_ASKEW = 0.3  # Radians. It is no symmetry of any usual constellation.
_DENSEST = 64  # Points, of those that frames are received with anew.
_NOISY = 1.3  # A residual this far above a preamble's noise is more than noise.


def distances(
    symbols: Complex[np.ndarray, "*cells"], points: np.ndarray
) -> Float[np.ndarray, "*cells order"]:
    """The squared distance from each symbol to each point."""
    return np.abs(symbols[..., None] - points) ** 2


def _log_likelihood(
    symbols: Complex[np.ndarray, "frames cells"], points: np.ndarray
) -> float:
    """Of a symbol in the median frame, under the variance that its nearest points give."""
    squares = distances(symbols, points)
    nearest = squares.min(-1)
    variance = nearest.mean(-1, keepdims=True) + LEAST_VAR
    others = np.exp((nearest[..., None] - squares) / variance[..., None]).mean(-1)
    return float(np.median(np.mean(np.log(others / variance) - nearest / variance, -1)))


def _best_fitting(
    least: float, names: Sequence[str], received: Callable[[np.ndarray], np.ndarray]
) -> str | None:
    """The constellation that fits what is `received` with it far better than `least`."""
    best = None
    for name in names:
        points = Constellation.named(name).point_table()
        symbols = received(points)
        fit = _log_likelihood(symbols, points)
        # A cloud fits a dense constellation better too, but at any angle.
        askew = _log_likelihood(symbols * np.exp(1j * _ASKEW), points)
        # Points on a wrong scale can fit a few of a larger constellation's.
        used = len(np.unique(distances(symbols, points).argmin(-1)))
        is_full = used > _USED_POINTS * min(len(points), symbols.size / 2)
        if is_full and fit > max(least, askew) + max(
            EVIDENCE / symbols.size, _LEAST_MARGIN
        ):
            best, least = name, fit
    return best


@bounded_filter_jit
def _received_with(
    points: Complex[Array, " order"], y: Array, pilot: Pilot, max_delay: int
) -> Array:
    """The symbols in grids `y`. The points are traced, so one program serves for any."""
    antennas = y.shape[1] if y.ndim == 4 else None
    qam = Constellation(points)
    receiver = Receiver(pilot.frame, qam, pilot, max_delay, receive_antennas=antennas)
    return receiver(y).symbols.reshape(-1, *pilot.shape)


def _is_suspect(frames: Sequence[Reception]) -> bool:
    """Whether the frames are poor, and no preamble shows that noise is the cause."""
    if np.mean([frame.predicted_ber for frame in frames]) <= POOR_BER:
        return False
    ratios = [
        frame.antenna_noise / (frame.place.echoes.noise_vars + 1e-300)
        for frame in frames
        if frame.place.echoes is not None
    ]
    return not ratios or bool(np.median(ratios, axis=0).max() > _NOISY)


def better_constellation(
    frames: Sequence[Reception], pilot: Pilot, qam: Constellation
) -> str | None:
    """The name of a usual constellation that the frames together fit far better than `qam`.

    On a small frame, an estimate of the channel bends the symbols towards the points that
    it expects. So there each constellation is judged on the frames as received with it.
    """

    def pooled(grids: np.ndarray) -> np.ndarray:
        symbols = pilot.extract(grids.astype(complex)).reshape(len(grids), -1)
        return symbols[:, :: max(symbols.size // POOLED, 1)]

    own = pooled(np.stack([frame.symbols for frame in frames]))
    least = _log_likelihood(own, qam.point_table())
    found = _best_fitting(least, _USUAL, lambda _: own)
    is_bent = frames[0].is_estimated and type(pilot).grid is not Pilot.grid
    if found or not (is_bent and pilot.num_data <= POOLED and _is_suspect(frames)):
        return found

    y = jnp.asarray(np.stack([frame.grid for frame in frames]))
    y = y.reshape(len(y), *frames[0].channel.receive_axes, *pilot.frame.shape)
    max_delay = min(max(frames[0].delays), pilot.covered_delay)

    def received(points: np.ndarray) -> np.ndarray:
        repeated = jnp.asarray(np.resize(points, _DENSEST), y.dtype)
        return pooled(np.asarray(_received_with(repeated, y, pilot, max_delay)))

    def is_other(name: str) -> bool:
        points = Constellation.named(name).point_table()
        is_same = (
            len(points) == qam.order
            and distances(points, qam.point_table()).min(1).max() < 1e-6
        )
        return len(points) <= _DENSEST and not is_same

    return _best_fitting(least, list(filter(is_other, _USUAL)), received)

"""A channel as a list of paths."""

import math
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from otfs_jax.channel.paths import (
    bulk_delay,
    channel_from_paths,
    check_path_counts,
    mimo_channel_from_paths,
    path_values,
)
from otfs_jax.channel.taps import AnyChannel
from otfs_jax.core.checks import as_complex, batch_shape, is_traced, whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.linalg.planar import phasor
from otfs_jax.waveform.frame import Frame


class Paths(eqx.Module):
    """The paths of each frame, as `channel_from_paths` takes them.

    `estimate_paths` gives them with the strongest first, and zeros after the last valid one.

    Attributes:
        gains: Complex gains as the frame's first sample arrives, `[..., paths]`. With two more
            axes than `delays` they are `[..., R, S, paths]`, for each pair of antennas.
        delays: In seconds, `[..., paths]`, with no bulk delay in them.
        dopplers: Doppler shifts in hertz.
        valid: Which entries are paths. The default is all.
        noise_var: Of an estimate: the power that its paths leave unexplained.
        complete: Of an estimate: False where a further path shows, for which there was no
            room, as in diffuse fading. Also where one lies just beyond the bounds of the search.

    >>> paths = Paths([1, 0.5j], [0, 3.3e-6], [250, -80])
    >>> round(float(paths.later(1e-3).gains[0].imag), 3)  # A quarter of a turn.
    1.0
    """

    gains: Complex[Array, "... paths"]
    delays: Float[Array, "... paths"]
    dopplers: Float[Array, "... paths"]
    valid: Bool[Array, "... paths"]
    noise_var: Float[Array, "..."] | None
    complete: Bool[Array, "..."] | None

    def __init__(
        self,
        gains: Any,
        delays: Any,
        dopplers: Any,
        valid: Any = None,
        noise_var: Any = None,
        complete: Any = None,
    ) -> None:
        given = {"gains": gains, "delays": delays, "dopplers": dopplers}
        # An estimate from a grid with NaN in it has NaN, which must pass on.
        gains, delays, dopplers = (
            value
            if isinstance(value, Array) and value.ndim
            else path_values(name, value)
            for name, value in given.items()
        )
        valid = (
            jnp.ones(delays.shape, bool) if valid is None else jnp.asarray(valid, bool)
        )
        check_path_counts(gains=gains, delays=delays, dopplers=dopplers, valid=valid)
        has_pairs = gains.ndim == max(delays.ndim, dopplers.ndim) + 2
        shape = batch_shape(
            gains=gains.shape[:-3] + gains.shape[-1:] if has_pairs else gains.shape,
            delays=delays.shape,
            dopplers=dopplers.shape,
            valid=valid.shape,
        )
        pairs = gains.shape[-3:-1] if has_pairs else ()
        self.gains = jnp.broadcast_to(
            as_complex(gains), shape[:-1] + pairs + shape[-1:]
        )
        real = self.gains.real.dtype
        self.delays = jnp.broadcast_to(jnp.asarray(delays, real), shape)
        self.dopplers = jnp.broadcast_to(jnp.asarray(dopplers, real), shape)
        self.valid = jnp.broadcast_to(valid, shape)

        def each_frame(value: Any, dtype: Any) -> Array | None:
            if value is None:
                return None
            array = jnp.asarray(value, dtype)
            return jnp.broadcast_to(
                array, batch_shape(paths=shape[:-1], given=array.shape)
            )

        self.noise_var = each_frame(noise_var, real)
        self.complete = each_frame(complete, bool)

    @property
    def pair_axes(self) -> tuple[int, ...]:
        """The antenna axes of `gains`: (R, S), or () if it has none."""
        return self.gains.shape[self.delays.ndim - 1 : -1]

    def _for_pairs(self, values: Array) -> Array:
        return values[..., None, None, :] if self.pair_axes else values

    def later(self, seconds: ArrayLike) -> "Paths":
        """The same paths for a frame that starts this much later, or for a batch of them."""
        times, shifts = jnp.broadcast_arrays(
            jnp.asarray(seconds, self.dopplers.dtype)[..., None], self.dopplers
        )
        turns = self._for_pairs(phasor(2 * jnp.pi * shifts * times))
        gains = jnp.multiply(*jnp.broadcast_arrays(self.gains, turns))
        return replace(self, gains=gains, dopplers=shifts)

    def only_valid(self) -> "Paths":
        """With zeros in the entries that are not valid."""
        return replace(
            self,
            gains=jnp.where(self._for_pairs(self.valid), self.gains, 0),
            delays=jnp.where(self.valid, self.delays, 0),
            dopplers=jnp.where(self.valid, self.dopplers, 0),
        )

    def channel(self, frame: Frame, max_delay: int | None = None) -> AnyChannel:
        """The taps of the valid paths, through the frame's pulse.

        `max_delay` is their bound in samples, by default the most that the guard covers.
        """
        build = mimo_channel_from_paths if self.pair_axes else channel_from_paths
        paths = self.only_valid()
        if max_delay is None and not is_traced(paths.delays):
            lag = np.nan_to_num(paths.delays).max(initial=0) * frame.sample_rate
            frame.check_delay(math.ceil(lag - 1e-3) + 2 * bulk_delay(frame.pulse))
        return build(
            paths.gains,
            self._for_pairs(paths.delays),
            self._for_pairs(paths.dopplers),
            frame,
            delay_mode="fractional",
            max_delay=longest_delay(frame, max_delay),
        )


def as_paths(given: Any) -> Paths:
    """`given`, or the `Paths` with its attributes."""
    if isinstance(given, Paths):
        return given
    try:
        values = given.gains, given.delays, given.dopplers
    except AttributeError:
        raise InputError(
            f"paths is a {type(given).__name__}. Give Paths(gains, delays, dopplers)."
        ) from None
    return Paths(*values, getattr(given, "valid", None))


def longest_delay(
    frame: Frame, max_delay: int | None, covered: int | None = None
) -> int:
    """`max_delay`, or the longest whose tails lie within the `covered` samples of a guard."""
    if max_delay is not None:
        return whole_number("max_delay", max_delay, 0)
    guard = "The guard" if covered is None else "The pilot's guard"
    covered = frame.guard_length if covered is None else covered
    tails = 2 * bulk_delay(frame.pulse)
    if covered < tails:
        raise InputError(
            f"{guard} covers {covered} samples, and a path between samples has {tails} of "
            f"tails. Use a guard of the largest delay plus {tails}, or give `max_delay`."
        )
    return covered - tails

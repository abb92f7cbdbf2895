"""The antenna axis, which lies between the batch axes and a frame's own.

A link with one antenna at each end may leave it out. So a number of antennas is None or
an int, and the *axes* that it gives an array are `()` or `(number,)`.
"""

from typing import Any

from otfs_jax.core.checks import whole_number
from otfs_jax.core.errors import InputError
from otfs_jax.core.limits import LIMITS

MOST_ANTENNAS = LIMITS["receive_antennas"]
"""At each end."""


def antenna_count(name: str, value: Any) -> int | None:
    """Return `value` as an int, if it is a number of antennas, or None."""
    if value is None:
        return None
    if whole_number(name, value, 1) > MOST_ANTENNAS:
        raise InputError(f"{name} is {value}. Give at most {MOST_ANTENNAS} antennas.")
    return int(value)


def antenna_axes(count: int | None) -> tuple[int, ...]:
    """The axes that `count` antennas give an array."""
    return () if count is None else (count,)


def check_antennas(
    name: str,
    shape: tuple[int, ...],
    axes: tuple[int, ...],
    own: tuple[int, ...],
    side: str,
) -> None:
    """Refuse a `shape` that does not end in the antennas' `axes` and a frame's `own`.

    A shape that has the antennas right, and a frame of another size, is left to the
    frame's own checks. `side` is "receive" or "send".
    """
    before = shape[: -len(own)]
    is_last = shape[-len(own) - 1 : -1] == own and shape[-len(own) :] != own
    if not axes or (before[-1:] == axes and not is_last):
        return
    wanted = ", ".join(map(str, ("...", *axes, *own)))
    fix = "Stack the antennas on that axis."
    if is_last and shape[-1:] == axes:
        fix = "Its antennas are last. Move that axis."
    elif axes[0] in before:
        axis = before.index(axes[0])
        fix = f"Its antennas seem to be on axis {axis}. Move that axis."
    raise InputError(
        f"{name} has shape {shape}, but with {axes[0]} {side} "
        f"antenna{'s' * (axes[0] > 1)} it must be [{wanted}]: the antenna axis comes "
        f"after the batch axes. {fix}"
    )


def check_shared_noise(
    shape: tuple[int, ...], batch: tuple[int, ...], receive_axes: tuple[int, ...]
) -> None:
    """Refuse a noise variance for each antenna, which would pass for a batch of them."""
    if receive_axes > (1,) and len(shape) > len(batch) and shape[-1:] == receive_axes:
        raise InputError(
            f"noise_var has shape {shape}, as if for each antenna, but they share one. "
            "Scale the antennas to equal noise, or give y a batch axis for the levels."
        )

"""Why a solve gave NaN.

The reason is worked out afterwards, from the arguments and the result, so a call that does
not ask for it pays nothing.
"""

import inspect
from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from otfs_jax.core.errors import InputError, InputTypeError
from otfs_jax.equalization.linear import grid_rank
from otfs_jax.linalg.circulant import BlockCirculant
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound

# The factor on amplitudes that is kept free for sums over a frame, before squares overflow.
_HEADROOM = 1e3


class SolveStatus(IntEnum):
    """How the solve of one frame ended. Where several reasons hold, the first is given.

    Attributes:
        SUCCESS: The result is finite.
        INVALID_NOISE_VAR: `noise_var` is negative, infinite or NaN. Outside `jit` that
            raises an `InputError` instead.
        NONFINITE_CHANNEL: The channel holds NaN or infinity.
        NONFINITE_Y: The received grid holds NaN or infinity.
        OUT_OF_RANGE: The channel or the grid is so large or small that its power overflows
            or underflows.
        SINGULAR: With no `noise_var`, the channel is singular to working precision.
        NOT_CONVERGED: With a `noise_var`, the iteration did not reach its tolerance.
    """

    SUCCESS = 0
    INVALID_NOISE_VAR = 1
    NONFINITE_CHANNEL = 2
    NONFINITE_Y = 3
    OUT_OF_RANGE = 4
    SINGULAR = 5
    NOT_CONVERGED = 6

    @property
    def message(self) -> str:
        """The cause and the fix, in words."""
        return _MESSAGES[self]


_MESSAGES = {
    SolveStatus.SUCCESS: "The solve succeeded.",
    SolveStatus.INVALID_NOISE_VAR: "`noise_var` is negative or not finite. For an SNR in "
    "dB, pass 10 ** (-snr_db / 10). To train it, train its logarithm.",
    SolveStatus.NONFINITE_CHANNEL: "`channel` holds NaN or infinity. Check the estimator "
    "or the file that it came from.",
    SolveStatus.NONFINITE_Y: "`y` holds NaN or infinity. Set missing samples to zero "
    "before demodulating.",
    SolveStatus.OUT_OF_RANGE: "`y` or `channel` is too large or too small for this "
    "precision. Scale both towards unit power, and `noise_var` by the factor's square.",
    SolveStatus.SINGULAR: "The channel is singular to working precision, so zero-forcing "
    "has no answer. Use mmse, or complex128 if the channel is only ill-conditioned.",
    SolveStatus.NOT_CONVERGED: "The iteration did not converge. Raise `noise_var` or "
    "`tolerance`, or use complex128. If you gave a `prior`, a `belief` or a `denoiser`, "
    "check it for NaN. If your equalizer ignores `noise_var`, the channel may be singular.",
}


class Solution(eqx.Module):
    """An equalizer's result, and how the solve of each frame ended.

    Attributes:
        value: What the equalizer returned.
        status: The number of each frame's `SolveStatus`, with the batch's shape.
    """

    value: Any
    status: Int[Array, "..."]

    @property
    def ok(self) -> Bool[Array, "..."]:
        """Whether each frame was solved."""
        return self.status == SolveStatus.SUCCESS

    def explain(self) -> str:
        """A line for each kind of failure, with its frames and its fix. Call it outside `jit`."""
        status = np.atleast_1d(self.status)
        lines = []
        for number in np.unique(status[status != SolveStatus.SUCCESS]):
            frames = np.argwhere(status == number)
            lines.append(
                f"{len(frames)} of {status.size} frames failed, first at index "
                f"{frames[0].tolist()}. {SolveStatus(number).message}"
            )
        return "\n".join(lines) or SolveStatus.SUCCESS.message


def try_solve(equalizer: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Solution:
    """Call `equalizer(*args, **kwargs)`, and say for each frame why its result is NaN, if it is.

    A compiled program cannot raise an error that depends on its numbers, so a solve that
    fails gives NaN for that frame. This adds the reason, also under `jit`, `vmap` and `grad`.

    Args:
        equalizer: `zf`, `mmse`, their `direct_` and `ideal_` baselines, `zf_matrix`,
            `mmse_matrix`, `detect`, `linear_step` or a `TunedMMSE`. Your own function serves
            too, if it returns grids and names its arguments `y`, `channel` and `noise_var`.
        *args: Its arguments.
        **kwargs: Its keyword arguments.

    >>> import otfs_jax as oj
    >>> frame = oj.Frame(16, 4, guard_length=1)
    >>> gains = jnp.array([[1, 0.5], [1, -1]])  # The second channel has a null.
    >>> taps = gains[..., None].repeat(frame.num_samples, axis=-1)
    >>> solution = try_solve(oj.zf, jnp.ones(frame.shape), oj.Channel(taps, (0, 1)), frame)
    >>> solution.value.shape, solution.ok.tolist()
    ((2, 16, 4), [True, False])
    >>> SolveStatus(int(solution.status[1])).name
    'SINGULAR'
    >>> print(solution.explain())  # doctest: +ELLIPSIS
    1 of 2 frames failed, first at index [1]. The channel is singular to working ...
    """
    if not callable(equalizer):
        raise InputTypeError(
            f"equalizer is a {type(equalizer).__name__}. Give the function itself and then "
            "its arguments, as in try_solve(zf, y, channel, frame)."
        )
    if isinstance(equalizer, partial):
        keywords = equalizer.keywords | kwargs
        return try_solve(equalizer.func, *equalizer.args, *args, **keywords)
    bound = inspect.signature(equalizer).bind(*args, **kwargs)
    bound.apply_defaults()
    if (channel := bound.arguments.get("channel")) is None:
        raise InputError(
            f"The equalizer's arguments are {', '.join(bound.arguments)}, and none is a "
            "`channel`. Give one that solves with a known channel, such as zf or mmse."
        )
    value = equalizer(*args, **kwargs)

    y = bound.arguments.get("y")
    noise_var = bound.arguments.get("noise_var", getattr(equalizer, "noise_var", None))
    is_matrix = isinstance(channel, BlockCirculant)
    rank = 2 if is_matrix else grid_rank(channel)
    # The first array of a `Detection` or a `Belief` holds its grids.
    frames = (
        (jax.tree.leaves(value)[0], 3 if isinstance(value, BlockCirculant) else rank),
        (y, rank),
        (channel.blocks, 3) if is_matrix else (channel.taps, channel.rank),
        (noise_var, 0),
    )
    fixed = [
        (None if array is None else lax.stop_gradient(jnp.asarray(array)), rank)
        for array, rank in frames
    ]
    own, *given = (a.ndim - rank for a, rank in fixed if a is not None)
    has_more = any(bound.arguments.get(key) is not None for key in ("prior", "belief"))
    if own > max(given) and not has_more:
        raise InputError(
            "The result has batch axes that `y`, `channel` and `noise_var` lack, so its frames "
            "cannot be told apart. Put any vmap around try_solve, not inside it."
        )
    return Solution(value, map_batch(Bound(_status), *fixed, pace="quick"))


def _status(x: Array, y: Array | None, taps: Array, noise_var: Array | None) -> Array:
    """The `SolveStatus` of one frame, whose result is `x`."""
    limits = jnp.finfo(x.dtype)

    def is_extreme(values: Array) -> Array:
        peak = jnp.abs(values).max()
        is_tiny = (peak > 0) & (peak < limits.tiny**0.5 * _HEADROOM)
        return is_tiny | (peak > limits.max**0.5 / _HEADROOM)

    y = jnp.zeros(()) if y is None else y
    variance = jnp.zeros(()) if noise_var is None else noise_var
    reasons = {
        SolveStatus.INVALID_NOISE_VAR: ~jnp.isfinite(variance) | (variance < 0),
        SolveStatus.SUCCESS: jnp.isfinite(x).all(),
        SolveStatus.NONFINITE_CHANNEL: ~jnp.isfinite(taps).all(),
        SolveStatus.NONFINITE_Y: ~jnp.isfinite(y).all(),
        SolveStatus.OUT_OF_RANGE: is_extreme(y) | is_extreme(taps),
    }
    other = SolveStatus.SINGULAR if noise_var is None else SolveStatus.NOT_CONVERGED
    return jnp.select([*reasons.values()], [*map(np.int32, reasons)], np.int32(other))

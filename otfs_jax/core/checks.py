"""Checks of arguments that every layer shares."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import psutil
from jaxtyping import Array, Complex, Float

from otfs_jax.core.errors import InputError, InputTypeError
from otfs_jax.core.limits import check_limit


def whole_number(name: str, value: Any, minimum: int) -> int:
    """Return `value` as an int, if it is a whole number from `minimum` to the limit of `name`."""
    if isinstance(value, int):  # NumPy cannot hold every one.
        check_limit(name, value)
    number = np.asarray(value)
    whole = number.ndim == 0 and number.dtype.kind in "iuf" and np.isfinite(number)
    if not whole or number % 1 or number < minimum:
        raise InputError(
            f"{name} is {value!r}. Give a whole number of at least {minimum}."
        )
    check_limit(name, int(number))
    return int(number)


def seed_number(seed: Any) -> int:
    """Return `seed` as an int, if it makes the same key with and without x64."""
    if whole_number("seed", seed, 0) >= 2**32:
        raise InputError(f"seed is {seed}. Give a whole number below 2**32.")
    return int(seed)


def finite_number(name: str, value: Any) -> float:
    """Return `value` as a float, if it is one finite number of either sign."""
    number = np.asarray(value)
    if number.ndim or number.dtype.kind not in "iuf" or not np.isfinite(number):
        raise InputError(f"{name} is {value!r}. Give a finite number.")
    return float(number)


def real_number(name: str, value: Any, *, positive: bool = False) -> float:
    """Return `value` as a float, if it is finite and not negative, or positive."""
    number = np.asarray(value)
    finite = number.ndim == 0 and number.dtype.kind in "iuf" and np.isfinite(number)
    if not finite or number < 0 or (positive and number == 0):
        bound = "above 0" if positive else "of at least 0"
        raise InputError(f"{name} is {value!r}. Give a finite number {bound}.")
    return float(number)


def check_share(name: str, value: Any) -> None:
    """Refuse a `value` outside (0, 1]. Under `jit` it cannot be seen, and passes."""
    if not is_traced(value) and not 0 < np.asarray(value) <= 1:
        raise InputError(f"{name} is {value}. Give a share above 0 and up to 1.")


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a `value` that is not among `choices`."""
    if value not in choices:
        listed = ", ".join(map(str, choices))
        raise InputError(f"Unknown {name} {value!r}. Choose one of: {listed}.")


def check_types(optional: bool = False, **arguments: tuple[Any, Any]) -> None:
    """Refuse any `name=(value, kind)` whose value is not of its kind, or None if `optional`."""
    for name, (value, kind) in arguments.items():
        if not (isinstance(value, kind) or (optional and value is None)):
            raise InputTypeError(f"`{name}` is {value!r:.60}. Give a {kind.__name__}.")


def kind_of(value: Any) -> str:
    """For an error: an array's type and shape, or else the class of `value`."""
    if hasattr(value, "shape"):
        return f"{value.dtype} of shape {value.shape}"
    return f"a {type(value).__name__}"


def is_traced(value: Any) -> bool:
    """Whether `value` holds a tracer, so that only its shape can be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_key(value: Any) -> bool:
    """Whether `value` is an array of JAX's typed keys, which NumPy cannot hold."""
    return isinstance(value, jax.Array) and jnp.issubdtype(
        value.dtype, jax.dtypes.prng_key
    )


def plain_numbers(value: Any) -> Any:
    """`value`, or if it is a key, the words in it."""
    return jax.random.key_data(value) if is_key(value) else value


def check_bits(bits: Any) -> None:
    """Refuse values other than 0 and 1. Under `jit` they cannot be seen, and pass."""
    if not is_traced(bits) and (bad := np.setdiff1d(np.asarray(bits), (0, 1))).size:
        raise InputError(f"bits holds the value {bad[0]}. Give only 0 and 1.")


def check_llrs(name: str, llrs: Any) -> None:
    """Refuse NaN and complex values. Under `jit` NaN cannot be seen, and passes."""
    if jnp.iscomplexobj(llrs):
        raise InputError(
            f"{name} is complex. Give real LLRs, such as those of qam.llrs."
        )
    is_at_hand = not is_traced(llrs) and getattr(llrs, "is_fully_addressable", True)
    if is_at_hand and (bad := np.argwhere(np.isnan(np.asarray(llrs)))).size:
        raise InputError(
            f"{name} holds NaN, first at index {tuple(bad[0].tolist())}. Give 0 for a bit "
            "that nothing is known of."
        )


def as_llrs(llrs: Any) -> Float[Array, "..."]:
    """Check LLRs, and convert them to at least single precision."""
    check_llrs("llrs", llrs)
    array = jnp.asarray(llrs)
    return array.astype(jnp.result_type(array, jnp.float32))


def as_complex(values: Any, *others: Any) -> Complex[Array, "..."]:
    """Convert to the narrowest complex type that holds `values` and `others`."""
    array = jnp.asarray(values)
    return array.astype(jnp.result_type(array, *others, jnp.complex64))


def as_noise_var(
    noise_var: Any, dtype: Any, name: str = "noise_var"
) -> Float[Array, "..."]:
    """Convert a noise variance to the real type of `dtype`.

    A negative or non-finite value is an error. Under `jit` the value cannot be seen,
    so it becomes NaN, and so does all that is computed from it.
    """
    if not is_traced(noise_var):
        values = np.asarray(noise_var)
        if values.dtype.kind not in "iuf":
            raise InputError(f"{name} is {noise_var!r}. Give a real number.")
        bad = values[~(np.isfinite(values) & (values >= 0))]
        if bad.size:
            raise InputError(
                f"{name} is {bad[0]:g}, but a variance is finite and not negative. "
                "For an SNR in dB, pass 10 ** (-snr_db / 10)."
            )
    array = jnp.asarray(noise_var, jnp.finfo(dtype).dtype)
    return jnp.where(array < 0, jnp.nan, array)


def _broadcasts(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    return all(a == b or 1 in (a, b) for a, b in zip(first, second, strict=True))


def _placed(shape: tuple[int, ...], start: int, rank: int) -> tuple[int, ...]:
    """`shape` among `rank` axes, from the axis `start` on."""
    return (1,) * start + shape + (1,) * (rank - start - len(shape))


def _unclear_axes(
    name: str, shape: tuple[int, ...], among: tuple[int, ...], choices: list[tuple]
) -> InputError:
    return InputError(
        f"{name} has shape {shape}, which fits {'several' if choices else 'none'} of the "
        f"axes {among}. Say which it belongs to with axes of length 1, as in "
        f"{' or '.join(map(str, choices or [_placed(among[:1], 0, len(among))]))}."
    )


def cell_variance(name: str, var: Array, shape: tuple[int, ...]) -> Array:
    """A variance for each cell, grid or frame of grids of `shape`, in a rank that broadcasts.

    Grids do not say whether an axis counts antennas. So a variance with too few axes goes
    where it fits, and one that fits in two places is refused.
    """
    # The leading axes that one value a grid would lack.
    spare = len(shape) - 2 - var.ndim
    if var.size == 1 or spare < 0:
        return jax.lax.broadcast_to_rank(var, max(len(shape), var.ndim))
    if not spare and _broadcasts(var.shape, shape[:-2]):
        return var[..., None, None]
    places = (_placed(var.shape, start, len(shape)) for start in (0, spare, spare + 2))
    choices = [
        own
        for own in dict.fromkeys(places)
        if all(a in (1, b) for a, b in zip(own, shape, strict=True))
    ]
    if len(choices) != 1:
        raise _unclear_axes(name, var.shape, shape, choices)
    return var.reshape(choices[0])


def frame_values(name: str, values: Array, batch: tuple[int, ...]) -> Array:
    """One value a frame, for samples whose leading axes `batch` may end in an antenna axis."""
    spare = len(batch) - values.ndim
    if values.size == 1 or spare <= 0 or values.shape != batch[:-spare]:
        return values
    first, last = (_placed(values.shape, start, len(batch)) for start in (0, spare))
    if _broadcasts(last, batch):
        raise _unclear_axes(name, values.shape, batch, [first, last])
    return values.reshape(first)


def batch_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Broadcast the named arguments' leading axes, or say which ones disagree."""
    try:
        return tuple(np.broadcast_shapes(*shapes.values()))
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes.items())
        raise InputError(
            f"The batch axes do not broadcast: {listed}. "
            "Give each one value a frame, or one for all frames."
        ) from None


def fits_in_memory(
    what: str,
    shape: tuple[numbers.Integral | int, ...],
    dtype: Any,
    copies: int = 2,
    fix: str = "Use fewer or smaller frames, or zf and mmse, which form no dense matrix.",
) -> None:
    """Refuse a dense array whose working `copies` exceed the machine's memory."""
    needed = copies * math.prod(map(int, shape)) * np.dtype(dtype).itemsize
    total = psutil.virtual_memory().total
    if needed > total:
        raise InputError(
            f"{what} of shape {shape} is too large: it needs {needed / 2**30:,.0f} GiB "
            f"of memory, and this machine has {total / 2**30:,.0f} GiB. {fix}"
        )

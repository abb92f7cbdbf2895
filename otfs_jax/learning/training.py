"""The training loop."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array
from tqdm import tqdm

from otfs_jax.atomic import PathLike
from otfs_jax.checks import seed_number, whole_number
from otfs_jax.learning.archive import fill, read_archive, write_archive
from otfs_jax.simulation.describe import describe
from otfs_jax.simulation.devices import from_first_process, over_devices
from otfs_jax.stored import check_same_run, digest

_FORMAT, _VERSION = "otfs-jax training", 1
_SAVE_EVERY = 2.0  # Seconds.
_STREAM = (
    2**32 - 1
)  # No simulated frame has this index, so no seed evaluates on training frames.


@dataclass(frozen=True)
class Training:
    """The result of `train`.

    Attributes:
        model: The trained model, or the last one whose loss was finite.
        losses: The mean loss at each step.
        finished: False if a loss or gradient that was not finite stopped it.
    """

    model: Any
    losses: np.ndarray
    finished: bool


def train(
    model: Any,
    loss: Callable[[Any, Array], Array],
    optimizer: optax.GradientTransformation,
    steps: int,
    *,
    batch_size: int = 16,
    seed: int = 0,
    trainable: Callable[[Any], Any] | None = None,
    checkpoint: PathLike | None = None,
    notes: dict[str, Any] | None = None,
    progress: bool = False,
) -> Training:
    """Minimise the mean of `loss(model, key)` over fresh keys, on all of JAX's devices.

    Args:
        model: Any pytree, such as an Equinox module.
        loss: The loss of one example, which it draws from the key. See `link_loss`.
        optimizer: An optax optimiser.
        steps: The number of updates.
        batch_size: Examples an update.
        seed: The seed of all examples. They never coincide with `simulate_ber`'s frames.
        trainable: Picks the parts to train, as in `lambda model: model.estimator`. By
            default every floating-point array is trained.
        checkpoint: A file that the run is saved to as it goes, and resumed from.
        notes: Further settings, as JSON, that a resumed run must repeat.
        progress: Show a progress bar.

    >>> import jax.numpy as jnp
    >>> def loss(w, key):
    ...     return (w - 3) ** 2
    >>> round(float(train(jnp.zeros(()), loss, optax.sgd(0.25), steps=30).model), 3)
    3.0
    """
    steps, batch_size = (
        whole_number("steps", steps, 1),
        whole_number("batch_size", batch_size, 1),
    )
    chosen = eqx.is_inexact_array
    if trainable is not None:
        nothing = jax.tree.map(lambda _: False, model)
        chosen = eqx.tree_at(
            trainable, nothing, replace_fn=lambda _: eqx.is_inexact_array
        )
    parameters, fixed = eqx.partition(model, chosen)
    if not jax.tree.leaves(parameters):
        raise ValueError(
            "The model has no floating-point array to train. Make its numbers arrays."
        )

    @over_devices
    def gradients(shared: tuple, index: Array) -> Any:
        parameters, step = shared
        key = jax.random.key(np.uint32(seed))
        for word in np.uint32(_STREAM), step, index:
            key = jax.random.fold_in(key, word)
        return jax.value_and_grad(lambda p: loss(eqx.combine(p, fixed), key))(
            parameters
        )

    @jax.jit
    def update(parameters: Any, state: Any, slopes: Any) -> tuple[Any, Any]:
        # JAX's gradient of a complex parameter is the conjugate of the way uphill.
        slopes = jax.tree.map(lambda slope: slope.mean(0).conj(), slopes)
        changes, state = optimizer.update(slopes, state, parameters)
        return optax.apply_updates(parameters, changes), state

    run = {
        "seed": seed_number(seed),
        "steps": steps,
        "batch_size": batch_size,
        **(notes or {}),
    }
    run["model"] = [
        digest(model),
        describe(model) if isinstance(model, eqx.Module) else None,
    ]
    now = _resume(checkpoint, run, (parameters, optimizer.init(parameters)))
    good, saved = now, time.monotonic()
    bar = tqdm(
        total=steps,
        initial=len(now[2]),
        unit="step",
        disable=not progress,
        leave=False,
        delay=0.1,
    )
    try:
        while len(now[2]) < steps:
            parameters, state, losses = now
            indices = np.arange(batch_size, dtype=np.uint32)
            values, slopes = gradients((parameters, np.uint32(len(losses))), indices)
            if not all(
                np.isfinite(leaf).all() for leaf in jax.tree.leaves((values, slopes))
            ):
                warnings.warn(
                    f"The loss or its gradient is not finite at step {len(losses) + 1}. "
                    "Training stopped at the last good model. Try a lower learning rate.",
                    stacklevel=2,
                )
                now = good
                break
            good, now = (
                now,
                (*update(parameters, state, slopes), [*losses, float(values.mean())]),
            )
            bar.set_postfix_str(f"loss {np.mean(now[2][-20:]):.4g}", refresh=False)
            bar.update()
            if time.monotonic() - saved > _SAVE_EVERY:
                _save(checkpoint, run, good)
                saved = time.monotonic()
    finally:
        bar.close()
        _save(checkpoint, run, good)
    return Training(eqx.combine(now[0], fixed), np.array(now[2]), len(now[2]) == steps)


def _save(path: PathLike | None, run: dict[str, Any], now: tuple) -> None:
    if path is not None and now[2] and jax.process_index() == 0:
        header = {"format": _FORMAT, "version": _VERSION, "run": run, "losses": now[2]}
        write_archive(path, header, now[:2])


def _resume(path: PathLike | None, run: dict[str, Any], start: tuple) -> tuple:
    """The parameters, the optimiser's state and the losses so far."""
    if path is None:
        return (*start, [])
    data = from_first_process(
        lambda: Path(path).read_bytes() if Path(path).exists() else b""
    )
    if not data:
        return (*start, [])
    header, arrays = read_archive(data, _FORMAT, _VERSION, path)
    check_same_run(header["run"], run, path)
    return (*fill(start, arrays, path), header["losses"])

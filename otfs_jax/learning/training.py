"""The training loop."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import numpy as np
import optax

from otfs_jax.core.atomic import PathLike
from otfs_jax.core.checks import real_number, seed_number, whole_number
from otfs_jax.core.progress import Bar
from otfs_jax.learning.checkpoint import TrainingState, load_state, save_state, stacked
from otfs_jax.learning.examples import DrawnExamples, Examples
from otfs_jax.learning.updates import Updates, split_model
from otfs_jax.simulation.checkpoint import SAVE_EVERY
from otfs_jax.simulation.describe import describe
from otfs_jax.storage.runs import Run, digest

# Validation runs this often, but a short run would then do little else.
_VALIDATIONS = 12
_LEAST_INTERVAL = 8  # Steps.


@dataclass(frozen=True)
class Training:
    """The result of `train`.

    Attributes:
        model: The model with the lowest validation loss. With no validation, the last
            one whose loss was finite.
        losses: The mean loss at each step.
        finished: False if a loss or gradient that was not finite stopped it.
        validation_steps: After how many steps each validation ran, from 0.
        validation_losses: The mean loss of the validation set at those steps.
        best_step: After how many steps `model` was taken.
        aux: With `has_aux`, the loss's other values, each averaged over the batch and with a
            first axis for the steps.
        validation_aux: The same for the validation set, at each of the `validation_steps`.
    """

    model: Any
    losses: np.ndarray
    finished: bool
    validation_steps: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    validation_losses: np.ndarray = field(default_factory=lambda: np.empty(0))
    best_step: int = 0
    aux: Any = None
    validation_aux: Any = None


def _best_step(scores: dict[int, float]) -> int:
    """The step with the lowest score, and of equal ones the latest."""
    steps = reversed(scores)
    return min(steps, key=lambda step: np.nan_to_num(scores[step], nan=math.inf))


def train(
    model: Any,
    loss: Callable[..., Any] | Examples,
    optimizer: optax.GradientTransformation,
    steps: int,
    *,
    batch_size: int = 16,
    seed: int = 0,
    trainable: Callable[[Any], Any] | None = None,
    validation_size: int | None = None,
    checkpoint: PathLike | None = None,
    notes: dict[str, Any] | None = None,
    progress: bool = False,
    max_gradient: float | None = None,
    has_aux: bool = False,
) -> Training:
    """Minimise the mean of a loss, on all of JAX's devices, and keep the best model.

    A fixed validation set, which no update sees, is scored before the first step, after
    the last, and up to 12 times between them. For that the model is in inference mode: every
    flag `inference` in it is set, as Equinox's dropout has one, and a loss with an argument
    of that name is given True. The model is returned in the mode that it came in.

    Args:
        model: A `Receiver`, or any other pytree: arrays in tuples, dicts or Equinox modules.
        loss: The loss `(model, key)` of one example, which it draws from the key, as
            `link_loss` makes; or a `DataLoss` of your own frames.
        optimizer: An optax optimiser. One that needs the loss, such as `reduce_on_plateau` or
            `lbfgs`, is given the batch's as `value`, with `grad` and `value_fn`.
        steps: The number of updates.
        batch_size: Examples an update.
        seed: The seed of all examples. They never coincide with `simulate_ber`'s frames.
        trainable: Picks the parts to train, as in `lambda model: model.estimator`. By
            default every floating-point array is trained.
        validation_size: Examples in the validation set. The default is 16 batches, or
            all that a `DataLoss` holds out. With 0 the last model is kept.
        checkpoint: A file that the run is saved to as it goes, and resumed from. It is
            refused if any setting has changed, or what the loss or optimiser computes. Only
            `steps` may grow, which extends the run, and the optimiser may change with it.
        notes: Further settings, as JSON, that a resumed run must repeat.
        progress: Show a progress bar.
        max_gradient: Shrink each example's gradient to at most this norm, and drop one
            that overflows. A loop with a decoder needs that: on a frame that it fails to
            decode it can be chaotic, with a gradient of any size.
        has_aux: The loss returns `(loss, aux)`, where aux is any pytree of numbers to record.

    >>> import jax.numpy as jnp
    >>> def loss(w, key):
    ...     return (w - 3) ** 2
    >>> round(float(train(jnp.zeros(()), loss, optax.sgd(0.25), steps=30).model), 3)
    3.0
    """
    steps = whole_number("steps", steps, 1)
    batch_size = whole_number("batch_size", batch_size, 1)
    seed = seed_number(seed)
    if validation_size is not None:
        validation_size = whole_number("validation_size", validation_size, 0)
    if max_gradient is not None:
        max_gradient = real_number("max_gradient", max_gradient, positive=True)
    examples = loss if isinstance(loss, Examples) else DrawnExamples(loss)
    parameters, fixed = split_model(model, trainable, examples.frozen(model))
    updates = Updates(examples, fixed, optimizer, bool(has_aux), max_gradient)
    interval = max(-(-steps // _VALIDATIONS), _LEAST_INTERVAL)

    def validated(now: TrainingState) -> TrainingState:
        step = len(now.losses)
        if validation_size == 0 or step in now.scores:
            return now
        held_out = examples.validation(seed, validation_size, batch_size)
        score, aux = updates.score(now.parameters, held_out)
        scores = now.scores | {step: score}
        best = now.parameters if _best_step(scores) == step else now.best
        records = [*now.validation_aux, aux]
        return now._replace(best=best, scores=scores, validation_aux=records)

    def advanced(now: TrainingState) -> TrainingState | None:
        """The state after one more update, unless that is not finite."""
        batch = examples.batch(seed, len(now.losses), batch_size)
        if (found := updates.step(now.parameters, now.optimizer_state, batch)) is None:
            return None
        parameters, state, value, aux = found
        now = now._replace(parameters=parameters, optimizer_state=state)
        return now._replace(losses=[*now.losses, value], aux=[*now.aux, aux])

    is_module = isinstance(model, eqx.Module)
    settings = {
        "seed": seed,
        "steps": steps,
        "batch_size": batch_size,
        **(notes or {}),
        "validation set": validation_size,
        "max_gradient": max_gradient,
        "has_aux": bool(has_aux),
        **examples.identity(),
        "model": [digest(model), describe(model) if is_module else None],
    }
    state = optimizer.init(parameters)
    start = TrainingState(parameters, state, parameters, [], {}, [], [])
    one = examples.batch(seed, 0, 1)
    is_compared = checkpoint is not None or jax.process_count() > 1
    functions = updates.fingerprints(parameters, state, one) if is_compared else {}
    run = Run(settings, functions)
    run.check_hosts_agree(checkpoint=checkpoint is not None)
    now, planned = load_state(checkpoint, run, start, updates.aux_like(parameters, one))
    good = now  # The last state whose loss is known to be finite.
    saved = time.monotonic()
    try:
        with Bar(steps, len(now.losses), unit="step", disable=not progress) as bar:
            while len(now.losses) < steps:
                done = len(now.losses)
                if done % interval == 0 or done == planned or not now.scores:
                    now = validated(now)
                following = advanced(now)
                if following is None:
                    warnings.warn(
                        f"The loss or its gradient is not finite at step {done + 1}. "
                        "Training stopped at the last good model. Try a lower learning rate.",
                        stacklevel=2,
                    )
                    now = good
                    break
                good = now
                now = following
                bar.advance(1, f"loss {np.mean(now.losses[-20:]):.4g}")
                if time.monotonic() - saved > SAVE_EVERY:
                    save_state(checkpoint, run, good)
                    saved = time.monotonic()
        good = now = validated(now)
    finally:
        save_state(checkpoint, run, good)

    return Training(
        model=eqx.combine(now.best if now.scores else now.parameters, fixed),
        losses=np.array(now.losses),
        finished=len(now.losses) == steps,
        validation_steps=np.array(list(now.scores), int),
        validation_losses=np.array(list(now.scores.values())),
        best_step=_best_step(now.scores) if now.scores else len(now.losses),
        aux=stacked(now.aux),
        validation_aux=stacked(now.validation_aux),
    )

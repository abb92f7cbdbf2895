"""One update of a training run, and one validation."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from otfs_jax.core.errors import InputError, InputTypeError
from otfs_jax.learning.examples import Examples
from otfs_jax.linalg.planar import power
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.cluster import over_devices
from otfs_jax.receiver.wrappers import inference_mode
from otfs_jax.storage.fingerprint import fingerprint


def split_model(
    model: Any, trainable: Callable[[Any], Any] | None, frozen: list[Any]
) -> tuple[Any, Any]:
    """The arrays to train, and the rest of the model."""

    def is_free(leaf: Any) -> bool:
        return eqx.is_inexact_array(leaf) and not any(leaf is each for each in frozen)

    chosen: Any = is_free
    if trainable is not None:
        nothing = jax.tree.map(lambda _: False, model)
        chosen = eqx.tree_at(trainable, nothing, replace_fn=lambda _: is_free)
    parameters, fixed = eqx.partition(model, chosen)
    if not jax.tree.leaves(parameters):
        raise InputError(
            "The model has no floating-point array to train. Make its numbers arrays."
        )
    return parameters, fixed


def _clipped(slopes: Any, most: float) -> Any:
    norm = jnp.sqrt(sum(power(slope).sum() for slope in jax.tree.leaves(slopes)))
    factor = most / jnp.maximum(norm, most)
    return jax.tree.map(lambda s: jnp.where(jnp.isfinite(norm), factor * s, 0), slopes)


def _mean(stacks: Any) -> Any:
    return jax.tree.map(lambda stack: np.mean(stack, 0), stacks)


class Updates:
    """A loss and an optimiser, as functions of the arrays that are trained.

    Args:
        examples: The loss.
        fixed: The rest of the model.
    """

    def __init__(
        self,
        examples: Examples,
        fixed: Any,
        optimizer: optax.GradientTransformation,
        has_aux: bool,
        max_gradient: float | None,
    ) -> None:
        self._examples = examples
        self._fixed = fixed
        self._optimizer = optax.with_extra_args_support(optimizer)
        self._has_aux = has_aux
        self._max_gradient = max_gradient
        self._apply = jax.jit(self._applied)
        self._held_out_loss = partial(self._loss, inference=True)

    def _loss(
        self, parameters: Any, example: Any, inference: bool = False
    ) -> tuple[Float[Array, ""], Any]:
        """The loss of one example, and its other values or None."""
        model = eqx.combine(parameters, self._fixed)
        model = inference_mode(model) if inference else model
        try:
            found = self._examples(model, example, inference=inference)
        except jax.errors.TracerArrayConversionError as error:
            raise InputError(
                "The loss or the model uses NumPy, which has no gradient. Write it with "
                "jax.numpy."
            ) from error
        is_pair = isinstance(found, tuple | list) and len(found) == 2
        if is_pair and not self._has_aux:
            raise InputTypeError("The loss returned a pair. Pass `has_aux=True`.")
        if self._has_aux and not is_pair:
            raise InputTypeError(
                "The loss returned no pair. With has_aux, return (loss, aux)."
            )
        value, aux = found if is_pair else (found, None)
        if shape := np.shape(value):
            raise InputTypeError(f"The loss has shape {shape}. Return one number.")
        return jnp.asarray(value), aux

    def _gradient(self, parameters: Any, example: Any) -> tuple[Array, Any, Any]:
        both = jax.value_and_grad(self._loss, has_aux=True)
        (value, aux), slopes = both(parameters, example)
        most = self._max_gradient
        return value, aux, _clipped(slopes, most) if most else slopes

    def _applied(
        self, parameters: Any, state: Any, values: Array, slopes: Any, batch: Any
    ) -> tuple[Any, Any]:
        def batch_loss(parameters: Any) -> Array:
            return jax.lax.map(
                lambda each: self._loss(parameters, each)[0], batch
            ).mean()

        # JAX's gradient of a complex parameter is the conjugate of the way uphill.
        slopes = jax.tree.map(lambda slope: slope.mean(0).conj(), slopes)
        # What optax's schedules on a plateau and its line searches ask for.
        extra: Any = {"value": values.mean(), "grad": slopes, "value_fn": batch_loss}
        changes, state = self._optimizer.update(slopes, state, parameters, **extra)
        return optax.apply_updates(parameters, changes), state

    def step(
        self, parameters: Any, state: Any, batch: Any
    ) -> tuple[Any, Any, float, Any] | None:
        """The new parameters and state, and the mean loss and aux. None if it is not finite."""
        values, aux, slopes = over_devices(Bound(self._gradient, parameters), batch)
        if not all(np.isfinite(v).all() for v in jax.tree.leaves((values, slopes))):
            return None
        parameters, state = self._apply(parameters, state, values, slopes, batch)
        return parameters, state, float(values.mean()), _mean(aux)

    def score(self, parameters: Any, held_out: Any) -> tuple[float, Any]:
        """The mean loss and aux of these examples, with the model in inference mode."""
        values, aux = over_devices(Bound(self._held_out_loss, parameters), held_out)
        return float(values.mean()), _mean(aux)

    def aux_like(self, parameters: Any, batch: Any) -> Any:
        """Zeros like one example's aux."""
        if not self._has_aux:
            return None
        shapes = jax.eval_shape(jax.vmap(partial(self._loss, parameters)), batch)[1]
        return jax.tree.map(lambda s: np.zeros(s.shape[1:], s.dtype), shapes)

    def fingerprints(self, parameters: Any, state: Any, batch: Any) -> dict[str, str]:
        """What the loss and the optimiser compute, for a `batch` of one example."""
        example = jax.tree.map(lambda stack: stack[0], batch)
        value = jax.eval_shape(self._loss, parameters, example)[0]
        slopes = jax.tree.map(lambda leaf: leaf[None], parameters)
        arguments = parameters, state, jnp.zeros(1, value.dtype), slopes, batch
        return {
            "loss": fingerprint(self._loss, parameters, example),
            "optimiser": fingerprint(self._applied, *arguments),
        }

"""What `train` learns from: examples that a loss draws from keys, or a user's own frames."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt

from otfs_jax.coding.ldpc import LDPC
from otfs_jax.core import defaults
from otfs_jax.core.checks import check_bits, one_of, real_number
from otfs_jax.core.errors import InputError
from otfs_jax.learning.losses import TARGETS, scored
from otfs_jax.learning.sample_loss import sample_loss
from otfs_jax.receiver.contract import Contract, Known
from otfs_jax.receiver.output import Output
from otfs_jax.receiver.receiver import Receiver
from otfs_jax.storage.runs import digest
from otfs_jax.waveform.constellation import Constellation
from otfs_jax.waveform.layout import Pilot

# No simulated frame has these indices, so no seed evaluates on training's frames.
_TRAINING_STREAM = 2**32 - 1
_VALIDATION_STEP = 2**32 - 1


class Examples(ABC):
    """A loss with its examples. Batches are NumPy arrays, stacked on the first axis."""

    @abstractmethod
    def batch(self, seed: int, step: int, size: int) -> Any:
        """The examples of one update."""

    @abstractmethod
    def validation(self, seed: int, size: int | None, batch_size: int) -> Any:
        """`size` examples that no batch holds, or by default a suitable number."""

    @abstractmethod
    def __call__(self, model: Any, example: Any, *, inference: bool = False) -> Any:
        """The loss of one example. `inference` says that it validates."""

    def identity(self) -> dict[str, Any]:
        """JSON that a checkpoint of other examples would not share."""
        return {"set of frames": None}

    def frozen(self, model: Any) -> list[Any]:
        """The parts of `model` that these examples cannot train."""
        return []


def _key_words(seed: int, step: int, size: int) -> UInt[np.ndarray, "size 4"]:
    words = [(seed, _TRAINING_STREAM, step, index) for index in range(size)]
    return np.array(words, np.uint32)


def _key_of(words: UInt[ArrayLike, " 4"]) -> Array:
    seed, *rest = jnp.asarray(words)
    return reduce(jax.random.fold_in, rest, jax.random.key(seed))


class DrawnExamples(Examples):
    """A loss `(model, key)`, whose examples are the words that each key is made from."""

    def __init__(self, loss: Callable[..., Any]) -> None:
        self.loss = loss

    def batch(self, seed: int, step: int, size: int) -> np.ndarray:
        return _key_words(seed, step, size)

    def validation(self, seed: int, size: int | None, batch_size: int) -> np.ndarray:
        return _key_words(seed, _VALIDATION_STEP, size or 16 * batch_size)

    def __call__(self, model: Any, example: Any, *, inference: bool = False) -> Any:
        asks = inference and "inference" in inspect.signature(self.loss).parameters
        return self.loss(model, _key_of(example), **{"inference": True} if asks else {})


class DataLoss(Examples):
    """A loss for `train` on frames of your own. It needs no channel and no noise variance.

    The model is a `Receiver`, or any receiver with its own `pilot` and `qam` that requires
    no channel and no noise variance. The pilot is never trained, since the frames
    were already sent.

    Args:
        y: Received grids, `[frames, M, N]` or `[frames, R, M, N]`, on any scale.
        bits: The bits that were sent: `[frames, M, N, k]`, `[frames, S, M, N, k]`, or
            `[frames, data bits]` in the order of `Pilot.data_cells`. Over "samples", with
            a code, None takes the receiver's own from the frames whose CRC holds.
        over: "bits" for `bit_loss`, or "symbols" for `symbol_loss`. Or "samples", which
            trains only a `Receiver`'s amplifier, and far sooner: the logarithm of the share
            of the received power that it and the estimated channel leave unexplained.
        held_out: The share of the frames that only validates. They are the last ones,
            since neighbours in a recording are alike.
    """

    def __init__(
        self,
        y: ArrayLike,
        bits: ArrayLike | None,
        over: str = "bits",
        held_out: float = defaults.HELD_OUT,
    ) -> None:
        one_of("loss", over, (*TARGETS, "samples"))
        if bits is None and over != "samples":
            raise InputError('`bits` is None. Give them, or `over="samples"`.')
        grids = np.asarray(y)
        labels = np.zeros((*grids.shape[:1], 0)) if bits is None else np.asarray(bits)
        self._has_bits = bits is not None
        has_ranks = grids.ndim in (3, 4) and labels.ndim in (2, grids.ndim + 1)
        if not has_ranks or len(grids) != len(labels):
            raise InputError(
                f"y has shape {grids.shape} and bits has {labels.shape}. Give grids "
                "[frames, M, N], and bits [frames, M, N, k] or [frames, data bits]. "
                "Antennas go before M."
            )
        if grids.dtype.kind != "c" or not np.isfinite(grids).all():
            raise InputError("y is not all finite and complex. Give received IQ grids.")
        check_bits(labels)
        share = real_number("held_out", held_out, positive=True)
        spare = max(round(share * len(grids)), 1)
        if spare >= len(grids):
            raise InputError(
                f"held_out is {held_out}, which leaves none of {len(grids)} frames to "
                "train on. Give a share below 1, and at least 2 frames."
            )
        self.over = over
        self.num_training = len(grids) - spare
        self._frames = grids, (labels == 1).astype(np.uint8)

    def _take(self, indices: np.ndarray, seed: int, step: int) -> tuple:
        words = _key_words(seed, step, len(indices))
        return *(part[indices] for part in self._frames), words

    def batch(self, seed: int, step: int, size: int) -> tuple:
        count = self.num_training
        generator = np.random.default_rng([seed, step])
        return self._take(
            generator.choice(count, size, replace=size > count), seed, step
        )

    def validation(self, seed: int, size: int | None, batch_size: int) -> tuple:
        held_out = np.arange(self.num_training, len(self._frames[0]))[:size]
        return self._take(held_out, seed, _VALIDATION_STEP)

    def identity(self) -> dict[str, Any]:
        return {"set of frames": [digest(self._frames), self.over, self.num_training]}

    def frozen(self, model: Any) -> list[Any]:
        if self.over == "samples" and isinstance(model, Receiver) and model.hardware:
            own = {id(leaf) for leaf in jax.tree.leaves(model.hardware.amplifier)}
            return [leaf for leaf in jax.tree.leaves(model) if id(leaf) not in own]
        return jax.tree.leaves(Contract.of(model).own("pilot", Pilot))

    def __call__(
        self, model: Any, example: tuple, *, inference: bool = False
    ) -> Float[Array, ""]:
        """The loss of `model` on one frame, given as its grid and its bits."""
        contract = Contract.of(model)
        pilot = contract.own("pilot", Pilot)
        qam = contract.own("qam", Constellation)
        if pilot is None or qam is None:
            raise InputError(
                f"The model is a {type(model).__name__}, which has no pilot and qam. "
                "Frames of your own train a Receiver."
            )
        width = qam.bits_per_symbol
        y, bits, *words = example
        if not self._has_bits:
            return sample_loss(model, y, None)
        bits = bits.astype(jnp.int32)
        shapes = (*pilot.shape, width), (pilot.num_data * width,)
        if bits.shape not in shapes:
            raise InputError(
                f"A frame's bits have shape {bits.shape}, but the model's have {shapes[0]} "
                f"or {shapes[1]}. Check its frame, pilot and constellation."
            )
        if bits.ndim == 1:
            planes = pilot.place(bits.reshape(-1, width).T).real
            bits = jnp.moveaxis(planes, 0, -1).astype(jnp.int32)
        if self.over == "samples":
            return sample_loss(model, y, bits)
        key = _key_of(*words) if words else None
        code = contract.own("code", LDPC)
        known = Known(pilot, qam, code=code, key=key, is_training=not inference)
        output = Output.of(contract, y, known)
        return scored(output, bits, qam.map(bits, y.dtype), self.over)

"""A function of one frame, applied to frames in NumPy's arrays on all of a CPU's cores."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from otfs_jax.parallel import platforms
from otfs_jax.parallel.batching import map_batch
from otfs_jax.parallel.bound import Bound
from otfs_jax.parallel.layout import Argument
from otfs_jax.parallel.threads import described, in_threads
from otfs_jax.recording.executables import compiled_call


def each_frame(arguments: Sequence[Argument]) -> list[tuple[Any, ...]]:
    """Each frame's arguments. The first has one batch axis, to which the others broadcast."""
    count = len(arguments[0][0])

    def stacked(tree: Any, rank: int) -> Any:
        return jax.tree.map(
            lambda a: np.broadcast_to(a, (count, *a.shape[a.ndim - rank :])), tree
        )

    stacks = tuple(stacked(*argument) for argument in arguments)
    return [jax.tree.map(itemgetter(i), stacks) for i in range(count)]


class FrameProgram:
    """Gives each frame's result in NumPy's arrays, whatever its batch and its thread.

    A CPU takes frames `in_threads`. An accelerator takes whole batches, and so does a user's
    function.

    Attributes:
        is_ours: Whether the function holds none of a user's code.
    """

    def __init__(self, function: Bound) -> None:
        self.is_ours = described(function) is not None
        (device,) = jax.device_put(np.zeros(())).devices()
        self._is_threaded = self.is_ours and platforms.is_narrow(device.platform)
        self._function = jax.device_put(function) if self._is_threaded else function
        self._compiled: dict[Any, Any] = {}

    def __call__(
        self, *arguments: Argument, meanwhile: Callable[[], None] = lambda: None
    ) -> list[Any]:
        """The arguments are as for `each_frame`. `meanwhile` runs as the frames are worked on."""
        if not self._is_threaded:
            on_device = ((jax.device_put(tree), rank) for tree, rank in arguments)
            results = jax.device_get(map_batch(self._function, *on_device))
            count = len(arguments[0][0])
            return [jax.tree.map(itemgetter(i), results) for i in range(count)]

        frames = jax.device_put(each_frame(arguments))
        program = partial(self._compiled_for(frames[0]), self._function)
        return in_threads(program, frames, meanwhile)

    def _compiled_for(self, frame: tuple[Any, ...]) -> Any:
        leaves, structure = jax.tree.flatten(frame)
        key = structure, *map(jax.typeof, leaves)
        if key not in self._compiled:
            self._compiled[key] = compiled_call(self._function, *frame)
        return self._compiled[key]

"""One pass of the layered sum-product algorithm over one code block.

Each layer in turn takes back its last messages, sends new ones, and adds them at once:

    rest = belief − message
    message[i] = −2·atanh Π_{j ≠ i} tanh(−rest[j] / 2)
    belief = rest + message

A layer never scatters its beliefs back to their columns. It writes them to *slots* of its
own, one for each edge and still shifted, and the next layer that needs a column reads
that slot. So a layer is one gather and one contiguous write.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from otfs_jax.coding.graph import Graph, shifted, twice
from otfs_jax.parallel.recomputing import redone

_NEAR_ZERO = (
    1e-15  # It stands in for a mean of 0 that is divided by, and cancels again.
)

Messages = tuple[Float[Array, "..."], ...]
"""What each check last told each of its bits: `[layers, degree, Z]` for each group."""

_Reads = tuple[np.ndarray, np.ndarray]
"""Slots to read, and the shift that is still to be applied to each."""


def _route(graph: Graph) -> tuple[list[_Reads], _Reads]:
    """What each group's edges read, and where each column lies at the end.

    The first slots hold the columns themselves.
    """
    columns = graph.shape[0]
    latest = np.arange(columns)
    turned = np.zeros(columns, int)
    free = columns
    reads = []
    for layers in graph.groups:
        slots = np.empty_like(layers.columns)
        shifts = np.empty_like(layers.shifts)
        for layer, (touched, wanted) in enumerate(zip(*layers, strict=True)):
            slots[layer] = latest[touched]
            shifts[layer] = (wanted - turned[touched]) % graph.size
            latest[touched] = free + np.arange(len(touched))
            turned[touched] = wanted
            latest[-1] = columns - 1  # The spare column stays as it is.
            free += len(touched)
        reads.append((slots.astype(np.uint32), shifts.astype(np.uint32)))
    return reads, (latest, -turned % graph.size)


def _of_the_others(means: Float[Array, "degree Z"]) -> Float[Array, "degree Z"]:
    """For each edge, the product of all other edges' means."""
    edge = np.arange(len(means))[:, None]
    # In single precision tanh(10) is 1, so this keeps the messages finite, below 16.
    product = jnp.full_like(means, 1 - 2 * jnp.finfo(means.dtype).eps)
    # Dividing one factor out of the whole product would fail: punctured bits have a 0.
    for other in range(len(means)):
        product *= jnp.where(edge == other, 1, means[other : other + 1])
    return product


@jax.custom_jvp
def _check_messages(rest: Float[Array, "degree Z"]) -> Float[Array, "degree Z"]:
    product = _of_the_others(jnp.tanh(-rest / 2))
    return jnp.log((1 - product) / (1 + product))


@_check_messages.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # JAX would take the products P of the means m apart, factor by factor. In one piece,
    #   d message[i] = P[i] / (1 − P[i]²) · Σ_{j ≠ i} (1 − m[j]²) / m[j] · d rest[j].
    means = jnp.tanh(-primals[0] / 2)
    means = jnp.where(jnp.abs(means) < _NEAR_ZERO, _NEAR_ZERO, means)
    product = _of_the_others(means)
    slopes = (1 - means) * (1 + means) / means * tangents[0]
    others = ~np.eye(len(means), dtype=bool)[..., None]
    sums = jnp.where(others, slopes[None], 0).sum(1)
    return _check_messages(*primals), product / ((1 - product) * (1 + product)) * sums


def sweep(
    graph: Graph, beliefs: Float[Array, "columns Z"], messages: Messages
) -> tuple[Float[Array, "columns Z"], Messages]:
    """Update every layer once. `beliefs` are the channel's LLRs plus all `messages`."""

    def update(slots: Array, layer: tuple) -> tuple[Array, Array]:
        reads, first_slot, old = layer
        rest = shifted(slots, *reads) - old
        new = redone(_check_messages)(rest)
        slots = lax.dynamic_update_slice_in_dim(slots, twice(rest + new), first_slot, 0)
        return slots, new

    routes, ends = _route(graph)
    edges = sum(read.size for read, _ in routes)
    slots = jnp.pad(twice(beliefs), ((0, edges), (0, 0), (0, 0)))
    free = len(beliefs)
    updated = []
    for reads, old in zip(routes, messages, strict=True):
        count, degree = old.shape[:2]
        first_slots = jnp.asarray(free + degree * np.arange(count), jnp.uint32)
        slots, new = lax.scan(update, slots, (reads, first_slots, old))
        updated.append(new)
        free += count * degree
    return shifted(slots, *ends), tuple(updated)

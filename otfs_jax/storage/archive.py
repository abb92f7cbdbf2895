"""A pytree's numbers and a JSON header in one .npz file, with nothing pickled."""

import io
import json
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from otfs_jax.core.atomic import PathLike, replacing
from otfs_jax.core.checks import is_key, plain_numbers
from otfs_jax.core.errors import InputError
from otfs_jax.storage.headers import UnusableFile, check_format

_HEADER = "header.json"


def write_archive(path: PathLike, header: dict[str, Any], tree: Any) -> None:
    """Store each array of `tree` under its path in the tree, atomically."""
    leaves = jax.tree.leaves_with_path(eqx.filter(tree, eqx.is_array_like))
    arrays: dict[str, Any] = {
        _name(keys): np.asarray(plain_numbers(leaf)) for keys, leaf in leaves
    }
    arrays[_HEADER] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def read_archive(
    data: bytes, name: str, version: int, path: PathLike
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and arrays in `data`, which came from `path`. Checksums are verified."""
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            arrays = dict(archive)
        header = (
            json.loads(arrays.pop(_HEADER).tobytes()) if _HEADER in arrays else None
        )
    except Exception:  # A broken zip file can fail in a dozen ways.
        raise UnusableFile(
            f"{path} is damaged, or is not an {name} file. Copy it again, or train anew."
        ) from None
    check_format(header, name, version, path)
    return header or {}, arrays


def fill(template: Any, arrays: dict[str, np.ndarray], path: PathLike) -> Any:
    """`template` with its numbers replaced by the stored ones."""
    unused = dict(arrays)

    def replace(keys: Any, leaf: Any) -> Any:
        if not eqx.is_array_like(leaf):
            return leaf
        stored = unused.pop(_name(keys), None)
        if stored is None or stored.shape != np.shape(plain_numbers(leaf)):
            raise InputError(
                f"{path} has no {_name(keys)} of shape {np.shape(leaf)}. It holds another "
                "model: build the one that was saved."
            )
        if is_key(leaf):
            return jax.random.wrap_key_data(
                jnp.asarray(stored), impl=jax.random.key_impl(leaf)
            )
        return jnp.asarray(stored) if eqx.is_array(leaf) else stored.item()

    filled = jax.tree.map_with_path(replace, template)
    if unused:
        raise InputError(
            f"{path} also holds {', '.join(unused)}. Build the model that was saved."
        )
    return filled


def _name(keys: Any) -> str:
    return jax.tree_util.keystr(keys, simple=True, separator=".") or "value"

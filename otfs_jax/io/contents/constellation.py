"""A constellation from a file."""

from otfs_jax.core.atomic import PathLike
from otfs_jax.core.errors import InputError
from otfs_jax.io.formats.data_file import open_variable
from otfs_jax.waveform.constellation import Constellation


def read_constellation(path: PathLike) -> Constellation:
    """The points in FILE or FILE:NAME, in the order of their labels.

    With no name, the file's only variable is read, or else `points`. A CSV file has I
    and Q in two columns.
    """
    variable = open_variable(path, "points")
    try:
        return Constellation(variable.read())
    except InputError as error:
        raise InputError(f"In {variable.path}, {error}") from None

"""Any supported file as a set of named variables."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from otfs_jax.core import defaults
from otfs_jax.core.atomic import PathLike
from otfs_jax.core.errors import InputError, WriteError
from otfs_jax.io.formats.detection import Loaders, format_to_read
from otfs_jax.io.formats.gnuradio import gnuradio_variables
from otfs_jax.io.formats.npy import npy_variables, npz_variables
from otfs_jax.io.formats.octave import octave_variables
from otfs_jax.io.formats.raw import RawSamples, Stretch, part_type, unused_raw_options
from otfs_jax.io.formats.references import split_reference
from otfs_jax.io.formats.table import table_variables
from otfs_jax.io.formats.variable import Variable

_FILE_ENDS = (".npy", ".npz", ".mat", ".csv", ".txt")  # Not the field of a struct.


class DataFile:
    """A file's variables. A format without names has the one variable "samples".

    Args:
        path: The file.
        sample_type: That of raw IQ.
        byte_order: That of raw IQ.
        channels: How many take turns in raw IQ, which cannot say so itself.
        is_recording: A text file may then hold several antennas, and be cut at either end.

    Attributes:
        notes: What the user should know of how it was read.
        warnings: What the user should look into.
    """

    def __init__(
        self,
        path: PathLike,
        sample_type: str | None = None,
        byte_order: str = defaults.BYTE_ORDER,
        channels: int = 1,
        is_recording: bool = True,
    ) -> None:
        self.path = Path(path)
        self.format = format_to_read(self.path)
        self.notes: list[str] = []
        self.warnings: list[str] = []
        with self._reading():
            loaders = self._loaders(sample_type, byte_order, channels, is_recording)
            self.variables = {
                name: Variable(name, self.path, partial(self._open, loader))
                for name, loader in loaders
            }

    def matches(self, name: str, beside: Variable | None = None) -> list[Variable]:
        """The variables of this name at any depth: those beside `beside` first, then the top."""
        home = "" if beside is None else beside.struct

        def rank(variable: Variable) -> tuple[bool, bool, bool]:
            return variable.struct != home, bool(variable.struct), variable.name != name

        ending = f".{name}".lower()
        found = [
            v for k, v in self.variables.items() if f".{k}".lower().endswith(ending)
        ]
        return sorted(found, key=rank)

    def require(
        self, fix: str, *names: str, beside: Variable | None = None, least: int = 0
    ) -> Variable:
        """The first of `names` that is present, preferably with `least` numbers or more.

        An error says to name it with `fix`.
        """
        for size, name in itertools.product((least, 0), names):
            found = [
                v for v in self.matches(name, beside) if not size or v.size >= size
            ]
            if variable := plain_choice(found, name, beside):
                return variable
            if found:
                raise InputError(
                    f"{self.path} has {' and '.join(each.name for each in found)}. Name "
                    f"the one to use in full, with {fix}."
                )
        raise InputError(
            f"{self.path} has no variable {' or '.join(map(repr, names))}. It has: "
            f"{', '.join(self.variables) or 'nothing'}. Name the right one with {fix}."
        )

    def lookup(self, parameter: str, reference: PathLike, default: str) -> Variable:
        """The variable that NAME, FILE or FILE:NAME stands for, as given for `parameter`."""
        file, name = split_reference(reference)
        is_file = (
            name is not None or file.is_file() or file.suffix.lower() in _FILE_ENDS
        )
        if is_file and not (isinstance(reference, str) and self.matches(reference)):
            return open_variable(reference, default)
        return self.require(f"`{parameter}`", str(reference))

    def _loaders(
        self,
        sample_type: str | None,
        byte_order: str,
        channels: int,
        is_recording: bool,
    ) -> Loaders:
        path = self.path
        if self.format == "raw":
            part = part_type(path, sample_type, byte_order)
            extent = [Stretch(0, path.stat().st_size)]
            samples = RawSamples(
                partial(path.open, "rb"), part, extent, path, self.notes, channels
            )
            return iter([("samples", lambda: samples)])
        if self.format == "gnuradio":
            is_iq = sample_type is not None
            return gnuradio_variables(path, self.notes, self.warnings, channels, is_iq)
        self.warnings += unused_raw_options(path, sample_type, byte_order)
        # The libraries for these three are slow to load.
        if self.format == "mat":
            from otfs_jax.io.formats.matlab import matlab_variables

            return matlab_variables(path)
        if self.format == "sigmf":
            from otfs_jax.io.formats.sigmf import sigmf_variables

            return sigmf_variables(path, self.notes, self.warnings)
        if self.format == "wav":
            from otfs_jax.io.formats.wav import wav_variables

            return wav_variables(path, self.notes)
        readers = {
            "npy": partial(npy_variables, notes=self.notes),
            "npz": npz_variables,
            "octave": octave_variables,
            "csv": partial(
                table_variables, notes=self.notes, is_recording=is_recording
            ),
        }
        return readers[self.format](path)

    def _open(self, loader: Callable[[], Any]) -> Any:
        with self._reading():
            return loader()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (InputError, PermissionError, WriteError, MemoryError):
            raise
        except Exception as error:  # Each parser has its own ways to fail.
            if "pickle" in str(error) or "Python objects" in str(error):
                fix = (
                    "It holds pickled objects or is not NumPy's, and nothing is "
                    "unpickled. Save numeric arrays."
                )
            else:
                fix = "It is truncated, damaged or of another format. Save or copy it again."
            raise InputError(
                f"{self.path} cannot be read as {self.format}. {fix}"
            ) from error


def plain_choice(
    matches: list[Variable], name: str, beside: Variable | None
) -> Variable | None:
    """The first of `DataFile.matches`, unless another struct's is as likely to be meant."""
    if not matches:
        return None
    first = matches[0]
    is_near = first.struct in ("", beside and beside.struct)
    return first if len(matches) == 1 or is_near or first.name == name else None


def open_variable(reference: PathLike, default: str) -> Variable:
    """The variable FILE:NAME. With no name, it is FILE's only one or else its `default`."""
    file, name = split_reference(reference)
    data = DataFile(file, is_recording=False)
    names = set(data.variables) - {"fs", "sample_rate"}
    if name is None:
        name = names.pop() if len(names) == 1 else default
    return data.require(f"{file}:NAME", name)

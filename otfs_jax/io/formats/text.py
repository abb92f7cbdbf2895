"""Columns of numbers in text, as instruments and spreadsheets save them."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from otfs_jax.core.errors import InputError
from otfs_jax.io.formats.detection import Loaders, check_size
from otfs_jax.io.formats.raw import RawSamples, Stretch
from otfs_jax.io.formats.scratch import scratch_file

_PROBED = 2000  # Lines, which must reach past the titles.
_ROWS_AT_ONCE = 2**14
_DELIMITERS = (";", "\t", ",", " ")
_RATE = re.compile(
    r"""(?ix) \W* (?P<key> sampl\w*[\s_]*(rate|freq\w*) | fs | xdelta )
    \W* (\(?(?P<early>[kmg]?)(hz|sa?/s|sps)\)?)? [\s"',;:=]*
    (?P<value> \d+([.,]\d+)?(e[-+]?\d+)? ) [\s"',;]* ((?P<late>[kmg]?)(hz|sa?/s|sps))?"""
)
_PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9}
_Q_FIRST = re.compile(r"(?i)(^|[,;\s])\W*(q|im\w*)\b[^,;\t]*[,;\s]\W*(i|re\w*)\b")


class _Layout(NamedTuple):
    delimiter: str
    columns: int
    titles: list[str]  # The lines before the numbers.


def _opened(path: Path) -> IO[str]:
    with path.open("rb") as file:
        head = file.read(64)
    encoding = "utf-8-sig"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in head:
        encoding = "utf-16-be" if head[0] == 0 else "utf-16-le"
    return path.open(encoding=encoding, errors="replace")


def _numbers(line: str, delimiter: str) -> list[float] | None:
    """A line's numbers, or None if it holds anything else."""
    line = line.strip().rstrip(delimiter)
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    try:
        return [
            float(cell.replace(",", ".").replace("−", "-")) for cell in cells
        ] or None
    except ValueError:
        return None


def _layout(path: Path) -> _Layout:
    """The delimiter under which most lines are equally many numbers, two or more if it can."""
    with _opened(path) as file:
        lines = list(islice(file, _PROBED))
    found = []
    for delimiter in _DELIMITERS:
        widths = [len(_numbers(line, delimiter) or ()) for line in lines]
        for columns, count in Counter(filter(None, widths)).most_common(1):
            titles = lines[: widths.index(columns)]
            found.append(((count, columns > 1), _Layout(delimiter, columns, titles)))
    if not found:
        raise InputError(
            f"{path} has no lines of plain numbers. Save I and Q as two columns."
        )
    return max(found, key=lambda each: each[0])[1]


def _rows(path: Path, layout: _Layout, notes: list[str]) -> Iterator[list[float]]:
    """Each row of numbers. Other lines may follow them all, but not lie between them."""
    stray = None
    with _opened(path) as file:
        for number, line in islice(enumerate(file, 1), len(layout.titles), None):
            row = _numbers(line, layout.delimiter)
            if row and len(row) == layout.columns:
                if stray:
                    raise InputError(
                        f"In {path}, {stray} is not {layout.columns} numbers like the "
                        "lines round it. Mend that line."
                    )
                yield row
            elif line.strip(f' \t\n"{layout.delimiter}'):
                stray = stray or f"line {number}, {line.strip()[:40]!r},"
    if stray:
        notes.append(f"{path} was read until {stray} which is cut or holds no samples.")


def _titled_rate(titles: list[str]) -> float | None:
    for found in filter(None, map(_RATE.match, titles)):
        value = float(found["value"].replace(",", "."))
        if found["key"].lower() == "xdelta":
            return 1 / value if value else None
        return value * _PREFIXES[(found["early"] or found["late"] or "").lower()]
    return None


def _counts_up(column: np.ndarray) -> bool:
    """Whether a column is the time or the row's number."""
    steps = np.diff(column)
    return len(steps) > 16 and bool(steps.min() > 0.5 * steps.mean() > 0)


def table_variables(path: Path, notes: list[str]) -> Loaders:
    """`samples`, from columns of I and Q that may follow the time, and `fs` if it is told.

    Any other table stays as it is, since it may hold bits.
    """
    layout = _layout(path)
    # A title with a number in it could also be a damaged first row.
    if layout.titles and re.search(r"\d[.,]\d", last := layout.titles[-1].strip()):
        notes.append(f"{path} was read from after the line {last[:40]!r}.")
    rows = _rows(path, layout, notes)
    block = np.array(list(islice(rows, _ROWS_AT_ONCE)))
    has_time = _counts_up(block[:, 0])
    if layout.columns - has_time != 2:
        check_size(path, "The table", 4 * path.stat().st_size)
        table = np.concatenate([block, np.reshape(list(rows), (-1, layout.columns))])
        yield "samples", partial(np.asarray, table[:, int(has_time) :])
        return

    rate = _titled_rate(layout.titles)
    if has_time and (step := np.diff(block[:, 0]).mean()) < 0.5:
        rate = rate or 1 / step
    is_swapped = bool(layout.titles and _Q_FIRST.search(layout.titles[-1]))
    columns = [-1, -2] if is_swapped else [-2, -1]
    parsed = scratch_file(path)
    while block.size:
        parsed.write(block[:, columns].tobytes())
        block = np.array(list(islice(rows, _ROWS_AT_ONCE)))
    extent = [Stretch(0, parsed.tell())]
    opened = partial(nullcontext, parsed)
    yield "samples", partial(RawSamples, opened, np.dtype(float), extent, path, notes)
    if rate:
        yield "fs", partial(np.asarray, rate)

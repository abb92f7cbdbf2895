"""What the columns of a text table mean: I and Q of each antenna, the time, or plain numbers."""

import re
from contextlib import nullcontext
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from otfs_jax.core.errors import InputError
from otfs_jax.io.formats.detection import Loaders, check_size
from otfs_jax.io.formats.raw import RawSamples, Stretch
from otfs_jax.io.formats.scratch import scratch_file
from otfs_jax.io.formats.text import (
    Layout,
    cells_of,
    check_titles,
    layout_of,
    rows_of,
    titled_rate,
)

_ROWS_AT_ONCE = 2**14
_PARTS = {
    "I": {"i", "re", "real", "inphase"},
    "Q": {"q", "im", "imag", "imaginary", "quad", "quadrature"},
}
_Q_FIRST = re.compile(r"(?i)(^|[,;\s])\W*(q|im\w*)\b[^,;\t]*[,;\s]\W*(i|re\w*)\b")


def _part(name: str) -> str | None:
    """Whether a column's name says "I" or "Q", as "rx0_I", "Q2" and "imag(x)" do."""
    name = re.sub(r"(?i)in.phase", "inphase", name)
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)}
    found = [part for part, names in _PARTS.items() if words & names]
    return found[0] if len(found) == 1 else None


def _header(layout: Layout) -> tuple[int | None, list[str]]:
    """The number of the last title that names columns I and Q, and its cells."""
    for number, line in reversed(list(enumerate(layout.titles, 1))):
        names = cells_of(line.lstrip("#%/ "), layout.delimiter)
        # Spaces also part the words of one name, or a date from its time.
        is_aligned = layout.delimiter != " " or len(names) == len(layout.first)
        has_both = {"I", "Q"} <= set(map(_part, names))
        if has_both and is_aligned and len(names) > layout.numeric[-1]:
            return number, names
    return None, []


def _counts_up(column: np.ndarray) -> bool:
    """Whether a column is the time or the row's number."""
    steps = np.diff(column)
    return len(steps) > 16 and bool(steps.min() > 0.5 * steps.mean() > 0)


def _is_a_clock(column: np.ndarray) -> bool:
    """Whether a recording's column never falls, as a coarse time stamp does, and a signal not."""
    return len(column) > 16 and bool(np.diff(column).min() >= 0 and column[-1] > 0)


def _named_pairs(layout: Layout, names: list[str], path: Path) -> list[int]:
    """The columns that the header names I and Q, in turn, if it has as many of each."""
    i, q = ([c for c, name in enumerate(names) if _part(name) == p] for p in "IQ")
    if len(i) != len(q):
        return []
    for columns in i, q:  # By the antennas' numbers, if they have any.
        columns.sort(key=lambda c: [int(n) for n in re.findall(r"\d+", names[c])])
    for column in sorted({*i, *q} - {*layout.numeric}):
        cell = "".join(layout.first[column : column + 1])
        raise InputError(
            f"In {path}, the column {names[column]!r} "
            f"{f'holds {cell[:20]!r}, which is no number' if cell else 'is empty'}. Give "
            "both I and Q in every row, with 0 for a part that is zero."
        )
    return [column for pair in zip(i, q, strict=True) for column in pair]


def _unnamed_columns(
    layout: Layout, first: dict[int, np.ndarray], is_recording: bool
) -> list[int]:
    """The columns of numbers, without those that count the rows or the time."""
    columns = list(layout.numeric)
    if _counts_up(first[columns[0]]):
        del columns[0]
    if is_recording:
        for is_time in _counts_up, _is_a_clock:
            left = [column for column in columns if not is_time(first[column])]
            if len(left) >= 2 and (is_time is _counts_up or len(columns) % 2):
                columns = left
    last = layout.titles[-1] if layout.titles else ""
    return columns[::-1] if len(columns) == 2 and _Q_FIRST.search(last) else columns


def _check_gaps(
    layout: Layout,
    columns: list[int],
    values: np.ndarray,
    path: Path,
    is_recording: bool,
) -> None:
    """Refuse a column of text or of nothing, where it may be a part of the numbers."""
    others = [c for c in range(len(layout.first)) if c not in layout.numeric]
    if len(columns) == 1 and not np.isin(values, (0, 1)).all():
        needed = others[:1]
    else:
        pairs = list(zip(columns[::2], columns[1::2], strict=False))
        needed = [c for c in others if any(i < c < q for i, q in pairs)]
    if not is_recording:  # Its text could be labels, in another order than the rows.
        needed += [c for c in others if re.fullmatch(r"[^:]*\d[^:]*", layout.first[c])]
    for column in needed:
        cell = layout.first[column]
        raise InputError(
            f"In {path}, column {column + 1} "
            f"{f'holds {cell[:20]!r}, which is no number' if cell else 'is empty'}. Give it "
            "numbers, or remove it."
        )


def table_variables(path: Path, notes: list[str], is_recording: bool) -> Loaders:
    """`samples`, from columns of I and Q, and `fs` if it is told.

    In a recording, each pair of columns is an antenna, and other columns are passed over.
    Any other table stays as it is unless it is one pair, since it may hold bits.
    """
    layout = layout_of(path)
    header, names = _header(layout)
    named = _named_pairs(layout, names, path)
    check_titles(path, layout, header, notes if is_recording else None)
    rows = rows_of(path, layout, notes if is_recording else None)
    block = np.array(list(islice(rows, _ROWS_AT_ONCE)))
    first = dict(zip(layout.numeric, block.T, strict=True))
    columns = _unnamed_columns(layout, first, is_recording)
    if named and (is_recording or sorted(named) == sorted(columns)):
        columns = named
    kept = [layout.numeric.index(column) for column in columns]
    _check_gaps(layout, columns, block[:, kept], path, is_recording)
    if is_recording and len(columns) % 2 and len(columns) > 1:
        raise InputError(
            f"{path} has {len(columns)} columns of numbers, which are no pairs of I and Q. "
            "Remove the others, or name the right ones I and Q in a first line."
        )
    if len(columns) < 2 or (len(columns) > 2 and not is_recording):
        check_size(path, "The table", 4 * path.stat().st_size)
        table = np.concatenate([block, np.reshape(list(rows), (-1, len(first)))])
        yield "samples", partial(np.asarray, table[:, kept])
        return

    rate = titled_rate(layout.titles)
    for time in (values for column, values in first.items() if column not in columns):
        if _counts_up(time) and (step := np.diff(time).mean()) < 0.5:
            rate = rate or 1 / step
    if len(columns) < sum(map(bool, layout.first)) or columns != sorted(columns):
        listed = ", ".join(str(column + 1) for column in columns)
        notes.append(f"I and Q were read from the columns {listed} of {path}.")
    parsed = scratch_file(path)
    while block.size:
        parsed.write(block[:, kept].tobytes())
        block = np.array(list(islice(rows, _ROWS_AT_ONCE)))
    parsed.flush()
    extent = [Stretch(0, parsed.tell())]
    opened = partial(nullcontext, parsed)
    channels = len(columns) // 2
    samples = RawSamples(opened, np.dtype(float), extent, path, notes, channels)
    yield "samples", lambda: samples
    if rate:
        yield "fs", partial(np.asarray, rate)

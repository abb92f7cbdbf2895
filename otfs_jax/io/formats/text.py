"""Rows of numbers in text, as instruments and spreadsheets save them."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple

from otfs_jax.core.errors import InputError

_PROBED = 2000  # Lines, which must reach past the titles.
_DELIMITERS = (";", "\t", ",", " ")
_COMMENTS = ("#", "%", "//")
_SUMMARIES = ("total", "sum", "mean", "average")  # Of a spreadsheet's last rows.
_WORD = re.compile(r"[^\W\d_]{2}|^\W*[^\W\d_]")  # Not the e of 1e3, nor the j of 1j.
_VALUE = re.compile(
    r"^[-+−]?\d|\d\.\d|\([-+]?\d+\)"
)  # As in 5 mV and sqrt(2), but not CH 1.
_MISSING = re.compile(r"(?i)#?n/?a|null|none|err(or)?|#\w+(/0)?[!?]|[-?*#]+")
_EMPTY = re.compile(
    r"""(?ix) ( [\s",;] | [-=_*]{3} [-=_*]*+ | [(\[]? (m?v|volts?|a\.u\.) [)\]]? )*+"""
)
_RATE = re.compile(
    r"""(?ix) \W* (?P<key> sampl\w*[\s_]*(rate|freq\w*) | fs | xdelta )
    \W* (\(?(?P<early>[kmg]?)(hz|sa?/s|sps)\)?)? [\s"',;:=]*
    (?P<value> \d+([.,]\d+)?(e[-+]?\d+)? ) [\s"',;]* ((?P<late>[kmg]?)(hz|sa?/s|sps))?"""
)
_PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9}


class Layout(NamedTuple):
    """How a table is written.

    Attributes:
        delimiter: What parts its cells.
        numeric: Which of a row's cells are numbers. The others are text, or empty.
        titles: The lines before the first row.
        first: The cells of that row.
    """

    delimiter: str
    numeric: tuple[int, ...]
    titles: list[str]
    first: list[str]


def _opened(path: Path) -> IO[str]:
    with path.open("rb") as file:
        head = file.read(64)
    encoding = "utf-8-sig"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in head:
        encoding = "utf-16-be" if head[0] == 0 else "utf-16-le"
    return path.open(encoding=encoding, errors="replace")


def cells_of(line: str, delimiter: str) -> list[str]:
    """A line's cells, without quotes and spaces."""
    line = line.strip(" \n" if delimiter == "\t" else None)
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    return [cell.strip() for cell in cells]


def _numbers(line: str, delimiter: str) -> dict[int, float]:
    """The numbers among a line's cells, by their column."""
    cells = cells_of(line, delimiter)
    # In a line of one cell, a comma is a delimiter and no decimal comma.
    if line.lstrip(' "').lower().startswith(_COMMENTS + _SUMMARIES) or (
        len(cells) == 1 and "," in line
    ):
        return {}
    numbers = {}
    for column, cell in enumerate(cells):
        try:  # noqa: SIM105 - `suppress` would double the time that a file takes.
            numbers[column] = float(cell.replace(",", ".").replace("−", "-"))
        except ValueError:
            pass
    # One number beside text is a setting, as in "Gain,20".
    return {} if len(numbers) == 1 < sum(map(bool, cells)) else numbers


def layout_of(path: Path) -> Layout:
    """The delimiter under which the most lines have numbers in the same columns."""
    with _opened(path) as file:
        lines = list(islice(file, _PROBED))
    found = []
    for delimiter in _DELIMITERS:
        patterns = [tuple(_numbers(line, delimiter)) for line in lines]
        for numeric, count in Counter(filter(None, patterns)).items():
            start = patterns.index(numeric)
            first = cells_of(lines[start], delimiter)
            is_plain = len(numeric) == sum(map(bool, first))
            rank = count, is_plain, len(numeric) > 1, is_plain * len(first)
            found.append((rank, Layout(delimiter, numeric, lines[:start], first)))
    if not found:
        raise InputError(
            f"{path} has no lines of plain numbers. Save I and Q as two columns."
        )
    return max(found, key=lambda each: each[0])[1]


def titled_rate(titles: list[str]) -> float | None:
    """The sample rate that a title states, in hertz."""
    for found in filter(None, map(_RATE.match, titles)):
        value = float(found["value"].replace(",", "."))
        if found["key"].lower() == "xdelta":
            return 1 / value if value else None
        return value * _PREFIXES[(found["early"] or found["late"] or "").lower()]
    return None


def _is_comment(line: str) -> bool:
    """A spreadsheet's #N/A starts none, nor does its #### for a number that is too wide."""
    cell, *others = re.split("[,;\t]", line.strip())
    is_a_rule = not others and not cell.strip("#")
    return cell.startswith(_COMMENTS) and (is_a_rule or not _MISSING.fullmatch(cell))


def _is_blank(line: str) -> bool:
    """Whether a line is a comment, or holds nothing but delimiters, a rule or units."""
    return _is_comment(line) or bool(_EMPTY.fullmatch(line))


def _is_a_damaged_row(line: str, layout: Layout) -> bool:
    """Whether a line that is no row of the table was meant as one, and not as a title."""
    cells = cells_of(line, layout.delimiter)
    is_of_pandas = cells == ["", *map(str, range(len(cells) - 1))]
    if _is_blank(line) or is_of_pandas or cells[0].lower().startswith(_SUMMARIES):
        return False
    if len(cells) > layout.numeric[-1]:
        cells = [cells[column] for column in layout.numeric]
    elif len(layout.numeric) < sum(map(bool, layout.first)):
        cells = cells[layout.numeric[0] :]
    starts_with_a_number = cells and re.fullmatch(r"[-+−]?[\d.,]+(e\S+)?", cells[0])
    has_words = any(_WORD.search(c) and not _MISSING.fullmatch(c) for c in cells)
    has_values = any(re.search(r"\d", c) or _MISSING.fullmatch(c) for c in cells)
    is_all_values = len(cells) > 1 and all(map(_VALUE.search, cells))
    return bool(starts_with_a_number) or is_all_values or (has_values and not has_words)


def _quoted(number: int, line: str) -> str:
    return f"line {number}, {line.strip()[:40]!r},"


def _unreadable(path: Path, line: tuple[int, str], layout: Layout) -> InputError:
    count = len(layout.numeric)
    return InputError(
        f"In {path}, {_quoted(*line)} is not {count} number{'s' * (count > 1)} like "
        "the other rows. Mend that line, or start it with # if it is no row."
    )


def check_titles(
    path: Path, layout: Layout, header: int | None, notes: list[str] | None
) -> None:
    """Refuse damaged first rows, which would pass for titles.

    `header` is the number of the line that names the columns, if one does. A recording has
    `notes`, and may start inside a line. Its instrument may write any titles.
    """
    lines = list(enumerate(layout.titles, 1))[header:]
    damaged = [each for each in lines if _is_a_damaged_row(each[1], layout)]
    if notes is None:
        # A word beside a number cannot be told from a title, and after the header none is one.
        damaged += [
            (number, line)
            for number, line in lines
            if not _is_blank(line) and (header or _has_a_number(line, layout))
        ]
        if damaged:
            raise _unreadable(path, min(damaged), layout)
        return
    # An instrument's own lines of numbers lie among its words, or are too short for rows.
    words = [n for n, line in lines if not _is_blank(line) and (n, line) not in damaged]
    damaged = [each for each in damaged if each[0] > max(words, default=0)]
    rows = [each for each in damaged if len(re.split(r"[,;\s]+", each[1].strip())) > 1]
    if header:  # So the file does not start inside a line.
        rows = [each for each in lines if _has_a_number(each[1], layout)] or rows
    if len(rows) > 1 or (header and rows and re.search(r"\d", rows[0][1])):
        raise _unreadable(path, rows[0], layout)
    unclear = [each for each in lines[-1:] if _has_a_number(each[1], layout)]
    for _, line in (damaged or unclear)[-1:]:
        notes.append(f"{path} was read from after the line {line.strip()[:40]!r}.")


def _has_a_number(line: str, layout: Layout) -> bool:
    """Whether a line has a row's width, and a number where the rows have one."""
    cells = cells_of(line, layout.delimiter)
    if len(cells) != len(layout.first) or _RATE.match(line):
        return False
    return any(" " not in cells[c] and _numbers(cells[c], " ") for c in layout.numeric)


def rows_of(
    path: Path, layout: Layout, notes: list[str] | None
) -> Iterator[list[float]]:
    """Each row's numbers. Other lines may follow them all, but not lie between them.

    A recording has `notes`, and may end inside a line. No other damaged row is passed over.
    """
    stray = empty = skipped = None
    damaged = []
    with _opened(path) as file:
        for number, line in islice(enumerate(file, 1), len(layout.titles), None):
            row = _numbers(line, layout.delimiter)
            if tuple(row) == layout.numeric:
                if stray:
                    raise _unreadable(path, stray, layout)
                skipped = skipped or empty
                yield list(row.values())
            elif not line.strip(f' \t\n"{layout.delimiter}'):
                if layout.delimiter in line.strip():
                    empty = empty or (number, line)
            elif not _is_comment(line):
                stray = stray or (number, line)
                is_unclear = notes is None and _has_a_number(line, layout)
                if is_unclear or _is_a_damaged_row(line, layout):
                    damaged.append((number, line))
                if len(damaged) > (notes is not None):
                    raise _unreadable(path, damaged[0], layout)
    if skipped and notes is not None:
        notes.append(
            f"In {path}, {_quoted(*skipped)} and any other row of empty cells were skipped. If "
            "samples are missing there, write nan."
        )
    if stray and notes is not None:
        notes.append(
            f"{path} was read until {_quoted(*stray)} which is cut or holds no samples."
        )

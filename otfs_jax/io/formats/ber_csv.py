"""BER tables as CSV."""

import csv
import dataclasses
import io
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from otfs_jax.core.atomic import PathLike, write_text
from otfs_jax.core.errors import InputError
from otfs_jax.simulation.counts import BerPoint, swept_names

_COLUMNS = [field.name for field in dataclasses.fields(BerPoint)][:-1]  # Not `swept`.
_REQUIRED = _COLUMNS[: _COLUMNS.index("nmse")]
_OF_PILOTS = ["nmse", "overhead"]
_OF_CODES = _COLUMNS[_COLUMNS.index("block_errors") :]
_COUNTS = "frames", "bits", "bit_errors", "block_errors"
_TYPES = {"receiver": str} | dict.fromkeys(_COUNTS, int)


def write_ber_csv(path: PathLike, points: Sequence[BerPoint]) -> None:
    """Write one row a point. The columns of pilots and of codes appear only where needed.

    Each swept number has a column, between `receiver` and `snr_db`.
    """
    pilots = any(point.nmse is not None or point.overhead for point in points)
    text = io.StringIO()
    codes = any(point.bler is not None for point in points)
    columns = [_REQUIRED[0], *swept_names(points), *_REQUIRED[1:]]
    columns += _OF_PILOTS * pilots + _OF_CODES * codes
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(dataclasses.asdict(point) | point.swept for point in points)
    write_text(path, text.getvalue())


def _number(text: str) -> float | None:
    """A swept value as it was given, or None for an empty cell or a user's own words."""
    for kind in int, float:
        with suppress(ValueError):
            return kind(text)
    return None


def read_ber_csv(path: PathLike) -> list[BerPoint]:
    """Read what `write_ber_csv` wrote."""

    def point(row: dict[str, str]) -> BerPoint:
        values: dict[str, Any] = {
            name: _TYPES.get(name, float)(row[name])
            for name in _COLUMNS
            if row.get(name)
        }
        names = list(row)
        between = names[names.index("receiver") + 1 : names.index("snr_db")]
        swept = {n: _number(row[n]) for n in between if n not in _COLUMNS}
        return BerPoint(
            **values, swept={n: v for n, v in swept.items() if v is not None}
        )

    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        try:
            return [point(row) for row in csv.DictReader(file) if any(row.values())]
        except (TypeError, ValueError):
            raise InputError(
                f"{path} is not a BER table. Give it the columns {', '.join(_REQUIRED)}."
            ) from None

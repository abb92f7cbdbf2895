"""Progress: a bar on a terminal or in a notebook, and a few lines in a log file."""

import sys
import time
from typing import Any

from tqdm import tqdm

_LOG_LINES = 10  # The most for one run.
_LOG_INTERVAL = 10.0  # Seconds between them, at the least.


def _can_redraw() -> bool:
    """Whether standard error is a screen. A notebook's is one, though it is no terminal."""
    is_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "google.colab"))
    return sys.stderr is not None and (is_notebook or sys.stderr.isatty())


class Bar:
    """Shows "compiling" until the first `advance`, and then times the steps after it.

    A file or a pipe gets a line for each tenth of the work instead, and none from a short run.

    Args:
        total: The count at the end.
        done: The count at the start.
        disable: Show nothing.
        units: Further arguments of `tqdm`: `unit` and `unit_scale`.
    """

    def __init__(
        self, total: int, done: int = 0, disable: bool = False, **units: Any
    ) -> None:
        self.done = done
        self._total = total
        self._units = units
        is_drawn = not disable and _can_redraw()
        self._is_logged = not (disable or is_drawn or sys.stderr is None)
        self._options = {"total": total, "leave": False, "disable": not is_drawn}
        self._bar = tqdm(desc="compiling", bar_format="{desc}", **self._options)
        # The time and the count after the first step, and at the log's last line.
        self._first: tuple[float, int] | None = None
        self._logged = time.monotonic(), done

    def advance(self, count: int, note: str = "") -> None:
        """Add `count`, and show `note` beside it."""
        self.done += count
        if self._first is None:
            self._first = time.monotonic(), self.done
            self._bar.close()
            options = self._options | self._units
            self._bar = tqdm(initial=self.done, postfix=note, **options)
        elif self._is_logged:
            self._log(note, *self._first)
        else:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(count)

    def _log(self, note: str, start: float, initial: int) -> None:
        now = time.monotonic()
        then, done = self._logged
        if now - then < _LOG_INTERVAL or (self.done - done) * _LOG_LINES < self._total:
            return
        self._logged = now, self.done
        options = {"ncols": 0, "initial": initial, "postfix": note} | self._units
        line = tqdm.format_meter(self.done, self._total, now - start, **options)
        print(line, file=sys.stderr, flush=True)

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

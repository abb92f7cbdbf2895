"""A progress bar that says when JAX is compiling, and does not count that time."""

from typing import Any

from tqdm import tqdm


class Bar:
    """Shows "compiling" until the first `advance`, and then times the steps after it.

    Args:
        total: The count at the end.
        done: The count at the start.
        options: Further arguments of `tqdm`, such as `unit` and `disable`.
    """

    def __init__(self, total: int, done: int = 0, **options: Any) -> None:
        self.done = done
        self._options = {"total": total, "leave": False, **options}
        self._waiting = True
        self._bar = tqdm(desc="compiling", bar_format="{desc}", **self._options)

    def advance(self, count: int, note: str = "") -> None:
        """Add `count`, and show `note` beside it."""
        self.done += count
        if self._waiting:
            self._waiting = False
            self._bar.close()
            self._bar = tqdm(initial=self.done, postfix=note, **self._options)
        else:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(count)

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

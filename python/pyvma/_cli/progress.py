"""A progress bar on standard error, shown only on a terminal and only once a job proves long."""

import shutil
import sys
from time import monotonic
from typing import Self

_DELAY, _INTERVAL = 1.0, 0.1  # seconds


class Progress:
    """Leaving the `with` erases the bar, so that a report or an error starts on a clean line."""

    def __init__(self, label: str, total: int) -> None:
        self._label, self._total = label, total
        self._is_wanted = sys.stderr is not None and sys.stderr.isatty()
        self._due = monotonic() + _DELAY
        self._drawn = 0

    def update(self, done: int) -> None:
        """Say how much of the total is done. This is cheap enough for every step."""
        if not self._is_wanted or (now := monotonic()) < self._due:
            return
        self._due = now + _INTERVAL
        share = done / self._total
        text = f"{self._label} {share:4.0%} [{'#' * round(30 * share):-<30}]"
        text = text[: shutil.get_terminal_size().columns - 1]  # a wrapped line cannot be redrawn
        self._drawn = max(self._drawn, len(text))
        print(f"\r{text}", end="", file=sys.stderr, flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, value: object, traceback: object, /) -> None:
        if self._drawn:
            print(f"\r{' ' * self._drawn}\r", end="", file=sys.stderr, flush=True)

"""Progress bars, for people who are watching."""

from __future__ import annotations

import sys
import time
from typing import Any

PATIENCE = 1.0  # seconds before a run shows a bar


def is_watched() -> bool:
    """Whether the output goes to a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Bar:
    """A bar from `start` to `end` that appears once the work has taken a while, and vanishes when it is done.

    Only the outermost of nested bars is shown.
    """

    _outermost: Bar | None = None

    def __init__(self, title: str, start: float, end: float, patience: float = PATIENCE) -> None:
        self._title, self._start, self._end = title, start, end
        self._due = time.monotonic() + patience
        self._display: Any = None

    def __enter__(self) -> Bar:
        Bar._outermost = Bar._outermost or self
        return self

    def __call__(self, position: float, title: str | None = None) -> None:
        self._title = title or self._title
        if Bar._outermost is not self or time.monotonic() < self._due or not is_watched():
            return
        share = (position - self._start) / ((self._end - self._start) or 1)
        if "ipykernel" in sys.modules:  # a plain line, since notebooks need widgets for anything more
            self._display = self._display or "line"
            print(f"\r{self._title} {'█' * round(30 * share):░<30} {share:4.0%}", end="", flush=True)
            return
        if self._display is None:
            from rich import progress
            from rich.console import Console

            label = progress.TextColumn("{task.description}", markup=False)
            columns = (label, progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeRemainingColumn())
            self._display = progress.Progress(*columns, console=Console(stderr=True), transient=True)
            self._display.add_task(self._title, total=1)
            self._display.start()
        self._display.update(self._display.task_ids[0], completed=share, description=self._title)

    def __exit__(self, *exception: Any) -> None:
        if Bar._outermost is self:
            Bar._outermost = None
        if self._display == "line":
            print(f"\r{' ' * (len(self._title) + 37)}\r", end="", flush=True)
        elif self._display is not None:
            self._display.stop()

"""A progress bar, shown only once some work has proved long. A log gets plain lines instead."""

import builtins
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Self, TypeVar

from bayespatial.base.checks import check_flag

if TYPE_CHECKING:
    import rich.progress

_Step = TypeVar("_Step")
_QUIET_SECONDS, _BAR_SECONDS, _LINE_SECONDS = 3.0, 0.25, 15.0
_is_shown = ContextVar("is_shown", default=True)
_said: set[str] = set()


def is_shown() -> bool:
    return _is_shown.get()


@contextmanager
def showing(progressbar: bool) -> Iterator[None]:
    """What is hidden stays so, whatever the calls inside it ask for."""
    token = _is_shown.set(check_flag("progressbar", progressbar) and is_shown())
    try:
        yield
    finally:
        _is_shown.reset(token)


def say_once(line: str) -> None:
    """Why work that has no steps to count is slow."""
    if is_shown() and line not in _said:
        _said.add(line)
        print(line, file=sys.stderr, flush=True)


class Progress:
    """Call it with the steps just done. The total may be a guess, and grows if it is passed."""

    def __init__(self, stage: str, total: int) -> None:
        self.stage, self._done, self._total = stage, 0, total
        self._start = time.monotonic()
        self._due = self._start + _QUIET_SECONDS if is_shown() else float("inf")
        self._last, self._slowest = self._start, (0.0, 1)  # one call's seconds and steps
        self._bar: rich.progress.Progress | None = None
        self._cell: Any = None  # IPython's handle on the bar in a notebook

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def expect(self, stage: str, steps: int) -> None:
        """So many more."""
        self.stage, self._total = stage, self._done + steps

    def __call__(self, steps: int = 1) -> None:
        self._done += steps
        if self._done > self._total:
            self._total = self._done + self._done // 4
        now = time.monotonic()
        if steps:
            calls = (now - self._last, steps), self._slowest
            self._last, self._slowest = now, max(calls, key=lambda call: call[0] / call[1])
        if now >= self._due:
            self._show(now, self._text(now - self._start))

    def _text(self, elapsed: float) -> str:
        """The pace leaves out the slowest call, whose time may have gone to compiling."""
        count, remaining = f"{self._done:,} of {self._total:,}", self._total - self._done
        seconds, steps = elapsed - self._slowest[0], self._done - self._slowest[1]
        if remaining and steps < 1:
            return count
        left = seconds * remaining / max(steps, 1)
        return f"{count}, {timedelta(seconds=round(left))} left"

    def _show(self, now: float, text: str) -> None:
        from rich import console, progress

        screen = self._bar.console if self._bar else console.Console(stderr=True)
        if not (screen.is_terminal or screen.is_jupyter):
            print(f"{self.stage}: {text}", file=screen.file, flush=True)
            self._due = now + max(_LINE_SECONDS, (now - self._start) / 10)
            return
        if self._bar is None:
            texts = (progress.TextColumn(f"{{task.fields[{k}]}}", markup=False) for k in "ab")
            columns = next(texts), progress.BarColumn(), next(texts)
            self._bar = progress.Progress(
                *columns, console=screen, transient=True, auto_refresh=False, redirect_stdout=False
            )
            self._bar.add_task("", a="", b="")
            if not screen.is_jupyter:
                self._bar.start()
        state = {"completed": self._done, "total": self._total, "a": self.stage, "b": text}
        self._bar.update(self._bar.task_ids[0], **state)  # type: ignore[arg-type]
        if screen.is_jupyter:  # where rich's own live display needs ipywidgets
            table = self._bar.make_tasks_table(self._bar.tasks)
            self._cell = self._cell or vars(builtins)["display"](table, display_id=True)
            self._cell.update(table)
        else:
            self._bar.refresh()
        self._due = now + _BAR_SECONDS

    def close(self) -> None:
        if self._cell is not None:
            self._cell.update({"text/plain": ""}, raw=True)
        elif self._bar is not None:
            self._bar.stop()
        self._bar = self._cell = None


def tracked(stage: str, steps: Iterable[_Step], total: int) -> Iterator[_Step]:
    with Progress(stage, total) as progress:
        for step in steps:
            yield step
            progress()

"""A line of progress, shown only once a run has proved long."""

import sys
import time

_QUIET_SECONDS = 3.0


class Progress:
    def __init__(self, shown: bool) -> None:
        self._shown, self._width = shown, 0
        self._start = self._last = time.monotonic()
        self.stage, self.evaluations = "", 0

    def __call__(self, evaluations: int) -> None:
        self.evaluations += evaluations
        now = time.monotonic()
        if self._shown and now - self._start > _QUIET_SECONDS and now - self._last > 1:
            text = f"{self.stage}: {self.evaluations:,} evaluations, {now - self._start:.0f} s"
            print(f"\r{text:<{self._width}}", end="", file=sys.stderr, flush=True)
            self._last, self._width = now, len(text)

    def close(self) -> None:
        if self._width:
            print(f"\r{'':<{self._width}}\r", end="", file=sys.stderr, flush=True)
            self._width = 0

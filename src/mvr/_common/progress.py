"""What progress=True prints."""

from __future__ import annotations

import sys
import time


class Progress:
    def __init__(self) -> None:
        self._start, self._iterations = time.perf_counter(), 0

    def _say(self, text: str) -> None:
        print(
            f"mvr {time.perf_counter() - self._start:7.1f} s  {text}", file=sys.stderr, flush=True
        )

    def iteration(self, loss: float, step: float) -> None:
        self._say(f"iteration {self._iterations:3}  loss {loss:.10g}  step {step:.1e}")
        self._iterations += 1

    def fits(self, done: int, total: int) -> None:
        self._say(f"{done:,} of {total:,} fits")

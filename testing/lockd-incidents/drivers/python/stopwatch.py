"""Times waits for which the software has no counter."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    """Sums the time in `timing` blocks, with those that have not ended. It takes no lock."""

    def __init__(self) -> None:
        self._starts: list[float] = []
        self._ends: list[float] = []

    @contextmanager
    def timing(self) -> Iterator[None]:
        self._starts.append(time.monotonic())
        try:
            yield
        finally:
            self._ends.append(time.monotonic())

    def seconds(self) -> float:
        running = len(self._starts) - len(self._ends)
        return sum(self._ends) + running * time.monotonic() - sum(self._starts)

"""Virtual time."""

from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from typing import Any


class Clock:
    def __init__(self) -> None:
        self.now = 0.0
        self._heap: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = count()

    def at(self, moment: float, callback: Callable[..., None], *arguments: Any) -> None:
        heappush(self._heap, (max(moment, self.now), next(self._order), callback, arguments))

    def run_until(self, moment: float) -> None:
        heap = self._heap
        while heap and heap[0][0] <= moment:
            self.now, _, callback, arguments = heappop(heap)
            callback(*arguments)
        self.now = max(self.now, moment)

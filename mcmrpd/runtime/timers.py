"""One heap for all of a router's timers."""

from __future__ import annotations

import math
from collections.abc import Callable
from heapq import heapify, heappop, heappush
from itertools import count

NEVER = math.inf
AFTER_REPAIR = 0.1  # work that can wait does so for this long, and holds up no new branch


class Alarm:
    """A timer that can be set again and again. Postponing it costs no heap operation."""

    __slots__ = ("_callback", "_queued", "_timers", "when")

    def __init__(self, timers: Timers, callback: Callable[[], None]) -> None:
        self._timers = timers
        self._callback = callback
        self._queued = NEVER  # the time of our one live item in the heap
        self.when = NEVER

    @property
    def is_set(self) -> bool:
        return self.when != NEVER

    def set(self, when: float) -> None:
        self.when = when
        if when < self._queued:
            self._timers.push(self)

    def set_by(self, when: float) -> None:
        """Ring at `when`, unless already set to ring sooner."""
        self.set(min(when, self.when))

    def cancel(self) -> None:
        self.when = NEVER


class Timers:
    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Alarm]] = []
        self._order = count()
        self._tidy_at = 1024

    @property
    def deadline(self) -> float:
        heap = self._heap
        while heap and heap[0][0] != heap[0][2].when:
            self._requeue(*heappop(heap))
        return heap[0][0] if heap else NEVER

    def push(self, alarm: Alarm) -> None:
        alarm._queued = alarm.when
        heappush(self._heap, (alarm.when, next(self._order), alarm))
        if len(self._heap) > self._tidy_at:
            self._drop_cancelled()

    def run(self, now: float, most: int) -> None:
        for _ in range(most):
            if self.deadline > now:
                return
            alarm = heappop(self._heap)[2]
            alarm._queued = alarm.when = NEVER
            alarm._callback()

    def _requeue(self, queued: float, _: int, alarm: Alarm) -> None:
        if queued == alarm._queued:
            alarm._queued = NEVER
            alarm.set(alarm.when)

    def _drop_cancelled(self) -> None:
        for _, _, alarm in self._heap:
            if not alarm.is_set:
                alarm._queued = NEVER
        self._heap[:] = [item for item in self._heap if item[0] == item[2]._queued]
        heapify(self._heap)
        self._tidy_at = max(1024, 2 * len(self._heap))

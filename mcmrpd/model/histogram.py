"""Counting durations by size, as Prometheus wants them."""

from bisect import bisect_left
from collections.abc import Sequence


class Histogram:
    def __init__(self, bounds: Sequence[float]) -> None:
        self.bounds = bounds  # in seconds, rising
        self.counts = [0] * (len(bounds) + 1)  # up to each bound, and beyond the last
        self.total = 0.0

    def observe(self, seconds: float, times: int = 1) -> None:
        self.counts[bisect_left(self.bounds, seconds)] += times
        self.total += seconds * times

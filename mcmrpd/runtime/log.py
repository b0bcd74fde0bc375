"""The log's rate limit, so that no packet and no large table can flood it, and its last lines."""

from collections import Counter, deque
from typing import NamedTuple

BURST, PER_SECOND = 50, 2.0  # lines of one topic
DEBUG_FACTOR = 100  # the debug level allows this many times more
_MOST_EVENTS = 1000


class LogLimit:
    """A token bucket for each topic."""

    def __init__(self, burst: float, per_second: float) -> None:
        self._burst, self._per_second = burst, per_second
        self._buckets: dict[str, tuple[float, float]] = {}  # the tokens left, and as of when
        self.left_out: Counter[str] = Counter()  # since they were last reported

    def allow(self, topic: str, now: float, wanted: int = 1) -> int:
        """How many of the wanted lines may be written. The others count as left out."""
        tokens, then = self._buckets.get(topic, (self._burst, now))
        tokens = min(self._burst, tokens + (now - then) * self._per_second)
        allowed = min(wanted, int(tokens))
        self._buckets[topic] = tokens - allowed, now
        if allowed < wanted:
            self.left_out[topic] += wanted - allowed
        return allowed


class LoggedEvent(NamedTuple):
    number: int
    at: float
    level: int
    topic: str
    text: str


class Events:
    """The last lines of the log, for `show events`."""

    def __init__(self) -> None:
        self.recent: deque[LoggedEvent] = deque(maxlen=_MOST_EVENTS)
        self._limit = LogLimit(BURST, PER_SECOND)
        self._number = 0
        self.unix_offset = 0.0  # from the router's clock to Unix time

    def add(self, now: float, level: int, topic: str, text: str) -> None:
        if self._limit.allow(topic, now):
            self._number += 1
            self.recent.append(LoggedEvent(self._number, now, level, topic, text))

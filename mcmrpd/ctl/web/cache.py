"""Answers that all browsers share, so that the daemon's work does not grow with their number.

Nothing is fetched unless a browser asks. A fetch runs in a thread of its own, and the last answer
is given out meanwhile. A view that takes the daemon long is fetched less often.
"""

import math
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from mcmrpd.ctl.client import ControlError

T = TypeVar("T")

_WAIT = 0.3  # for a fetch to end, before the last answer is given instead
_MOST_KEPT = 64
_LONGEST_REST = 60.0


class Pace(NamedTuple):
    rest: float  # seconds between the end of a fetch and the next one for the same key
    rest_factor: float = 0.0  # or this many times as long as the fetch took, if that is more
    at_once: int = 1  # fetches, of all keys together
    spacing: float = 0.0  # seconds between the starts of any two


class Answer(NamedTuple, Generic[T]):
    value: T | None  # from the last fetch that worked
    error: ControlError | None  # if the last fetch failed
    age_s: float | None  # of the value


@dataclass
class _Entry(Generic[T]):
    value: T | None = None
    error: ControlError | None = None
    fetched_at: float | None = None
    due: float = -math.inf
    done: threading.Event | None = None  # while it is being fetched


class Cache(Generic[T]):
    def __init__(self, pace: Pace, clock: Callable[[], float] = time.monotonic) -> None:
        self._pace = pace
        self._clock = clock
        self._entries = OrderedDict[Hashable, _Entry[T]]()
        self._lock = threading.Lock()
        self._running = 0
        self._next_start = -math.inf

    def get(self, fetch: Callable[[], T], key: Hashable = None) -> Answer[T]:
        """With neither a value nor an error, the first fetch is running or waits for its turn."""
        with self._lock:
            entry = self._entries.setdefault(key, _Entry())
            self._entries.move_to_end(key)
            if len(self._entries) > _MOST_KEPT:
                self._entries.popitem(last=False)
            started = self._start(entry, fetch)
        if started:
            started.wait(_WAIT)
        with self._lock:
            age_s = None if entry.fetched_at is None else self._clock() - entry.fetched_at
            return Answer(entry.value, entry.error, age_s)

    def _start(self, entry: _Entry[T], fetch: Callable[[], T]) -> threading.Event | None:
        now = self._clock()
        is_due = entry.done is None and now >= max(entry.due, self._next_start)
        if not is_due or self._running >= self._pace.at_once:
            return None
        self._running += 1
        self._next_start = now + self._pace.spacing
        entry.done = done = threading.Event()
        threading.Thread(target=self._fetch, args=(entry, fetch, done), daemon=True).start()
        return done

    def _fetch(self, entry: _Entry[T], fetch: Callable[[], T], done: threading.Event) -> None:
        begun, rest = self._clock(), self._pace.rest
        try:
            value = fetch()
        except ControlError as error:
            with self._lock:
                entry.error = error
        else:
            now = self._clock()
            rest = max(rest, min(_LONGEST_REST, (now - begun) * self._pace.rest_factor))
            with self._lock:
                entry.value, entry.error, entry.fetched_at = value, None, now
        finally:
            with self._lock:
                entry.due, entry.done = self._clock() + rest, None
                self._running -= 1
            done.set()

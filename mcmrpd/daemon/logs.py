"""Logging to stderr, at a rate that no packet can drive up."""

import logging
import sys
import time

from mcmrpd.runtime.log import BURST, DEBUG_FACTOR, PER_SECOND, Events, LogLimit

FROM_THE_ROUTER = {"is_event": True}  # which keeps its own lines as events


class RateLimiter(logging.Filter):
    """A line's topic is what stands before its first colon. Errors always pass."""

    def __init__(self, factor: int = 1) -> None:
        super().__init__()
        self._limit = LogLimit(BURST * factor, PER_SECOND * factor)

    def filter(self, record: logging.LogRecord) -> bool:
        text = record.getMessage()
        topic = text.partition(":")[0]
        if record.levelno < logging.ERROR and not self._limit.allow(topic, time.monotonic()):
            return False
        if count := self._limit.left_out.pop(topic, 0):
            record.msg, record.args = f"{text} ({count} lines like this were left out)", ()
        return True


class _EventKeeper(logging.Handler):
    def __init__(self, events: Events) -> None:
        super().__init__(logging.INFO)
        self._events = events

    def emit(self, record: logging.LogRecord) -> None:
        if not hasattr(record, "is_event"):
            topic, _, text = record.getMessage().partition(": ")
            self._events.add(time.monotonic(), record.levelno, topic, text)


def keep_as_events(events: Events) -> None:
    """What the daemon logs about the kernel and the configuration."""
    logging.getLogger("mcmrpd").addHandler(_EventKeeper(events))


def set_up(level: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    layout = "%(asctime)s.%(msecs)03d %(levelname)s %(message)s"
    handler.setFormatter(logging.Formatter(layout, "%Y-%m-%d %H:%M:%S"))
    handler.addFilter(RateLimiter(DEBUG_FACTOR if level == "debug" else 1))
    logging.getLogger().addHandler(handler)
    logging.getLogger("mcmrpd").setLevel(level.upper())
    logging.getLogger("pyroute2").setLevel(logging.ERROR)

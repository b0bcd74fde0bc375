"""Logging to stderr, at a rate that no packet can drive up."""

import logging
import sys
import time

_BURST, _PER_SECOND = 50, 2.0


class RateLimiter(logging.Filter):
    """A line's topic is what stands before its first colon."""

    def __init__(self) -> None:
        super().__init__()
        self._topics: dict[str, tuple[float, float, int]] = {}  # allowance, as of when, lines held

    def filter(self, record: logging.LogRecord) -> bool:
        text, now = record.getMessage(), time.monotonic()
        topic = text.partition(":")[0]
        allowance, then, held = self._topics.get(topic, (_BURST, now, 0))
        allowance = min(_BURST, allowance + (now - then) * _PER_SECOND)
        if allowance < 1 and record.levelno < logging.ERROR:
            self._topics[topic] = (allowance, now, held + 1)
            return False
        self._topics[topic] = (allowance - 1, now, 0)
        if held:
            record.msg, record.args = f"{text} ({held} lines like this were left out)", ()
        return True


def set_up(level: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    layout = "%(asctime)s.%(msecs)03d %(levelname)s %(message)s"
    handler.setFormatter(logging.Formatter(layout, "%Y-%m-%d %H:%M:%S"))
    handler.addFilter(RateLimiter())
    logging.getLogger().addHandler(handler)
    logging.getLogger("mcmrpd").setLevel(level.upper())
    logging.getLogger("pyroute2").setLevel(logging.ERROR)

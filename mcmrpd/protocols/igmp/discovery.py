"""Multicast Router Discovery (RFC 4286).

A snooping switch sends all multicast and all reports to the ports where it knows a router to be.
It learns the querier's port from its queries, and every other router's from these messages.
"""

from collections.abc import Callable

from mcmrpd.model.actions import SendIgmp
from mcmrpd.protocols.igmp.settings import IgmpSettings
from mcmrpd.runtime.context import Context
from mcmrpd.wire import igmp

_INTERVAL = 20
_INITIAL_COUNT = 3
_SHORT_DELAY = 2.0  # the most between the initial ones, and before an answer


class Discovery:
    def __init__(self, context: Context, index: int, settings: Callable[[], IgmpSettings]) -> None:
        self._context = context
        self._index = index
        self._settings = settings
        self._sent = 0
        self._alarm = context.after(0, self._advertise)

    def solicited(self) -> None:
        if self._alarm.when > self._context.now + _SHORT_DELAY:
            self._alarm.set(self._context.now + _SHORT_DELAY * self._context.random.random())

    def stop(self) -> None:
        self._alarm.cancel()

    def _advertise(self) -> None:
        context, settings = self._context, self._settings()
        message = igmp.encode_router_advertisement(
            _INTERVAL, round(settings.query_interval), settings.robustness
        )
        source = context.address_on(self._index)
        context.counts["sent", "router_advertisement"] += 1
        context.actions.append(SendIgmp(self._index, source, igmp.ALL_SNOOPERS, message))
        self._sent += 1
        delay = _SHORT_DELAY if self._sent < _INITIAL_COUNT else _INTERVAL
        self._alarm.set(context.now + delay * context.random.uniform(0.975, 1))

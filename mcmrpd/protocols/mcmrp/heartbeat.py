"""The heartbeat to the data plane, which says that a daemon still looks after its entries.

An entry whose daemon is dead, stopped or relearning answers no claims, so it can close a loop
with a neighbour's that nobody will open. The data plane guards all entries once we fall silent.
"""

from mcmrpd.api.domain import RELEARNING_TIME
from mcmrpd.model.actions import Heartbeat
from mcmrpd.model.forwarding import GUARD_TIME
from mcmrpd.runtime.context import Context

_INTERVAL = 2.0


class HeartbeatTimer:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._alarm = context.after(0, self._beat)
        self._until = context.now + GUARD_TIME

    def was_away(self) -> None:
        """Say nothing until we have caught up, and the neighbours have heard our claims."""
        self._alarm.set(self._context.now + RELEARNING_TIME + GUARD_TIME)
        self._until = self._alarm.when + GUARD_TIME

    def _beat(self) -> None:
        now = self._context.now
        if now > self._until:
            self.was_away()
        else:
            self._until = now + GUARD_TIME
            self._context.actions.append(Heartbeat())
            self._alarm.set(self._context.next_beat(_INTERVAL))

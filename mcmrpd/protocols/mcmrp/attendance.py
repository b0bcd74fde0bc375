"""Telling the data plane, again and again, that its entries are being looked after.

An entry whose daemon is dead, stopped or relearning answers no claims, so it can close a loop
with a neighbour's that nobody will open. The data plane guards all entries once we fall silent.
"""

from mcmrpd.model.actions import Attend
from mcmrpd.model.forwarding import GUARD_TIME
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.crossing import RELEARNING_TIME

_INTERVAL = 2.0


class Attendance:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._alarm = context.after(0, self._attend)
        self._until = context.now + GUARD_TIME

    def was_away(self) -> None:
        """Say nothing until we have caught up, and the neighbours have heard our claims."""
        self._alarm.set(self._context.now + RELEARNING_TIME + GUARD_TIME)
        self._until = self._alarm.when + GUARD_TIME

    def _attend(self) -> None:
        now = self._context.now
        if now > self._until:
            self.was_away()
        else:
            self._until = now + GUARD_TIME
            self._context.actions.append(Attend())
            self._alarm.set(self._context.next_beat(_INTERVAL))

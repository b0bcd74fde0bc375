"""When each group's timers must next be looked at. The groups of one report share one alarm."""

from collections.abc import Callable, Iterable

from mcmrpd.model.address import Address
from mcmrpd.runtime.context import Context
from mcmrpd.runtime.timers import NEVER, Alarm


class Expiries:
    def __init__(self, context: Context, look_at: Callable[[Iterable[Address]], None]) -> None:
        self._context = context
        self._look_at = look_at
        self._due: dict[float, tuple[dict[Address, None], Alarm]] = {}

    def move(self, group: Address, before: float, when: float) -> None:
        """Either time may be `NEVER`."""
        if before in self._due:
            groups, alarm = self._due[before]
            del groups[group]
            if not groups:
                alarm.cancel()
                del self._due[before]
        if when == NEVER:
            return
        if when not in self._due:
            alarm = self._context.alarm(lambda: self._look_at(self._due.pop(when)[0]))
            alarm.set(when)
            self._due[when] = {}, alarm
        self._due[when][0][group] = None

    def stop(self) -> None:
        for _, alarm in self._due.values():
            alarm.cancel()

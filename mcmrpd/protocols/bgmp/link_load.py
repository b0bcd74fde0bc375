"""The rates that the senders of all groups have declared, on each link whose bandwidth is limited.

A link's measured bandwidth leaves out the traffic of the class itself, so that is kept here.
"""

from collections import Counter
from collections.abc import Callable, Mapping

from mcmrpd.model.address import Address
from mcmrpd.model.network import LinkEnd
from mcmrpd.runtime.context import Context

# Each review looks at every group on the link. A newcomer's own group does not wait for one.
_REVIEW_DELAY, _DELAY_PER_GROUP = 0.1, 0.01


class LinkLoads:
    def __init__(self, context: Context, changed: Callable[[Address], None]) -> None:
        self._context = context
        self._changed = changed
        self.loads: dict[Address, tuple[int, Mapping[LinkEnd, int]]] = {}  # with the group's class
        self._totals: dict[LinkEnd, Counter[int]] = {}  # by class
        self._users: dict[LinkEnd, dict[Address, None]] = {}
        self._moved: dict[LinkEnd, None] = {}
        self._review = context.alarm(self._tell_users)

    def others(self, link: LinkEnd, group: Address, klass: int | None = None) -> int:
        """The load of the other groups: those of one class, or all."""
        totals, (own_class, own) = self._totals.get(link), self.loads.get(group, (0, {}))
        total = 0 if totals is None else totals.total() if klass is None else totals[klass]
        return total - own.get(link, 0) if klass in (None, own_class) else total

    def totals(self) -> list[tuple[LinkEnd, int]]:
        return [(link, totals.total()) for link, totals in self._totals.items()]

    def set(self, group: Address, klass: int, loads: Mapping[LinkEnd, int]) -> None:
        old_class, old = self.loads.pop(group, (klass, {}))
        if loads:
            self.loads[group] = klass, loads
        for link in {**old, **loads}:
            totals = self._totals.setdefault(link, Counter())
            users = self._users.setdefault(link, {})
            totals[old_class] -= old.get(link, 0)
            totals[klass] += loads.get(link, 0)
            users[group] = None
            if link not in loads:
                del users[group]
            if not users:
                del self._totals[link], self._users[link]
            elif (old_class, old.get(link, 0)) != (klass, loads.get(link, 0)):
                self._moved[link] = None
                delay = _REVIEW_DELAY + _DELAY_PER_GROUP * len(users)
                self._review.set_by(self._context.now + delay)

    def _tell_users(self) -> None:
        moved, self._moved = self._moved, {}
        for link in moved:
            for group in self._users.get(link, ()):
                self._changed(group)

"""The ends of branches at this router's borders, channel by channel."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from mcmrpd.model.address import Address
from mcmrpd.model.exterior import AsPath
from mcmrpd.model.forwarding import Key
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.timers import NEVER, Alarm
from mcmrpd.wire.mcmrp import Purpose
from mcmrpd.wire.paqosidmr import BorderRefresh, QosState, Tree

ROUTE_GRACE = 1.0  # BGP may withdraw a path just before it announces the next


@dataclass(slots=True, eq=False, kw_only=True)
class End:
    interface: int
    tree: Tree  # as it is named on the link
    address: Address  # of the domain that asked for the branch
    expires: float
    purpose: Purpose = Purpose.AS_MARKED
    said: BorderRefresh | QosState | None = None  # last, to the other end
    spared_until: float = -NEVER  # after a restart, much is missing for a while
    deadlines: dict[str, float] = field(default_factory=dict)  # for what is amiss now


@dataclass(slots=True, eq=False, kw_only=True)
class Intake(End):
    """The lower end of a branch. A peer that speaks PIM sends no state, so we make it up."""

    generation: int
    state: QosState | None = None
    asked: Purpose = Purpose.AS_MARKED  # by a router of this domain
    asked_until: float = -NEVER
    had_route: bool = False
    was_used: bool = False
    counted: tuple[int, float] = (-1, 0.0)  # for PIM: the kernel's count, and when it last rose

    @property
    def as_path(self) -> AsPath:
        return self.state.as_path if self.state else ()


@dataclass(slots=True, eq=False, kw_only=True)
class Outlet(End):
    """The upper end of a branch."""

    was_fed: bool = False  # the domain has been on the tree
    was_served: bool = False  # and the stream has reached this router


@dataclass(slots=True, eq=False)
class Crossing:
    source: Address
    group: Address
    alarm: Alarm
    intakes: dict[int, Intake] = field(default_factory=dict)  # by class
    pending: dict[int, Intake] = field(default_factory=dict)  # until their first QoS-state
    outlets: dict[tuple[int, int], Outlet] = field(default_factory=dict)  # by border, its class
    pim_joins: set[int] = field(default_factory=set)  # the borders that have joined us by PIM
    pim_joined: set[int] = field(default_factory=set)  # and that we have

    def key(self, klass: int) -> Key:
        return Key(klass, self.source, self.group)

    @property
    def interfaces(self) -> set[int]:
        ends = (*self.intakes.values(), *self.pending.values(), *self.outlets.values())
        return {*(end.interface for end in ends), *self.pim_joins}

    def has_passed(self, moment: float, now: float) -> bool:
        """If not, it is looked at again by then."""
        if now < moment:
            self.alarm.set_by(moment)
        return now >= moment

    def outlasts(self, end: End, what: str, is_amiss: object, grace: float, now: float) -> bool:
        """Whether something has been amiss for all of its `grace`."""
        if not is_amiss:
            end.deadlines.pop(what, None)
            return False
        deadline = end.deadlines.setdefault(what, max(now + grace, end.spared_until))
        return self.has_passed(deadline, now)


class Crossings:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._all: dict[tuple[Address | None, Address], Crossing] = {}
        self.by_interface: dict[int, dict[Crossing, None]] = {}
        self.dirty: dict[tuple[Address | None, Address], None] = {}

    def __iter__(self) -> Iterator[Crossing]:
        return iter(self._all.values())

    def get(self, source: Address | None, group: Address) -> Crossing | None:
        return self._all.get((source, group))

    def touch(self, source: Address | None, group: Address) -> Crossing | None:
        crossing = self._all.get((source, group))
        if crossing is not None:
            self.dirty[source, group] = None
        return crossing

    def touch_all(self) -> None:
        self.dirty.update(dict.fromkeys(self._all))

    def open(self, source: Address, group: Address, interface: int) -> Crossing | None:
        """None if that border has all the channels that it may."""
        context, there = self._context, self.by_interface.setdefault(interface, {})
        crossing = self.get(source, group)
        if crossing not in there and len(there) >= context.limits.border_channels:
            where = context.interface_name(interface)
            context.hit_limit("border_channels", f"no further channels cross {where}")
            return None
        if crossing is None:
            alarm = context.alarm(partial(self.dirty.__setitem__, (source, group), None))
            crossing = self._all[source, group] = Crossing(source, group, alarm)
        there[crossing] = self.dirty[source, group] = None
        return crossing

    def tidy(self, crossing: Crossing) -> None:
        used = crossing.interfaces
        for interface in self.by_interface.keys() - used:
            self.by_interface[interface].pop(crossing, None)
        if not used:
            crossing.alarm.cancel()
            del self._all[crossing.source, crossing.group]

"""The ends of branches at this router's borders, channel by channel."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from mcmrpd.model.address import Address
from mcmrpd.model.exterior import AsPath
from mcmrpd.model.forwarding import Key
from mcmrpd.runtime.context import Context
from mcmrpd.runtime.timers import NEVER, Alarm
from mcmrpd.services.borders.service import Borders
from mcmrpd.wire.mcmrp import Purpose
from mcmrpd.wire.paqosidmr import Askers, BorderRefresh, QosState, Tree

ROUTE_GRACE = 1.0  # BGP may withdraw a path just before it announces the next


@dataclass(slots=True, eq=False, kw_only=True)
class BranchEnd:
    interface: int
    tree: Tree  # as it is named on the link
    address: Address  # of a domain that the branch is for; at first, of the one that asked
    expires: float
    purpose: Purpose = Purpose.AS_MARKED
    said: BorderRefresh | QosState | None = None  # last, to the other end
    spared_until: float = -NEVER  # after a restart, much is missing for a while
    deadlines: dict[str, float] = field(default_factory=dict)  # for what is amiss now


@dataclass(slots=True, eq=False, kw_only=True)
class BorderUpstream(BranchEnd):
    """Where a stream comes in. A domain without classes sends no state, so we make it up."""

    generation: int
    state: QosState | None = None
    asked: Purpose = Purpose.AS_MARKED  # by a router of this domain
    asked_until: float = -NEVER
    had_route: bool = False
    was_used: bool = False
    # By the router that reported them, or none for the first asker: until when, and who
    askers: dict[Address | None, tuple[float, tuple[Address, ...]]] = field(default_factory=dict)

    @property
    def as_path(self) -> AsPath:
        return self.state.as_path if self.state else ()


@dataclass(slots=True, eq=False, kw_only=True)
class BorderDownstream(BranchEnd):
    """Where a stream leaves."""

    was_fed: bool = False  # the domain has been on the tree
    was_served: bool = False  # and the stream has reached this router
    askers: Askers | None = None  # as the peer has last named them; the first release names none
    routed: frozenset[Address] = frozenset()  # those of them that we have had a route to, by it


@dataclass(slots=True, eq=False)
class BorderEntry:
    source: Address
    group: Address
    alarm: Alarm
    upstreams: dict[int, BorderUpstream] = field(default_factory=dict)  # by class
    pending: dict[int, BorderUpstream] = field(default_factory=dict)  # until their first QoS-state
    downstreams: dict[tuple[int, int], BorderDownstream] = field(
        default_factory=dict
    )  # by border, its class

    def key(self, klass: int) -> Key:
        return Key(klass, self.source, self.group)

    @property
    def interfaces(self) -> set[int]:
        ends = (*self.upstreams.values(), *self.pending.values(), *self.downstreams.values())
        return {end.interface for end in ends}

    def has_passed(self, moment: float, now: float) -> bool:
        """If not, it is looked at again by then."""
        if now < moment:
            self.alarm.set_by(moment)
        return now >= moment

    def outlasts(
        self, end: BranchEnd, what: str, is_amiss: object, grace: float, now: float
    ) -> bool:
        """Whether something has been amiss for all of its `grace`."""
        if not is_amiss:
            end.deadlines.pop(what, None)
            return False
        deadline = end.deadlines.setdefault(what, max(now + grace, end.spared_until))
        return self.has_passed(deadline, now)


class BorderEntries:
    def __init__(self, context: Context, borders: Borders) -> None:
        self._context = context
        self._borders = borders
        self._all: dict[tuple[Address | None, Address], BorderEntry] = {}
        self.by_interface: dict[int, dict[BorderEntry, None]] = {}
        self.dirty: dict[tuple[Address | None, Address], None] = {}

    def __iter__(self) -> Iterator[BorderEntry]:
        return iter(self._all.values())

    def get(self, source: Address | None, group: Address) -> BorderEntry | None:
        return self._all.get((source, group))

    def touch(self, source: Address | None, group: Address) -> BorderEntry | None:
        entry = self._all.get((source, group))
        if entry is not None:
            self.dirty[source, group] = None
        return entry

    def touch_all(self) -> None:
        self.dirty.update(dict.fromkeys(self._all))

    def open(self, source: Address, group: Address, interface: int) -> BorderEntry | None:
        """None if that border has all the channels that it may."""
        context, there = self._context, self.by_interface.setdefault(interface, {})
        entry = self.get(source, group)
        if entry not in there and not self._borders.hold(interface, (source, group)):
            return None
        if entry is None:
            alarm = context.alarm(partial(self.dirty.__setitem__, (source, group), None))
            entry = self._all[source, group] = BorderEntry(source, group, alarm)
        there[entry] = self.dirty[source, group] = None
        return entry

    def tidy(self, entry: BorderEntry) -> None:
        used = entry.interfaces
        for interface in self.by_interface.keys() - used:
            if entry in self.by_interface[interface]:
                del self.by_interface[interface][entry]
                self._borders.release(interface, (entry.source, entry.group))
        if not used:
            entry.alarm.cancel()
            del self._all[entry.source, entry.group]

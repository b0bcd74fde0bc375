"""One group on one link: the state tables of RFC 3376 sections 6.2 to 6.5, and 7.3.2."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import SourceFilter
from mcmrpd.runtime.timers import NEVER
from mcmrpd.wire.igmp import RecordType

STOPPED = -NEVER  # the RFC's timer value of zero
_FEW_SOURCES = 8  # so few that a copy for each record costs little


class PendingQuery(NamedTuple):
    """What a report makes the querier ask about: the RFC's Q(G,sources) and Q(G)."""

    sources: Collection[Address] = ()
    group: bool = False


_NO_QUERY = PendingQuery()


class Group:
    """Timers are held as the times at which they run out.

    The groups of one report are mostly alike, so one object with few sources may stand for many
    of them. Change only what `to_change` gives.
    """

    __slots__ = ("due", "exclude", "expires", "sources", "v1_hosts_until", "v2_hosts_until")

    def __init__(self) -> None:
        self.exclude = False
        self.expires = STOPPED
        self.sources: dict[Address, float] = {}  # in EXCLUDE mode, the stopped ones are blocked
        self.v1_hosts_until = self.v2_hosts_until = STOPPED
        self.due = NEVER  # the next look at the timers; none runs out before

    @property
    def may_be_shared(self) -> bool:
        return len(self.sources) <= _FEW_SOURCES

    def to_change(self) -> "Group":
        if not self.may_be_shared:
            return self
        own = Group()
        own.exclude, own.expires, own.due = self.exclude, self.expires, self.due
        own.v1_hosts_until, own.v2_hosts_until = self.v1_hosts_until, self.v2_hosts_until
        own.sources = self.sources.copy()
        return own

    @property
    def is_empty(self) -> bool:
        return not self.exclude and not self.sources

    def version(self, now: float) -> int:
        """The compatibility mode: that of the oldest member."""
        return 1 if self.v1_hosts_until > now else 2 if self.v2_hosts_until > now else 3

    def filter(self) -> SourceFilter:
        if self.exclude:
            return SourceFilter(True, frozenset(s for s, t in self.sources.items() if t == STOPPED))
        return SourceFilter(False, frozenset(self.sources))

    def hear(
        self, version: int, kind: RecordType, listed: Collection[Address], now: float, until: float
    ) -> PendingQuery:
        """Apply one record. `until` is now plus the Group Membership Interval."""
        self.due = min(self.due, until)
        if kind is RecordType.IS_EXCLUDE and version == 1:
            self.v1_hosts_until = until
        elif kind is RecordType.IS_EXCLUDE and version == 2:
            self.v2_hosts_until = until

        mode = self.version(now)
        if (mode < 3 and kind is RecordType.BLOCK) or (mode == 1 and kind is RecordType.TO_INCLUDE):
            return _NO_QUERY
        if mode < 3 and kind is RecordType.TO_EXCLUDE:
            listed = ()

        match kind:
            case RecordType.IS_INCLUDE | RecordType.ALLOW:
                self.sources.update(dict.fromkeys(listed, until))
            case RecordType.TO_INCLUDE:
                others = self._running(self.sources.keys() - set(listed))
                self.sources.update(dict.fromkeys(listed, until))
                return PendingQuery(others, group=self.exclude)
            case RecordType.BLOCK:
                if self.exclude:
                    for source in listed:
                        self.sources.setdefault(source, self.expires)
                return PendingQuery(self._running(listed))
            case RecordType.IS_EXCLUDE:
                self._exclude(listed, until, new_sources=until)
            case RecordType.TO_EXCLUDE:
                self._exclude(listed, until, new_sources=self.expires)
                return PendingQuery(self._running(listed))
        return _NO_QUERY

    def shorten(self, pending: PendingQuery, until: float) -> list[Address]:
        """Lower the doubted timers (section 6.6.1), and say which sources' were lowered."""
        self.due = min(self.due, until)
        if pending.group:
            self.expires = min(self.expires, until)
        lowered = [s for s in pending.sources if self.sources.get(s, STOPPED) > until]
        self.sources.update(dict.fromkeys(lowered, until))
        return lowered

    def expire(self, now: float) -> None:
        """Act on the timers that have run out."""
        if self.exclude and self.expires <= now:
            self.exclude, self.expires = False, STOPPED
        for source in [s for s, expires in self.sources.items() if expires <= now]:
            if self.exclude:
                self.sources[source] = STOPPED
            else:
                del self.sources[source]
        timers = (self.expires, *self.sources.values())
        self.due = min((expires for expires in timers if expires != STOPPED), default=NEVER)

    def _exclude(self, listed: Iterable[Address], until: float, new_sources: float) -> None:
        start = new_sources if self.exclude else STOPPED
        self.sources = {source: self.sources.get(source, start) for source in listed}
        # A newer host's report must not cut short the time that a version 1 host has to answer.
        self.exclude, self.expires = True, max(until, self.v1_hosts_until)

    def _running(self, sources: Iterable[Address]) -> list[Address]:
        return [source for source in sources if self.sources.get(source, STOPPED) != STOPPED]

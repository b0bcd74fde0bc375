"""The router side of IGMP v1, v2 and v3 (RFC 3376), aware of source-specific ranges (RFC 4604).

MLD v1 and v2 (RFC 3810) are the same state machine, so a router has an `Igmp` for each family.

Every router on a link keeps the whole membership, querier or not, so that any of them can take
over at once. Each link has a `Querier` and a `Group` for every group with members. What the
members want is published by `flush`, and that is all that the rest of the router sees.

IGMP reports are taken as hosts really send them: from any address, 0.0.0.0 included, to any
destination, and with or without Router Alert. The RFC allows stricter checks, and they mostly
turn away honest hosts.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import TypeVar

from mcmrpd.api.domain import MembershipChanged
from mcmrpd.model.address import IPV4, Address, Family
from mcmrpd.model.forwarding import SourceFilter
from mcmrpd.model.network import LOOPBACK
from mcmrpd.protocols.igmp.discovery import Discovery
from mcmrpd.protocols.igmp.expiries import Expiries
from mcmrpd.protocols.igmp.group import Group, PendingQuery
from mcmrpd.protocols.igmp.querier import Querier
from mcmrpd.protocols.igmp.settings import IgmpSettings
from mcmrpd.runtime.context import Context
from mcmrpd.runtime.timers import NEVER
from mcmrpd.wire import igmp
from mcmrpd.wire.errors import Reason, RejectedError
from mcmrpd.wire.gmp import CODECS
from mcmrpd.wire.igmp import RecordType

# Linux joins this on every interface that forwards IPv6, though no program listens.
_SITES_ROUTERS = Address.parse("ff05::2")
_PASSES_PER_REPORT = 2
_PARTIAL_RECORDS = (RecordType.IS_INCLUDE, RecordType.ALLOW, RecordType.BLOCK)
_ANY_SOURCE_RECORDS = (RecordType.IS_EXCLUDE, RecordType.TO_EXCLUDE)
_NEVER_QUERIED = (RecordType.IS_INCLUDE, RecordType.ALLOW, RecordType.IS_EXCLUDE)
_NO_MEMBERS = Group()

T = TypeVar("T")
_Outcomes = dict[tuple[Group, RecordType, tuple[Address, ...]], Group]


class Link:
    """IGMP on one interface, or on `lo` for the programs that join by the router's own address."""

    def __init__(
        self, context: Context, index: int, family: Family, settings: IgmpSettings
    ) -> None:
        self._context = context
        self._index = index
        self.groups: dict[Address, Group] = {}
        self.local: set[Address] = set()
        self._changed: dict[Address, None] = {}
        self.querier = Querier(context, index, family, settings, self.groups)
        self.discovery: Discovery | None = None
        if index != LOOPBACK:
            self.discovery = Discovery(context, index, family, lambda: self.querier.settings)
        self._expiries = Expiries(context, self._expire)
        self._source_count = 0

    def close(self, says_goodbye: bool) -> None:
        self.querier.stop()
        if self.discovery:
            self.discovery.stop(says_goodbye)
        self._expiries.stop()

    def flush(self) -> None:
        """Publish every membership that may have changed since the last call."""
        changed, self._changed = self._changed, {}
        last, its_filter = None, None
        for group in changed:
            if (state := self.groups.get(group)) is not last:
                last, its_filter = state, state.filter() if state else None
            wanted = its_filter
            if wanted and self._index in self._context.filters:
                wanted = self._allowed(group, wanted)
            self._context.publish(
                MembershipChanged(self._index, group, wanted, group in self.local)
            )

    def clear(self, group: Address | None) -> int:
        """Forget that group, or all, and ask the hosts again. Say how many were forgotten."""
        forgotten = [each for each in self.groups if group in (None, each)]
        for each in forgotten:
            before = self.groups[each]
            self._store(each, Group(), before.due, len(before.sources))
            self._changed[each] = None
        if forgotten:
            self.querier.ask_everybody()
        return len(forgotten)

    def filters_changed(self) -> None:
        self._changed.update(dict.fromkeys(self.groups))

    def _allowed(self, group: Address, wanted: SourceFilter) -> SourceFilter | None:
        """Of a join of all sources, the kernel holds back those that are denied."""
        lets_out = self._context.filters[self._index].lets_out
        if wanted.exclude:
            return wanted if lets_out(None, group) else None
        sources = frozenset(source for source in wanted.sources if lets_out(source, group))
        return SourceFilter(False, sources) if sources else None

    def hear_query(self, sender: Address, query: igmp.Query) -> None:
        self.querier.hear(sender, query)
        if query.group is not None and query.group in self.groups and not query.suppress:
            # The asker's own Last Member Query Interval is in the query (RFC 2236 section 3).
            wait = self.querier.settings.robustness * max(query.response_time, 0.1)
            self._shorten(query.group, PendingQuery(query.sources, group=not query.sources), wait)

    def hear_report(self, sender: Address, report: igmp.Report) -> None:
        is_local = self._index != LOOPBACK and self._context.is_our_address_on(self._index, sender)
        # A record that states a whole filter costs a pass over the group's sources. No host has
        # reason to put hundreds for one group into one report.
        passes: Counter[Address] = Counter()
        outcomes: _Outcomes = {}
        for record in map(self._mapped, report.records):
            if record.type not in _PARTIAL_RECORDS:
                passes[record.group] += 1
                if passes[record.group] > _PASSES_PER_REPORT:
                    continue
            is_routed = record.group.is_routable_group and record.group != _SITES_ROUTERS
            if is_routed and self._accepts(sender, report.version, record):
                self._hear_record(report.version, record, outcomes)
                if is_local and record.group in self.groups:
                    self.local.add(record.group)

    def _mapped(self, record: igmp.Record) -> igmp.Record:
        """In a range of an `[[ssm_map]]`, a join of all sources is one of the map's sources."""
        if record.type in _ANY_SOURCE_RECORDS and (
            sources := self.querier.settings.ssm_map.lookup(record.group)
        ):
            wanted = tuple(source for source in sources if source not in record.sources)
            return igmp.Record(RecordType.ALLOW, record.group, wanted)
        return record

    def _accepts(self, sender: Address, version: int, record: igmp.Record) -> bool:
        context, group, settings = self._context, record.group, self.querier.settings
        if context.filters and not context.filters_on(self._index).lets_out(None, group):
            context.counts["rejected", Reason.FILTERED] += 1  # no log: SSDP's hosts never give up
            return False
        if (
            (version < 3 or record.type in _ANY_SOURCE_RECORDS)
            and any(prefix.covers(group) for prefix in settings.ssm_range)
            and not settings.ssm_map.lookup(group)
        ):
            error = RejectedError(Reason.NOT_SOURCE_SPECIFIC, f"{group} needs a source")
            context.reject(error, f"{sender} on {context.interface_name(self._index)}")
            return False
        if group not in self.groups and len(self.groups) >= context.limits.groups_per_interface:
            where = context.interface_name(self._index)
            context.hit_limit("groups_per_interface", f"ignoring further groups on {where}")
            return False
        return True

    def _hear_record(self, version: int, record: igmp.Record, outcomes: _Outcomes) -> None:
        """A group that was like an earlier one of the report, and has a like record, stays so."""
        kind, group, sources = record
        before, limit = self.groups.get(group, _NO_MEMBERS), self._context.limits
        has_room = self._source_count + len(sources) <= limit.sources_per_interface
        if has_room and (after := outcomes.get((before, kind, sources))):
            self._store(group, after, before.due, len(before.sources))
            self._changed[group] = None
            return
        self._apply(version, record)
        after = self.groups.get(group)
        is_copy = after is not before and before.may_be_shared
        if has_room and after and is_copy and after.may_be_shared and kind in _NEVER_QUERIED:
            outcomes[before, kind, sources] = after

    def _change(self, group: Address, change: Callable[[Group], T]) -> T:
        before = self.groups.get(group, _NO_MEMBERS)
        due, count, state = before.due, len(before.sources), before.to_change()
        result = change(state)
        self._store(group, state, due, count)
        return result

    def _store(self, group: Address, state: Group, was_due: float, had_sources: int) -> None:
        self._source_count += len(state.sources) - had_sources
        if state.is_empty:
            self._expiries.move(group, was_due, NEVER)
            self.groups.pop(group, None)
            self.local.discard(group)
            return
        self.groups[group] = state
        if state.due != was_due:
            self._expiries.move(group, was_due, state.due)

    def _apply(self, version: int, record: igmp.Record) -> None:
        context, settings, group = self._context, self.querier.settings, record.group
        until = context.now + settings.membership_interval
        if version == 1:  # such a host ignores the response time that the query gives
            until += max(0, igmp.V1_RESPONSE_TIME - settings.response_interval)
        sources = self._admit(self.groups.get(group, _NO_MEMBERS), record)
        pending = self._change(
            group, lambda state: state.hear(version, record.type, sources, context.now, until)
        )
        if group not in self.groups:
            return
        self._changed[group] = None
        may_ask = self.querier.other is None and settings.version > 1
        if may_ask and (pending.group or pending.sources):
            if settings.version == 3:
                lowered = self._shorten(group, pending, settings.last_member_time)
                self.querier.ask(group, pending.group, lowered)
                return
            is_mapped = settings.ssm_map.lookup(group) is not None
            pending = pending if is_mapped else PendingQuery(group=pending.group)
            self._shorten(group, pending, settings.last_member_time)
            self.querier.ask(group, pending.group or is_mapped, ())

    def _admit(self, state: Group, record: igmp.Record) -> list[Address]:
        """The record's sources, as far as there is room. Known ones always stay."""
        sources = [source for source in record.sources if source.is_routable_source]
        limits = self._context.limits
        room, limit = min(
            (limits.sources_per_interface - self._source_count, "sources_per_interface"),
            (limits.sources_per_group - len(state.sources), "sources_per_group"),
        )
        if len(sources) > room:
            refused = set([s for s in sources if s not in state.sources][max(0, room) :])
            if refused:
                where = self._context.interface_name(self._index)
                self._context.hit_limit(limit, f"ignoring further sources on {where}")
                return [source for source in sources if source not in refused]
        return sources

    def _shorten(self, group: Address, pending: PendingQuery, wait: float) -> list[Address]:
        until = self._context.now + wait
        return self._change(group, lambda state: state.shorten(pending, until))

    def _expire(self, groups: Iterable[Address]) -> None:
        outcomes: dict[Group, Group] = {}
        for group in groups:
            before = self.groups[group]
            count = len(before.sources)
            if before not in outcomes:
                outcomes[before] = before.to_change()
                outcomes[before].expire(self._context.now)
            self._store(group, outcomes[before], NEVER, count)
            self._changed[group] = None


class Igmp:
    def __init__(self, context: Context, family: Family = IPV4) -> None:
        self._context = context
        self.family = family
        self.codec = CODECS[family]
        self.links: dict[int, Link] = {}

    def set_interface(self, index: int, settings: IgmpSettings) -> None:
        if index in self.links:
            self.links[index].querier.configure(settings)
        else:
            self.links[index] = Link(self._context, index, self.family, settings)

    def remove_interface(self, index: int, still_works: bool = False) -> None:
        self.links.pop(index).close(says_goodbye=still_works)

    def withdraw(self) -> None:
        for link in self.links.values():
            link.close(says_goodbye=True)

    def receive(self, index: int, sender: Address, payload: bytes) -> None:
        link, message = self.links[index], self.codec.decode(payload)
        if isinstance(message, igmp.Report):
            self._context.counts["received", f"{self.codec.NAME}_report"] += 1
            link.hear_report(sender, message)
        elif link.discovery is None:
            return  # on `lo` the only queries are our own
        elif isinstance(message, igmp.Solicitation):
            link.discovery.solicited()
        elif self._context.is_our_address_on(index, sender):
            return
        elif message is None:
            if (interval := self.codec.advertised_interval(payload)) is not None:
                link.discovery.hear(sender, interval)
        else:
            self._context.counts["received", f"{self.codec.NAME}_query"] += 1
            link.hear_query(sender, message)

    def flush(self) -> None:
        for link in self.links.values():
            link.flush()

"""Querier election and the sending of queries on one link (RFC 3376 section 6.6)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from mcmrpd.model.actions import SendIgmp
from mcmrpd.model.address import Address, Family
from mcmrpd.model.network import LOOPBACK
from mcmrpd.protocols.igmp.group import STOPPED, Group
from mcmrpd.protocols.igmp.settings import IgmpSettings
from mcmrpd.runtime.context import Context
from mcmrpd.wire import igmp
from mcmrpd.wire.gmp import CODECS

# Any host can pose as the querier. One whose timers are more than this many times ours, and the
# RFC's, is not left in charge.
_SLOWEST_QUERIER = 4
_DEFAULT_MEMBERSHIP_INTERVAL = 260


@dataclass(slots=True)
class _Inquiry:
    """The last-member queries still to be sent for one group."""

    about_group: int = 0
    about_sources: dict[Address, int] = field(default_factory=dict)


class Querier:
    def __init__(
        self,
        context: Context,
        index: int,
        family: Family,
        settings: IgmpSettings,
        groups: Mapping[Address, Group],
    ) -> None:
        self._context = context
        self._index = index
        self._family = family
        self._codec = CODECS[family]
        self._groups = groups
        self._configured = settings
        self.settings = settings  # as configured, or as the elected querier has them
        self.other: Address | None = None  # the querier, if it is not us
        self._startup_queries = settings.robustness
        self._inquiries: dict[Address, _Inquiry] = {}
        self._extra_queries = 0
        self._next_extra = context.alarm(self._send_extra_query)
        self._alarm = context.after(0, self._send_general_query)

    def configure(self, settings: IgmpSettings) -> None:
        if settings != self._configured:
            self._configured = self.settings = settings
            if self.other is None:
                self._alarm.set_by(self._context.now + settings.query_interval)

    def stop(self) -> None:
        self._alarm.cancel()
        self._next_extra.cancel()
        self._inquiries.clear()

    def hear(self, sender: Address, query: igmp.Query) -> None:
        context, name = self._context, self._codec.NAME
        where = context.interface_name(self._index)
        if query.group is None and query.version < self.settings.version and any(sender):
            version = query.version - self._codec.VERSION_OFFSET
            advice = f"set {name}_version = {version} there"
            context.warn(name, f"{sender} on {where} sends v{version} queries; {advice}")
        # Snooping switches query from 0.0.0.0, and take no part in the election (RFC 4541 2.1.1).
        # A specific query refreshes no other membership, so it cannot stand in for ours.
        if (
            not any(sender)
            or sender >= context.address_on(self._index, self._family)
            or query.group
        ):
            return
        ours = self._configured
        theirs = replace(
            ours,
            robustness=query.robustness or ours.robustness,
            query_interval=query.interval or ours.query_interval,
        )
        longest = _SLOWEST_QUERIER * max(ours.membership_interval, _DEFAULT_MEMBERSHIP_INTERVAL)
        answers_in_time = query.response_time <= max(ours.query_interval, igmp.V1_RESPONSE_TIME)
        if theirs.membership_interval > longest or not answers_in_time:
            context.warn(name, f"{sender} on {where} queries too slowly; we go on querying")
            return
        if self.other is None:
            context.info(name, f"{sender} is the querier on {where}")
        self.other, self.settings = sender, theirs
        self._startup_queries = 0
        self._alarm.set(context.now + self.settings.other_querier_interval)

    def ask(self, group: Address, about_group: bool, sources: Sequence[Address]) -> None:
        """Query now, and again until each question has been put `robustness` times."""
        is_new = group not in self._inquiries
        inquiry = self._inquiries.setdefault(group, _Inquiry())
        repeats = self.settings.robustness - 1
        if about_group:
            inquiry.about_group = repeats
        inquiry.about_sources.update(dict.fromkeys(sources, repeats))
        self._send_specific(group, about_group, sources)
        if is_new:
            self._repeat_later(group)

    def ask_everybody(self) -> None:
        """A General Query out of turn, to be answered soon. It is repeated in case it is lost."""
        self._extra_queries = self.settings.robustness
        self._send_extra_query()

    def _send_extra_query(self) -> None:
        self._send(None, self.settings.last_member_interval)
        self._extra_queries -= 1
        if self._extra_queries:
            self._next_extra.set(self._context.now + self.settings.last_member_interval)

    def _repeat_later(self, group: Address) -> None:
        self._context.after(self.settings.last_member_interval, lambda: self._repeat(group))

    def _repeat(self, group: Address) -> None:
        inquiry = self._inquiries.pop(group, None)
        if inquiry is None or group not in self._groups:
            return
        sources = inquiry.about_sources
        self._send_specific(group, inquiry.about_group > 0, [s for s in sources if sources[s]])
        inquiry.about_group -= 1
        inquiry.about_sources = {source: left - 1 for source, left in sources.items() if left > 1}
        if inquiry.about_group > 0 or inquiry.about_sources:
            self._inquiries[group] = inquiry
            self._repeat_later(group)

    def _send_specific(self, group: Address, about_group: bool, sources: Sequence[Address]) -> None:
        """What a member has vouched for meanwhile is asked with the S flag (section 6.6.3)."""
        state, response_time = self._groups[group], self.settings.last_member_interval
        queried_until = self._context.now + self.settings.last_member_time
        if about_group:
            self._send(group, response_time, suppress=state.expires > queried_until)
        mtu = 1500 if self._index == LOOPBACK else self._context.interfaces[self._index].mtu
        most = max(1, (mtu - self._codec.QUERY_OVERHEAD) // self._family)
        for suppress in (True, False):
            timers = state.sources
            asked = [s for s in sources if (timers.get(s, STOPPED) > queried_until) == suppress]
            for start in range(0, len(asked), most):
                self._send(group, response_time, tuple(asked[start : start + most]), suppress)

    def _send_general_query(self) -> None:
        settings = self.settings = self._configured
        response_time = settings.response_interval
        # At the start we know of no member. On taking over, each has half a response time left.
        if self.other is not None or self._startup_queries == settings.robustness:
            response_time = max(0.1, min(settings.last_member_interval, response_time / 4))
        if self.other is not None:
            where = self._context.interface_name(self._index)
            self._context.info(
                self._codec.NAME, f"{self.other} fell silent; we are the querier on {where}"
            )
            self.other = None
        self._send(None, response_time)
        self._startup_queries = max(0, self._startup_queries - 1)
        delay = settings.query_interval / (4 if self._startup_queries else 1)
        self._alarm.set(self._context.now + delay)

    def _send(
        self,
        group: Address | None,
        response_time: float,
        sources: tuple[Address, ...] = (),
        suppress: bool = False,
    ) -> None:
        settings, context = self.settings, self._context
        interval = round(settings.query_interval)
        query = igmp.Query(
            settings.version, group, response_time, sources, suppress, settings.robustness, interval
        )
        source, destination = (
            context.address_on(self._index, self._family),
            group or self._codec.ALL_SYSTEMS,
        )
        context.counts["sent", f"{self._codec.NAME}_query"] += 1
        context.actions.append(
            SendIgmp(self._index, source, destination, self._codec.encode_query(query))
        )

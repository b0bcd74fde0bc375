"""The members behind this router, and the classes that they ask for."""

from collections.abc import Mapping

from mcmrpd.api.edges import PimMembers
from mcmrpd.model.address import Address, Family
from mcmrpd.model.events import StaticMember
from mcmrpd.model.forwarding import NO_SOURCES, SourceFilter
from mcmrpd.model.network import LOOPBACK, NOWHERE
from mcmrpd.protocols.mcmrp.roots import Component, Roots
from mcmrpd.protocols.mcmrp.state import EMPTY, without
from mcmrpd.runtime.filters import best_rule


class Receivers(Component):
    def __init__(self, roots: Roots) -> None:
        super().__init__(roots)
        self._learned: dict[Address, Mapping[int, SourceFilter]] = {}  # by group, then interface
        self._last: Mapping[int, SourceFilter] = EMPTY
        self._local: dict[Address, set[int]] = {}
        self._by_pim: dict[Address, dict[int, PimMembers]] = {}
        self.static: dict[Address, list[StaticMember]] = {}

    def members(self, group: Address) -> Mapping[int, SourceFilter]:
        """What is wanted on each interface, whether or not we serve it."""
        learned: Mapping[int, SourceFilter] = self._learned.get(group, EMPTY)
        foreign_drs = self._roots.foreign_drs[len(group)]
        if not (group in self.static or group in self._by_pim or foreign_drs):
            return learned
        merged, by_pim = dict(learned), self._by_pim.get(group, EMPTY)
        for index in sorted(by_pim.keys() | (foreign_drs & learned.keys())):
            hosts, is_dr = merged.pop(index, NO_SOURCES), index not in foreign_drs
            wanted = _on_pim_link(hosts, by_pim.get(index, PimMembers()), is_dr)
            if not wanted.is_empty:
                merged[index] = wanted
        for member in self.static.get(group, ()):
            if index := self._index(member):
                wanted = SourceFilter.of(member.source)
                merged[index] = wanted.union(merged.get(index, wanted))
        return merged

    def serves(self, index: int, group: Address) -> bool:
        if index in self._roots.designated[len(group)] or index in self._by_pim.get(group, EMPTY):
            return True
        return any(self._index(member) == index for member in self.static.get(group, ()))

    def lost_asserts(self, source: Address, group: Address) -> list[int]:
        """The links onto which a PIM router forwards this source in our place."""
        by_pim = self._by_pim.get(group, EMPTY)
        return [index for index, members in by_pim.items() if source in members.lost]

    def listens_locally(self, group: Address) -> bool:
        return group in self._local

    def listens_on_lo(self, group: Address) -> bool:
        return LOOPBACK in self._learned.get(group, EMPTY)

    def requested_class(self, index: int, source: Address, group: Address) -> int | None:
        """What the operator joined with wins over the configuration, and the narrowest first."""
        if group in self.static:
            class_requests = [
                (member.interface is not None, member.source is not None, member.klass)
                for member in self.static[group]
                if member.klass is not None
                and member.source in (None, source)
                and self._index(member) in (LOOPBACK, index)
            ]
            if class_requests:
                return max(class_requests)[2]
        rules = self._roots.settings.class_requests
        rule = best_rule(rules, source, group) if rules else None
        return rule.classes[0] if rule else None

    def may_request_class(self, group: Address) -> bool:
        return any(member.klass is not None for member in self.static.get(group, ())) or any(
            rule.groups.covers(group) for rule in self._roots.settings.class_requests
        )

    def is_plain_ssm(self, group: Address) -> bool:
        """Whether the group has only hosts that name their sources, and ask for no class."""
        settings = self._roots.settings
        return (
            settings.is_source_specific(group)
            and not (group in self.static or group in self._local or group in self._by_pim)
            and not (settings.aggregated and settings.is_aggregated(group))
            and not (settings.class_requests and self.may_request_class(group))
        )

    def learn(self, index: int, group: Address, wanted: SourceFilter | None, local: bool) -> None:
        learned = self._learned.get(group, EMPTY)
        before, listened = learned.get(index), self.listens_locally(group)
        if wanted is None:
            self._learned[group] = without(learned, index)
        elif wanted != before:
            now = {**learned, index: wanted}
            # The groups of one report are mostly alike, and can share one mapping.
            self._learned[group] = self._last = self._last if now == self._last else now
        if not self._learned[group]:
            del self._learned[group]
        if local:
            self._local.setdefault(group, set()).add(index)
        elif listened:
            self._local[group].discard(index)
            if not self._local[group]:
                del self._local[group]

        same_mode = before and wanted and before.exclude == wanted.exclude
        if before and wanted and same_mode and listened == self.listens_locally(group):
            for source in sorted(before.sources ^ wanted.sources):
                if channel := self._table.get(source, group):
                    self._table.touch(channel)
        else:
            self._table.touch_group(group)
        if wanted:
            self._open_channels(group, wanted, index)

    def learn_from_pim(self, index: int, group: Address, members: PimMembers) -> None:
        by_pim = self._by_pim.setdefault(group, {})
        by_pim[index] = members
        if members == PimMembers():
            del by_pim[index]
        if not by_pim:
            del self._by_pim[group]
        self._refresh(group)

    def dr_changed(self, index: int) -> None:
        for group in [group for group, learned in self._learned.items() if index in learned]:
            self._refresh(group)

    def forget_interface(self, index: int, family: Family) -> None:
        for group in [group for group, learned in self._learned.items() if index in learned]:
            if group.family is family:
                self.learn(index, group, None, local=False)

    def join(self, member: StaticMember) -> None:
        self.leave(member)
        self.static.setdefault(member.group, []).append(member)
        self._refresh(member.group)

    def leave(self, member: StaticMember) -> bool:
        before = self.static.pop(member.group, [])
        rest = [m for m in before if (m.source, m.interface) != (member.source, member.interface)]
        if rest:
            self.static[member.group] = rest
        self._table.touch_group(member.group)
        return len(rest) < len(before)

    def interfaces_changed(self) -> None:
        for group in self.static:
            self._refresh(group)

    def _refresh(self, group: Address) -> None:
        self._table.touch_group(group)
        for wanted in self.members(group).values():
            self._open_channels(group, wanted)

    def _open_channels(self, group: Address, wanted: SourceFilter, asker: int = NOWHERE) -> None:
        """On every report, so that what a full table turned away gets in when there is room."""
        if wanted.exclude and self._table.get(None, group) is None:
            self._table.open(None, group, asker)
        for source in sorted(wanted.sources):
            if self._table.get(source, group) is None:
                self._table.open(source, group, asker)

    def _index(self, member: StaticMember) -> int | None:
        if member.interface is None:
            return LOOPBACK
        interfaces = self._context.interfaces.values()
        named = (each for each in interfaces if each.name == member.interface)
        return next((each.index for each in named if member.group.family in each.families), None)


def _on_pim_link(hosts: SourceFilter, routers: PimMembers, is_dr: bool) -> SourceFilter:
    """The macros pim_include, joins and lost_assert of RFC 7761, section 4.1.5."""
    won, lost = frozenset(filter(None, routers.won)), frozenset(filter(None, routers.lost))
    wanted = routers.joined.union(hosts if is_dr or None in routers.won else hosts.among(won))
    if wanted.exclude and None in routers.lost:
        wanted = wanted.among(won)
    return wanted.without(lost)

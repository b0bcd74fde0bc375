"""The values of a tree as they stand at this router: by target, and all together."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import SourceFilter
from mcmrpd.model.network import LinkEnd
from mcmrpd.model.outlook import BLANK, ENDLESS, Asker, Outlook, Reach, Room, Sender
from mcmrpd.model.qos import PERFECT, UNLIMITED
from mcmrpd.paths.propagation import (
    Passage,
    heard_over,
    merge,
    narrowed,
    of_child,
    sent_over,
    tightest,
)
from mcmrpd.protocols.bgmp.domain import Domain
from mcmrpd.protocols.bgmp.inside import Inside
from mcmrpd.protocols.bgmp.ledger import Ledger
from mcmrpd.protocols.bgmp.roster import Roster
from mcmrpd.protocols.bgmp.settings import Border
from mcmrpd.protocols.bgmp.state import Standing, Target, Tree, Trees
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.junction import Party


class Reading(NamedTuple):
    hosts: Outlook  # our own, that are admitted
    inside: Outlook  # the domain's other routers
    beyond: dict[int, Outlook]  # each target that is up
    loads: dict[LinkEnd, int]  # on the links whose bandwidth is limited

    @property
    def own(self) -> Outlook:
        """For the domain's other routers."""
        return merge([self.hosts, *self.beyond.values()])

    @property
    def others(self) -> Outlook:
        """For our hosts."""
        return merge([self.inside, *self.beyond.values()])

    def without(self, interface: int) -> Outlook:
        """For one target."""
        rest = (each for index, each in self.beyond.items() if index != interface)
        return merge([self.hosts, self.inside, *rest])


def wanted_by(target: Target) -> SourceFilter:
    """Everything goes towards the root."""
    return SourceFilter(exclude=True) if target.is_parent else target.heard.wanted


class Gauge:
    def __init__(self, context: Context, trees: Trees, roster: Roster, domain: Domain) -> None:
        self._us = context.router_id
        self._trees = trees
        self._roster = roster
        self._domain = domain
        self.ledger = Ledger(context, trees.touch)

    def read(self, tree: Tree) -> Reading:
        """A link's room depends on the rates alone, so those are added up first."""
        group, klass, borders = tree.group, tree.klass, self._trees.borders
        admitted = [(p, a) for p, a in tree.parties.items() if a.standing is Standing.ADMITTED]
        hosts = merge(self._of_party(party, each.rate_bps) for party, each in admitted)
        heard = {index: each.heard for index, each in tree.targets.items() if each.is_up}
        parts = {
            router: each.outlook if each.is_counted == bool(tree.anchor) else BLANK
            for router, each in self._roster.of(group).items()
            if each.needs_tree or each.has_targets
        }
        inside = self._inside(group, klass, parts | {self._us: merge([hosts, *heard.values()])})
        passages = self._passages(group, klass, inside.loads())
        rough = Reading(hosts, inside.seen_from(self._us, passages), heard, {})
        if not (admitted or heard):
            # We only look on. To do more would bring here all that enters the domain.
            wanted, inside = inside.loads(), self._inside(group, klass, parts)
            new = wanted.keys() - inside.loads().keys()
            left = tightest(ENDLESS, *(passages[end].room.less(wanted[end]) for end in new))
            if left.bps < 0:
                rough = rough._replace(inside=merge([rough.inside, Outlook(feasible=left)]))
        loads = {e: n for e, n in inside.loads().items() if passages[e].room != ENDLESS}
        beyond = {}
        for index, outlook in heard.items():
            target, link = tree.targets[index], self.passage(group, klass, borders[index])
            load = narrowed(rough.without(index), wanted_by(target)).received_bps
            outlook = heard_over(outlook, link, load)
            beyond[index] = outlook if target.is_parent else of_child(outlook)
            if link.room != ENDLESS:
                loads[LinkEnd(self._us, index)] = load
        return rough._replace(beyond=beyond, loads=loads)

    def told(self, tree: Tree, reading: Reading, interface: int) -> Outlook:
        outlook = narrowed(reading.without(interface), wanted_by(tree.targets[interface]))
        return sent_over(
            outlook, self.passage(tree.group, tree.klass, self._trees.borders[interface])
        )

    def across(self, group: Address, klass: int, outlook: Outlook, entry: Address) -> Outlook:
        """From another router of ours to this one, in a domain that is off the tree."""
        inside = self._inside(group, klass, {self._us: BLANK, entry: outlook})
        seen = inside.seen_from(self._us, self._passages(group, klass, inside.loads()))
        return merge([outlook, seen]) if entry == self._us else seen

    def passage(self, group: Address, klass: int, border: Border) -> Passage:
        metrics = self._domain.metrics(border.interface, klass)
        link, others = LinkEnd(self._us, border.interface), self.ledger.others
        spot = self._trees.settings.asn, self._us, border.asn
        room = tightest(
            ENDLESS,
            Room(metrics.bandwidth_bps, *spot).less(others(link, group, klass)),
            Room(border.multicast_bps, *spot, is_capped=True).less(others(link, group)),
            Room(border.group_bps, *spot, is_capped=True),
        )
        return Passage(metrics, room)

    def _inside(self, group: Address, klass: int, parts: Mapping[Address, Outlook]) -> Inside:
        return Inside(self._domain.topology, self._domain.meeting_point(group), klass, parts)

    def _passages(
        self, group: Address, klass: int, ends: Iterable[LinkEnd]
    ) -> dict[LinkEnd, Passage]:
        passages = {}
        for end in ends:
            link, room = self._domain.topology.link(end), ENDLESS
            metrics = link.metrics[klass] if link and klass < len(link.metrics) else PERFECT
            if metrics.bandwidth_bps != UNLIMITED:
                room = Room(metrics.bandwidth_bps, self._trees.settings.asn, end.router)
            passages[end] = Passage(metrics, room.less(self.ledger.others(end, group, klass)))
        return passages

    def _of_party(self, party: Party, rate_bps: int) -> Outlook:
        here = Reach.here(self._trees.settings.asn)
        if party.source is None:
            return Outlook(inward=here, outward=here)
        if not party.sends:
            return Outlook(askers=(Asker(party.source, here),))
        return Outlook(
            rate_bps, rate_bps, inward=here, senders=(Sender(party.source, rate_bps, here),)
        )

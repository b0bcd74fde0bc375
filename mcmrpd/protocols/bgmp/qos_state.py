"""QoS information propagation (section 4): a tree's values by target, and all together."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from mcmrpd.api.bidir import GetRp, Party
from mcmrpd.api.border import Border
from mcmrpd.api.placement import GetBooked
from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import SourceFilter
from mcmrpd.model.network import LinkEnd
from mcmrpd.model.qos import PERFECT, UNLIMITED
from mcmrpd.model.target_qos import (
    BLANK,
    ENDLESS,
    Residual,
    Sender,
    SourceMembers,
    TargetQos,
    WorstPath,
)
from mcmrpd.paths.propagation import (
    LinkQos,
    heard_over,
    merge,
    narrowed,
    of_child,
    sent_over,
    tightest,
)
from mcmrpd.protocols.bgmp.instance import Component, Instance
from mcmrpd.protocols.bgmp.link_load import LinkLoads
from mcmrpd.protocols.bgmp.state import Standing, Target, Tree
from mcmrpd.protocols.bgmp.virtual_links import VirtualLinks


class QosByTarget(NamedTuple):
    hosts: TargetQos  # our own, that are admitted
    inside: TargetQos  # the domain's other routers
    beyond: dict[int, TargetQos]  # each target that is up
    loads: dict[LinkEnd, int]  # on the links whose bandwidth is limited

    @property
    def own(self) -> TargetQos:
        """For the domain's other routers."""
        return merge([self.hosts, *self.beyond.values()])

    @property
    def others(self) -> TargetQos:
        """For our hosts."""
        return merge([self.inside, *self.beyond.values()])

    def without(self, interface: int) -> TargetQos:
        """For one target."""
        rest = (each for index, each in self.beyond.items() if index != interface)
        return merge([self.hosts, self.inside, *rest])


def wanted_by(target: Target) -> SourceFilter:
    """Everything goes towards the root."""
    return SourceFilter(exclude=True) if target.is_parent else target.heard.wanted


class TreeQos(Component):
    def __init__(self, instance: Instance) -> None:
        super().__init__(instance)
        self.link_loads = LinkLoads(self._context, self._trees.touch)

    def read(self, tree: Tree) -> QosByTarget:
        """A link's room depends on the rates alone, so those are added up first."""
        group, klass, borders = tree.group, tree.klass, self._trees.borders
        admitted = [(p, a) for p, a in tree.parties.items() if a.standing is Standing.ADMITTED]
        hosts = merge(self._of_party(party, each.rate_bps) for party, each in admitted)
        heard = {index: each.heard for index, each in tree.targets.items() if each.is_up}
        parts = {
            router: each.outlook if each.is_counted == bool(tree.parent) else BLANK
            for router, each in self._group_db.of(group).items()
            if each.needs_tree or each.has_targets
        }
        inside = self._inside(group, klass, parts | {self._us: merge([hosts, *heard.values()])})
        passages = self._passages(group, klass, inside.loads())
        rough = QosByTarget(hosts, inside.seen_from(self._us, passages), heard, {})
        if not (admitted or heard):
            # We only look on. To do more would bring here all that enters the domain.
            wanted, inside = inside.loads(), self._inside(group, klass, parts)
            new = wanted.keys() - inside.loads().keys()
            left = tightest(ENDLESS, *(passages[end].room.less(wanted[end]) for end in new))
            if left.bps < 0:
                rough = rough._replace(inside=merge([rough.inside, TargetQos(feasible=left)]))
        loads = {e: n for e, n in inside.loads().items() if passages[e].room != ENDLESS}
        beyond = {}
        for index, qos in heard.items():
            target, link = tree.targets[index], self.passage(group, klass, borders[index])
            load = narrowed(rough.without(index), wanted_by(target)).received_bps
            qos = heard_over(qos, link, load)
            beyond[index] = qos if target.is_parent else of_child(qos)
            if link.room != ENDLESS:
                loads[LinkEnd(self._us, index)] = load
        return rough._replace(beyond=beyond, loads=loads)

    def told(self, tree: Tree, reading: QosByTarget, interface: int) -> TargetQos:
        qos = narrowed(reading.without(interface), wanted_by(tree.targets[interface]))
        return sent_over(qos, self.passage(tree.group, tree.klass, self._trees.borders[interface]))

    def across(self, group: Address, klass: int, qos: TargetQos, entry: Address) -> TargetQos:
        """From another router of ours to this one, in a domain that is off the tree."""
        inside = self._inside(group, klass, {self._us: BLANK, entry: qos})
        seen = inside.seen_from(self._us, self._passages(group, klass, inside.loads()))
        return merge([qos, seen]) if entry == self._us else seen

    def passage(self, group: Address, klass: int, border: Border) -> LinkQos:
        metrics = self._borders.metrics(border.interface, klass)
        link, others = LinkEnd(self._us, border.interface), self.link_loads.others
        spot = self._trees.settings.asn, self._us, border.asn
        room = tightest(
            ENDLESS,
            Residual(metrics.bandwidth_bps, *spot).less(others(link, group, klass)),
            Residual(border.multicast_bps, *spot, is_capped=True).less(others(link, group)),
            Residual(border.group_bps, *spot, is_capped=True),
        )
        return LinkQos(metrics, room)

    def _inside(
        self, group: Address, klass: int, parts: Mapping[Address, TargetQos]
    ) -> VirtualLinks:
        return VirtualLinks(
            self._transport.topology.of(group.family), self._context.ask(GetRp(group)), klass, parts
        )

    def _passages(
        self, group: Address, klass: int, ends: Iterable[LinkEnd]
    ) -> dict[LinkEnd, LinkQos]:
        passages = {}
        for end in ends:
            link, room = self._transport.topology.link(end), ENDLESS
            metrics = link.metrics[klass] if link and klass < len(link.metrics) else PERFECT
            if metrics.bandwidth_bps != UNLIMITED:
                room = Residual(metrics.bandwidth_bps, self._trees.settings.asn, end.router)
                room = room.less(self._context.ask(GetBooked(end, klass)))
            room = room.less(self.link_loads.others(end, group, klass))
            passages[end] = LinkQos(metrics.with_hops(1), room)
        return passages

    def _of_party(self, party: Party, rate_bps: int) -> TargetQos:
        here = WorstPath.here(self._trees.settings.asn)
        if party.source is None:
            return TargetQos(inward=here, outward=here)
        if not party.sends:
            return TargetQos(askers=(SourceMembers(party.source, here),))
        return TargetQos(
            rate_bps, rate_bps, inward=here, senders=(Sender(party.source, rate_bps, here),)
        )

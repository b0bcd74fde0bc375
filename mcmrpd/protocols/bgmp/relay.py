"""Requests, searches and offers on their way between domains. None leaves any state.

A request goes towards the root until it meets the tree. The offer comes back the same way, and
gathers values just as Updates would if the branch were built. A search goes on along the tree, and
each domain that it reaches sends an offer by its M-RIB.
"""

from dataclasses import replace

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import SourceFilter
from mcmrpd.model.network import NOWHERE
from mcmrpd.model.outlook import BLANK
from mcmrpd.paths.propagation import heard_over, narrowed, sent_over
from mcmrpd.protocols.bgmp.domain import Domain, Exit
from mcmrpd.protocols.bgmp.gauge import Gauge
from mcmrpd.protocols.bgmp.roster import Roster
from mcmrpd.protocols.bgmp.settings import Border
from mcmrpd.protocols.bgmp.state import Plan, Tree, Trees
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.seals import Seals
from mcmrpd.wire.bgmp import Gate, Hitch, TreeOffer, TreeRequest, TreeSearch
from mcmrpd.wire.paqosidmr import MAX_DOMAINS

_NOTHING = SourceFilter(exclude=False)


class Relay:
    """`tree` is the group's, with its anchor up to date; none unless the group is bidirectional."""

    def __init__(
        self, context: Context, trees: Trees, roster: Roster, domain: Domain, gauge: Gauge
    ) -> None:
        self._context = context
        self._us = context.router_id
        self._trees = trees
        self._roster = roster
        self._domain = domain
        self._gauge = gauge
        self._seals = Seals(context)

    # Requests

    def request_enters(self, tree: Tree | None, request: TreeRequest, border: Border) -> None:
        """One that has been to its source's domain may come back through us, and starts anew."""
        trail, asn = (Gate(border.asn, border.address), *request.trail), self._trees.settings.asn
        request = replace(request, trail=trail[:MAX_DOMAINS], is_relayed=False)
        if tree is None:
            self._answer(request, Hitch.NOT_BIDIRECTIONAL)
        elif border.bars(tree.group, tree.klass):
            self._answer(request, Hitch.POLICY)
        elif not request.hops_left or len(trail) >= MAX_DOMAINS:
            self._answer(request, Hitch.NO_ROUTE)
        elif asn in (before := [gate.asn for gate in trail]):
            back = trail[before.index(asn) + 1 :]
            self.pass_request(tree, replace(request, source=None, choice=0, trail=back))
        elif tree.anchor is None:
            self.pass_request(tree, request)
        elif request.search_ttl:
            ttl = min(request.search_ttl, self._trees.settings.search_ttl)
            self._spread(tree, TreeSearch(tree.group, request.applicant, ttl), NOWHERE)
        else:
            self._answer(request, Hitch.NONE)

    def pass_request(self, tree: Tree, request: TreeRequest) -> None:
        if not request.trail:
            applicant = request.applicant._replace(address=self._trees.settings.address)
            request = replace(request, applicant=applicant)
        source = request.source
        is_near = source is None or self._domain.topology.first_hop(source)
        exits = self._exits(tree, source, request.is_relayed) if source and not is_near else []
        if not exits:
            request, exits = (
                replace(request, source=None),
                self._exits(tree, tree.group, request.is_relayed),
            )
        if not exits:
            is_barred = bool(self._domain.exits_to(tree.group))
            self._answer(request, Hitch.POLICY if is_barred else Hitch.NO_ROUTE)
            return
        way_out = exits[0 if request.trail else request.choice % len(exits)]
        if border := self._own(way_out):
            onward = replace(request, hops_left=max(request.hops_left - 1, 0))
            self._domain.to_peer(border.interface, onward)
        else:
            self._domain.to_router(way_out.router, replace(request, is_relayed=True))

    def _answer(self, request: TreeRequest, hitch: Hitch) -> None:
        asn = self._trees.settings.asn
        self._send(
            TreeOffer(request.group, request.applicant, asn, hitch, True, request.trail, (), BLANK)
        )

    # Searches

    def search_enters(self, tree: Tree | None, search: TreeSearch, border: Border) -> None:
        target = tree and tree.targets.get(border.interface)
        if tree and tree.anchor and target and target.is_up and search.ttl:
            asn, ttl = self._trees.settings.asn, min(search.ttl, self._trees.settings.search_ttl)
            self._send_by_rib(
                tree, TreeOffer(tree.group, search.applicant, asn, Hitch.NONE, False, (), (), BLANK)
            )
            self._spread(tree, replace(search, ttl=max(ttl - 1, 0)), border.interface)

    def pass_search(self, tree: Tree, search: TreeSearch, came_by: int) -> None:
        for index, target in tree.targets.items():
            if target.is_up and index != came_by:
                self._domain.to_peer(index, search)

    def _spread(self, tree: Tree, search: TreeSearch, came_by: int) -> None:
        if search.ttl:
            self.pass_search(tree, search, came_by)
            for router, presence in self._roster.of(tree.group).items():
                if presence.has_targets:
                    self._domain.to_router(router, search)

    # Offers

    def offer_enters(self, tree: Tree | None, offer: TreeOffer, border: Border) -> None:
        """One that meets the tree again ends there: the nearer domain is the join point."""
        asn = self._trees.settings.asn
        if offer.hitch:
            self._send(replace(offer, way=()))  # nothing of it must get our seal
            return
        if tree is None or tree.anchor or border.bars(tree.group, tree.klass):
            return
        if len(offer.way) >= MAX_DOMAINS - 1 or any(gate.asn == asn for gate in offer.way):
            return
        link = self._gauge.passage(tree.group, tree.klass, border)
        way = (Gate(border.asn, border.address), *offer.way)
        offer = replace(offer, way=way, outlook=heard_over(offer.outlook, link, 0))
        if offer.ahead or offer.applicant.asn == asn:
            self._send(offer)
        else:
            self._send_by_rib(tree, offer)

    def offer_leaves(self, tree: Tree | None, offer: TreeOffer, entry: Address) -> None:
        border = self._trees.border_at(*offer.ahead[0][:2])
        if border is None:
            return
        if not offer.hitch:
            if (
                tree is None
                or border.bars(tree.group, tree.klass)
                or bool(offer.way) == bool(tree.anchor)
            ):
                return
            if offer.way:
                outlook = self._gauge.across(tree.group, tree.klass, offer.outlook, entry)
            else:
                outlook = self._gauge.read(tree).without(border.interface)
            link = self._gauge.passage(tree.group, tree.klass, border)
            offer = replace(offer, outlook=sent_over(narrowed(outlook, _NOTHING), link))
        self._domain.to_peer(border.interface, replace(offer, ahead=offer.ahead[1:]))

    def allows(self, tree: Tree, plan: Plan) -> bool:
        """A peer may lead us only where an offer has come from, on its way to that peer."""
        gate, border = plan.way[0], self._trees.border_at(*plan.way[0][:2])
        is_ours = not plan.asn or self._seals.holds(gate.seal, (tree.group, gate[:2], plan.asn))
        return is_ours and border is not None and not border.bars(tree.group, tree.klass)

    def _send_by_rib(self, tree: Tree, offer: TreeOffer) -> None:
        for _, gate in self._exits(tree, offer.applicant.address, only_own=False)[:1]:
            self._send(replace(offer, ahead=(gate,)))

    def _send(self, offer: TreeOffer) -> None:
        """To the router that has its next border, or at the end of its way to the applicant."""
        if offer.ahead and offer.way:
            gate, *rest = offer.way
            seal = self._seals.make((offer.group, gate[:2], offer.ahead[0].asn))
            offer = replace(offer, way=(gate._replace(seal=seal), *rest))
        if offer.ahead:
            routers = (e.router for e in self._domain.exits() if e.gate[:2] == offer.ahead[0][:2])
            router = self._us if self._trees.border_at(*offer.ahead[0][:2]) else next(routers, None)
        else:
            router = (
                offer.applicant.router if offer.applicant.asn == self._trees.settings.asn else None
            )
        if router is not None:
            self._domain.to_router(router, offer)

    def _exits(self, tree: Tree, address: Address, only_own: bool) -> list[Exit]:
        """We know the filters of our own borders alone."""
        found = [(each, self._own(each)) for each in self._domain.exits_to(address)]
        return [
            e for e, own in found if (not own.bars(tree.group, tree.klass) if own else not only_own)
        ]

    def _own(self, each: Exit) -> Border | None:
        return self._trees.border_at(*each.gate[:2]) if each.router == self._us else None

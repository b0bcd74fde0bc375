"""Requests, scoped on-tree searches (section 5.1) and offers on their way. None leaves state.

A request goes towards the root until it meets the tree. The offer comes back the same way, and
gathers values just as Updates would if the branch were built. A search goes on along the tree, and
each domain that it reaches sends an offer by its M-RIB, if its own QoS check passes.
"""

from dataclasses import replace

from mcmrpd.api.border import Border, Exit
from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import SourceFilter
from mcmrpd.model.network import NOWHERE
from mcmrpd.model.target_qos import BLANK
from mcmrpd.paths.propagation import heard_over, narrowed, sent_over
from mcmrpd.protocols.bgmp.instance import Component, Instance
from mcmrpd.protocols.bgmp.qos_check import serves_any
from mcmrpd.protocols.bgmp.qos_state import TreeQos
from mcmrpd.protocols.bgmp.state import JoinPath, Tree
from mcmrpd.runtime.cookie import Cookies
from mcmrpd.wire.bgmp import BorderHop, RejectReason, TreeOffer, TreeRequest, TreeSearch
from mcmrpd.wire.paqosidmr import MAX_DOMAINS

_NOTHING = SourceFilter(exclude=False)


class Relay(Component):
    """`tree` is the group's, with its parent up to date; none unless the group is bidirectional."""

    def __init__(self, instance: Instance, qos: TreeQos) -> None:
        super().__init__(instance)
        self._qos = qos
        self._cookies = Cookies(self._context)

    # Requests

    def request_enters(self, tree: Tree | None, request: TreeRequest, border: Border) -> None:
        """One that has been to its source's domain may come back through us, and starts anew."""
        route = (BorderHop(border.asn, border.address_in(request.group.family)), *request.trail)
        asn = self._trees.settings.asn
        request = replace(request, trail=route[:MAX_DOMAINS], is_relayed=False)
        if tree is None:
            self._answer(request, RejectReason.NOT_BIDIRECTIONAL)
        elif border.bars(tree.group, tree.klass):
            self._answer(request, RejectReason.POLICY)
        elif not request.hops_left or len(route) >= MAX_DOMAINS:
            self._answer(request, RejectReason.NO_ROUTE)
        elif asn in (before := [hop.asn for hop in route]):
            back = route[before.index(asn) + 1 :]
            self.pass_request(tree, replace(request, source=None, choice=0, trail=back))
        elif tree.parent is None:
            self.pass_request(tree, request)
        elif request.search_ttl:
            ttl = min(request.search_ttl, self._trees.settings.search_ttl)
            search = TreeSearch(tree.group, request.applicant, ttl, request.needs)
            self._spread(tree, search, NOWHERE)
        else:
            self._answer(request, RejectReason.NONE)

    def pass_request(self, tree: Tree, request: TreeRequest) -> None:
        if not request.trail:
            originator = request.applicant._replace(
                address=self._trees.address_in(tree.group.family)
            )
            request = replace(request, applicant=originator)
        source = request.source
        is_near = source is None or self._transport.topology.first_hop(source)
        exits = self._exits(tree, source, request.is_relayed) if source and not is_near else []
        if not exits:
            request = replace(request, source=None)
            exits = self._exits(tree, tree.group, request.is_relayed)
        if not exits:
            is_barred = bool(self._borders.qos_exits(tree.group))
            self._answer(request, RejectReason.POLICY if is_barred else RejectReason.NO_ROUTE)
            return
        way_out = exits[0 if request.trail else request.choice % len(exits)]
        if border := self._own(way_out):
            onward = replace(request, hops_left=max(request.hops_left - 1, 0))
            self._borders.to_peer(border.interface, onward)
        else:
            self._transport.to_router(way_out.router, replace(request, is_relayed=True))

    def _answer(self, request: TreeRequest, reason: RejectReason) -> None:
        asn = self._trees.settings.asn
        self._send(
            TreeOffer(request.group, request.applicant, asn, reason, True, request.trail, (), BLANK)
        )

    # Searches

    def search_enters(self, tree: Tree | None, search: TreeSearch, border: Border) -> None:
        target = tree and tree.targets.get(border.interface)
        if tree and tree.parent and target and target.is_up and search.ttl:
            asn, ttl = self._trees.settings.asn, min(search.ttl, self._trees.settings.search_ttl)
            offer = TreeOffer(
                tree.group, search.applicant, asn, RejectReason.NONE, False, (), (), BLANK
            )
            self._send_by_rib(tree, replace(offer, needs=search.needs))
            self._spread(tree, replace(search, ttl=max(ttl - 1, 0)), border.interface)

    def pass_search(self, tree: Tree, search: TreeSearch, came_by: int) -> None:
        for index, target in tree.targets.items():
            if target.is_up and index != came_by:
                self._borders.to_peer(index, search)

    def _spread(self, tree: Tree, search: TreeSearch, came_by: int) -> None:
        if search.ttl:
            self.pass_search(tree, search, came_by)
            for router, lsa in self._group_db.of(tree.group).items():
                if lsa.has_targets:
                    self._transport.to_router(router, search)

    # Offers

    def offer_enters(self, tree: Tree | None, offer: TreeOffer, border: Border) -> None:
        """One that meets the tree again ends there: the nearer domain is the join point."""
        asn = self._trees.settings.asn
        if offer.hitch:
            self._send(replace(offer, way=()))  # nothing of it must get our cookie
            return
        if tree is None or border.bars(tree.group, tree.klass):
            return
        if tree.parent:
            self._answer_instead(offer)
            return
        if len(offer.way) >= MAX_DOMAINS - 1 or any(hop.asn == asn for hop in offer.way):
            return
        link = self._qos.passage(tree.group, tree.klass, border)
        way = (BorderHop(border.asn, border.address_in(offer.group.family)), *offer.way)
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
            if tree is None or border.bars(tree.group, tree.klass):
                return
            if offer.way and tree.parent:
                self._answer_instead(offer)
            if bool(offer.way) == bool(tree.parent):
                return
            if offer.way:
                qos = self._qos.across(tree.group, tree.klass, offer.outlook, entry)
            else:
                qos = self._qos.read(tree).without(border.interface)
            link = self._qos.passage(tree.group, tree.klass, border)
            qos = sent_over(narrowed(qos, _NOTHING), link)
            if offer.needs:
                passes = serves_any(offer.needs, qos)
                self._context.counts["search_checks", "passed" if passes else "failed"] += 1
                if not passes:
                    return
            offer = replace(offer, outlook=qos, needs=None)
        self._borders.to_peer(border.interface, replace(offer, ahead=offer.ahead[1:]))

    def _answer_instead(self, offer: TreeOffer) -> None:
        """We have joined the tree since the request passed, and the applicant still waits."""
        if offer.is_default and offer.ahead:
            self._send(replace(offer, asn=self._trees.settings.asn, way=(), outlook=BLANK))

    def allows(self, tree: Tree, plan: JoinPath) -> bool:
        """A peer may lead us only where an offer has come from, on its way to that peer."""
        hop, border = plan.way[0], self._trees.border_at(*plan.way[0][:2])
        is_ours = not plan.asn or self._cookies.holds(hop.seal, (tree.group, hop[:2], plan.asn))
        return is_ours and border is not None and not border.bars(tree.group, tree.klass)

    def _send_by_rib(self, tree: Tree, offer: TreeOffer) -> None:
        for _, peer, _ in self._exits(tree, offer.applicant.address, only_own=False)[:1]:
            self._send(replace(offer, ahead=(BorderHop(peer.asn, peer.address),)))

    def _send(self, offer: TreeOffer) -> None:
        """To the router that has its next border, or at the end of its way to the originator."""
        if offer.ahead and offer.way:
            hop, *rest = offer.way
            cookie = self._cookies.make((offer.group, hop[:2], offer.ahead[0].asn))
            offer = replace(offer, way=(hop._replace(seal=cookie), *rest))
        if offer.ahead:
            exits, address = self._borders.all_qos_exits(offer.group.family), offer.ahead[0].address
            routers = (
                r for r, p, _ in exits if (p.asn, p.address) == (offer.ahead[0].asn, address)
            )
            router = self._us if self._trees.border_at(*offer.ahead[0][:2]) else next(routers, None)
        else:
            router = (
                offer.applicant.router if offer.applicant.asn == self._trees.settings.asn else None
            )
        if router is not None:
            self._transport.to_router(router, offer)

    def _exits(self, tree: Tree, address: Address, only_own: bool) -> list[Exit]:
        """We know the filters of our own borders alone."""
        found = [(each, self._own(each)) for each in self._borders.qos_exits(address)]
        return [
            e for e, own in found if (not own.bars(tree.group, tree.klass) if own else not only_own)
        ]

    def _own(self, each: Exit) -> Border | None:
        peer = each.peer
        return self._trees.border_at(peer.asn, peer.address) if each.router == self._us else None

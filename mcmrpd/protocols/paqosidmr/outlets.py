"""The upper ends of branches: from the Ack to the prune, with the QoS-state that goes down them."""

from mcmrpd.model.address import Address
from mcmrpd.model.exterior import Entrance
from mcmrpd.model.qos import Metrics
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.crossing import RELEARNING_TIME
from mcmrpd.protocols.filters import passes
from mcmrpd.protocols.paqosidmr.compass import Compass
from mcmrpd.protocols.paqosidmr.domain import Interior, Links
from mcmrpd.protocols.paqosidmr.settings import Border
from mcmrpd.protocols.paqosidmr.state import ROUTE_GRACE, Crossing, Crossings, Outlet
from mcmrpd.wire.mcmrp import Cause, Purpose
from mcmrpd.wire.paqosidmr import (
    MAX_DOMAINS,
    BorderPrune,
    BorderRefresh,
    BorderRevoke,
    Fate,
    QosState,
    Tree,
)


class Outlets:
    def __init__(
        self,
        context: Context,
        compass: Compass,
        crossings: Crossings,
        interior: Interior,
        links: Links,
    ) -> None:
        self._context = context
        self._compass = compass
        self._crossings = crossings
        self._interior = interior
        self._links = links

    def find(self, tree: Tree, border: Border) -> Outlet | None:
        crossing = self._crossings.touch(tree.source, tree.group)
        return crossing.outlets.get(_slot(tree, border)) if crossing else None

    def metrics(self, outlet: Outlet, entrance: Entrance) -> Metrics:
        """From the source to the other side of the border."""
        klass, us = self._compass.key_of(outlet.tree).klass, self._context.router_id
        here = self._compass.across(entrance.metrics, klass, entrance.router, us)
        return here.then(self._links.metrics(outlet.interface, klass))

    # What happens to them

    def open(self, tree: Tree, border: Border, address: Address) -> bool:
        crossing = self._crossings.open(tree.source, tree.group, border.interface)
        if crossing is None:
            self._links.to_peer(border.interface, BorderRevoke(tree, Fate.LIMIT))
            return False
        old = crossing.outlets.get(_slot(tree, border))
        crossing.outlets[_slot(tree, border)] = Outlet(
            interface=border.interface,
            tree=tree,
            address=address,
            expires=self._context.now + self._compass.settings.hold_s,
            purpose=old.purpose if old else Purpose.AS_MARKED,
        )
        return True

    def on_refresh(self, refresh: BorderRefresh, border: Border) -> None:
        now, tree = self._context.now, refresh.tree
        if (outlet := self.find(tree, border) or self._relearn(refresh, border)) is None:
            self._links.to_peer(border.interface, BorderRevoke(tree, Fate.NO_ANSWER))
        else:
            outlet.expires, outlet.purpose = now + refresh.hold_s, refresh.purpose

    def on_prune(self, prune: BorderPrune, border: Border) -> None:
        if crossing := self._crossings.touch(prune.tree.source, prune.tree.group):
            crossing.outlets.pop(_slot(prune.tree, border), None)

    def on_pim(self, interface: int, source: Address, group: Address, joins: bool) -> bool:
        """Say whether there was room."""
        if not joins:
            if crossing := self._crossings.touch(source, group):
                crossing.pim_joins.discard(interface)
        elif crossing := self._crossings.open(source, group, interface):
            crossing.pim_joins.add(interface)
        return crossing is not None

    def drop(self, crossing: Crossing, interface: int) -> None:
        """Those at a border whose peer is down."""
        crossing.pim_joins.discard(interface)
        crossing.outlets = {slot: e for slot, e in crossing.outlets.items() if slot[0] != interface}

    def _relearn(self, refresh: BorderRefresh, border: Border) -> Outlet | None:
        """The peer tells a restarted daemon of the branches by which its kernel still forwards."""
        adopted = self._interior.supply(self._compass.key_of(refresh.tree)).adopted
        if adopted is None or not self.open(refresh.tree, border, refresh.address):
            return None
        if outlet := self.find(refresh.tree, border):
            outlet.spared_until = self._context.now + RELEARNING_TIME
        return outlet

    # What must be

    def reconcile(self, crossing: Crossing) -> list[dict[int, Purpose]]:
        """Give them as MCMRP knows them, by class.

        Where no branch of that class enters the domain, MCMRP will ask for a search of our own.
        That is how PIM's joins are served, and the classes that a peer does not tell apart.
        """
        compass, classes = self._compass, self._context.classes
        found: list[dict[int, Purpose]] = [{} for _ in classes.numbers]
        for border in (compass.borders[interface] for interface in sorted(crossing.pim_joins)):
            for klass in () if self._is_only_way_in(crossing, border) else classes.numbers:
                if self._may_leave(crossing, border, klass):
                    found[klass][border.interface] = Purpose.AS_MARKED
        for slot, outlet in list(crossing.outlets.items()):
            key, border = compass.key_of(outlet.tree), compass.borders[outlet.interface]
            entrance = compass.entrance(key)
            fate = self._fault(crossing, outlet, entrance)
            if fate is not None or _slot(outlet.tree, border) != slot:
                del crossing.outlets[slot]
                revoke = BorderRevoke(outlet.tree, Fate.OTHER_CLASS if fate is None else fate)
                self._links.to_peer(outlet.interface, revoke)
            elif entrance is not None:
                alike = border.classes_like(outlet.tree.dscp, classes)
                marking = outlet.tree._replace(dscp=classes.marking(key.klass))
                can_copy = len(alike) == 1 and _slot(marking, border) == slot
                purpose = outlet.purpose if can_copy else Purpose.AS_MARKED
                for klass in (k for k in alike if self._may_leave(crossing, border, k)):
                    before = found[klass].get(outlet.interface, purpose)
                    found[klass][outlet.interface] = max(before, purpose)
                self._tell(outlet, entrance, can_copy)
        return found

    def _fault(self, crossing: Crossing, outlet: Outlet, entrance: Entrance | None) -> Fate | None:
        compass, now = self._compass, self._context.now
        border, klass = compass.borders[outlet.interface], compass.key_of(outlet.tree).klass
        outlet.was_fed |= entrance is not None
        grace = 0 if outlet.was_fed else compass.settings.patience
        if not self._may_leave(crossing, border, klass):
            return Fate.POLICY
        if entrance and (border.asn in entrance.as_path or len(entrance.as_path) >= MAX_DOMAINS):
            return Fate.LOOP
        if crossing.has_passed(outlet.expires, now) and not self._links.is_silent(outlet.interface):
            return Fate.NO_ANSWER
        lacks_route = not compass.leads_to(border, outlet.address)
        if crossing.outlasts(outlet, "feed", entrance is None, grace, now) or crossing.outlasts(
            outlet, "route", lacks_route, ROUTE_GRACE, now
        ):
            return Fate.NO_ROUTE
        return None

    def _tell(self, outlet: Outlet, entrance: Entrance, can_copy: bool) -> None:
        """The first QoS-state says that the branch is whole, so it waits for MCMRP's part."""
        settings = self._compass.settings
        supply = self._interior.supply(self._compass.key_of(outlet.tree))
        outlet.was_served |= supply.is_served
        refusal = supply.refusal if can_copy else Cause.NO_CLASSES
        remarked = can_copy and outlet.purpose.remarked and supply.remarked
        state = QosState(
            tree=outlet.tree,
            hold_s=settings.hold_s,
            address=outlet.address,
            as_path=(*entrance.as_path, settings.asn),
            metrics=self.metrics(outlet, entrance),
            active=supply.active and (remarked or not supply.remarked),
            remarked=remarked,
            flowing=remarked and outlet.purpose is Purpose.COMMIT_COPY and supply.committed,
            refusal=refusal if refusal and outlet.purpose.remarked else Cause.UNSPECIFIED,
        )
        if outlet.was_served and state != outlet.said:
            outlet.said = state
            self._links.to_peer(outlet.interface, state)

    def _is_only_way_in(self, crossing: Crossing, border: Border) -> bool:
        """Two PIM routers that each route the source by the other would hold each other's joins."""
        is_ours = self._interior.topology.first_hop(crossing.source) is not None
        exits = self._compass.exits_to_root(crossing.source, crossing.group)
        return not is_ours and {each.peer.asn for each in exits} == {border.asn}

    def _may_leave(self, crossing: Crossing, border: Border, klass: int) -> bool:
        return passes(border.outgoing, crossing.source, crossing.group, klass)


def _slot(tree: Tree, border: Border) -> tuple[int, int]:
    return border.interface, border.their_classes[tree.dscp]

"""Downstream state at a border, where a stream leaves, and the QoS-state that is sent there."""

from mcmrpd.api.border import Border
from mcmrpd.api.domain import RELEARNING_TIME
from mcmrpd.model.address import Address
from mcmrpd.model.exterior import Ingress
from mcmrpd.model.qos import Metrics
from mcmrpd.protocols.paqosidmr.instance import Component
from mcmrpd.protocols.paqosidmr.state import ROUTE_GRACE, BorderDownstream, BorderEntry
from mcmrpd.wire import paqosidmr as wire
from mcmrpd.wire.mcmrp import NackReason, Purpose


class Downstreams(Component):
    def find(self, tree: wire.Tree, border: Border) -> BorderDownstream | None:
        entry = self._entries.touch(tree.source, tree.group)
        return entry.downstreams.get(_slot(tree, border)) if entry else None

    def metrics(self, downstream: BorderDownstream, ingress: Ingress) -> Metrics:
        """From the source to the other side of the border."""
        key, us = self._instance.key_of(downstream.tree), self._context.router_id
        here = self._instance.across(ingress.metrics, key, ingress.router, us)
        return here.then(self._borders.metrics(downstream.interface, key.klass))

    # What happens to them

    def open(self, tree: wire.Tree, border: Border, address: Address) -> bool:
        entry = self._entries.open(tree.source, tree.group, border.interface)
        if entry is None:
            self._borders.to_peer(border.interface, wire.BorderRevoke(tree, wire.ProbeResult.LIMIT))
            return False
        old = entry.downstreams.get(_slot(tree, border))
        if old is None:
            self._log("join", tree, border, "has a branch")
        entry.downstreams[_slot(tree, border)] = BorderDownstream(
            interface=border.interface,
            tree=tree,
            address=address,
            expires=self._context.now + self._settings.hold_s,
            purpose=old.purpose if old else Purpose.AS_MARKED,
            routed=frozenset([address]),
        )
        return True

    def on_refresh(self, refresh: wire.BorderRefresh, border: Border) -> None:
        now, tree = self._context.now, refresh.tree
        if (downstream := self.find(tree, border) or self._relearn(refresh, border)) is None:
            self._borders.to_peer(
                border.interface, wire.BorderRevoke(tree, wire.ProbeResult.NO_ANSWER)
            )
        else:
            downstream.expires, downstream.purpose = now + refresh.hold_s, refresh.purpose
            downstream.askers = refresh.askers

    def on_prune(self, prune: wire.BorderPrune, border: Border) -> None:
        entry = self._entries.touch(prune.tree.source, prune.tree.group)
        if entry and entry.downstreams.pop(_slot(prune.tree, border), None):
            self._log("prune", prune.tree, border, "has pruned its branch")

    def drop(self, entry: BorderEntry, interface: int) -> None:
        """Those at a border whose peer is down."""
        entry.downstreams = {
            slot: e for slot, e in entry.downstreams.items() if slot[0] != interface
        }

    def _relearn(self, refresh: wire.BorderRefresh, border: Border) -> BorderDownstream | None:
        """The peer tells a restarted daemon of the branches by which its kernel still forwards."""
        adopted = self._instance.interior(self._instance.key_of(refresh.tree)).adopted
        if adopted is None or not self.open(refresh.tree, border, refresh.address):
            return None
        if downstream := self.find(refresh.tree, border):
            downstream.spared_until = self._context.now + RELEARNING_TIME
        return downstream

    # What must be

    def reconcile(self, entry: BorderEntry) -> list[dict[int, Purpose]]:
        """Give them as MCMRP knows them, by class.

        Where no branch of that class enters the domain, MCMRP will ask for a search of our own.
        That is how the classes that a peer does not tell apart are served.
        """
        classes = self._context.classes
        found: list[dict[int, Purpose]] = [{} for _ in classes.numbers]
        for slot, downstream in list(entry.downstreams.items()):
            key = self._instance.key_of(downstream.tree)
            border = self._borders.up[downstream.interface]
            ingress = self._database.ingress(key)
            result = self._fault(entry, downstream, ingress)
            if result is not None or _slot(downstream.tree, border) != slot:
                del entry.downstreams[slot]
                revoke = wire.BorderRevoke(
                    downstream.tree, wire.ProbeResult.OTHER_CLASS if result is None else result
                )
                self._borders.to_peer(downstream.interface, revoke)
                why = revoke.fate.name.lower()
                self._log("prune", downstream.tree, border, f"loses its branch ({why})")
            elif ingress is not None:
                alike = border.classes_like(downstream.tree.dscp, classes)
                marking = downstream.tree._replace(dscp=classes.marking(key.klass))
                can_copy = len(alike) == 1 and _slot(marking, border) == slot
                purpose = downstream.purpose if can_copy else Purpose.AS_MARKED
                for klass in (k for k in alike if border.lets_out(entry.key(k))):
                    before = found[klass].get(downstream.interface, purpose)
                    found[klass][downstream.interface] = max(before, purpose)
                self._tell(downstream, ingress, can_copy)
        return found

    def _fault(
        self, entry: BorderEntry, downstream: BorderDownstream, ingress: Ingress | None
    ) -> wire.ProbeResult | None:
        now = self._context.now
        border = self._borders.up[downstream.interface]
        klass = self._instance.key_of(downstream.tree).klass
        downstream.was_fed |= ingress is not None
        grace = 0 if downstream.was_fed else self._settings.patience
        if not border.lets_out(entry.key(klass)):
            return wire.ProbeResult.POLICY
        if ingress and (border.asn in ingress.as_path or len(ingress.as_path) >= wire.MAX_DOMAINS):
            return wire.ProbeResult.LOOP
        if self._instance.has_expired(entry, downstream):
            return wire.ProbeResult.NO_ANSWER
        lacks_route = not self._has_route(downstream, border)
        if entry.outlasts(downstream, "feed", ingress is None, grace, now) or entry.outlasts(
            downstream, "route", lacks_route, ROUTE_GRACE, now
        ):
            return wire.ProbeResult.NO_ROUTE
        return None

    def _has_route(self, downstream: BorderDownstream, border: Border) -> bool:
        """Whether policy still allows the branch, for one of the domains that it serves now.

        A domain that joined further down may never have had a route from here. If only such are
        left, the route to the peer's own domain counts.
        """
        if (askers := downstream.askers) is None:
            return self._next_hops.leads_to(border, downstream.address)
        routed = [each for each in askers.with_members if self._next_hops.leads_to(border, each)]
        downstream.routed = downstream.routed.intersection(askers.with_members).union(routed)
        if not downstream.routed and self._next_hops.leads_to(border, askers.own):
            routed = [askers.own]
        if routed and downstream.address not in routed:
            downstream.address = routed[0]
        return bool(routed)

    def _tell(self, downstream: BorderDownstream, ingress: Ingress, can_copy: bool) -> None:
        """The first QoS-state says that the branch is whole, so it waits for MCMRP's part."""
        settings = self._settings
        interior = self._instance.interior(self._instance.key_of(downstream.tree))
        downstream.was_served |= interior.is_served
        refusal = interior.refusal if can_copy else NackReason.NO_CLASSES
        remarked = can_copy and downstream.purpose.remarked and interior.remarked
        state = wire.QosState(
            tree=downstream.tree,
            hold_s=settings.hold_s,
            address=downstream.address,
            as_path=(*ingress.as_path, settings.asn),
            metrics=self.metrics(downstream, ingress),
            active=interior.active and (remarked or not interior.remarked),
            remarked=remarked,
            flowing=remarked and downstream.purpose is Purpose.COMMIT_COPY and interior.committed,
            refusal=refusal if refusal and downstream.purpose.remarked else NackReason.UNSPECIFIED,
        )
        if downstream.was_served and state != downstream.said:
            downstream.said = state
            self._borders.to_peer(downstream.interface, state)

    def _log(self, topic: str, tree: wire.Tree, border: Border, text: str) -> None:
        if self._context.may_log(topic):
            name = self._context.describe_key(self._instance.key_of(tree))
            self._context.info(topic, f"{name}: AS {border.asn} {text}")


def _slot(tree: wire.Tree, border: Border) -> tuple[int, int]:
    return border.interface, border.their_classes[tree.dscp]

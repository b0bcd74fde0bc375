"""Upstream state at a border, where a stream comes in: from the Ack to the prune."""

from dataclasses import replace

from mcmrpd.api.border import Border
from mcmrpd.api.domain import RELEARNING_TIME
from mcmrpd.api.transit import BorderIif, InteriorState, KeepaliveChecked, PendingJoin
from mcmrpd.model.address import Address
from mcmrpd.model.exterior import AsPath
from mcmrpd.model.forwarding import Key
from mcmrpd.model.qos import PERFECT
from mcmrpd.protocols.paqosidmr.instance import Component
from mcmrpd.protocols.paqosidmr.state import ROUTE_GRACE, BorderEntry, BorderUpstream
from mcmrpd.runtime.timers import NEVER
from mcmrpd.wire import paqosidmr as wire
from mcmrpd.wire.mcmrp import NackReason, Purpose

_FIRST_USE = 3.0  # for the routers that asked to hear of the ingress, and to ask there
_LINGER = 0.5  # for branches that move inside the domain
_ASKING_TIME = 3.5  # MCMRP repeats a Join-Request sooner than this

_Reported = tuple[float, tuple[Address, ...]]


class Upstreams(Component):
    def find(self, key: Key) -> BorderUpstream | None:
        entry = self._entries.get(key.source, key.group)
        return entry.upstreams.get(key.klass) if entry else None

    def border_of(self, key: Key) -> Border | None:
        upstream = self.find(key)
        return self._borders.up.get(upstream.interface) if upstream else None

    # What happens to them

    def open(self, tree: wire.Tree, border: Border, address: Address, moves: bool) -> bool:
        """For an Ack. False if it has met the tree, or another Ack's branch, and builds no more.

        With `moves`, the domain leaves the branch that it has, once the new one is whole.
        """
        key = self._key(tree, border)
        ingress = self._database.ingress(key)
        if ingress and not (moves and ingress.as_path):
            return False
        entry = self._entries.open(tree.source, tree.group, border.interface)
        if entry is None:
            return False
        current, pending = entry.upstreams.get(key.klass), entry.pending.get(key.klass)
        if pending and pending.interface != border.interface:
            if not moves:
                return False
            self._prune(entry.pending.pop(key.klass))
        if current and current.interface == border.interface:
            current.address = address
            current.askers |= self._first_asker(address)
        else:
            entry.pending[key.klass] = BorderUpstream(
                interface=border.interface,
                tree=tree,
                address=address,
                expires=self._context.now + self._settings.patience,
                generation=min(ingress.generation + 1, 2**64 - 1) if ingress else 0,
                askers=self._first_asker(address),
            )
        return True

    def open_unprobed(self, tree: wire.Tree, border: Border, as_path: AsPath, moves: bool) -> None:
        """Towards a domain without classes. It sends no QoS-state, so the branch is whole at once.

        `tree` is in our own terms.
        """
        address = self._instance.address_in(tree.group.family)
        if self.open(tree, border, address, moves):
            state = wire.QosState(
                tree, 0, address, as_path, PERFECT, True, False, False, NackReason.NO_CLASSES
            )
            self.on_state(state, border)

    def on_state(self, state: wire.QosState, border: Border) -> None:
        now, key = self._context.now, self._key(state.tree, border)
        entry = self._entries.touch(key.source, key.group)
        if entry and _is_at(entry.pending.get(key.klass), border):
            if key.klass in entry.upstreams:
                self._prune(entry.upstreams[key.klass])
                self._context.counts["border_moves", self._context.classes[key.klass].name] += 1
            entry.upstreams[key.klass] = entry.pending.pop(key.klass)
            self._log(key, border.interface, f"from AS {' > '.join(map(str, state.as_path))}")
        upstream = self.find(key)
        if upstream is None or upstream.interface != border.interface:
            upstream = self._relearn(key, state, border)
        if upstream is None:
            self._borders.to_peer(border.interface, wire.BorderPrune(state.tree))
        else:
            upstream.state = state
            upstream.expires = NEVER if border.speaks_pim else now + state.hold_s

    def on_revoke(self, revoke: wire.BorderRevoke, border: Border) -> None:
        key = self._key(revoke.tree, border)
        if entry := self._entries.touch(key.source, key.group):
            if _is_at(entry.pending.get(key.klass), border):
                del entry.pending[key.klass]
            if _is_at(entry.upstreams.get(key.klass), border):
                self._lose(entry, key.klass, f"it was revoked ({revoke.fate.name.lower()})")

    def drop(self, entry: BorderEntry, interface: int) -> None:
        """Those at a border whose peer is down."""
        entry.pending = {k: e for k, e in entry.pending.items() if e.interface != interface}
        for klass in [k for k, each in entry.upstreams.items() if each.interface == interface]:
            self._lose(entry, klass, "the peer is down")

    def on_pending_join(self, pending: PendingJoin) -> None:
        if pending.purpose.remarked and (upstream := self.find(pending.key)):
            upstream.asked, upstream.asked_until = pending.purpose, self._context.now + _ASKING_TIME
            self._entries.touch(pending.key.source, pending.key.group)

    def on_asker_report(self, router: Address, report: wire.AskerReport) -> None:
        if upstream := self.find(report.key):
            upstream.askers[router] = self._context.now + report.hold_s, report.addresses

    def on_keepalive(self, checked: KeepaliveChecked) -> None:
        upstream = self.find(checked.key)
        if upstream and upstream.state and upstream.interface == checked.interface:
            upstream.state = replace(upstream.state, active=checked.is_active)
            self._entries.touch(checked.key.source, checked.key.group)

    def _relearn(self, key: Key, state: wire.QosState, border: Border) -> BorderUpstream | None:
        """The peer tells a restarted daemon of the branches by which its kernel still forwards."""
        adopted, tree = self._instance.interior(key).adopted, state.tree
        if self.find(key) or adopted is None or adopted.iif != border.interface:
            return None
        entry = self._entries.open(tree.source, tree.group, border.interface)
        if entry is None:
            return None
        upstream = entry.upstreams[key.klass] = BorderUpstream(
            interface=border.interface,
            tree=tree,
            address=state.address,
            expires=NEVER,
            purpose=Purpose.COMMIT_COPY if state.flowing else Purpose.AS_MARKED,
            spared_until=self._context.now + RELEARNING_TIME,
            generation=0,
            askers=self._first_asker(state.address),
        )
        return upstream

    def _first_asker(self, address: Address) -> dict[Address | None, _Reported]:
        """It counts until the domain's routers have had time to report."""
        return {None: (self._context.now + self._settings.hold_s, (address,))}

    # What must be

    def reconcile(self, entry: BorderEntry) -> list[BorderIif | None]:
        """Give them as MCMRP knows them, by class."""
        for klass, upstream in list(entry.pending.items()):
            if entry.has_passed(upstream.expires, self._context.now):
                self._prune(entry.pending.pop(klass))
        iifs: list[BorderIif | None] = [None] * len(self._context.classes)
        for klass, upstream in list(entry.upstreams.items()):
            key, interior = entry.key(klass), self._instance.interior(entry.key(klass))
            self._settle_purpose(entry, upstream, interior)
            if why := self._fault(entry, key, upstream) or self._why_unneeded(entry, key, interior):
                self._prune(upstream)
                self._lose(entry, klass, why)
            elif state := upstream.state:
                self._refresh(upstream)
                marking = self._borders.up[upstream.interface].marking
                record = wire.IngressRecord(
                    key, state.as_path, state.metrics, upstream.generation, marking
                )
                self._database.advertise(key, record)
                copies = state.remarked, state.flowing, state.refusal or None
                iifs[klass] = BorderIif(upstream.interface, state.active, *copies)
        return iifs

    def _fault(self, entry: BorderEntry, key: Key, upstream: BorderUpstream) -> str | None:
        now = self._context.now
        border, ingress = self._borders.up[upstream.interface], self._database.ingress(key)
        if self._settings.asn in upstream.as_path or (ingress and not ingress.as_path):
            return "it would come from this domain"
        if self._key(upstream.tree, border) != key or not border.lets_in(key):
            return "the border's rules bar it"
        if not self._database.agrees(key, border.marking, among=range(key.klass)):
            return "a better class enters by a border that marks otherwise"
        if self._instance.has_expired(entry, upstream):
            return "no QoS-state has come"
        has_route = self._next_hops.leads_to(border, entry.source)
        upstream.had_route |= has_route
        lacks_route = not has_route and (upstream.had_route or border.rpf)
        if entry.outlasts(upstream, "route", lacks_route, ROUTE_GRACE, now):
            return "its route is gone"
        return None

    def _why_unneeded(self, entry: BorderEntry, key: Key, interior: InteriorState) -> str | None:
        upstream, now = entry.upstreams[key.klass], self._context.now
        ingress = self._database.ingresses.get(key)
        is_outranked = ingress and ingress.router != self._context.router_id
        if entry.outlasts(upstream, "rank", is_outranked, _LINGER, now):
            return "it enters by another router"
        upstream.was_used |= interior.is_root
        is_idle = not (interior.is_root or upstream.purpose.remarked)
        if entry.outlasts(
            upstream, "use", is_idle, _LINGER if upstream.was_used else _FIRST_USE, now
        ):
            return "nobody wants it"
        return None

    def _settle_purpose(
        self, entry: BorderEntry, upstream: BorderUpstream, interior: InteriorState
    ) -> None:
        """Copies may start only once our own tree is prepared for them."""
        is_asked = not entry.has_passed(upstream.asked_until, self._context.now)
        asked = upstream.asked if is_asked else Purpose.AS_MARKED
        if interior.remarked:
            upstream.purpose = max(upstream.purpose, asked, Purpose.PREPARE_COPY)
        elif not (interior.adopted and upstream.purpose.remarked):
            upstream.purpose = min(asked, Purpose.PREPARE_COPY)

    def _refresh(self, upstream: BorderUpstream) -> None:
        """Other askers are no reason to send one early."""
        hold_s = self._settings.hold_s
        refresh = wire.BorderRefresh(upstream.tree, hold_s, upstream.address, upstream.purpose)
        if refresh != upstream.said:
            upstream.said = refresh
            refresh = replace(refresh, askers=self._askers(upstream))
            self._borders.to_peer(upstream.interface, refresh)

    def _askers(self, upstream: BorderUpstream) -> wire.Askers:
        now, own = self._context.now, self._instance.address_in(upstream.tree.group.family)
        upstream.askers = {r: each for r, each in upstream.askers.items() if each[0] > now}
        found = dict.fromkeys(e for _, addresses in upstream.askers.values() for e in addresses)
        return wire.Askers(own, tuple(found)[: wire.MAX_ASKERS])

    def _prune(self, upstream: BorderUpstream) -> None:
        self._borders.to_peer(upstream.interface, wire.BorderPrune(upstream.tree))

    def _lose(self, entry: BorderEntry, klass: int, why: str) -> None:
        upstream = entry.upstreams.pop(klass)
        self._database.advertise(entry.key(klass), None)
        self._log(entry.key(klass), upstream.interface, f"no more: {why}")

    def _log(self, key: Key, interface: int, text: str) -> None:
        context = self._context
        where = context.interface_name(interface)
        context.info("border", f"{context.describe_key(key)} enters on {where} {text}")

    def _key(self, tree: wire.Tree, border: Border) -> Key:
        """PIM names no DSCP, so such a border's trees are in our own terms."""
        dscp = tree.dscp if border.speaks_pim else border.markings[tree.dscp]
        return self._instance.key_of(tree._replace(dscp=dscp))


def _is_at(upstream: BorderUpstream | None, border: Border) -> bool:
    return upstream is not None and upstream.interface == border.interface

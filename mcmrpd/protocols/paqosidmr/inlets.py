"""The lower ends of branches: from the Ack, by way of the first QoS-state, to the prune."""

from collections.abc import Mapping
from dataclasses import replace

from mcmrpd.model.address import Address
from mcmrpd.model.exterior import AsPath
from mcmrpd.model.forwarding import Counters, Key
from mcmrpd.model.qos import PERFECT
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.crossing import RELEARNING_TIME, Demand, Inlet, Supply
from mcmrpd.protocols.filters import passes
from mcmrpd.protocols.paqosidmr.board import Board
from mcmrpd.protocols.paqosidmr.compass import Compass
from mcmrpd.protocols.paqosidmr.domain import Interior, Links
from mcmrpd.protocols.paqosidmr.settings import Border
from mcmrpd.protocols.paqosidmr.state import ROUTE_GRACE, Crossing, Crossings, Intake
from mcmrpd.protocols.timers import NEVER
from mcmrpd.wire.mcmrp import Cause, Purpose
from mcmrpd.wire.paqosidmr import BorderPrune, BorderRefresh, BorderRevoke, Posting, QosState, Tree

_FIRST_USE = 3.0  # for the routers that asked to hear of the entrance, and to ask there
_LINGER = 0.5  # for branches that move inside the domain
_ASKING_TIME = 3.5  # MCMRP repeats a Join-Request sooner than this


class Inlets:
    def __init__(
        self,
        context: Context,
        compass: Compass,
        crossings: Crossings,
        board: Board,
        interior: Interior,
        links: Links,
    ) -> None:
        self._context = context
        self._compass = compass
        self._crossings = crossings
        self._board = board
        self._interior = interior
        self._links = links

    def find(self, key: Key) -> Intake | None:
        crossing = self._crossings.get(key.source, key.group)
        return crossing.intakes.get(key.klass) if crossing else None

    def border_of(self, key: Key) -> Border | None:
        intake = self.find(key)
        return self._compass.borders.get(intake.interface) if intake else None

    # What happens to them

    def open(self, tree: Tree, border: Border, address: Address, moves: bool) -> bool:
        """For an Ack. False if it has met the tree, or another Ack's branch, and builds no more.

        With `moves`, the domain leaves the branch that it has, once the new one is whole.
        """
        key = self._key(tree, border)
        entrance = self._compass.entrance(key)
        if entrance and not (moves and entrance.as_path):
            return False
        crossing = self._crossings.open(tree.source, tree.group, border.interface)
        if crossing is None:
            return False
        current, pending = crossing.intakes.get(key.klass), crossing.pending.get(key.klass)
        if pending and pending.interface != border.interface:
            if not moves:
                return False
            self._prune(crossing.pending.pop(key.klass))
        if current and current.interface == border.interface:
            current.address = address
        else:
            crossing.pending[key.klass] = Intake(
                interface=border.interface,
                tree=tree,
                address=address,
                expires=self._context.now + self._compass.settings.patience,
                generation=min(entrance.generation + 1, 2**64 - 1) if entrance else 0,
            )
        return True

    def join_by_pim(self, tree: Tree, border: Border, as_path: AsPath, moves: bool) -> None:
        """`tree` is in our terms. The branch counts as whole at once, since nobody will say so."""
        address = self._compass.settings.address
        if self.open(tree, border, address, moves):
            state = QosState(
                tree, 0, address, as_path, PERFECT, True, False, False, Cause.NO_CLASSES
            )
            self.on_state(state, border)

    def on_state(self, state: QosState, border: Border) -> None:
        now, key = self._context.now, self._key(state.tree, border)
        crossing = self._crossings.touch(key.source, key.group)
        if crossing and _is_at(crossing.pending.get(key.klass), border):
            if key.klass in crossing.intakes:
                self._prune(crossing.intakes[key.klass])
                self._context.counts["border_moves", self._context.classes[key.klass].name] += 1
            crossing.intakes[key.klass] = crossing.pending.pop(key.klass)
            self._log(key, border.interface, f"from AS {' > '.join(map(str, state.as_path))}")
        intake = self.find(key)
        if intake is None or intake.interface != border.interface:
            intake = self._relearn(key, state, border)
        if intake is None:
            self._links.to_peer(border.interface, BorderPrune(state.tree))
        else:
            intake.state = state
            intake.expires = NEVER if border.speaks_pim else now + state.hold_s

    def on_revoke(self, revoke: BorderRevoke, border: Border) -> None:
        key = self._key(revoke.tree, border)
        if crossing := self._crossings.touch(key.source, key.group):
            if _is_at(crossing.pending.get(key.klass), border):
                del crossing.pending[key.klass]
            if _is_at(crossing.intakes.get(key.klass), border):
                self._lose(crossing, key.klass, f"it was revoked ({revoke.fate.name.lower()})")

    def drop(self, crossing: Crossing, interface: int) -> None:
        """Those at a border whose peer is down."""
        crossing.pim_joined.discard(interface)
        crossing.pending = {k: e for k, e in crossing.pending.items() if e.interface != interface}
        for klass in [k for k, each in crossing.intakes.items() if each.interface == interface]:
            self._lose(crossing, klass, "the peer is down")

    def on_demand(self, demand: Demand) -> None:
        if demand.purpose.remarked and (intake := self.find(demand.key)):
            intake.asked, intake.asked_until = demand.purpose, self._context.now + _ASKING_TIME
            self._crossings.touch(demand.key.source, demand.key.group)

    def on_counters(self, counters: Mapping[Key, Counters]) -> None:
        """Only they can tell whether a source behind a PIM border is still sending."""
        now, timeout = self._context.now, self._compass.settings.source_timeout
        for key, counted in counters.items():
            intake, border = self.find(key), self.border_of(key)
            if intake and intake.state and border and border.speaks_pim:
                if counted.packets != intake.counted[0]:
                    intake.counted = counted.packets, now
                intake.state = replace(intake.state, active=now < intake.counted[1] + timeout)
                self._crossings.touch(key.source, key.group)

    def _relearn(self, key: Key, state: QosState, border: Border) -> Intake | None:
        """The peer tells a restarted daemon of the branches by which its kernel still forwards."""
        adopted, tree = self._interior.supply(key).adopted, state.tree
        if self.find(key) or adopted is None or adopted.iif != border.interface:
            return None
        crossing = self._crossings.open(tree.source, tree.group, border.interface)
        if crossing is None:
            return None
        intake = crossing.intakes[key.klass] = Intake(
            interface=border.interface,
            tree=tree,
            address=state.address,
            expires=NEVER,
            purpose=Purpose.COMMIT_COPY if state.flowing else Purpose.AS_MARKED,
            spared_until=self._context.now + RELEARNING_TIME,
            generation=0,
        )
        return intake

    # What must be

    def reconcile(self, crossing: Crossing) -> list[Inlet | None]:
        """Give them as MCMRP knows them, by class."""
        for klass, intake in list(crossing.pending.items()):
            if crossing.has_passed(intake.expires, self._context.now):
                self._prune(crossing.pending.pop(klass))
        inlets: list[Inlet | None] = [None] * len(self._context.classes)
        for klass, intake in list(crossing.intakes.items()):
            key, supply = crossing.key(klass), self._interior.supply(crossing.key(klass))
            self._settle_purpose(crossing, intake, supply)
            if why := self._fault(crossing, key, intake) or self._needlessness(
                crossing, key, supply
            ):
                self._prune(intake)
                self._lose(crossing, klass, why)
            elif state := intake.state:
                self._refresh(intake)
                marking = self._compass.borders[intake.interface].marking
                posting = Posting(key, state.as_path, state.metrics, intake.generation, marking)
                self._board.post(key, posting)
                inlets[klass] = Inlet(
                    intake.interface,
                    state.active,
                    state.remarked,
                    state.flowing,
                    state.refusal or None,
                )
        self._follow_by_pim(crossing)
        return inlets

    def _fault(self, crossing: Crossing, key: Key, intake: Intake) -> str | None:
        compass, now = self._compass, self._context.now
        border, entrance = compass.borders[intake.interface], compass.entrance(key)
        if compass.settings.asn in intake.as_path or (entrance and not entrance.as_path):
            return "it would come from this domain"
        if self._key(intake.tree, border) != key or not passes(
            border.incoming, crossing.source, crossing.group, key.klass
        ):
            return "the border's rules bar it"
        if not compass.agrees(key, border.marking, among=range(key.klass)):
            return "a better class enters by a border that marks otherwise"
        if crossing.has_passed(intake.expires, now) and not self._links.is_silent(intake.interface):
            return "no QoS-state has come"
        has_route = compass.leads_to(border, crossing.source)
        intake.had_route |= has_route
        lacks_route = not has_route and (intake.had_route or border.rpf)
        if crossing.outlasts(intake, "route", lacks_route, ROUTE_GRACE, now):
            return "its route is gone"
        return None

    def _needlessness(self, crossing: Crossing, key: Key, supply: Supply) -> str | None:
        intake, now = crossing.intakes[key.klass], self._context.now
        entrance = self._board.entrances.get(key)
        is_outranked = entrance and entrance.router != self._context.router_id
        if crossing.outlasts(intake, "rank", is_outranked, _LINGER, now):
            return "it enters by another router"
        intake.was_used |= supply.is_root
        is_idle = not (supply.is_root or intake.purpose.remarked)
        if crossing.outlasts(
            intake, "use", is_idle, _LINGER if intake.was_used else _FIRST_USE, now
        ):
            return "nobody wants it"
        return None

    def _settle_purpose(self, crossing: Crossing, intake: Intake, supply: Supply) -> None:
        """Copies may start only once our own tree is prepared for them."""
        is_asked = not crossing.has_passed(intake.asked_until, self._context.now)
        asked = intake.asked if is_asked else Purpose.AS_MARKED
        if supply.remarked:
            intake.purpose = max(intake.purpose, asked, Purpose.PREPARE_COPY)
        elif not (supply.adopted and intake.purpose.remarked):
            intake.purpose = min(asked, Purpose.PREPARE_COPY)

    def _refresh(self, intake: Intake) -> None:
        hold_s = self._compass.settings.hold_s
        refresh = BorderRefresh(intake.tree, hold_s, intake.address, intake.purpose)
        if refresh != intake.said:
            intake.said = refresh
            self._links.to_peer(intake.interface, refresh)

    def _follow_by_pim(self, crossing: Crossing) -> None:
        """One join brings all classes."""
        borders = [self._compass.borders[each.interface] for each in crossing.intakes.values()]
        before = crossing.pim_joined
        crossing.pim_joined = wanted = {each.interface for each in borders if each.speaks_pim}
        for interface in sorted(before ^ wanted):
            self._links.join_by_pim(interface, crossing.source, crossing.group, interface in wanted)

    def _prune(self, intake: Intake) -> None:
        self._links.to_peer(intake.interface, BorderPrune(intake.tree))

    def _lose(self, crossing: Crossing, klass: int, why: str) -> None:
        intake = crossing.intakes.pop(klass)
        self._board.post(crossing.key(klass), None)
        self._log(crossing.key(klass), intake.interface, f"no more: {why}")

    def _log(self, key: Key, interface: int, text: str) -> None:
        context = self._context
        where = context.interface_name(interface)
        context.info("border", f"{context.describe_key(key)} enters on {where} {text}")

    def _key(self, tree: Tree, border: Border) -> Key:
        """PIM names no DSCP, so such a border's trees are in our own terms."""
        dscp = tree.dscp if border.speaks_pim else border.markings[tree.dscp]
        return self._compass.key_of(tree._replace(dscp=dscp))


def _is_at(intake: Intake | None, border: Border) -> bool:
    return intake is not None and intake.interface == border.interface

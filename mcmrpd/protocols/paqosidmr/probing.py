"""A Join-Request on its way to the root, and the domains on the tree that answer it.

Only a router that answers keeps state, and only until it knows what became of each path.
"""

from dataclasses import dataclass, field, replace
from functools import partial

from mcmrpd.model.address import Address
from mcmrpd.model.exterior import AsPath, Entrance
from mcmrpd.model.network import NOWHERE
from mcmrpd.model.qos import PERFECT
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.filters import passes
from mcmrpd.protocols.paqosidmr.compass import Compass, Exit
from mcmrpd.protocols.paqosidmr.courier import Courier
from mcmrpd.protocols.paqosidmr.history import History, Record
from mcmrpd.protocols.paqosidmr.inlets import Inlets
from mcmrpd.protocols.paqosidmr.settings import Border
from mcmrpd.wire.paqosidmr import (
    MAX_DOMAINS,
    MAX_PATHS,
    AnswerAck,
    AnswerNack,
    BorderJoinRequest,
    Fate,
    JoinAnswer,
    JoinReport,
    Outcome,
    Quest,
)


@dataclass(eq=False)
class _Probing:
    cause: BorderJoinRequest | JoinAnswer  # an answer, if we have taken over from its sender
    entrance: Entrance
    is_last: bool = False
    by_pim: int = NOWHERE  # the border by which we would have to join first
    probed: dict[int, Outcome] = field(default_factory=dict)  # by the number of the probe
    skipped: list[Outcome] = field(default_factory=list)


class Probing:
    def __init__(
        self, context: Context, compass: Compass, courier: Courier, inlets: Inlets, history: History
    ) -> None:
        self._context = context
        self._compass = compass
        self._courier = courier
        self._inlets = inlets
        self._history = history
        self.awaited: dict[int, _Probing] = {}  # by the number of the probe
        self._taken_over: set[Quest] = set()

    # The request

    def on_request(self, request: BorderJoinRequest, came_by: int) -> None:
        asn, entrance = self._compass.settings.asn, self.entrance_for(request)
        if came_by and any(step.asn == asn for step in request.trail[:-1]):
            self._give_up(request, Fate.LOOP)
        elif came_by and entrance and not entrance.as_path:
            self._answer(_Probing(request, entrance, is_last=True))
        elif came_by and entrance and _may_try(request, entrance):
            self._answer(_Probing(request, entrance, is_last=request.tries <= 1))
            if request.at_once and request.tries > 1:
                self._retry(request)
        else:
            self._send_on(request)

    def entrance_for(self, message: BorderJoinRequest | JoinAnswer) -> Entrance | None:
        """Ours, unless it would feed the domain that asks from itself."""
        entrance = self._compass.entrance(self._compass.key_of(message.tree))
        behind = (*entrance.as_path, self._compass.settings.asn) if entrance else ()
        return None if message.quest.asn in behind else entrance

    def _retry(self, request: BorderJoinRequest) -> None:
        tried = (*request.tried, self._compass.settings.asn)[-MAX_DOMAINS:]
        self._send_on(replace(request, tries=request.tries - 1, tried=tried))

    def _send_on(self, request: BorderJoinRequest) -> None:
        """Up the tree once it has met it, and else by a route. It passes no router twice."""
        compass, us, tree = self._compass, self._context.router_id, request.tree
        been_at = {step.router for step in request.trail[:-1] if step.asn == compass.settings.asn}
        if entrance := self.entrance_for(request):
            router, border = entrance.router, self._inlets.border_of(compass.key_of(tree))
        elif way := self._way_up(request, been_at):
            router, border = way.router, compass.border_to(way.peer.address)
            entrance = Entrance(us, way.domains[::-1], PERFECT)
        else:  # another border may have a route that we lack
            others = (each for each in compass.border_routers if each not in {*been_at, us})
            router, border = next(others, us), None
        if router != us and router not in been_at:
            self._courier.to_router(router, request)
        elif router != us or border is None or entrance is None:
            self._give_up(request, Fate.NO_ROUTE)
        elif border.speaks_pim:
            self._stand_in(request, entrance, border)
        else:
            dscp = border.before_mapping(tree.dscp, self._context.classes)
            self._courier.to_peer(border.interface, replace(request, tree=tree._replace(dscp=dscp)))

    def _way_up(self, request: BorderJoinRequest, been_at: set[Address]) -> Exit | None:
        """By PIM nothing can be probed, and classes are lost. So it comes after the other ways,
        unless they have failed, or the stream's other classes already come by it."""
        compass, tree, passed = self._compass, request.tree, {step.asn for step in request.trail}
        key = compass.key_of(tree)

        def rank(way: Exit) -> tuple[bool, bool, bool]:
            border = compass.border_to(way.peer.address) if way.peer.speaks_pim else None
            is_barred = bool(border and not passes(border.incoming, *tree[1:], key.klass))
            is_second = way.peer.speaks_pim and not request.quest.last_resort
            return is_barred, not compass.agrees(key, way.peer.marking), is_second

        exits = compass.exits_to_root(tree.source, tree.group)
        open_ones = (e for e in exits if passed.isdisjoint(e.domains) and e.router not in been_at)
        return min(open_ones, key=rank, default=None)

    def _stand_in(self, request: BorderJoinRequest, entrance: Entrance, border: Border) -> None:
        """No request can pass a domain that speaks only PIM, so we answer for the root."""
        key, tree = self._compass.key_of(request.tree), request.tree
        if self._compass.settings.asn in request.tried:
            self._report(request, [], is_last=True)
        elif not passes(border.incoming, tree.source, tree.group, key.klass):
            self._give_up(request, Fate.POLICY)
        elif not self._compass.agrees(key, border.marking):
            self._give_up(request, Fate.OTHER_CLASS)
        else:
            self._answer(_Probing(request, entrance, is_last=True, by_pim=border.interface))

    def _give_up(self, request: BorderJoinRequest, fate: Fate) -> None:
        self._report(request, [self._outcome((), fate)], is_last=True)

    def _report(self, request: BorderJoinRequest, outcomes: list[Outcome], is_last: bool) -> None:
        total = len(request.tried) + 1 if is_last else 0
        report = JoinReport(request.quest.number, tuple(outcomes), total, request.trail)
        self._courier.send_back(report)

    # The answers

    def take_over(self, answer: JoinAnswer, entrance: Entrance) -> bool:
        """Once for each search, or two domains could hand it to and fro."""
        quest, context = answer.quest, self._context
        if quest in self._taken_over or len(self._taken_over) >= context.limits.searches:
            return False
        self._taken_over.add(quest)
        context.after(self._compass.settings.patience, partial(self._taken_over.discard, quest))
        self._answer(_Probing(answer, entrance))
        return True

    def _answer(self, probing: _Probing) -> None:
        context, settings, quest = self._context, self._compass.settings, probing.cause.quest
        if len(self.awaited) >= context.limits.searches:
            context.hit_limit("searches", "not answering further Join-Requests")
            probing.skipped.append(self._outcome((), Fate.LIMIT))
        elif quest.asn == settings.asn:
            self._probe(probing, None)
        else:
            for each in (e for e in self._compass.exits(quest.address) if not e.peer.speaks_pim):
                if fate := self._objection(probing, each.domains):
                    probing.skipped.append(self._outcome(each.domains, fate))
                else:
                    self._probe(probing, each)
        if probing.probed:
            context.after(settings.timeout, partial(self._time_out, probing))
        else:
            probing.skipped = probing.skipped or [self._outcome((), Fate.NO_ROUTE)]
            self._conclude(probing)

    def _objection(self, probing: _Probing, domains: AsPath) -> Fate | None:
        cause = probing.cause
        tried = cause.tried if isinstance(cause, BorderJoinRequest) else ()
        if set(domains) & set(probing.entrance.as_path):
            return Fate.LOOP
        if set(domains) & set(tried) and not cause.quest.last_resort:
            return Fate.FAILED_BEFORE
        return Fate.LIMIT if len(probing.probed) >= self._compass.settings.max_paths else None

    def _probe(self, probing: _Probing, way: Exit | None) -> None:
        """Without a way out, it is for our own seeker."""
        tree, quest, entrance = probing.cause.tree, probing.cause.quest, probing.entrance
        while (number := self._context.random.getrandbits(32)) in self.awaited:
            pass
        self.awaited[number] = probing
        probing.probed[number] = self._outcome(way.domains if way else (), Fate.NO_ANSWER)
        trail = self._courier.new_trail(tree.dscp)
        answer = JoinAnswer(
            tree, quest, number, entrance.as_path, (), None, entrance.metrics, (), trail
        )
        if way is None:
            self._courier.to_router(quest.router, answer)
        else:
            klass = self._compass.key_of(tree).klass
            metrics = self._compass.across(entrance.metrics, klass, entrance.router, way.router)
            answer = replace(answer, ahead=way.domains, peer=way.peer.address, metrics=metrics)
            self._courier.to_router(way.router, answer)

    def on_nack(self, nack: AnswerNack) -> None:
        if probing := self.awaited.pop(nack.probe, None):
            as_path = probing.probed[nack.probe].as_path
            probing.probed[nack.probe] = Outcome(as_path, nack.fate, nack.asn, nack.metrics)
            if not any(number in self.awaited for number in probing.probed):
                self._conclude(probing)

    def on_ack(self, ack: AnswerAck) -> None:
        if probing := self.awaited.get(ack.probe):
            quest, border = probing.cause.quest, self._compass.borders.get(probing.by_pim)
            if ack.builds and border:
                moves = quest.asn == self._compass.settings.asn
                self._inlets.join_by_pim(
                    probing.cause.tree, border, probing.entrance.as_path, moves
                )
            self.on_nack(AnswerNack(ack.probe, Fate.CHOSEN, quest.asn, ack.metrics, ack.trail))

    def _time_out(self, probing: _Probing) -> None:
        if lost := [number for number in probing.probed if self.awaited.get(number) is probing]:
            for number in lost:
                del self.awaited[number]
            self._conclude(probing)

    def _conclude(self, probing: _Probing) -> None:
        cause, quest = probing.cause, probing.cause.quest
        outcomes = [*probing.probed.values(), *probing.skipped][:MAX_PATHS]
        has_arrived = any(outcome.fate.has_arrived for outcome in outcomes)
        for outcome in outcomes:
            self._context.counts["probes", outcome.fate.name.lower()] += 1
        if quest.asn != self._compass.settings.asn:
            key = self._compass.key_of(cause.tree)
            record = Record(self._context.now)
            record.add(outcomes, quest.bounds, quest.last_resort)
            self._history.keep(key, quest.asn, record)
        if isinstance(cause, JoinAnswer):
            _, fate, asn, metrics = outcomes[0]
            if has_arrived:
                fate, asn, metrics = Fate.TAKEN_OVER, self._compass.settings.asn, cause.metrics
            self._courier.send_back(AnswerNack(cause.probe, fate, asn, metrics, cause.trail))
            return
        self._report(cause, outcomes, probing.is_last)
        if not (has_arrived or probing.is_last or cause.at_once):
            self._retry(cause)

    def _outcome(self, ahead: AsPath, fate: Fate) -> Outcome:
        asn = self._compass.settings.asn
        return Outcome((asn, *ahead), fate, asn, PERFECT)


def _may_try(request: BorderJoinRequest, entrance: Entrance) -> bool:
    """The last of several tries is the root's."""
    has_turn = request.tries > 1 or not request.tried
    return has_turn and request.quest.bounds.admit(entrance.metrics)

"""A Join-Request on its way to the root, and the domains on the tree that answer it.

Only a router that answers keeps state, and only until it knows what became of each path.
"""

from dataclasses import dataclass, field, replace
from functools import partial

from mcmrpd.api.border import Border, Exit
from mcmrpd.model.address import Address
from mcmrpd.model.exterior import AsPath, Ingress
from mcmrpd.model.network import NOWHERE
from mcmrpd.model.qos import PERFECT
from mcmrpd.protocols.paqosidmr.history import Record
from mcmrpd.protocols.paqosidmr.instance import Component, Instance
from mcmrpd.protocols.paqosidmr.record_route import RouteRecorder
from mcmrpd.protocols.paqosidmr.upstream import Upstreams
from mcmrpd.wire.paqosidmr import (
    MAX_DOMAINS,
    MAX_PATHS,
    AnswerAck,
    AnswerNack,
    BorderJoinRequest,
    JoinAnswer,
    JoinReport,
    Outcome,
    ProbeResult,
    Requester,
)


@dataclass(eq=False)
class _Probing:
    cause: BorderJoinRequest | JoinAnswer  # an answer, if we have taken over from its sender
    ingress: Ingress
    is_last: bool = False
    stands_in_at: int = NOWHERE  # the border with a domain that cannot answer, if we answer for it
    probed: dict[int, Outcome] = field(default_factory=dict)  # by the number of the probe
    skipped: list[Outcome] = field(default_factory=list)


class Probing(Component):
    def __init__(self, instance: Instance, recorder: RouteRecorder, upstreams: Upstreams) -> None:
        super().__init__(instance)
        self._recorder = recorder
        self._upstreams = upstreams
        self.awaited: dict[int, _Probing] = {}  # by the number of the probe
        self._taken_over: set[Requester] = set()

    # The request

    def on_request(self, request: BorderJoinRequest, came_by: int) -> None:
        asn, ingress = self._settings.asn, self.ingress_for(request)
        if came_by:
            request = replace(request, peer=None)
        if came_by and any(step.asn == asn for step in request.trail[:-1]):
            self._give_up(request, ProbeResult.LOOP)
        elif came_by and ingress and not ingress.as_path:
            self._answer(_Probing(request, ingress, is_last=True))
        elif came_by and ingress and _may_try(request, ingress):
            self._answer(_Probing(request, ingress, is_last=request.tries <= 1))
            if request.at_once and request.tries > 1:
                self._retry(request)
        else:
            self._send_on(request)

    def ingress_for(self, message: BorderJoinRequest | JoinAnswer) -> Ingress | None:
        """Ours, unless it would feed the domain that asks from itself."""
        ingress = self._database.ingress(self._instance.key_of(message.tree))
        behind = (*ingress.as_path, self._settings.asn) if ingress else ()
        return None if message.quest.asn in behind else ingress

    def alternates(self, request: BorderJoinRequest) -> list[BorderJoinRequest]:
        """The same request for other neighbouring domains that have paths to the root.

        Those meet the tree on other branches. Each is for the first domain there that may answer.
        """
        tree, best = request.tree, self._way_up(request, set())
        key, peers = self._instance.key_of(tree), dict[int, Address]()
        for each in self._next_hops.exits_to_root(tree.source, tree.group):
            is_other = best is not None and each.peer.asn != best.peer.asn
            if (
                is_other
                and not each.peer.speaks_pim
                and self._database.agrees(key, each.peer.marking)
            ):
                peers.setdefault(each.peer.asn, each.peer.address)
        chosen = list(peers.values())[: self._settings.alternate_paths]
        return [replace(request, tries=1, peer=peer) for peer in chosen]

    def _retry(self, request: BorderJoinRequest) -> None:
        tried = (*request.tried, self._settings.asn)[-MAX_DOMAINS:]
        self._send_on(replace(request, tries=request.tries - 1, tried=tried))

    def _send_on(self, request: BorderJoinRequest) -> None:
        """Up the tree once it has met it, and else by a route. It passes no router twice."""
        us, tree = self._context.router_id, request.tree
        been_at = {step.router for step in request.trail[:-1] if step.asn == self._settings.asn}
        ingress = self.ingress_for(request)
        if ingress and self._database.answering_ingress(self._instance.key_of(tree)):
            router, border = ingress.router, self._upstreams.border_of(self._instance.key_of(tree))
        elif way := self._way_up(request, been_at):
            router, border = way.router, self._borders.border_to(way.peer.address)
            ingress = Ingress(us, way.domains[::-1], PERFECT)
        else:  # another border may have a route that we lack
            peers = (e for e in self._database.peers if e[1].address.family is tree.group.family)
            others = (each for each, _ in peers if each not in {*been_at, us})
            router, border = next(others, us), None
        if router != us and router not in been_at:
            self._transport.to_router(router, request)
        elif router != us or border is None or ingress is None:
            self._give_up(request, ProbeResult.NO_ROUTE)
        elif border.speaks_pim:
            self._stand_in(request, ingress, border)
        else:
            dscp = border.before_mapping(tree.dscp, self._context.classes)
            onward = replace(request, tree=tree._replace(dscp=dscp), peer=None)
            self._borders.to_peer(border.interface, onward)

    def _way_up(self, request: BorderJoinRequest, been_at: set[Address]) -> Exit | None:
        """By PIM nothing can be probed, and classes are lost. So it comes after the other ways,
        unless they have failed, or the stream's other classes already come by it."""
        tree, passed = request.tree, {step.asn for step in request.trail}
        key = self._instance.key_of(tree)

        def rank(way: Exit) -> tuple[bool, ...]:
            border = self._borders.border_to(way.peer.address) if way.peer.speaks_pim else None
            is_barred = bool(border and not border.lets_in(key))
            is_second = way.peer.speaks_pim and not request.quest.last_resort
            disagrees = not self._database.agrees(key, way.peer.marking)
            return is_barred, self._next_hops.is_silent(way), disagrees, is_second

        exits = self._next_hops.exits_to_root(tree.source, tree.group)
        if request.peer:
            exits = [each for each in exits if each.peer.address == request.peer]
        open_ones = (e for e in exits if passed.isdisjoint(e.domains) and e.router not in been_at)
        return min(open_ones, key=rank, default=None)

    def _stand_in(self, request: BorderJoinRequest, ingress: Ingress, border: Border) -> None:
        """No request can pass a domain that speaks only PIM, so we answer for the root."""
        key = self._instance.key_of(request.tree)
        if self._settings.asn in request.tried:
            self._report(request, [], is_last=True)
        elif not border.lets_in(key):
            self._give_up(request, ProbeResult.POLICY)
        elif not self._database.agrees(key, border.marking):
            self._give_up(request, ProbeResult.OTHER_CLASS)
        else:
            self._answer(_Probing(request, ingress, is_last=True, stands_in_at=border.interface))

    def _give_up(self, request: BorderJoinRequest, result: ProbeResult) -> None:
        self._report(request, [self._outcome((), result)], is_last=True)

    def _report(self, request: BorderJoinRequest, outcomes: list[Outcome], is_last: bool) -> None:
        total = len(request.tried) + 1 if is_last else 0
        report = JoinReport(request.quest.number, tuple(outcomes), total, request.trail)
        self._recorder.send_back(report)

    # The answers

    def take_over(self, answer: JoinAnswer, ingress: Ingress) -> bool:
        """Once for each search, or two domains could hand it to and fro."""
        requester, context = answer.quest, self._context
        if requester in self._taken_over or len(self._taken_over) >= context.limits.searches:
            return False
        self._taken_over.add(requester)
        context.after(self._settings.patience, partial(self._taken_over.discard, requester))
        self._answer(_Probing(answer, ingress))
        return True

    def _answer(self, probing: _Probing) -> None:
        context, settings, requester = self._context, self._settings, probing.cause.quest
        if len(self.awaited) >= context.limits.searches:
            context.hit_limit("searches", "not answering further Join-Requests")
            probing.skipped.append(self._outcome((), ProbeResult.LIMIT))
        elif requester.asn == settings.asn:
            self._probe(probing, None)
        else:
            for each in (
                e for e in self._next_hops.exits(requester.address) if not e.peer.speaks_pim
            ):
                if result := self._objection(probing, each.domains):
                    probing.skipped.append(self._outcome(each.domains, result))
                else:
                    self._probe(probing, each)
        if probing.probed:
            context.after(settings.timeout, partial(self._time_out, probing))
        else:
            probing.skipped = probing.skipped or [self._outcome((), ProbeResult.NO_ROUTE)]
            self._conclude(probing)

    def _objection(self, probing: _Probing, domains: AsPath) -> ProbeResult | None:
        cause = probing.cause
        tried = cause.tried if isinstance(cause, BorderJoinRequest) else ()
        if set(domains) & set(probing.ingress.as_path):
            return ProbeResult.LOOP
        if set(domains) & set(tried) and not cause.quest.last_resort:
            return ProbeResult.FAILED_BEFORE
        return ProbeResult.LIMIT if len(probing.probed) >= self._settings.max_paths else None

    def _probe(self, probing: _Probing, way: Exit | None) -> None:
        """Without a way out, it is for our own designated border router."""
        tree, requester, ingress = probing.cause.tree, probing.cause.quest, probing.ingress
        while (number := self._context.random.getrandbits(32)) in self.awaited:
            pass
        self.awaited[number] = probing
        probing.probed[number] = self._outcome(way.domains if way else (), ProbeResult.NO_ANSWER)
        route = self._recorder.begin(tree.dscp)
        answer = JoinAnswer(
            tree, requester, number, ingress.as_path, (), None, ingress.metrics, (), route
        )
        if way is None:
            self._transport.to_router(requester.router, answer)
        else:
            key = self._instance.key_of(tree)
            metrics = self._instance.probed_across(ingress.metrics, key, ingress.router, way.router)
            answer = replace(answer, ahead=way.domains, peer=way.peer.address, metrics=metrics)
            self._transport.to_router(way.router, answer)

    def on_nack(self, nack: AnswerNack) -> None:
        if probing := self.awaited.pop(nack.probe, None):
            as_path = probing.probed[nack.probe].as_path
            probing.probed[nack.probe] = Outcome(as_path, nack.fate, nack.asn, nack.metrics)
            if not any(number in self.awaited for number in probing.probed):
                self._conclude(probing)

    def on_ack(self, ack: AnswerAck) -> None:
        if probing := self.awaited.get(ack.probe):
            requester, border = probing.cause.quest, self._borders.up.get(probing.stands_in_at)
            if ack.builds and border:
                moves = requester.asn == self._settings.asn
                self._upstreams.open_unprobed(
                    probing.cause.tree, border, probing.ingress.as_path, moves
                )
            self.on_nack(
                AnswerNack(ack.probe, ProbeResult.CHOSEN, requester.asn, ack.metrics, ack.trail)
            )

    def _time_out(self, probing: _Probing) -> None:
        if lost := [number for number in probing.probed if self.awaited.get(number) is probing]:
            for number in lost:
                del self.awaited[number]
            self._conclude(probing)

    def _conclude(self, probing: _Probing) -> None:
        cause, requester = probing.cause, probing.cause.quest
        outcomes = [*probing.probed.values(), *probing.skipped][:MAX_PATHS]
        has_arrived = any(outcome.fate.has_arrived for outcome in outcomes)
        for outcome in outcomes:
            self._context.counts["probes", outcome.fate.name.lower()] += 1
        if requester.asn != self._settings.asn:
            key = self._instance.key_of(cause.tree)
            record = Record(self._context.now)
            record.add(outcomes, requester.bounds, requester.last_resort)
            self._instance.history.keep(key, requester.asn, record)
        if isinstance(cause, JoinAnswer):
            _, result, asn, metrics = outcomes[0]
            if has_arrived:
                result, asn, metrics = ProbeResult.TAKEN_OVER, self._settings.asn, cause.metrics
            self._recorder.send_back(AnswerNack(cause.probe, result, asn, metrics, cause.trail))
            return
        self._report(cause, outcomes, probing.is_last)
        if not (has_arrived or probing.is_last or cause.at_once):
            self._retry(cause)

    def _outcome(self, ahead: AsPath, result: ProbeResult) -> Outcome:
        asn = self._settings.asn
        return Outcome((asn, *ahead), result, asn, PERFECT)


def _may_try(request: BorderJoinRequest, ingress: Ingress) -> bool:
    """The last of several tries is the root's."""
    has_turn = request.tries > 1 or not request.tried
    return has_turn and request.quest.bounds.admit(ingress.metrics)

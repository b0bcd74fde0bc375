"""Looking for a branch: the Join-Request, the choice among the answers, and trying again.

A search goes round these phases until the stream enters within its bounds, or nobody wants it:

    ASKING ---an answer--> CHOOSING ---the Ack--> BUILDING
       |                                              |
       '--the final NAck, or silence--> RESTING <--silence
"""

from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import partial, reduce

from mcmrpd.api.transit import JoinRefused, PendingJoin
from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Key
from mcmrpd.model.qos import UNBOUNDED, UNLIMITED, Bounds, Metrics
from mcmrpd.protocols.paqosidmr.history import Record
from mcmrpd.protocols.paqosidmr.instance import Component, Instance
from mcmrpd.protocols.paqosidmr.probing import Probing
from mcmrpd.protocols.paqosidmr.record_route import RouteRecorder
from mcmrpd.runtime.timers import Alarm
from mcmrpd.wire import paqosidmr as wire
from mcmrpd.wire.mcmrp import NackReason

RESULTS = ("found", "degraded", "failed", "timed_out")  # labels in the metrics
_FIRST_REST = 0.1  # short, because right after a failure a request may meet stale routes
_REST_AMID_CHANGES = 1.0  # of the routes, which may go on without end
_MOST_SILENCES = 3  # in a row; then those who asked are told
_MOST_ANSWERS = 4 * wire.MAX_PATHS
_RELEARNING = 3.0  # after a restart, the peers have told us of the old branches by then


class Phase(StrEnum):
    ASKING = "asking"
    CHOOSING = "choosing"
    BUILDING = "building"
    RESTING = "resting"


@dataclass(eq=False)
class _Attempt:
    """One Join-Request with its alternates, and what has come of them."""

    requester: wire.Requester
    record: Record
    began: float
    answers: list[wire.JoinAnswer] = field(default_factory=list)
    results: set[wire.ProbeResult] = field(default_factory=set)
    unsent: list[wire.BorderJoinRequest] = field(default_factory=list)
    unfinished: int = 0  # requests whose final NAck has not come
    allowed: int = 0  # reports that all of them may cause
    reports: int = 0
    total: int = 0  # of reports, as far as final NAcks have told us


@dataclass(eq=False)
class Search:
    key: Key
    tree: wire.Tree
    alarm: Alarm
    # Until when each waits. There are none if the search is to replace a branch.
    askers: dict[PendingJoin, float] = field(default_factory=dict)
    reporters: dict[Address, float] = field(default_factory=dict)  # of a QoS violation
    phase: Phase = Phase.RESTING
    attempt: _Attempt | None = None
    failures: int = 0
    silences: int = 0
    cause: NackReason | None = None  # that the askers are given meanwhile


class Searches(Component):
    def __init__(self, instance: Instance, recorder: RouteRecorder, probing: Probing) -> None:
        super().__init__(instance)
        self._recorder = recorder
        self._probing = probing
        self.by_key: dict[Key, Search] = {}
        self._by_number: dict[int, Search] = {}
        self._failing: dict[Key, None] = {}
        self._relearned_at = self._context.now + _RELEARNING

    # Why they begin and end

    def on_pending_join(self, pending: PendingJoin) -> None:
        now, key = self._context.now, pending.key
        is_relearning = now < self._relearned_at and self._instance.interior(key).adopted
        if self._database.answering_ingress(key) or is_relearning:
            return
        search = self.by_key.get(key) or self._open(key)
        if search is not None:
            search.askers[pending] = now + self._settings.pending_join_time
        if cause := search.cause if search else NackReason.LIMIT:
            self._context.publish(JoinRefused(pending, cause))

    def on_qos_violation(self, router: Address, key: Key) -> None:
        if key.klass in self._context.classes.numbers and self._instance.is_poor_at(key, router):
            search = self.by_key.get(key) or self._open(key)
            if search is not None:
                search.reporters[router] = self._context.now + 3.5 * self._settings.search_interval

    def review(self, key: Key) -> None:
        """Call when the stream's ingress has changed, or the border routers, or the bounds."""
        ingress, search = self._database.ingresses.get(key), self.by_key.get(key)
        if ingress and ingress.router in self._transport.topology.silent:
            ingress = None
        is_ours_to_mend = (
            self._is_degraded(key)
            and self._database.designated_borders.get(key.group.family) == self._context.router_id
        )
        if search is None:
            if is_ours_to_mend:
                self._open(key)
        elif not is_ours_to_mend and (ingress or not search.askers):
            self._end(search)
        elif ingress and search.askers:
            search.askers.clear()
            search.cause, search.failures = None, 0
            self._back_off(search)

    def routes_changed(self) -> None:
        for search in self.by_key.values():
            if search.phase is Phase.RESTING and search.askers and search.attempt:
                search.alarm.set_by(search.attempt.began + _REST_AMID_CHANGES)

    def _is_degraded(self, key: Key) -> bool:
        ingress, search = self._database.ingresses.get(key), self.by_key.get(key)
        if search and any(self._instance.is_poor_at(key, router) for router in search.reporters):
            return True
        return ingress is not None and not self._bounds(key).admit(ingress.metrics)

    def _open(self, key: Key) -> Search | None:
        """When there is no room, one that keeps failing makes way. Its askers will ask again."""
        context = self._context
        if len(self.by_key) >= context.limits.searches and self._failing:
            self._end(self.by_key[next(iter(self._failing))])
        if len(self.by_key) >= context.limits.searches or key.source is None:
            context.hit_limit("searches", "not looking for further streams of other domains")
            return None
        tree = wire.Tree(context.classes.marking(key.klass), key.source, key.group)
        search = self.by_key[key] = Search(key, tree, context.after(0, partial(self._ring, key)))
        return search

    def _end(self, search: Search) -> None:
        self._rest(search, 0)
        search.alarm.cancel()
        del self.by_key[search.key]
        self._failing.pop(search.key, None)
        if search.attempt is not None:
            # The reports of those who probed are still to come.
            forget = partial(self._by_number.__delitem__, search.attempt.requester.number)
            self._context.after(self._settings.patience, forget)

    # Their course

    def _ring(self, key: Key) -> None:
        search, now = self.by_key[key], self._context.now
        search.askers = {pending: until for pending, until in search.askers.items() if until > now}
        search.reporters = {each: until for each, until in search.reporters.items() if until > now}
        if not (search.askers or self._is_degraded(key)):
            self._end(search)
        elif search.attempt is None or search.phase is Phase.RESTING:
            self._ask(search, last_resort=False)
        elif search.phase is Phase.CHOOSING:
            self._choose(search, search.attempt)
        elif search.phase is Phase.ASKING and search.attempt.unsent:
            self._send(search, search.attempt, 1)
        else:
            self._hear_nothing(search)

    def _ask(self, search: Search, last_resort: bool) -> None:
        """A last resort has no bounds, and hears as many domains as may answer. The root is always
        one of them, since the first domain on the tree may have no route to us."""
        context, settings = self._context, self._settings
        if search.attempt is not None:
            del self._by_number[search.attempt.requester.number]
        while (number := context.random.getrandbits(32)) in self._by_number:
            pass
        bounds = UNBOUNDED if last_resort else self._bounds(search.key)
        address = self._instance.address_in(search.key.group.family)
        requester = wire.Requester(
            settings.asn, context.router_id, number, address, bounds, last_resort
        )
        record = search.attempt.record if search.attempt and last_resort else Record(context.now)
        search.attempt = attempt = _Attempt(requester, record, context.now)
        self._by_number[number] = search
        search.tree = tree = search.tree._replace(dscp=context.classes.marking(search.key.klass))
        at_once, route = settings.at_once or last_resort, self._recorder.begin(tree.dscp)
        retries = max(settings.retries, 1) if last_resort else settings.retries
        request = wire.BorderJoinRequest(tree, requester, retries + 1, at_once, (), route)
        attempt.unsent = [request, *self._probing.alternates(request)]
        self._send(search, attempt, len(attempt.unsent) if at_once else 1)

    def _send(self, search: Search, attempt: _Attempt, count: int) -> None:
        requests, attempt.unsent = attempt.unsent[:count], attempt.unsent[count:]
        for request in requests:
            attempt.unfinished += 1
            attempt.allowed += request.tries
            self._transport.to_router(self._context.router_id, request)
        self._enter(search, Phase.ASKING, self._settings.patience)

    def on_answer(self, answer: wire.JoinAnswer) -> None:
        search = self._by_number.get(answer.quest.number)
        attempt = search.attempt if search else None
        if search is None or attempt is None or not _is_same(attempt.requester, answer.quest):
            self._recorder.nack(answer, wire.ProbeResult.NOT_CHOSEN)
            return
        answer = replace(answer, metrics=self._at_askers(search, answer))
        is_open = search.phase in (Phase.ASKING, Phase.CHOOSING)
        if self._instance.key_of(answer.tree) != search.key:
            self._recorder.nack(answer, wire.ProbeResult.OTHER_CLASS)
        elif not attempt.requester.bounds.admit(answer.metrics):
            self._recorder.nack(answer, wire.ProbeResult.BOUNDS)
        elif not is_open or len(attempt.answers) >= _MOST_ANSWERS:
            self._decide(attempt, answer, wire.ProbeResult.NOT_CHOSEN)
        else:
            attempt.answers.append(answer)
            if search.phase is Phase.ASKING:
                self._enter(search, Phase.CHOOSING, self._settings.selection_time)

    def on_report(self, report: wire.JoinReport) -> None:
        search = self._by_number.get(report.number)
        if search is None or (attempt := search.attempt) is None:
            return
        lost = [outcome for outcome in report.outcomes if not outcome.fate.has_arrived]
        attempt.record.add(lost, attempt.requester.bounds, attempt.requester.last_resort)
        attempt.results.update(outcome.fate for outcome in report.outcomes)
        attempt.reports += 1
        if report.total:
            attempt.unfinished -= 1
            attempt.total += report.total
        if search.phase is not Phase.ASKING:
            return
        if attempt.unfinished > 0 or attempt.reports < attempt.total:
            if attempt.reports < attempt.allowed:
                self._enter(search, Phase.ASKING, self._settings.patience)
        elif attempt.unsent:
            self._send(search, attempt, 1)
        elif wire.ProbeResult.NO_ANSWER in attempt.results:
            self._hear_nothing(search)
        else:
            self._fail(search, attempt)

    def _choose(self, search: Search, attempt: _Attempt) -> None:
        bounds, prefer = self._bounds(search.key), self._settings.prefer

        def rank(answer: wire.JoinAnswer) -> tuple[int, ...]:
            metrics, length = answer.metrics, len(answer.as_path)
            first = {
                "shortest": length,
                "bandwidth": -metrics.bandwidth_bps,
                "delay": metrics.delay_us,
                "loss": metrics.loss_ppm,
            }[prefer]
            return bounds.excess(metrics), first, len(answer.replacing), length, metrics.delay_us

        answers, attempt.answers = sorted(attempt.answers, key=rank), []
        for answer in answers:
            result = (
                wire.ProbeResult.CHOSEN if answer is answers[0] else wire.ProbeResult.NOT_CHOSEN
            )
            self._decide(attempt, answer, result)
        self._count("found" if bounds.admit(answers[0].metrics) else "degraded")
        self._enter(search, Phase.BUILDING, self._settings.patience)

    def _decide(self, attempt: _Attempt, answer: wire.JoinAnswer, result: wire.ProbeResult) -> None:
        requester = attempt.requester
        way = tuple(dict.fromkeys(step.asn for step in answer.trail))
        way = (
            way if len(way) > 1 else (*answer.as_path, requester.asn)
        )  # from a PIM border of our own
        outcome = wire.Outcome(way, result, requester.asn, answer.metrics)
        attempt.record.add([outcome], requester.bounds, requester.last_resort)
        if result is not wire.ProbeResult.CHOSEN:
            self._recorder.nack(answer, result)
            return
        asker, metrics = (requester.asn, requester.address), answer.metrics
        ack = wire.AnswerAck(
            answer.tree,
            answer.probe,
            *asker,
            metrics,
            answer.replacing,
            builds=True,
            trail=answer.trail,
        )
        self._transport.to_router(requester.router, ack)

    def _fail(self, search: Search, attempt: _Attempt) -> None:
        may_degrade = self._settings.degrade and not attempt.requester.last_resort
        ends = {(trial.outcome.asn, trial.outcome.fate) for trial in attempt.record.trials}
        has_no_route = ends == {(attempt.requester.asn, wire.ProbeResult.NO_ROUTE)}
        if may_degrade and search.askers and not has_no_route:
            self._ask(search, last_resort=True)
            return
        self._count("failed")
        results, search.silences = attempt.results - {wire.ProbeResult.FAILED_BEFORE}, 0
        if results <= {wire.ProbeResult.NO_ROUTE, wire.ProbeResult.LOOP}:
            self._refuse(search, NackReason.NO_ROUTE)
        elif wire.ProbeResult.POLICY in results and wire.ProbeResult.BOUNDS not in results:
            self._refuse(search, NackReason.BORDER_POLICY)
        else:
            self._refuse(search, NackReason.NO_FEASIBLE_BRANCH)

    def _hear_nothing(self, search: Search) -> None:
        """The pause is random, so that two searches whose Acks have met do not meet again."""
        self._count("timed_out")
        search.silences += 1
        if search.silences >= _MOST_SILENCES:
            self._refuse(search, NackReason.NO_ANSWER)
        else:
            self._rest(search, self._settings.timeout * self._context.random.random() / 4)

    def _refuse(self, search: Search, cause: NackReason) -> None:
        search.cause = cause if search.askers else None
        for pending in search.askers:
            self._context.publish(JoinRefused(pending, cause))
        self._failing[search.key] = None
        self._back_off(search)

    def _back_off(self, search: Search) -> None:
        pause = _FIRST_REST * 2 ** min(search.failures, 16)
        search.failures += 1
        self._rest(search, min(pause, self._settings.search_interval))

    def _rest(self, search: Search, seconds: float) -> None:
        if attempt := search.attempt:
            while attempt.answers:
                self._decide(attempt, attempt.answers.pop(), wire.ProbeResult.NOT_CHOSEN)
        self._enter(search, Phase.RESTING, seconds)

    def _enter(self, search: Search, phase: Phase, seconds: float) -> None:
        if search.attempt and phase in (Phase.BUILDING, Phase.RESTING):
            self._instance.history.keep(
                search.key, search.attempt.requester.asn, search.attempt.record
            )
        search.phase = phase
        search.alarm.set(self._context.now + seconds)

    def _at_askers(self, search: Search, answer: wire.JoinAnswer) -> Metrics:
        """With the way from the border that it came in by, to the router that is worst off."""
        asn, key = self._settings.asn, search.key
        entry: Address = next(step.router for step in answer.trail if step.asn == asn)
        ends = {*(pending.requester for pending in search.askers), *search.reporters}
        found = (self._instance.probed_across(answer.metrics, key, entry, end) for end in ends)
        return reduce(Metrics.worst, found, answer.metrics)

    def _bounds(self, key: Key) -> Bounds:
        return self._context.classes[key.klass].bounds

    def _count(self, result: str) -> None:
        self._context.counts["searches", result] += 1


def _is_same(ours: wire.Requester, returned: wire.Requester) -> bool:
    """A router of the first release passes on no bounds on jitter and hops."""
    bounds = ours.bounds._replace(max_jitter_us=UNLIMITED, max_hops=UNLIMITED)
    return returned in (ours, ours._replace(bounds=bounds))

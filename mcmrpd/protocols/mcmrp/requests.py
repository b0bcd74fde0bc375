"""Sending Join-Requests: in batches, paced by the answers, and again until they are answered."""

from collections import defaultdict, deque

from mcmrpd.api.domain import Transport
from mcmrpd.model.address import Address
from mcmrpd.model.histogram import Histogram
from mcmrpd.model.network import Route
from mcmrpd.paths.topology import Branch
from mcmrpd.protocols.mcmrp.state import Channel, Entry, Request
from mcmrpd.runtime.context import Context
from mcmrpd.wire.mcmrp import ChannelId, JoinRequest, Purpose, batches

_WINDOW = 6000  # entries awaiting one root's answer
_FIRST_PATIENCE = 0.01  # short, because right after a failure a request may meet stale routes
_LONGEST_PATIENCE = 3.0
_PATIENCE_PER_ENTRY = 0.0003
_LATENCY_BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)

# Repeats have a lane of their own, so that hopeless requests never keep new ones waiting.
_Lane = tuple[Address, bool]


class Requests:
    def __init__(self, context: Context, transport: Transport) -> None:
        self._context = context
        self._transport = transport
        self._waiting: defaultdict[_Lane, deque[Request]] = defaultdict(deque)
        self._new: dict[tuple[Address, Purpose, Route, float], Request] = {}  # since the flush
        self._in_flight: defaultdict[_Lane, int] = defaultdict(int)
        self._landed: defaultdict[_Lane, int] = defaultdict(int)  # ever
        self.latencies = [Histogram(_LATENCY_BOUNDS) for _ in context.classes.numbers]

    def ask(
        self,
        entries: list[Entry],
        root: Address,
        purpose: Purpose,
        branch: Branch,
        is_detour: bool = False,
    ) -> None:
        """The entries must have the same request so far, or none.

        All that ask alike between two flushes share one request.
        """
        old = entries[0].request
        if old is not None:
            if (old.root, old.purpose, old.route) == (root, purpose, branch.route):
                return
            self._take_out(entries, old)
        since = old.since if old else self._context.now
        request = self._new.get((root, purpose, branch.route, since))
        if request is None:
            patience = _FIRST_PATIENCE + 2 * branch.metrics.delay_us / 1e6
            request = Request(root, purpose, branch.route, patience, since, is_detour=is_detour)
            self._new[root, purpose, branch.route, since] = request
            self._waiting[_lane(request)].append(request)
        for entry in entries:
            request.entries[entry] = None
            entry.request = request

    def drop(self, entries: list[Entry]) -> None:
        """They must be of one class, have the same request, and be all attached or none."""
        first = entries[0]
        if request := first.request:
            if first.attached:
                self.latencies[first.klass].observe(self._context.now - request.since, len(entries))
            self._take_out(entries, request)

    def flush(self) -> None:
        self._new.clear()
        for lane, waiting in list(self._waiting.items()):
            sending = []
            while waiting and self._in_flight[lane] < _WINDOW:
                request = waiting.popleft()
                if request.entries:
                    request.in_flight = True
                    self._in_flight[lane] += len(request.entries)
                    sending.append(request)
            if not waiting:
                del self._waiting[lane]
            if sending:
                self._send(lane[0], sending)
                self._await_answers(lane, sending)

    def _send(self, root: Address, sending: list[Request]) -> None:
        classes: defaultdict[tuple[Purpose, bool], dict[Channel, tuple[int, ...]]]
        classes = defaultdict(dict)
        for request in sending:
            asked = classes[request.purpose, request.is_detour]
            for entry in request.entries:
                asked[entry.channel] = (*asked.get(entry.channel, ()), entry.klass)
        for (purpose, is_detour), asked in classes.items():
            alike: defaultdict[tuple[int, ...], list[ChannelId]] = defaultdict(list)
            for channel, numbers in asked.items():
                alike[numbers].append(channel.id)
            for numbers, channels in alike.items():
                for batch in batches(channels):
                    self._transport.to_router(root, JoinRequest(purpose, numbers, batch, is_detour))

    def _await_answers(self, lane: _Lane, sent: list[Request]) -> None:
        ahead, landed = self._in_flight[lane], self._landed[lane]
        for request in sent:
            patience = request.patience + ahead * _PATIENCE_PER_ENTRY
            patience *= 2 ** min(request.attempt, 10)
            self._watch(request, min(patience, _LONGEST_PATIENCE), turn=landed + ahead)

    def _watch(self, request: Request, patience: float, turn: int) -> None:
        """A root that is still answering earlier requests is slow, and asking again is no help."""
        lane = _lane(request)
        before = self._landed[lane]

        def look() -> None:
            if not request.entries:
                return
            if before < self._landed[lane] < turn:
                self._watch(request, patience, turn)
            else:
                self._land(lane, len(request.entries))
                request.in_flight = False
                request.attempt += 1
                self._waiting[_lane(request)].append(request)

        self._context.after(patience, look)

    def _take_out(self, entries: list[Entry], request: Request) -> None:
        for entry in entries:
            del request.entries[entry]
            entry.request = None
        if not request.entries:
            request.entries.clear()  # which frees its space, while a timer still holds it
        if request.in_flight:
            self._land(_lane(request), len(entries))

    def _land(self, lane: _Lane, count: int) -> None:
        self._in_flight[lane] -= count
        self._landed[lane] += count


def _lane(request: Request) -> _Lane:
    return request.root, request.attempt > 0

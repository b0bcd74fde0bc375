"""Sending Join-Requests: in batches, paced by the answers, and again until they are answered."""

from collections import defaultdict, deque

from mcmrpd.api.domain import Transport
from mcmrpd.model.address import Address
from mcmrpd.model.histogram import Histogram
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
_Batch = list[tuple[Entry, Request]]


class Requests:
    def __init__(self, context: Context, transport: Transport) -> None:
        self._context = context
        self._transport = transport
        self._waiting: defaultdict[_Lane, deque[tuple[Entry, Request]]] = defaultdict(deque)
        self._in_flight: defaultdict[_Lane, int] = defaultdict(int)
        self._landed: defaultdict[_Lane, int] = defaultdict(int)  # ever
        self.latencies = [Histogram(_LATENCY_BOUNDS) for _ in context.classes.numbers]

    def ask(self, entry: Entry, root: Address, purpose: Purpose, branch: Branch) -> None:
        old = entry.request
        if old is None or (old.root, old.purpose, old.route) != (root, purpose, branch.route):
            if old is not None:
                self._land(old)
            patience = _FIRST_PATIENCE + 2 * branch.metrics.delay_us / 1e6
            since = old.since if old else self._context.now
            entry.request = Request(root, purpose, branch.route, patience, since)
            self._enqueue(entry, entry.request)

    def drop(self, entry: Entry) -> None:
        if entry.request is not None:
            if entry.attached:
                self.latencies[entry.klass].observe(self._context.now - entry.request.since)
            self._land(entry.request)
            entry.request = None

    def flush(self) -> None:
        for lane, waiting in list(self._waiting.items()):
            sending: _Batch = []
            room = _WINDOW - self._in_flight[lane]
            while waiting and len(sending) < room:
                entry, request = waiting.popleft()
                if entry.request is request:
                    request.in_flight = True
                    sending.append((entry, request))
            if not waiting:
                del self._waiting[lane]
            if sending:
                self._in_flight[lane] += len(sending)
                self._send(lane[0], sending)
                self._await_answers(lane, sending)

    def _send(self, root: Address, sending: _Batch) -> None:
        classes: dict[tuple[Channel, Purpose], list[int]] = {}
        for entry, request in sending:
            classes.setdefault((entry.channel, request.purpose), []).append(entry.klass)
        alike: dict[tuple[Purpose, tuple[int, ...]], list[ChannelId]] = {}
        for (channel, purpose), numbers in classes.items():
            alike.setdefault((purpose, tuple(numbers)), []).append(channel.id)
        for (purpose, asked), channels in alike.items():
            for batch in batches(channels):
                self._transport.to_router(root, JoinRequest(purpose, asked, batch))

    def _await_answers(self, lane: _Lane, sent: _Batch) -> None:
        ahead, landed = self._in_flight[lane], self._landed[lane]
        alike: defaultdict[tuple[float, int], _Batch] = defaultdict(list)
        for each in sent:
            alike[each[1].patience, each[1].attempt].append(each)
        for (patience, attempt), batch in alike.items():
            patience = (patience + ahead * _PATIENCE_PER_ENTRY) * 2 ** min(attempt, 10)
            self._watch(lane, batch, min(patience, _LONGEST_PATIENCE), turn=landed + ahead)

    def _watch(self, lane: _Lane, sent: _Batch, patience: float, turn: int) -> None:
        """A root that is still answering earlier requests is slow, and asking again is no help."""
        before = self._landed[lane]

        def look() -> None:
            if before < self._landed[lane] < turn:
                self._watch(lane, sent, patience, turn)
            else:
                self._repeat(sent)

        self._context.after(patience, look)

    def _repeat(self, sent: _Batch) -> None:
        for entry, request in sent:
            if entry.request is request:
                self._land(request)
                request.attempt += 1
                self._enqueue(entry, request)

    def _enqueue(self, entry: Entry, request: Request) -> None:
        self._waiting[request.root, request.attempt > 0].append((entry, request))

    def _land(self, request: Request) -> None:
        if request.in_flight:
            request.in_flight = False
            lane = request.root, request.attempt > 0
            self._in_flight[lane] -= 1
            self._landed[lane] += 1

"""Sending Join-Requests: in batches, paced by the answers, and again until they are answered."""

from collections import Counter, deque
from functools import partial

from mcmrpd.model.address import Address
from mcmrpd.paths.topology import Branch
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.mcmrp.post import Post, batches
from mcmrpd.protocols.mcmrp.state import Channel, Entry, Request
from mcmrpd.wire.mcmrp import ChannelId, JoinRequest, Purpose

_WINDOW = 1500  # entries awaiting one root's answer
_FIRST_PATIENCE = 0.01  # short, because right after a failure a request may meet stale routes
_LONGEST_PATIENCE = 3.0
_PATIENCE_PER_ENTRY = 0.0003

# Repeats have a lane of their own, so that hopeless requests never keep new ones waiting.
_Lane = tuple[Address, bool]


class Requests:
    def __init__(self, context: Context, post: Post) -> None:
        self._context = context
        self._post = post
        self._waiting: dict[_Lane, deque[tuple[Entry, Request]]] = {}
        self._in_flight: Counter[_Lane] = Counter()

    def ask(self, entry: Entry, root: Address, purpose: Purpose, branch: Branch) -> None:
        old = entry.request
        if old is None or (old.root, old.purpose, old.route) != (root, purpose, branch.route):
            self.drop(entry)
            patience = _FIRST_PATIENCE + 2 * branch.metrics.delay_us / 1e6
            entry.request = Request(root, purpose, branch.route, patience)
            self._enqueue(entry, entry.request)

    def drop(self, entry: Entry) -> None:
        if entry.request is not None:
            self._land(entry.request)
            entry.request = None

    def flush(self) -> None:
        for lane, waiting in list(self._waiting.items()):
            sending = []
            while waiting and self._in_flight[lane] < _WINDOW:
                entry, request = waiting.popleft()
                if entry.request is request:
                    request.in_flight = True
                    self._in_flight[lane] += 1
                    sending.append((entry, request))
            if not waiting:
                del self._waiting[lane]
            if sending:
                self._send(lane[0], sending)
                self._await_answers(sending, self._in_flight[lane])

    def _send(self, root: Address, sending: list[tuple[Entry, Request]]) -> None:
        classes: dict[tuple[Channel, Purpose], list[int]] = {}
        for entry, request in sending:
            classes.setdefault((entry.channel, request.purpose), []).append(entry.klass)
        alike: dict[tuple[Purpose, tuple[int, ...]], list[ChannelId]] = {}
        for (channel, purpose), numbers in classes.items():
            alike.setdefault((purpose, tuple(numbers)), []).append(channel.id)
        for (purpose, asked), channels in alike.items():
            for batch in batches(channels):
                self._post.to_router(root, JoinRequest(purpose, asked, batch))

    def _await_answers(self, sent: list[tuple[Entry, Request]], ahead: int) -> None:
        by_patience: dict[float, list[tuple[Entry, Request]]] = {}
        for entry, request in sent:
            patience = request.patience + ahead * _PATIENCE_PER_ENTRY
            patience = min(patience * 2 ** min(request.attempt, 10), _LONGEST_PATIENCE)
            by_patience.setdefault(patience, []).append((entry, request))
        for patience, batch in by_patience.items():
            self._context.after(patience, partial(self._repeat, batch))

    def _repeat(self, sent: list[tuple[Entry, Request]]) -> None:
        for entry, request in sent:
            if entry.request is request:
                self._land(request)
                request.attempt += 1
                self._enqueue(entry, request)

    def _enqueue(self, entry: Entry, request: Request) -> None:
        lane = (request.root, request.attempt > 0)
        self._waiting.setdefault(lane, deque()).append((entry, request))

    def _land(self, request: Request) -> None:
        if request.in_flight:
            request.in_flight = False
            self._in_flight[request.root, request.attempt > 0] -= 1

"""Whether a neighbour's kernel answers, which tells a dead link from a restarting daemon."""

from collections import deque
from collections.abc import Callable

from mcmrpd.runtime.context import Context
from mcmrpd.runtime.timers import NEVER

# After one lost echo, this many more follow within `_BURST_INTERVALS` echo intervals. So many,
# because a link that merely loses much must not be taken for dead.
_BURST = 20
_BURST_INTERVALS = 0.75
_SHORTEST_WAIT = 0.001  # the event loop has no finer timers, so closer echoes go together


class Liveness:
    """Counts echoes that were really sent, so that a stall of our own is never a false alarm."""

    def __init__(
        self, context: Context, send: Callable[[int], None], on_dead: Callable[[], None]
    ) -> None:
        self._context = context
        self._send = send
        self._on_dead = on_dead
        self.works = False  # a firewall may drop echoes; then only hellos count
        self._sent = self._answered = self._unanswered = 0
        self.last_loss = -NEVER
        self._sent_at: deque[float] = deque(maxlen=2 * _BURST)  # of the latest echoes
        self._round_trip = self._interval = 0.0
        self._burst = context.alarm(self._insist)

    def tick(self, interval: float) -> None:
        if self._burst.is_set:
            return
        self._interval = interval
        if self.works and self._unanswered:
            self.last_loss = self._context.now
            self._insist()
        else:
            self._echo()

    def returned(self, number: int, arrived: float) -> None:
        if self._answered < number <= self._sent:
            later = min(self._sent - number, len(self._sent_at) - 1)
            self._round_trip = max(0.0, arrived - self._sent_at[-1 - later])
            self._answered, self._unanswered, self.works = number, 0, True
            self._burst.cancel()

    def stop(self) -> None:
        self._burst.cancel()

    def _echo(self) -> None:
        self._sent += 1
        self._unanswered += 1
        self._sent_at.append(self._context.now)
        self._send(self._sent)

    def _insist(self) -> None:
        if self._unanswered > _BURST:
            self._on_dead()
            return
        spacing, wait = self._interval * _BURST_INTERVALS / _BURST, 0.0
        while wait < _SHORTEST_WAIT and self._unanswered <= _BURST:
            self._echo()
            wait += spacing
        if self._unanswered > _BURST:  # on a long or a full link, the answers need time
            wait += min(2 * self._round_trip, self._interval)
        self._burst.set(self._context.now + wait)

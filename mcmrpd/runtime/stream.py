"""A reliable, ordered stream of records to one other router.

Flooding and every one-hop MCMRP message travel on one. So each is acknowledged and sent again
if lost, none overtakes another, small ones share a packet, large ones span several, and a
burst cannot overrun the neighbour.
"""

from collections import deque
from dataclasses import dataclass

from mcmrpd.runtime.timers import NEVER
from mcmrpd.wire import records
from mcmrpd.wire.coslsp import Segment

WINDOW = 32  # segments in flight
_SHORTEST_TIMEOUT, _FIRST_TIMEOUT, _LONGEST_TIMEOUT = 0.03, 0.1, 1.0


@dataclass(slots=True)
class _InFlight:
    number: int
    data: bytes
    sent_at: float
    resent: bool = False


class Stream:
    def __init__(self, peer_token: int, segment_size: int) -> None:
        self._peer_token = peer_token
        self.segment_size = segment_size
        self.deadline = NEVER  # when `flush` must next be called
        self.retransmissions = 0

        self._unsent = bytearray()
        self._in_flight: deque[_InFlight] = deque()
        self._next_number = 0
        self._timeout = _FIRST_TIMEOUT
        self._round_trip: float | None = None
        self._repair_below = 0  # after a loss, each hole below this number is filled at once
        self._resend_now = False

        self._expected = 0
        self._early: dict[int, bytes] = {}
        self._unfinished = b""
        self._must_acknowledge = False

    @property
    def backlog(self) -> int:
        return len(self._unsent)

    def write(self, record: bytes) -> None:
        self._unsent += record

    def acknowledge_again(self) -> None:
        self._must_acknowledge = True

    def receive(self, segment: Segment, now: float) -> list[tuple[int, bytes]]:
        """The records that this segment completes."""
        self._acknowledged(segment.expected, now)
        if not segment.data:
            return []
        self._must_acknowledge = True
        if self._expected <= segment.number < self._expected + WINDOW:
            self._early[segment.number] = segment.data
        data = self._unfinished
        while self._expected in self._early:
            data += self._early.pop(self._expected)
            self._expected += 1
        found, self._unfinished = records.split(data)
        return found

    def flush(self, now: float) -> list[Segment]:
        """The segments to send now."""
        due: list[_InFlight] = []
        if self._in_flight and (self._resend_now or now >= self.deadline):
            if not self._resend_now:
                self._timeout = min(1.5 * self._timeout, _LONGEST_TIMEOUT)
                self._repair_below = self._next_number
            self._in_flight[0].resent = True
            self.retransmissions += 1
            self.deadline = now + self._timeout
            due.append(self._in_flight[0])
        while self._unsent and len(self._in_flight) < WINDOW:
            piece = _InFlight(self._next_number, bytes(self._unsent[: self.segment_size]), now)
            del self._unsent[: self.segment_size]
            self._next_number += 1
            self._in_flight.append(piece)
            self.deadline = min(self.deadline, now + self._timeout)
            due.append(piece)
        segments = [Segment(self._peer_token, s.number, self._expected, s.data) for s in due]
        if self._must_acknowledge and not segments:
            segments.append(Segment(self._peer_token, self._next_number, self._expected, b""))
        self._must_acknowledge = self._resend_now = False
        return segments

    def _acknowledged(self, expected: int, now: float) -> None:
        if not self._in_flight or not self._in_flight[0].number < expected <= self._next_number:
            return
        arrived = [self._in_flight.popleft() for _ in range(expected - self._in_flight[0].number)]
        if not any(piece.resent for piece in arrived):  # Karn: else the sample is ambiguous
            sample = now - arrived[-1].sent_at
            self._round_trip = 0.8 * (self._round_trip or sample) + 0.2 * sample
            self._timeout = min(max(_SHORTEST_TIMEOUT, 2 * self._round_trip), _LONGEST_TIMEOUT)
        self._resend_now = expected < self._repair_below
        self.deadline = now + self._timeout if self._in_flight else NEVER

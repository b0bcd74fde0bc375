"""Loss, one-way delay and jitter towards one neighbour, from probes sent in each class."""

import math
from collections import deque
from typing import NamedTuple

from mcmrpd.model.qos import MILLION
from mcmrpd.wire.coslsp import Probe, ProbeReport, Tally

_NO_SAMPLE = 2**63 - 1
_LOSS_WINDOWS = (1.5, 4.0, 12.0)  # seconds: short for large losses, long for small ones
_ENOUGH_PROBES = 60
_CONFIDENCE = 2.5  # standard deviations
_DELAY_WINDOW = 2.0  # the least delay in this time counts, so a scheduling hiccup does not
_JITTER_WINDOW_US = 4 * 10**6  # or longer, if that holds fewer than `_JITTER_PROBES`
_JITTER_PROBES = 20
_MOST_JITTER_PROBES = 256
_OVERDUE = 2.0  # a probe that is this old and has not arrived is lost
_CLOCK_DRIFT = 20e-6


class Loss(NamedTuple):
    """An estimate, and what the loss almost surely is at the least; both in ppm."""

    likely: int = 0
    at_least: int = 0


def estimate_loss(sent: int, lost: int) -> Loss:
    """The lower end is that of Wilson's score interval."""
    if lost <= 0 or sent < _ENOUGH_PROBES:
        return Loss()
    share, spread = min(1.0, lost / sent), _CONFIDENCE**2 / sent
    margin = math.sqrt(spread * share * (1 - share) + spread**2 / 4)
    return Loss(
        round(MILLION * share), round(MILLION * (share + spread / 2 - margin) / (1 + spread))
    )


class _Transits:
    """How long the latest probes of one class took, by the difference of the two clocks."""

    def __init__(self) -> None:
        self._latest: deque[tuple[int, int]] = deque(maxlen=_MOST_JITTER_PROBES)

    def add(self, arrived_us: int, transit_us: int) -> None:
        self._latest.append((arrived_us, transit_us))

    def jitter_us(self, now_us: int) -> int:
        """The delay that nine probes in ten keep within, less the least. The offset cancels out."""
        latest = self._latest
        while len(latest) > _JITTER_PROBES and latest[0][0] < now_us - _JITTER_WINDOW_US:
            latest.popleft()
        if len(latest) < _JITTER_PROBES // 2:
            return 0
        transits = sorted([transit_us for _, transit_us in latest])
        return min(transits[len(transits) * 9 // 10 - 1] - transits[0], 2**32 - 1)


class ProbeCounter:
    """The receiving end."""

    def __init__(self, class_count: int) -> None:
        self._tallies = [Tally(0, 0, _NO_SAMPLE)] * class_count
        self._recent = [0] * class_count  # bit n: probe `highest - n` has arrived
        self._transits = [_Transits() for _ in range(class_count)]
        self._arrived = 0  # since the last report
        self._saw_gap = False

    def count(self, probe: Probe, arrived_us: int) -> None:
        highest, received, transit = self._tallies[probe.klass]
        recent, behind = self._recent[probe.klass], highest - probe.number
        self._saw_gap |= behind < -1
        if behind < 0:
            recent, highest, behind = recent << min(-behind, 64), probe.number, 0
        if behind >= 64 or recent >> behind & 1:
            return
        self._recent[probe.klass] = (recent | 1 << behind) & (2**64 - 1)
        transit = max(-_NO_SAMPLE, min(transit, arrived_us - probe.sent_us))
        self._tallies[probe.klass] = Tally(highest, received + 1, transit)
        self._transits[probe.klass].add(arrived_us, arrived_us - probe.sent_us)
        self._arrived += 1

    def report(self, token: int, now_us: int, is_due: bool) -> ProbeReport | None:
        """None while there is nothing that the sender should hear of yet."""
        if not (self._saw_gap or (is_due and self._arrived)):
            return None
        self._arrived, self._saw_gap = 0, False
        tallies = tuple(self._tallies)
        self._tallies = [Tally(highest, received, _NO_SAMPLE) for highest, received, _ in tallies]
        jitters = tuple([each.jitter_us(now_us) for each in self._transits])
        return ProbeReport(token, now_us, tallies, jitters if any(jitters) else ())


class _Reading(NamedTuple):
    at: float
    sent: int  # these two count from the start of the session
    lost: int
    transit_us: int


class Prober:
    """The sending end."""

    def __init__(self, class_count: int) -> None:
        self.last_loss = -math.inf
        self._sent = [0] * class_count
        self._sent_by: deque[tuple[float, list[int]]] = deque()
        self._overdue = [0] * class_count
        self._readings: list[deque[_Reading]] = [deque() for _ in range(class_count)]
        self._last_report_us = -_NO_SAMPLE
        self._jitters_us: tuple[int, ...] = ()
        # Its clock minus ours, taken from the quickest exchange lately, as NTP does.
        self._offset_us = 0.0
        self._offset_error_us = math.inf
        self._offset_at = 0.0

    def next_probe(self, token: int, klass: int, now_us: int) -> Probe:
        self._sent[klass] += 1
        return Probe(token, klass, self._sent[klass], now_us)

    def hear(self, report: ProbeReport, arrived: float) -> None:
        if report.sent_us <= self._last_report_us or len(report.tallies) < len(self._sent):
            return
        self._last_report_us, self._jitters_us = report.sent_us, report.jitters_us
        self._sent_by.append((arrived, self._sent.copy()))
        while self._sent_by[0][0] < arrived - _OVERDUE:
            self._overdue = self._sent_by.popleft()[1]
        for tally, overdue, readings in zip(
            report.tallies, self._overdue, self._readings, strict=False
        ):
            sent = max(tally.highest, overdue)
            lost = sent - tally.received
            if readings and lost > readings[-1].lost:
                self.last_loss = arrived
            readings.append(_Reading(arrived, sent, lost, tally.least_transit_us))
            while readings[0].at < arrived - _LOSS_WINDOWS[-1]:
                readings.popleft()
        outward = min(tally.least_transit_us for tally in report.tallies)
        if outward != _NO_SAMPLE:
            self._compare_clocks(outward, arrived * 1e6 - report.sent_us, arrived)

    def loss(self, klass: int) -> Loss:
        readings, best = self._readings[klass], Loss()
        if readings and readings[-1].lost > readings[0].lost:
            last = readings[-1]
            for window in _LOSS_WINDOWS:
                first = next(each for each in readings if each.at >= last.at - window)
                loss = estimate_loss(last.sent - first.sent, last.lost - first.lost)
                best = max(best, loss, key=lambda each: each.at_least)
        return best

    def delay_us(self, klass: int) -> int:
        readings, transit = self._readings[klass], _NO_SAMPLE
        for reading in reversed(readings):
            if reading.at < readings[-1].at - _DELAY_WINDOW:
                known = transit != _NO_SAMPLE
                return min(max(0, round(transit - self._offset_us)), 2**32 - 1) if known else 0
            transit = min(transit, reading.transit_us)
        return 0

    def jitter_us(self, klass: int) -> int:
        return self._jitters_us[klass] if klass < len(self._jitters_us) else 0

    def _compare_clocks(self, outward_us: float, inward_us: float, now: float) -> None:
        error_us = (outward_us + inward_us) / 2
        if error_us <= self._offset_error_us + (now - self._offset_at) * _CLOCK_DRIFT * 1e6:
            self._offset_us = (outward_us - inward_us) / 2
            self._offset_error_us, self._offset_at = error_us, now

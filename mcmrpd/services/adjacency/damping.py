"""From what is measured on a link to what is advertised, so that trees move and then stay.

Bad news goes out as soon as it is sure and matters. Good news waits, because a class that has
left a congested link makes that link look good. That still befalls unicast, and links that
placement does not look after. So:

- it must hold for the hold-down time;
- the load that left the link when we advertised must fit on it again;
- if the link turns bad again soon after good news, the next hold-down is much longer.
"""

from collections import deque
from functools import reduce
from typing import NamedTuple

from mcmrpd.model.qos import PERFECT, UNLIMITED, Bounds, Metrics
from mcmrpd.runtime.timers import NEVER

_SPACING = 1.0  # seconds between two changes of one class's metrics
_LEAST_DELAY_US = 2000  # smaller changes do not matter, unless they cross a bound
_LEAST_LOSS_PPM = 1000
_CHANGE = 1.25  # nor do changes by less than this factor
_CHANGE_OUT_OF_BOUNDS = 4.0  # among links that are all too bad, a class must not go round
_MOVE_TIME = 3.0  # load that goes within this time of bad news was moved by it
_RELAPSE_TIME = 60.0
_HOLD_DOWNS = (1, 30, 120)  # as multiples of the first


class Measurement(NamedTuple):
    """One class on one link."""

    likely: Metrics = PERFECT
    sure: Metrics = PERFECT  # it is at least this bad
    offered_bps: int = 0  # what the class itself tries to send


class Damper:
    def __init__(self, advertised: Metrics = PERFECT) -> None:
        self.advertised = advertised
        self._relapses = 0
        self._changed_at = -NEVER
        self._improved_at: float | None = None
        self._lately: deque[tuple[float, Metrics]] = deque()  # while better than advertised
        self._recovered_at: float | None = None
        self._offered_at_breach: int | None = None
        self._displaced_bps = 0

    def update(self, measured: Measurement, bounds: Bounds, hold_down: float, now: float) -> bool:
        """Take in a measurement, and say whether there is news."""
        if self._offered_at_breach is not None and now >= self._changed_at + _MOVE_TIME:
            self._displaced_bps = max(0, self._offered_at_breach - measured.offered_bps)
            self._offered_at_breach = None
        if now < self._changed_at + _SPACING:
            return False
        old = self.advertised
        if _matters(old, old.worst(measured.sure), bounds):
            self.advertised = old.worst(_within_doubt(measured, bounds))
            self._lately.clear()
            if bounds.admit(old) and not bounds.admit(self.advertised):
                self._offered_at_breach = measured.offered_bps
            if self._improved_at is not None and _moves_trees(old, self.advertised, bounds):
                is_relapse = now < self._improved_at + _RELAPSE_TIME
                self._relapses, self._improved_at = self._relapses + 1 if is_relapse else 0, None
        elif better := self._recovered(measured, bounds, hold_down, now):
            self.advertised = better
            if bounds.admit(better):
                self._displaced_bps = 0
            if _moves_trees(better, old, bounds):
                self._improved_at = now
        else:
            return False
        self._changed_at = now
        return True

    def _recovered(
        self, measured: Measurement, bounds: Bounds, hold_down: float, now: float
    ) -> Metrics | None:
        """The worst of the last hold-down time, once that may be advertised."""
        lately, old = self._lately, self.advertised
        if not _matters(_best(old, measured.likely), old, bounds):
            lately.clear()
            return None
        lately.append((now, measured.likely))
        while len(lately) > 1 and lately[1][0] <= now - hold_down:
            lately.popleft()
        better = _best(old, reduce(Metrics.worst, (metrics for _, metrics in lately)))
        if lately[0][0] > now - hold_down or not _matters(better, old, bounds):
            self._recovered_at = None
            return None
        self._recovered_at = now if self._recovered_at is None else self._recovered_at
        fits = measured.offered_bps + self._displaced_bps <= measured.likely.bandwidth_bps
        level = min(max(self._relapses, not fits), len(_HOLD_DOWNS) - 1)
        return better if now >= self._recovered_at + hold_down * (_HOLD_DOWNS[level] - 1) else None


def _within_doubt(measured: Measurement, bounds: Bounds) -> Metrics:
    """The likely metrics, but a loss stops at the bound until it is surely above it."""
    if measured.sure.loss_ppm <= bounds.max_loss_ppm < measured.likely.loss_ppm:
        return measured.likely._replace(loss_ppm=bounds.max_loss_ppm)
    return measured.likely


def _best(one: Metrics, other: Metrics) -> Metrics:
    return Metrics(
        min(one.delay_us, other.delay_us),
        min(one.loss_ppm, other.loss_ppm),
        max(one.bandwidth_bps, other.bandwidth_bps),
        min(one.jitter_us, other.jitter_us),
        min(one.hops, other.hops),
    )


def _matters(better: Metrics, worse: Metrics, bounds: Bounds) -> bool:
    if bounds.admit(better) != bounds.admit(worse):
        return True
    factor = _CHANGE if bounds.admit(better) else _CHANGE_OUT_OF_BOUNDS
    is_slower = worse.delay_us > factor * better.delay_us + _LEAST_DELAY_US
    is_lossier = worse.loss_ppm > factor * better.loss_ppm + _LEAST_LOSS_PPM
    is_thinner = factor * worse.bandwidth_bps < better.bandwidth_bps
    # The jitter of several links adds up, and its bound may itself be only a few milliseconds.
    least_jitter_us = min(_LEAST_DELAY_US, bounds.max_jitter_us // 5)
    varies_more = worse.jitter_us > factor * better.jitter_us + least_jitter_us
    is_thinner = is_thinner and worse.bandwidth_bps != UNLIMITED
    return is_slower or is_lossier or is_thinner or varies_more


def _moves_trees(better: Metrics, worse: Metrics, bounds: Bounds) -> bool:
    """Bandwidth does not add up along a path, so on one side of its bound it moves nothing."""
    if bounds.admit(better) == bounds.admit(worse):
        better = better._replace(bandwidth_bps=worse.bandwidth_bps)
    return _matters(better, worse, bounds)

"""The quality of one outgoing link, class by class: declared, measured and advertised."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from mcmrpd.model.forwarding import QueueCounters
from mcmrpd.model.qos import MILLION, UNBOUNDED, UNLIMITED, ClassTable, Metrics
from mcmrpd.paths.placement import room
from mcmrpd.runtime.timers import NEVER
from mcmrpd.services.adjacency.damping import Damper, Measurement
from mcmrpd.services.adjacency.probes import Loss, Prober, estimate_loss
from mcmrpd.services.adjacency.settings import LinkSettings

_LONG_BACKLOG = 15_000  # bytes
_CONGESTION_MEMORY = 15.0  # the probes' longest window has forgotten its losses by then
_RELIEF_TIME = 6.0  # placement has relieved a full queue by then, if it can


class _Load(NamedTuple):
    """One queue between two readings."""

    carried_bps: int = 0
    offered_bps: int = 0
    loss: Loss = Loss()


class LinkQuality:
    def __init__(self, settings: LinkSettings) -> None:
        self.settings = settings
        self.measured = [Measurement(each, each) for each in settings.declared]
        self.probe_bytes = [0] * len(settings.declared)  # that we have sent, by class
        self._dampers = [Damper(each) for each in settings.declared]
        # Where it moves none of the class's trees, jitter must not hold up the news that does.
        self._jitter_dampers = [Damper() for _ in settings.declared]
        self._queues: tuple[float, Sequence[QueueCounters]] = (0.0, ())
        self._loads: list[_Load] = []
        self._loads_before: list[_Load] = []
        self._can_relieve = False
        self._congested_until: dict[int, float] = {}  # by queue
        self._full_since: dict[int, float] = {}  # by queue, without a break
        self._suspected_at: dict[int, float] = {}  # by class
        self._congestion: dict[int, Damper] = {}  # by class: advertised, but it moves no tree

    @property
    def advertised(self) -> tuple[Metrics, ...]:
        return self._with_jitter(self._congestion.get(k, d) for k, d in enumerate(self._dampers))

    @property
    def steering(self) -> tuple[Metrics, ...]:
        """What paths are chosen by, if that is not `advertised`."""
        return self._with_jitter(self._dampers) if self._congestion else ()

    def resume(self, advertised: Sequence[Metrics]) -> None:
        """Go on from what our last run advertised, or trees would return to a bad link."""
        for damper, metrics in zip(self._dampers, advertised, strict=False):
            damper.advertised = damper.advertised.worst(metrics)

    def read_queues(
        self, queues: Sequence[QueueCounters], now: float, can_relieve: bool = False
    ) -> None:
        """`can_relieve`: placement takes streams off this link when it is full."""
        self._can_relieve = can_relieve
        (then, before), self._queues = self._queues, (now, queues)
        self._loads_before, self._loads = self._loads, []
        if len(before) == len(queues) and now > then:
            self._loads = [_load(*pair, now - then) for pair in zip(before, queues, strict=True)]
            for queue, (old, new) in enumerate(zip(before, queues, strict=True)):
                if new.drops > old.drops or new.backlog_bytes > _LONG_BACKLOG:
                    self._congested_until[queue] = now + _CONGESTION_MEMORY
                    self._full_since.setdefault(queue, now)
                else:
                    self._full_since.pop(queue, None)

    def update(
        self,
        probers: Sequence[Prober],
        classes: ClassTable,
        hold_down: float,
        now: float,
    ) -> bool:
        """Say whether `advertised` has changed. On a LAN the worst neighbour counts."""
        for klass, declared in enumerate(self.settings.declared):
            losses = [self._queue_loss(klass), *(prober.loss(klass) for prober in probers)]
            loss = max(losses, key=lambda each: each.at_least)
            delay_us = max((prober.delay_us(klass) for prober in probers), default=0)
            jitter_us = max((prober.jitter_us(klass) for prober in probers), default=0)
            available, offered = self._bandwidth(klass, classes)
            self.measured[klass] = Measurement(
                likely=declared.worst(Metrics(delay_us, loss.likely, available, jitter_us)),
                sure=declared.worst(Metrics(delay_us, loss.at_least, available, jitter_us)),
                offered_bps=offered,
            )
        changed = False
        for klass, damper in enumerate(self._dampers):
            measured, bounds = self.measured[klass], classes[klass].bounds
            if bounds.max_jitter_us == UNLIMITED:
                changed |= self._update_jitter(klass, hold_down, now)
                measured = _with_declared_jitter(measured, self.settings.declared[klass])
            if not (self._can_relieve and self._may_be_congestion(klass, measured, now)):
                changed |= self._congestion.pop(klass, None) is not None
                changed |= damper.update(measured, bounds, hold_down, now)
            elif now >= self._full_since.get(self._queue_of(klass), NEVER) + _RELIEF_TIME:
                congestion = self._congestion.get(klass) or Damper(damper.advertised)
                if congestion.update(measured, bounds, hold_down, now):
                    self._congestion[klass], changed = congestion, True
        return changed

    def room_bps(self, klass: int, classes: ClassTable) -> int:
        """What one more stream of the class could get."""
        capacity = self.settings.capacity_bps
        if capacity is None or not self._loads:
            return capacity or UNLIMITED
        offered = [load.offered_bps for load in self._loads]
        if len(offered) != len(classes):
            return max(0, capacity - sum(offered))
        return round(room(capacity, classes, offered, klass))

    def _update_jitter(self, klass: int, hold_down: float, now: float) -> bool:
        if not self.settings.reports_jitter:
            return False
        jitter = Metrics(jitter_us=self.measured[klass].likely.jitter_us)
        damper = self._jitter_dampers[klass]
        return damper.update(Measurement(jitter, jitter), UNBOUNDED, hold_down, now)

    def _with_jitter(self, dampers: Iterable[Damper]) -> tuple[Metrics, ...]:
        pairs = zip(dampers, self._jitter_dampers, strict=True)
        return tuple(damper.advertised.worst(jitter.advertised) for damper, jitter in pairs)

    def _queue_of(self, klass: int) -> int:
        """A queue that is not ours holds all classes."""
        return min(klass, len(self._queues[1]) - 1)

    def _may_be_congestion(self, klass: int, measured: Measurement, now: float) -> bool:
        """Our own full queue is no fault of the link. Bad news waits until we have read it."""
        (read_at, queues), advertised = self._queues, self._dampers[klass].advertised
        if advertised.worst(measured.sure) == advertised:
            self._suspected_at.pop(klass, None)
        elif queues and read_at < self._suspected_at.setdefault(klass, now):
            return True
        return now < self._congested_until.get(self._queue_of(klass), -NEVER)

    def _queue_loss(self, klass: int) -> Loss:
        """Drops count once two readings in a row show them: the first covers only their onset."""
        if not self._loads or len(self._loads) != len(self._loads_before):
            return Loss()
        queue = self._queue_of(klass)
        return self._loads[queue].loss if self._loads_before[queue].loss.at_least else Loss()

    def _bandwidth(self, klass: int, classes: ClassTable) -> tuple[int, int]:
        """What the class can get, and what it asks for.

        Its own traffic does not count against it, or it would flee from itself.
        """
        rate = self.settings.rate_bps
        if rate is None or len(self._loads) != len(classes):
            return UNLIMITED, 0
        own = self._loads[klass]
        others = sum(load.carried_bps for load in self._loads) - own.carried_bps
        return max(rate * classes[klass].share_ppm // MILLION, rate - others), own.offered_bps


def _with_declared_jitter(measured: Measurement, declared: Metrics) -> Measurement:
    if measured.likely.jitter_us == declared.jitter_us:
        return measured
    likely = measured.likely._replace(jitter_us=declared.jitter_us)
    sure = measured.sure._replace(jitter_us=declared.jitter_us)
    return Measurement(likely, sure, measured.offered_bps)


def _load(before: QueueCounters, after: QueueCounters, seconds: float) -> _Load:
    size, packets, drops = after.since(before)
    carried = round(8 * size / seconds)
    offered = carried * (packets + drops) // packets if packets else 0
    return _Load(carried, offered, estimate_loss(packets + drops, drops))

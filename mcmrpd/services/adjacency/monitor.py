"""The steady beat of echoes and probes to every neighbour."""

from collections.abc import Callable, Mapping
from functools import partial
from random import Random

from mcmrpd.model.placement import FRAMING
from mcmrpd.model.qos import UNBOUNDED, UNLIMITED
from mcmrpd.runtime.context import Context
from mcmrpd.runtime.timers import NEVER
from mcmrpd.services.adjacency.adjacency import Adjacencies
from mcmrpd.services.adjacency.neighbor import Neighbor, State
from mcmrpd.services.adjacency.quality import LinkQuality

# A quiet link gets a few probes in one go, only to notice a first loss. Then they come one
# round at a time: a burst would exaggerate what a full queue drops. Where no class has bounds, or
# the router is on no tree, no tree moves for a loss, and there is less hurry to notice it: the
# echoes do, and each class gets one probe for each report.
_QUIET_PROBES = 3
_ATTENTIVE_SPACING = 0.02
_ATTENTIVE_TIME = 5.0
_QUIET_REPORTS = 1.0  # seconds between reports, and looks at the figures, while nothing is lost
_IP_HEADER = 20


class Monitor:
    def __init__(
        self,
        context: Context,
        adjacencies: Adjacencies,
        qualities: Mapping[int, LinkQuality],
        on_change: Callable[[], None],
        is_on_a_tree: Callable[[], bool],
    ) -> None:
        self._context = context
        self._adjacencies = adjacencies
        self._qualities = qualities
        self._on_change = on_change
        self._is_on_a_tree = is_on_a_tree
        self._round = 0
        self._random = Random(context.epoch)
        self._report_at = -NEVER
        self._beat = context.after(adjacencies.settings.echo_interval, self._tick)
        self._attention = context.alarm(self._probe_attentively)

    def _tick(self) -> None:
        context, settings = self._context, self._adjacencies.settings
        self._beat.set(context.next_beat(settings.echo_interval))
        for neighbor in list(self._adjacencies.neighbors.values()):
            neighbor.liveness.tick(settings.echo_interval)
        is_due = context.now >= self._report_at - settings.echo_interval / 2
        if is_due:
            self._report_at = context.next_beat(_QUIET_REPORTS)
        for neighbor in self._adjacencies.neighbors.values():
            session, counter = neighbor.session, neighbor.probe_counter
            if report := counter.report(session.peer_token, self._now_us(), is_due):
                self._adjacencies.send(session, report)
        if not settings.measure:
            return
        self._round += 1
        can_move = self._is_on_a_tree() and any(
            c.bounds != UNBOUNDED for c in context.classes.classes
        )
        count = max(_QUIET_PROBES, len(context.classes))
        if not can_move:
            count = len(context.classes) if is_due else 0
        if any(map(self._is_losing, self._measurable())):
            self._attention.set_by(context.now)
        if count and self._uses_jitter():
            # On the beat, probes would always meet the bursts of a video's frames in one phase.
            delay = self._random.random() * settings.echo_interval
            context.after(delay, partial(self._probe_quiet_links, count))
        else:
            self._probe_quiet_links(count)
        if self._attention.is_set or is_due:
            self._judge()

    def _judge(self) -> None:
        context, hold_down = self._context, self._adjacencies.settings.hold_down
        by_link: dict[int, list[Neighbor]] = {}
        for neighbor in self._measurable():
            by_link.setdefault(neighbor.peer.interface, []).append(neighbor)
        for index, neighbors in by_link.items():
            probers = [neighbor.prober for neighbor in neighbors]
            quality = self._qualities[index]
            if quality.update(probers, context.classes, hold_down, context.now):
                self._on_change()

    def _uses_jitter(self) -> bool:
        if any(each.bounds.max_jitter_us != UNLIMITED for each in self._context.classes.classes):
            return True
        return any(quality.settings.reports_jitter for quality in self._qualities.values())

    def _probe_quiet_links(self, count: int) -> None:
        for neighbor in self._measurable():
            if not self._is_losing(neighbor):
                self._probe(neighbor, count)

    def _probe_attentively(self) -> None:
        self._round += 1
        for neighbor in filter(self._is_losing, self._measurable()):
            self._probe(neighbor, len(self._context.classes))
            self._attention.set(self._context.now + _ATTENTIVE_SPACING)

    def _probe(self, neighbor: Neighbor, count: int) -> None:
        classes, session = self._context.classes, neighbor.session
        probe_bytes = self._qualities[session.peer.interface].probe_bytes
        for turn in range(count):
            klass = (self._round + turn) % len(classes)
            probe = neighbor.prober.next_probe(session.peer_token, klass, self._now_us())
            size = self._adjacencies.send(session, probe, classes.marking(klass))
            probe_bytes[klass] += size + _IP_HEADER + FRAMING

    def _measurable(self) -> list[Neighbor]:
        return [n for n in self._adjacencies.neighbors.values() if n.state is State.UP]

    def _is_losing(self, neighbor: Neighbor) -> bool:
        last_loss = max(neighbor.prober.last_loss, neighbor.liveness.last_loss)
        return self._context.now < last_loss + _ATTENTIVE_TIME

    def _now_us(self) -> int:
        return round(self._context.now * 1e6)

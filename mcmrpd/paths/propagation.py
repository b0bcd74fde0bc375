"""How QoS values travel along a bidirectional tree: equations 1 to 8 of the QoS-BGMP paper.

A router tells each neighbour the `merge` of what all its others have told it. Each end of a link
knows its own outgoing direction, so the teller applies `sent_over` and the hearer `heard_over`.
"""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import SourceFilter
from mcmrpd.model.qos import UNLIMITED, Metrics
from mcmrpd.model.target_qos import (
    BLANK,
    ENDLESS,
    MAX_NAMED,
    Residual,
    Sender,
    SourceMembers,
    TargetQos,
    WorstPath,
)

_TOLERANCE = 0.1


class LinkQos(NamedTuple):
    """One direction of a link, as one group finds it."""

    metrics: Metrics
    room: Residual  # that the other groups leave


def tightest(*rooms: Residual) -> Residual:
    return min(rooms, key=lambda room: (room.bps, room.asn, room.router or b"", room.to_asn))


def worst(a: WorstPath, b: WorstPath) -> WorstPath:
    if not (a.farthest and b.farthest):
        return a if a.farthest else b
    return WorstPath(
        a.metrics.worst(b.metrics),
        max((each.metrics.delay_us, each.farthest) for each in (a, b))[1],
        max((each.metrics.loss_ppm, each.lossiest) for each in (a, b))[1],
        min((each.metrics.bandwidth_bps, each.thinnest) for each in (a, b))[1],
    )


def merge(outlooks: Iterable[TargetQos]) -> TargetQos:
    """Equations 1 and 6. Askers that do not fit in the list count as members of all sources."""
    parts = [each for each in outlooks if each != BLANK]
    if len(parts) < 2 and all(max(len(e.senders), len(e.askers)) <= MAX_NAMED for e in parts):
        return parts[0] if parts else BLANK
    senders = {each.source: each for part in parts for each in part.senders}
    askers: dict[Address, SourceMembers] = {}
    for new in (each for part in parts for each in part.askers):
        old = askers.get(new.source, new)
        askers[new.source] = SourceMembers(
            new.source, worst(old.reach, new.reach), tightest(old.feasible, new.feasible)
        )
    listed = [askers[source] for source in sorted(askers)]
    unnamed = listed[MAX_NAMED:]
    widened = [*parts, *(TargetQos(feasible=e.feasible, outward=e.reach) for e in unnamed)]
    return TargetQos(
        received_bps=min(sum(part.received_bps for part in parts), UNLIMITED),
        offered_bps=min(sum(part.offered_bps for part in parts), UNLIMITED),
        feasible=tightest(*(part.feasible for part in widened)),
        spare=tightest(*(part.spare for part in parts)),
        inward=reduce(worst, (part.inward for part in parts)),
        outward=reduce(worst, (part.outward for part in widened)),
        senders=tuple(senders[source] for source in sorted(senders)[:MAX_NAMED]),
        askers=tuple(listed[:MAX_NAMED]),
    )


def narrowed(outlook: TargetQos, wanted: SourceFilter) -> TargetQos:
    """At a border that lets only some sources through. One that is not listed may be any."""
    if wanted.exclude:
        return outlook
    senders = tuple(e._replace(comes=e.comes and wanted.wants(e.source)) for e in outlook.senders)
    unlisted = 0
    if wanted.sources.difference(each.source for each in senders):
        unlisted = max(0, outlook.received_bps - _coming(outlook.senders))
    return outlook._replace(
        received_bps=min(_coming(senders) + unlisted, UNLIMITED), senders=senders
    )


def _coming(senders: Iterable[Sender]) -> int:
    return sum(each.rate_bps for each in senders if each.comes)


def sent_over(outlook: TargetQos, link: LinkQos) -> TargetQos:
    """Equation 7: what concerns the data that goes the same way as these values."""

    def onward(sender: Sender) -> Sender:
        left = link.room.less(outlook.received_bps + (0 if sender.comes else sender.rate_bps))
        return sender._replace(
            reach=sender.reach.then(link.metrics), spare=tightest(sender.spare, left)
        )

    left = link.room.less(outlook.offered_bps) if outlook.offered_bps else ENDLESS
    return outlook._replace(
        spare=tightest(outlook.spare, left),
        inward=outlook.inward.then(link.metrics),
        senders=tuple(map(onward, outlook.senders)),
    )


def heard_over(outlook: TargetQos, link: LinkQos, load_bps: int) -> TargetQos:
    """Equations 2 and 8: what concerns the data that the hearer sends back, `load_bps` so far."""
    return outlook._replace(
        feasible=tightest(outlook.feasible, link.room.less(load_bps)),
        outward=outlook.outward.then(link.metrics),
        askers=tuple(e._replace(reach=e.reach.then(link.metrics)) for e in outlook.askers),
    )


def of_child(outlook: TargetQos) -> TargetQos:
    """A child gets only the sources that it wants, so its links limit no others."""
    if outlook.outward.farthest:
        return outlook
    askers = (e._replace(feasible=tightest(e.feasible, outlook.feasible)) for e in outlook.askers)
    return outlook._replace(feasible=ENDLESS, askers=tuple(askers))


def differs_much(old: TargetQos, new: TargetQos) -> bool:
    """Whether the change cannot wait for a refresh: in who sends or listens, or by over a tenth."""
    return _outline(old) != _outline(new) or any(
        abs(a - b) > _TOLERANCE * min(abs(a), abs(b))
        for a, b in zip(_figures(old), _figures(new), strict=True)
    )


def _outline(outlook: TargetQos) -> object:
    return (
        *(outlook.received_bps, outlook.offered_bps),
        *(bool(outlook.inward.farthest), bool(outlook.outward.farthest)),
        [(each.source, each.rate_bps, each.comes) for each in outlook.senders],
        [each.source for each in outlook.askers],
    )


def _figures(outlook: TargetQos) -> list[int]:
    ends = [(outlook.feasible, outlook.outward), (outlook.spare, outlook.inward)]
    ends += [(each.spare, each.reach) for each in outlook.senders]
    ends += [(each.feasible, each.reach) for each in outlook.askers]
    figures = []
    for room, (metrics, *_) in ends:
        figures += [room.bps, metrics.delay_us, metrics.loss_ppm, metrics.bandwidth_bps]
        figures += [metrics.jitter_us, metrics.hops]
    return figures

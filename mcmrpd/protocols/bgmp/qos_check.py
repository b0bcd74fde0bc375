"""The QoS check (section 4): whether the whole tree can take a party, or what is in the way."""

from collections.abc import Iterator

from mcmrpd.api.bidir import Party
from mcmrpd.model.qos import Bounds
from mcmrpd.model.target_qos import Residual, TargetQos, WorstPath
from mcmrpd.model.units import format_rate
from mcmrpd.wire.bgmp import Needs


def objection(party: Party, need_bps: int, qos: TargetQos, bounds: Bounds) -> str | None:
    """`qos` is of everybody else. `need_bps` is what must be free beyond what it says."""
    return next(_objections(party, need_bps, qos, bounds), None)


def serves_any(needs: Needs, qos: TargetQos) -> bool:
    """A searched domain's own check (section 5.1). The way on can only make the values worse."""
    return any(
        objection(Party(each.sends, each.source), each.rate_bps, qos, needs.bounds) is None
        for each in needs.parties
    )


def name_link(room: Residual) -> str:
    onward = f"to AS {room.to_asn}" if room.to_asn else "within it"
    return f"the link from {room.router} in AS {room.asn} {onward}"


def _objections(party: Party, need_bps: int, qos: TargetQos, bounds: Bounds) -> Iterator[str]:
    """A member of all sources may send at any time, so its paths count in both directions."""
    if party.sends:
        askers = [each for each in qos.askers if each.source == party.source]
        rooms = [qos.feasible, *(each.feasible for each in askers)]
        ways = [("to", reach) for reach in (qos.outward, *(each.reach for each in askers))]
    elif party.source is None:
        rooms, ways = [qos.spare], [("from", qos.inward), ("to", qos.outward)]
    else:
        senders = [each for each in qos.senders if each.source == party.source]
        rooms, ways = [each.spare for each in senders], [("from", each.reach) for each in senders]
    for room in rooms:
        if room.bps < need_bps:
            by_policy = ", under its policy's cap" if room.is_capped else ""
            # A link that is full without it need not be one that its own packets would take.
            lack = format_rate(-room.bps if room.bps < 0 else need_bps - room.bps)
            at_least = "at least " if room.bps < 0 < need_bps else ""
            yield f"{name_link(room)} would lack {at_least}{lack}{by_policy}"
    for direction, reach in ways:
        yield from _breaches(direction, reach, bounds)


def _breaches(direction: str, reach: WorstPath, bounds: Bounds) -> Iterator[str]:
    ends = {"delay": reach.farthest, "loss": reach.lossiest, "bandwidth": reach.thinnest}
    for breach in bounds.breaches(reach.metrics) if reach.farthest else ():
        asn = ends.get(breach.split()[0])
        yield f"{breach} on the way {direction} a host" + (f" in AS {asn}" if asn else "")

"""Whether the whole tree can take a party, and if not, what is in the way."""

from collections.abc import Iterator

from mcmrpd.model.outlook import Outlook, Reach, Room
from mcmrpd.model.qos import Bounds
from mcmrpd.model.units import format_rate
from mcmrpd.protocols.junction import Party


def objection(party: Party, need_bps: int, outlook: Outlook, bounds: Bounds) -> str | None:
    """`outlook` is of everybody else. `need_bps` is what must be free beyond what it says."""
    return next(_objections(party, need_bps, outlook, bounds), None)


def name_link(room: Room) -> str:
    onward = f"to AS {room.to_asn}" if room.to_asn else "within it"
    return f"the link from {room.router} in AS {room.asn} {onward}"


def _objections(party: Party, need_bps: int, outlook: Outlook, bounds: Bounds) -> Iterator[str]:
    """A member of all sources may send at any time, so its paths count in both directions."""
    if party.sends:
        askers = [each for each in outlook.askers if each.source == party.source]
        rooms = [outlook.feasible, *(each.feasible for each in askers)]
        ways = [("to", reach) for reach in (outlook.outward, *(each.reach for each in askers))]
    elif party.source is None:
        rooms, ways = [outlook.spare], [("from", outlook.inward), ("to", outlook.outward)]
    else:
        senders = [each for each in outlook.senders if each.source == party.source]
        rooms, ways = [each.spare for each in senders], [("from", each.reach) for each in senders]
    for room in rooms:
        if room.bps < need_bps:
            by_policy = ", under its policy's cap" * room.is_capped
            # A link that is full without it need not be one that its own packets would take.
            lack = format_rate(-room.bps if room.bps < 0 else need_bps - room.bps)
            at_least = "at least " * (room.bps < 0 < need_bps)
            yield f"{name_link(room)} would lack {at_least}{lack}{by_policy}"
    for direction, reach in ways:
        yield from _breaches(direction, reach, bounds)


def _breaches(direction: str, reach: Reach, bounds: Bounds) -> Iterator[str]:
    ends = {"delay": reach.farthest, "loss": reach.lossiest, "bandwidth": reach.thinnest}
    for breach in bounds.breaches(reach.metrics) if reach.farthest else ():
        yield f"{breach} on the way {direction} a host in AS {ends[breach.split()[0]]}"

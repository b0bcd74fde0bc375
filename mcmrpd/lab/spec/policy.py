"""The paths that BGP leaves each domain of a lab, worked out from the lab's policy.

The simulator feeds them to its routers. Real labs run BIRD or FRR instead.
"""

from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum
from heapq import heappop, heappush
from typing import NamedTuple

from mcmrpd.lab.spec.plan import Plan, Port
from mcmrpd.model.exterior import AsPath


class Preference(IntEnum):
    """The local preference of a path, by whom it is learned from."""

    NEUTRAL = 100  # in a lab without relations
    PROVIDER = 110
    PEER = 120
    CUSTOMER = 130

    def passes_to(self, there: "Preference") -> bool:
        """Valley-free: only a customer hears of what came from a peer or a provider."""
        return self in (Preference.NEUTRAL, Preference.CUSTOMER) or there is Preference.PROVIDER


class Session(NamedTuple):
    """One direction of a border, as the domain that hears sees it."""

    asn: int  # that hears
    preference: Preference
    number: int  # of equal paths, that by the lowest wins


class Way(NamedTuple):
    as_path: AsPath  # the nearest AS first
    port: Port  # that it was learned by


def preferences(relation: str | None) -> tuple[Preference, Preference]:
    """At a link's first node, and at its second."""
    if relation == "customer":
        return Preference.CUSTOMER, Preference.PROVIDER
    return (Preference.PEER if relation else Preference.NEUTRAL,) * 2


def preference_at(port: Port) -> Preference:
    return preferences(port.link.relation)[port.link.nodes.index(port.node)]


def paths_to(
    origin: int,
    sessions: Mapping[int, Sequence[Session]],
    avoids: Mapping[int, Sequence[int]],
    is_transit: Callable[[int], bool] = lambda _: True,
) -> dict[int, list[tuple[AsPath, Session]]]:
    """What each domain hears, the best first. It passes on that alone."""
    found: dict[int, list[tuple[AsPath, Session]]] = {}
    heap = [(-each.preference, 1, each.number, (origin,), each) for each in sessions[origin]]
    offers: list[tuple[int, int, int, AsPath, Session]] = sorted(heap)
    while offers:
        *_, path, heard = heappop(offers)
        asn = heard.asn
        if asn in path or any(each in path for each in avoids.get(asn, ())):
            continue
        found.setdefault(asn, []).append((path, heard))
        longer = (asn, *path)
        for each in sessions[asn] if len(found[asn]) == 1 and is_transit(asn) else ():
            if heard.preference.passes_to(each.preference):
                heappush(offers, (-each.preference, len(longer), each.number, longer, each))
    return found


def ways(plan: Plan, exports: Callable[[Port], bool]) -> dict[int, dict[int, list[Way]]]:
    """By AS, and then by the AS that they lead to. Ties go to the lowest router id."""
    domains = {domain.asn: domain for domain in plan.lab.domains}
    senders = sorted(filter(exports, plan.borders), key=lambda port: plan.router_ids[port.node])
    hearers = [plan.borders[port] for port in senders]
    sessions: dict[int, list[Session]] = {asn: [] for asn in domains}
    for number, (sender, hearer) in enumerate(zip(senders, hearers, strict=True)):
        session = Session(plan.domain_at(hearer).asn, preference_at(hearer), number)
        sessions[plan.domain_at(sender).asn].append(session)
    avoids = {asn: domain.avoid for asn, domain in domains.items()}
    found: dict[int, dict[int, list[Way]]] = {asn: {} for asn in domains}
    for origin in domains:
        for asn, paths in paths_to(origin, sessions, avoids, lambda n: domains[n].transit).items():
            found[asn][origin] = [Way(path, hearers[heard.number]) for path, heard in paths]
    return found

"""The paths that BGP leaves each domain of a lab, worked out from the lab's policy.

The simulator feeds them to its routers. Real labs run BIRD or FRR instead.
"""

from collections.abc import Callable
from typing import NamedTuple

from mcmrpd.lab.plan import Plan, Port
from mcmrpd.model.exterior import AsPath


class Way(NamedTuple):
    as_path: AsPath  # the nearest AS first
    port: Port  # that it was learned by


def ways(plan: Plan, exports: Callable[[Port], bool]) -> dict[int, dict[int, list[Way]]]:
    """By AS, and then by the AS that they lead to; the best first.

    Each domain passes on its best: the shortest, and of those the lowest router id's.
    """
    domains = {domain.asn: domain for domain in plan.lab.domains}
    onward = {
        asn: [plan.borders[port] for port in plan.borders_of(*domain.routers) if exports(port)]
        for asn, domain in domains.items()
    }
    found: dict[int, dict[int, list[Way]]] = {asn: {} for asn in domains}
    for origin in domains:
        offers: dict[int, AsPath] = {origin: (origin,)}
        while offers:
            heard = [(path, port) for asn, path in offers.items() for port in onward[asn]]
            heard.sort(key=lambda each: plan.router_ids[plan.borders[each[1]].node])
            offers = {}
            for path, port in heard:
                domain = plan.domain_at(port)
                if {domain.asn, *domain.avoid}.isdisjoint(path):
                    known = found[domain.asn].setdefault(origin, [])
                    if not known and domain.transit:
                        offers[domain.asn] = (domain.asn, *path)
                    known.append(Way(path, port))
    return found

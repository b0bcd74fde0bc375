"""The unicast routes that a lab with PIM routers writes, as their network's own IGP would."""

from collections.abc import Callable
from heapq import heappop, heappush

from mcmrpd.lab.spec.plan import Plan, Port
from mcmrpd.model.address import Address, Family, Prefix
from mcmrpd.model.edges import KernelRoute

_DEFAULT_COST = 10
_BEHIND_COSLSP = 5000  # added to a metric, so that the daemon's own routes win within its domain


def static_routes(plan: Plan, works: Callable[[Port], bool]) -> dict[str, tuple[KernelRoute, ...]]:
    """By router: its shortest paths. Empty in a lab where no link has `pim` or `upstream`."""
    if not plan.edges:
        return {}
    return {
        router: tuple(
            each for family in plan.lab.families for each in _routes_of(plan, router, works, family)
        )
        for router in plan.lab.routers
    }


def _routes_of(
    plan: Plan, router: str, works: Callable[[Port], bool], family: Family
) -> tuple[KernelRoute, ...]:
    found: dict[Prefix, KernelRoute | None] = {}
    heap: list[tuple[int, int, Address | None, str]] = [(0, 0, None, router)]
    reached = set()
    while heap:
        cost, index, gateway, node = heappop(heap)
        if node in reached:
            continue
        reached.add(node)
        ports = [port for port in plan.ports_of[node] if works(port) and family in port.families]
        subnets = (e.subnet for port in ports for e in port.interface.attachments_in(family))
        for prefix in (Prefix.of(plan.loopbacks[node][family]), *subnets):
            route = KernelRoute(prefix, index, gateway, _BEHIND_COSLSP + cost)
            found.setdefault(prefix, route if gateway else None)
        for port in (each for each in ports if _has_transit(plan, each)):
            further = cost + port.link.interface_keys(node).get("cost", _DEFAULT_COST)
            for other in filter(works, plan.ports_on[port.link.label]):
                if other.node in plan.router_ids and other.node not in reached:
                    first = (index, gateway) if gateway else (port.index, other.speaks_from(family))
                    heappush(heap, (further, *first, other.node))
    return tuple(filter(None, found.values()))


def _has_transit(plan: Plan, port: Port) -> bool:
    """A link that is passive at all its routers, and is no edge, is a stub network to the IGP."""
    routers = [each for each in plan.ports_on[port.link.label] if each.node in plan.router_ids]
    if any(each in plan.edges for each in routers):
        return True
    return not all(port.link.interface_keys(each.node).get("passive") for each in routers)

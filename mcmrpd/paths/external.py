"""Which edge of the domain a source that is on none of its subnets lies behind."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from mcmrpd.model.address import Address, Prefix, PrefixMap
from mcmrpd.model.edges import ExternalRoute, RouteKind, SourceLink
from mcmrpd.model.network import NOWHERE


class SourceRoute(NamedTuple):
    """The router that a source's trees start from."""

    router: Address
    kind: RouteKind = RouteKind.NONE
    link: int = NOWHERE  # that router's, unless the source is on one of its subnets


class SourceRoutes:
    """Each edge first finds its own longest match. Among the edges the longest wins, then the
    lowest metric, cost and router id, in that order. A subnet wins over a route of its own length.

    The cost is not added to the metric. An edge whose route leads out and then back through the
    domain has a higher metric than the edge that it passes, and so must never win by its cost.
    """

    def __init__(
        self,
        subnets: Mapping[Prefix, Address],
        routes: Mapping[Address, tuple[ExternalRoute, ...]],
    ) -> None:
        """`subnets` come with their designated routers."""
        self.basis = subnets, routes
        self._subnets = PrefixMap((prefix, (prefix, router)) for prefix, router in subnets.items())
        self._tables = {router: _table(own) for router, own in routes.items()}

    def lookup(self, source: Address) -> SourceRoute | None:
        return self._choose(Prefix.of(source))

    def metric_beyond(self, address: Address) -> int:
        """Of the way from the chosen edge to an address. It is 0 only on a subnet of ours."""
        chosen = self.lookup(address)
        route = self._tables[chosen.router].lookup(address) if chosen and chosen.link else None
        if route is None:
            return 0
        return route.metric or route.cost

    def on_subnet(self, address: Address) -> Address | None:
        found = self._subnets.lookup(address)
        return found[1] if found else None

    def links_of(self, router: Address) -> Iterator[SourceLink]:
        """The sources that it takes from its own links, with the exceptions among them."""
        own, (subnets, routes) = self._tables.get(router), self.basis
        if own is None:
            return
        prefixes = {*subnets, *(route.prefix for each in routes.values() for route in each)}
        for prefix in sorted(prefixes):
            ours, chosen = own.around(prefix), self._choose(prefix)
            if ours is None or chosen is None:
                if ours is not None:
                    yield SourceLink(prefix, NOWHERE)
            elif chosen.router == router and chosen.link:
                yield SourceLink(prefix, chosen.link, chosen.kind is RouteKind.PIM)
            elif ours.kind is chosen.kind is RouteKind.SOURCES and ours.prefix == prefix:
                yield SourceLink(prefix, ours.link)  # as a LAN's other routers hear its sources
            else:
                yield SourceLink(prefix, NOWHERE)

    def _choose(self, prefix: Prefix) -> SourceRoute | None:
        offers = []
        for router, table in self._tables.items():
            route = table.around(prefix)
            if route is not None and route.kind is not RouteKind.NONE:
                offers.append((-route.prefix.length, route.metric, route.cost, router, route))
        subnet = self._subnets.around(prefix)
        if offers:
            *_, router, best = min(offers)
            if subnet is None or best.prefix.length > subnet[0].length:
                return SourceRoute(router, best.kind, best.link)
            if best.kind is RouteKind.PIM_LAN and best.prefix == subnet[0]:
                return SourceRoute(subnet[1], RouteKind.PIM_LAN)
        return SourceRoute(subnet[1]) if subnet else None


def _table(routes: Iterable[ExternalRoute]) -> PrefixMap[ExternalRoute]:
    best_first = sorted(routes, key=lambda e: (e.kind is RouteKind.NONE, e.metric, e.cost, e.link))
    return PrefixMap((route.prefix, route) for route in reversed(best_first))

"""RPF by the kernel's unicast routes, and what the domain is told of them."""

from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

from mcmrpd.model.address import Address, Family, Prefix, PrefixMap
from mcmrpd.model.edges import ExternalRoute, KernelRoute, RouteKind
from mcmrpd.protocols.pim_sm.link import Link
from mcmrpd.runtime.context import Context


class Rpf(NamedTuple):
    interface: int
    neighbor: Address


class Mrib:
    def __init__(
        self,
        context: Context,
        family: Family,
        links: Mapping[int, Link],
        is_in_domain: Callable[[int, Address], bool],
    ) -> None:
        self._context = context
        self._family = family
        self._links = links
        self._is_in_domain = is_in_domain
        self._kernel_routes: list[KernelRoute] = []
        self._table: PrefixMap[tuple[Rpf | None, int]] = PrefixMap()  # with its metric
        self.advertised: tuple[ExternalRoute, ...] = ()

    def rpf(self, address: Address) -> Rpf | None:
        """None unless the best route leads to a PIM neighbour outside the domain."""
        found = self._table.lookup(address)
        return found[0] if found else None

    def set_kernel_routes(self, routes: Sequence[KernelRoute]) -> None:
        ours = (each for each in routes if each.prefix.family is self._family)
        self._kernel_routes = sorted(ours, key=lambda each: (each.prefix, each.metric))

    def has_foreign_dr(self, link: Link) -> bool:
        dr = link.neighbors.dr
        return dr != link.neighbors.address and not self._is_in_domain(link.neighbors.index, dr)

    def update(self) -> None:
        """Call when the routes or the neighbours have changed."""
        context, table = self._context, dict[Prefix, tuple[Rpf | None, int]]()
        subnets = {
            subnet: index
            for index, interface in context.interfaces.items()
            for _, subnet in interface.attachments_in(self._family)
        }
        for prefix, routes in groupby(self._kernel_routes, key=lambda each: each.prefix):
            if prefix not in subnets and (best := self._best(list(routes))):
                table[prefix] = best
        for index, link in self._links.items():
            for primary, neighbor in link.neighbors.by_address.items():
                for address in (primary, *neighbor.hello.addresses):
                    if not (address.is_link_local or self._is_in_domain(index, address)):
                        table[Prefix.of(address)] = Rpf(index, primary), 0
        self._table = PrefixMap([*((each, (None, 0)) for each in subnets), *table.items()])

        found = [
            self._external_route(prefix, rpf.interface, metric)
            for prefix, (rpf, metric) in table.items()
            if rpf is not None
        ]
        covered = PrefixMap((each.prefix, True) for each in found)
        exceptions = (e for e, (rpf, _) in table.items() if rpf is None and covered.around(e))
        found += [ExternalRoute(prefix, RouteKind.NONE) for prefix in exceptions]
        for subnet, index in subnets.items():
            if index in self._links and self.has_foreign_dr(self._links[index]):
                found.append(ExternalRoute(subnet, RouteKind.PIM_LAN, index))
        self.advertised = tuple(found)

    def _best(self, routes: list[KernelRoute]) -> tuple[Rpf | None, int] | None:
        """Of one prefix's next hops. One on a PIM link counts only while it is a neighbour."""
        usable: list[tuple[Rpf | None, int]] = []
        for _, index, gateway, metric in routes:
            if index not in self._links or (gateway and self._is_in_domain(index, gateway)):
                usable.append((None, metric))
            elif neighbor := self._neighbor(self._links[index], gateway):
                usable.append((Rpf(index, neighbor), metric))
        return min(usable, key=lambda each: (each[1], each[0] is None), default=None)

    def _neighbor(self, link: Link, gateway: Address | None) -> Address | None:
        if gateway is not None:
            return link.neighbors.primary(gateway)
        addresses = list(link.neighbors.by_address)  # a tunnel's route needs no gateway
        return addresses[0] if len(addresses) == 1 else None

    def _external_route(self, prefix: Prefix, index: int, metric: int) -> ExternalRoute:
        cost = self._links[index].neighbors.settings.links[index].cost
        return ExternalRoute(prefix, RouteKind.PIM, index, min(metric, 0xFFFF), cost)

"""What follows from a set of advertisements, whichever router of the domain looks at them."""

from collections.abc import Container, Mapping
from functools import cached_property
from weakref import WeakValueDictionary

from mcmrpd.model.address import Address, Family, Prefix
from mcmrpd.model.edges import RouteKind
from mcmrpd.model.network import Advertisement, LinkEnd, Subnet
from mcmrpd.model.qos import ClassTable
from mcmrpd.paths import silence
from mcmrpd.paths.external import SourceRoutes
from mcmrpd.paths.feasible import class_tree
from mcmrpd.paths.graph import Graph
from mcmrpd.paths.shortest import Tree


class _Trees(dict[int, Tree]):
    """By root. Unlike a plain dict, it can be weakly referred to."""


# Domains that are alike for a class share its trees. So news about one class makes nobody
# compute those of another.
_TREES = WeakValueDictionary[object, _Trees]()


class Domain:
    """Immutable. The routers of a simulated domain share one, and so compute all of it once."""

    def __init__(
        self,
        member: Address,
        advertisements: Mapping[Address, Advertisement],
        classes: ClassTable,
        candidates: int,
    ) -> None:
        self._advertisements = advertisements  # `domain_of` knows them by identity
        self._classes = classes
        self._candidates = candidates
        self.graph = Graph(advertisements.values(), len(classes))
        self.routers = {router: advertisements[router] for router in self.reachable(member)}
        self.is_watched = silence.is_watched(self.routers)
        self.lists_any_silent = any(each.silent for each in self.routers.values())
        self._trees = [self._trees_of(klass) for klass in classes.numbers]
        self._lacking: dict[Family, frozenset[LinkEnd]] = {}

    def class_tree(self, root: Address, klass: int) -> Tree:
        node, bounds = self.graph.nodes[root], self._classes[klass].bounds
        trees = self._trees[klass]
        if node not in trees:
            trees[node] = class_tree(self.graph, node, klass, bounds, self._candidates)
        return trees[node]

    def reachable(self, start: Address, among: Container[Address] | None = None) -> list[Address]:
        graph = self.graph
        seen = {graph.nodes[start]}
        pending = list(seen)
        while pending:
            for edge in graph.edges[pending.pop()]:
                router = graph.routers[edge.head]
                if edge.head not in seen and (among is None or router is None or router in among):
                    seen.add(edge.head)
                    pending.append(edge.head)
        return [router for router, node in graph.nodes.items() if node in seen]

    def links_without(self, family: Family) -> frozenset[LinkEnd]:
        if family not in self._lacking:
            links = ((r, link) for r, each in self.routers.items() for link in each.links)
            lacking = (LinkEnd(r, link.link) for r, link in links if family not in link.families)
            self._lacking[family] = frozenset(lacking)
        return self._lacking[family]

    def _trees_of(self, klass: int) -> _Trees:
        edges = tuple((e[:-1], e.metrics[klass]) for each in self.graph.edges for e in each)
        basis = edges, klass, self._classes[klass].bounds, self._candidates
        return _TREES.setdefault(basis, _Trees())

    @cached_property
    def prefixes(self) -> dict[Prefix, list[tuple[int, int]]]:
        """With the nodes that have them, lowest first, and their costs."""
        found: dict[Prefix, list[tuple[int, int]]] = {}
        for router, advertisement in self.routers.items():
            node = self.graph.nodes[router]
            for subnet in advertisement.subnets:
                found.setdefault(subnet.prefix, []).append((node, subnet.cost))
        return found

    @cached_property
    def owners(self) -> dict[Address, Address]:
        owners = {router: router for router in self.routers}
        for router, advertisement in self.routers.items():
            for subnet in advertisement.subnets:
                owners.setdefault(subnet.address, router)
        return owners

    @cached_property
    def attached(self) -> dict[Prefix, list[tuple[Address, Subnet]]]:
        attached: dict[Prefix, list[tuple[Address, Subnet]]] = {}
        for router, advertisement in self.routers.items():
            for subnet in advertisement.subnets:
                attached.setdefault(subnet.prefix, []).append((router, subnet))
        return attached

    @cached_property
    def source_routes(self) -> SourceRoutes:
        subnets = {
            prefix: min((subnet.passive, router) for router, subnet in attached)[1]
            for prefix, attached in self.attached.items()
        }
        routes = {router: each.routes for router, each in self.routers.items() if each.routes}
        return SourceRoutes(subnets, routes)

    @cached_property
    def boundaries(self) -> list[tuple[LinkEnd, Prefix]]:
        routers = self.routers.items()
        return [
            (LinkEnd(r, link), groups) for r, each in routers for link, groups in each.boundaries
        ]

    @cached_property
    def edges(self) -> dict[RouteKind, set[Address]]:
        """The routers that have routes of each kind."""
        found: dict[RouteKind, set[Address]] = {}
        for router, advertisement in self.routers.items():
            for route in advertisement.routes:
                found.setdefault(route.kind, set()).add(router)
        return found


_DOMAINS = WeakValueDictionary[object, Domain]()


def domain_of(
    member: Address,
    advertisements: Mapping[Address, Advertisement],
    classes: ClassTable,
    candidates: int,
) -> Domain:
    bounds = tuple(each.bounds for each in classes.classes)
    basis = frozenset(map(id, advertisements.values())), bounds, candidates
    domain = _DOMAINS.get(basis)
    if domain is None or member not in domain.routers:
        domain = _DOMAINS[basis] = Domain(member, advertisements, classes, candidates)
    return domain

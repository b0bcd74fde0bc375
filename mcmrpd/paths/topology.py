"""The domain as one router sees it at one moment: who is where, and by which way."""

from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, reduce
from typing import NamedTuple

from mcmrpd.model.address import Address, Family, Prefix
from mcmrpd.model.edges import RouteKind
from mcmrpd.model.network import (
    SELF_ASSIGNED,
    Advertisement,
    Hop,
    Link,
    LinkEnd,
    Peer,
    Route,
    Subnet,
)
from mcmrpd.model.placement import TreeLink, TreeLinks
from mcmrpd.model.qos import PERFECT, ClassTable, Metrics
from mcmrpd.paths import silence
from mcmrpd.paths.disjoint import Pair, within_bounds
from mcmrpd.paths.domain import domain_of
from mcmrpd.paths.external import SourceRoute, SourceRoutes
from mcmrpd.paths.graph import Edge
from mcmrpd.paths.shortest import Path, Tree, as_tree, search

_MOST_PLACED = 4096  # branches that a snapshot remembers


class Branch(NamedTuple):
    """The way from a root to one router, in one class."""

    route: Route
    upstream: Peer | None  # as that router sees it; none at the root itself
    cost: int
    metrics: Metrics
    feasible: bool


class UnicastRoute(NamedTuple):
    prefix: Prefix
    branch: Branch  # to the router that has the prefix
    cost: int


class Topology:
    """An immutable snapshot. Trees are computed when first asked for."""

    def __init__(
        self,
        router_id: Address,
        advertisements: Mapping[Address, Advertisement],
        classes: ClassTable,
        candidates: int,
    ) -> None:
        self.router_id = router_id
        self.classes = classes
        self._candidates = candidates
        everyone = {router_id: Advertisement(router_id, 0, 0), **advertisements}
        self._domain = domain_of(router_id, everyone, classes, candidates)
        self.graph, self.routers = self._domain.graph, self._domain.routers
        self.is_watched = self._domain.is_watched
        self.silent, self.unavailable = silence.Silence()
        if self._domain.lists_any_silent and self.is_watched:  # all must agree on the RP
            self.silent, self.unavailable = silence.find(self.routers, router_id)
        self._intact: dict[tuple[Address, Route], bool] = {}
        self._branches: dict[tuple[Address, int, Address], Branch] = {}
        self._placed: dict[tuple[Address, int, TreeLinks, Address], Branch | None] = {}
        # In these two, none stands for this very snapshot, which so is in no reference cycle.
        self._zones: dict[frozenset[LinkEnd], Topology | None] = {}
        self._by_family: dict[Family, Topology | None] = {}

    def branch(self, root: Address, klass: int, router: Address) -> Branch | None:
        """Where `router` hangs on the one tree that `root` has for this class."""
        branch = self._branches.get((root, klass, router))
        if branch is None and root in self.routers and router in self.routers:
            branch = self._describe(
                self._domain.class_tree(root, klass)[self.graph.nodes[router]], klass
            )
            self._branches[root, klass, router] = branch
        return branch

    def detour(self, root: Address, klass: int, router: Address) -> Branch | None:
        """Where `router` hangs on a tree that avoids the unavailable routers, if there are any."""
        return self._detours.branch(root, klass, router) if self.unavailable else None

    @cached_property
    def _detours(self) -> "Topology":
        routers = silence.avoiding(self.routers, self.unavailable)
        return Topology(self.router_id, routers, self.classes, self._candidates)

    def placed_branch(
        self, root: Address, klass: int, links: TreeLinks, router: Address
    ) -> Branch | None:
        """Where `router` hangs on the tree of a stream that its root has placed on `links`."""
        name = root, klass, links, router
        if name not in self._placed:
            if len(self._placed) >= _MOST_PLACED:
                self._placed.clear()
            paths = self.placed_paths(root, klass, links, [router])
            self._placed[name] = self._describe(paths[0], klass) if paths else None
        return self._placed[name]

    def placed_paths(
        self, root: Address, klass: int, links: TreeLinks, routers: Iterable[Address]
    ) -> list[Path]:
        """The way to each reachable one of `routers`.

        A router that `links` do not reach, perhaps since one has failed, keeps the upstream
        neighbour that it has on the class's tree. So each has a place, and there is no loop.
        """
        if root not in self.routers:
            return []
        nodes, usual = self.graph.nodes, self._domain.class_tree(root, klass)
        tree: Tree = {nodes[root]: Path(nodes[root])}
        for link in links:
            if nodes.get(link.sender) in tree and nodes.get(link.receiver) not in tree:
                for edge in self.edges_of(link):
                    tree.setdefault(edge.head, tree[edge.tail].then(edge, klass))
        ends = [nodes[router] for router in routers if router in self.routers]
        for node in ends:
            below: list[Edge] = []
            while node not in tree and (parent := usual[node].edge):
                below.append(parent)
                node = parent.tail
            for edge in reversed(below):
                tree[edge.head] = tree[edge.tail].then(edge, klass)
        return [tree[node] for node in ends]

    def links_of(self, paths: Iterable[Path]) -> TreeLinks:
        """The tree that these paths from one root make."""
        found: dict[TreeLink, None] = {}
        for path in paths:
            for sender, hop, _ in self._hops(path):
                found[TreeLink(sender, *hop)] = None
        return tuple(found)

    def pair_within(
        self, root: Address, klass: int, links: TreeLinks, router: Address
    ) -> Pair | None:
        """The two branches by which `router` gets a stream that is protected on `links`."""
        nodes = self.graph.nodes
        if root not in nodes or router not in nodes:
            return None
        weights = {edge: edge.cost for link in links for edge in self.edges_of(link)}
        bounds = self.classes[klass].bounds
        return within_bounds(self.graph, nodes[root], nodes[router], klass, bounds, weights.get)

    def arrival(self, link: TreeLink) -> int | None:
        """The receiver's interface; none if the link is gone."""
        edges = self.edges_of(link)
        return edges[-1].head_link if edges else None

    def is_intact(self, root: Address, route: Route) -> bool:
        """Whether every link of `route` is still there."""
        if (root, route) not in self._intact:
            senders = (root, *(hop.router for hop in route))
            self._intact[root, route] = all(
                self._is_two_way(LinkEnd(sender, hop.link), hop.router)
                for sender, hop in zip(senders, route, strict=False)
            )
        return self._intact[root, route]

    def follow(self, root: Address, route: Route, klass: int) -> Metrics | None:
        """What the class meets on an aggregated tree's route; none if labels cannot pass."""
        metrics = PERFECT
        for sender, hop in zip((root, *(hop.router for hop in route)), route, strict=False):
            link = self.link(LinkEnd(sender, hop.link))
            neighbors = link.neighbors if link else ()
            ends = [self.link(end) for end in neighbors if end.router == hop.router]
            has_labels = link and link.labels and any(e and e.labels for e in ends)
            if not (link and has_labels and klass < len(link.metrics)):
                return None
            metrics = metrics.then(link.metrics[klass])
        return metrics if self.is_intact(root, route) else None

    def link(self, end: LinkEnd) -> Link | None:
        router = self.routers.get(end.router)
        return next((e for e in router.links if e.link == end.link), None) if router else None

    def owner(self, address: Address) -> Address | None:
        """The reachable router that has this address."""
        return self._domain.owners.get(address)

    def first_hop(self, source: Address) -> Address | None:
        """The DR of the subnet that `source` is on, or the edge that it is behind."""
        route = self.source_route(source)
        return route.router if route else None

    def source_route(self, source: Address) -> SourceRoute | None:
        return self.of(source.family).source_routes.lookup(source)

    def of(self, family: Family) -> "Topology":
        """What is left of the domain around us, without the links that lack this family."""
        if family not in self._by_family:
            lacking = self._domain.links_without(family)
            self._by_family[family] = self._less(lacking, is_zone=False)
        return self._by_family[family] or self

    def zone(self, group: Address) -> "Topology":
        """What is left of the group's family, without the links that are a boundary for `group`.

        RFC 2365 calls this an administratively scoped region.
        """
        whole = self.of(group.family)
        barred = frozenset(end for end, groups in whole.boundaries if groups.covers(group))
        if barred not in whole._zones:
            whole._zones[barred] = whole._less(barred, is_zone=True)
        return whole._zones[barred] or whole

    def has_path_to(self, router: Address) -> bool:
        """In one family all the way, as a routed message needs."""
        return any(router in self.of(family).routers for family in Family)

    def address_of(self, router: Address, family: Family) -> Address | None:
        """At which we can reach it in that family."""
        advertisement = self.of(family).routers.get(router)
        addresses = (router, *advertisement.addresses) if advertisement else ()
        return next((each for each in addresses if each.family is family), None)

    def link_local_owners(self, address: Address) -> list[Address]:
        """There may be many: every router could be fe80::1 on some link."""
        return [router for router, each in self.routers.items() if address in each.link_locals]

    def contenders(self, prefix: Prefix) -> list[tuple[bool, Address]]:
        """The reachable routers on a subnet, as (passive, router id). The lowest is designated."""
        return [(subnet.passive, router) for router, subnet in self.attached_to(prefix)]

    def attached_to(self, prefix: Prefix) -> list[tuple[Address, Subnet]]:
        """The same routers, each with its own address there."""
        return self._domain.attached.get(prefix, [])

    def first_hops(self, klass: int) -> dict[Prefix, Hop]:
        """The way to every prefix that we are not on ourselves.

        Each hop forwards by its own table, so these cannot be the class's trees, whose tails
        the next router need not share. They are shortest paths under weights that all routers
        agree on, and so cannot loop.
        """
        routers, us = self.graph.routers, self.graph.nodes[self.router_id]
        weights, via = self._unicast_search(klass)
        hops: dict[int, Hop] = {}
        for node, edge in via.items():
            if edge.tail in hops:
                hops[node] = hops[edge.tail]
            elif (router := routers[node]) is not None:
                hops[node] = Hop((edge if edge.tail == us else via[edge.tail]).tail_link, router)
        return {prefix: hops[node] for prefix, node, _ in self._nearest_owners(weights)}

    def unicast_routes(self, klass: int) -> Iterator[UnicastRoute]:
        """The same routes as `first_hops`, each with its whole path."""
        weights, via = self._unicast_search(klass)
        tree = as_tree(self.graph.nodes[self.router_id], via, klass)
        for prefix, node, cost in sorted(self._nearest_owners(weights)):
            branch = self._describe(tree[node], klass)
            yield UnicastRoute(prefix, branch, branch.cost + cost)

    def _less(self, barred: frozenset[LinkEnd], is_zone: bool) -> "Topology | None":
        if not barred:
            return None
        inside = {router: _without(each, barred, is_zone) for router, each in self.routers.items()}
        part = Topology(self.router_id, inside, self.classes, self._candidates)
        part.silent, part.unavailable = self.silent, self.unavailable  # as all neighbours see it
        return part

    def edges_of(self, link: TreeLink) -> list[Edge]:
        """One edge, or two across a LAN, or none if the link is gone."""
        graph, receiver = self.graph, self.graph.nodes.get(link.receiver)
        for edge in graph.edges[graph.nodes[link.sender]] if link.sender in graph.nodes else ():
            if edge.tail_link == link.link and edge.head == receiver:
                return [edge]
            if edge.tail_link == link.link and graph.routers[edge.head] is None:
                for onward in graph.edges[edge.head]:
                    if onward.head == receiver:
                        return [edge, onward]
        return []

    def _unicast_search(self, klass: int) -> tuple[dict[int, int], dict[int, Edge]]:
        graph = self.graph
        return search(graph, graph.nodes[self.router_id], klass, self.classes[klass].bounds)

    def _nearest_owners(self, weights: dict[int, int]) -> Iterator[tuple[Prefix, int, int]]:
        """Of each prefix that we are not on ourselves: the node, and its cost."""
        ours = {SELF_ASSIGNED, *(subnet.prefix for subnet in self.routers[self.router_id].subnets)}
        for prefix, owners in self._domain.prefixes.items():
            if prefix not in ours:
                node, cost = owners[0]
                for other, other_cost in owners:
                    if weights[other] + other_cost < weights[node] + cost:
                        node, cost = other, other_cost
                yield prefix, node, cost

    def reachable(self, among: Container[Address] | None = None) -> list[Address]:
        """From this router; with `among`, by way of those routers alone."""
        return self._domain.reachable(self.router_id, among)

    def _hops(self, path: Path) -> list[tuple[Address, Hop, int]]:
        """From router to router, across any LAN: the sender, its hop, and the receiver's link."""
        routers, hops = self.graph.routers, []
        sender, link = self.router_id, 0
        for edge in path.edges():
            if (tail := routers[edge.tail]) is not None:
                sender, link = tail, edge.tail_link
            if (head := routers[edge.head]) is not None:
                hops.append((sender, Hop(link, head), edge.head_link))
        return hops

    def _describe(self, path: Path, klass: int) -> Branch:
        hops, upstream = self._hops(path), None
        if hops:
            sender, _, link = hops[-1]
            upstream = Peer(link, sender)
        route = [hop for _, hop, _ in hops]
        metrics = path.metrics
        if endured := self.graph.endured:
            real = (endured.get((e.tail, e.tail_link), e.metrics)[klass] for e in path.edges())
            metrics = reduce(Metrics.then, real, PERFECT)
        feasible = self.classes[klass].bounds.admit(metrics)
        return Branch(tuple(route), upstream, path.cost, metrics, feasible)

    def _is_two_way(self, near: LinkEnd, router: Address) -> bool:
        """Whether both ends list each other. A parallel link does not count."""
        link = self.link(near)
        ends = [end for end in link.neighbors if end.router == router] if link else []
        return any((far := self.link(end)) and near in far.neighbors for end in ends)

    @property
    def source_routes(self) -> SourceRoutes:
        return self._domain.source_routes

    @cached_property
    def boundaries(self) -> list[tuple[LinkEnd, Prefix]]:
        return self._domain.boundaries

    @cached_property
    def edges(self) -> dict[RouteKind, set[Address]]:
        """The routers that have routes of each kind."""
        return self._domain.edges


def _without(
    advertisement: Advertisement, barred: Container[LinkEnd], is_zone: bool
) -> Advertisement:
    origin = advertisement.origin
    links = tuple(e for e in advertisement.links if LinkEnd(origin, e.link) not in barred)
    if not is_zone:
        return replace(advertisement, links=links)
    routes = tuple(e for e in advertisement.routes if LinkEnd(origin, e.link) not in barred)
    return replace(advertisement, links=links, routes=routes, boundaries=())

"""The domain as SAMCRA wants it: one class's links, with weights that add up along a path.

Delay, jitter and hops add as they are, and loss by its logarithm. Bandwidth does not, and prunes
links instead. A link that is too narrow weighs its shortfall, against a limit of nearly nothing: so
it is as good as pruned, and yet a member with no other way gets the least bad one.
"""

import math
from collections.abc import Collection, Iterator, Sequence

from mcmrpd.model.address import Address
from mcmrpd.model.network import Hop, LinkEnd, Route
from mcmrpd.model.qos import MILLION, PERFECT, UNLIMITED, Bounds, Metrics
from mcmrpd.paths.aggregation import Tree
from mcmrpd.paths.samcra import Arc, Network, Node, Weights
from mcmrpd.paths.topology import Topology

_NEARLY_NOTHING = 1e-12


class Scale:
    """For a set of bounds that share their trees. Each bandwidth among them is a weight.

    Jitter and hops are weights only if some of the bounds limit either.
    """

    def __init__(self, all_bounds: Collection[Bounds]) -> None:
        self._rates = sorted({each.min_bandwidth_bps for each in all_bounds} - {0})
        self._has_jitter_and_hops = any(
            min(each.max_jitter_us, each.max_hops) != UNLIMITED for each in all_bounds
        )
        self.size = len(self.weights(PERFECT))

    def weights(self, link: Metrics) -> Weights:
        shortfalls = (max(0.0, 1 - link.bandwidth_bps / rate) for rate in self._rates)
        more = (link.jitter_us, link.hops) if self._has_jitter_and_hops else ()
        return link.delay_us, _additive(link.loss_ppm), *shortfalls, *more

    def limits(self, bounds: Bounds) -> Weights:
        limits = [
            _limit(bounds.max_delay_us),
            math.inf if bounds.max_loss_ppm == MILLION else _additive(bounds.max_loss_ppm),
            *(0 if each == bounds.min_bandwidth_bps else math.inf for each in self._rates),
        ]
        if self._has_jitter_and_hops:
            limits += [_limit(bounds.max_jitter_us), _limit(bounds.max_hops)]
        return tuple(max(each, _NEARLY_NOTHING) for each in limits)


def _limit(bound: int) -> float:
    return math.inf if bound == UNLIMITED else bound


def _additive(loss_ppm: int) -> float:
    return -math.log1p(-min(loss_ppm, MILLION - 1) / MILLION)


def network(topology: Topology, klass: int, scale: Scale, routers: Collection[Address]) -> Network:
    """Among those routers, the links that carry labels. A LAN is named by its lowest end."""
    graph = topology.graph

    def name(number: int) -> Node:
        ends = ((graph.routers[edge.head], edge.head_link) for edge in graph.edges[number])
        return graph.routers[number] or min(
            LinkEnd(router, link) for router, link in ends if router
        )

    def is_usable(node: Node, link: int, other: Node) -> bool:
        if not isinstance(node, Address):
            return True
        found = topology.link(LinkEnd(node, link)) if node in routers else None
        # Routers on one link that do not all hear each other could both send a tree onto it.
        return bool(
            found and found.labels and (len(found.neighbors) == 1 or isinstance(other, LinkEnd))
        )

    names = [name(number) for number in range(len(graph))]
    arcs: dict[Node, list[Arc]] = {router: [] for router in routers}
    for edge in (edge for edges in graph.edges for edge in edges):
        tail, head = names[edge.tail], names[edge.head]
        if is_usable(tail, edge.tail_link, head) and is_usable(head, edge.head_link, tail):
            weights, ends = scale.weights(edge.metrics[klass]), (edge.tail_link, edge.head_link)
            size = int(isinstance(tail, Address))
            arcs.setdefault(tail, []).append(Arc(tail, head, weights, edge.cost, size, ends))
            arcs.setdefault(head, [])
    return arcs


def routes(tree: Tree) -> Iterator[tuple[Address, Route, int, tuple[int, ...]]]:
    """Each router, with its route from the root, its input, and its outputs."""
    found: dict[Node, Route] = {tree.root: ()}
    outputs: dict[Node, list[int]] = {}
    for head, arc in tree.arcs.items():
        outputs.setdefault(arc.tail, []).append(arc.ends[0])
        link = arc.ends[0] or tree.arcs[arc.tail].ends[0]
        found[head] = found[arc.tail] + ((Hop(link, head),) if isinstance(head, Address) else ())
    for node, route in found.items():
        if isinstance(node, Address):
            iif = tree.arcs[node].ends[1] if route else 0
            yield node, route, iif, tuple(sorted(outputs.get(node, ())))


def tree_along(arcs: Network, root: Address, each: Sequence[Route], scale: Scale) -> Tree | None:
    """None if a link is gone, or the routes are no tree."""
    tree = Tree(root, scale.size)
    for route in each:
        path: list[Arc] = []
        for sender, hop in zip((root, *(hop.router for hop in route)), route, strict=False):
            step = [arc for arc in arcs.get(sender, ()) if arc.ends[0] == hop.link]
            if step and isinstance(step[0].head, LinkEnd):
                step += [arc for arc in arcs[step[0].head] if arc.head == hop.router]
            if not step or step[-1].head != hop.router:
                return None
            path += step
        if len({arc.head for arc in path}) < len(path) or not tree.graft(path):
            return None
    return tree

"""Two paths between two routers that share as little as the network allows (Suurballe, 1974).

The shortest path may have no disjoint partner although a disjoint pair exists. So the pair is found
as a cheapest flow of two units, in which the second path may undo a part of the first. A router or
a link may be used twice, at a price above all others: routers count first, and then links.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

from mcmrpd.model.qos import MILLION, Bounds
from mcmrpd.paths.graph import Edge, Graph
from mcmrpd.paths.shortest import Path

Weight = Callable[[Edge], int | None]  # under 2 ** 34; an edge without one is not used

_BREACH, _SHARED_LINK, _SHARED_NODE = 1 << 48, 1 << 62, 1 << 76


class Pair(NamedTuple):
    first: Path  # the cheaper one
    second: Path

    @property
    def shared_nodes(self) -> list[int]:
        """Routers and LANs, besides the two ends."""
        others = {edge.head for edge in self.second.edges()}
        return [edge.head for edge in self.first.edges()[:-1] if edge.head in others]

    @property
    def shared_edges(self) -> list[Edge]:
        others = set(self.second.edges())
        return [edge for edge in self.first.edges() if edge in others]


@dataclass(slots=True, eq=False)
class _Arc:
    """Each node has an entrance, 2n, and an exit, 2n + 1, with an arc between them."""

    tail: int
    head: int
    prices: tuple[int, int]  # of the first unit of flow, and of the second
    edge: Edge | None = None
    flow: int = 0


def within_bounds(
    graph: Graph, start: int, end: int, klass: int, bounds: Bounds, weight: Weight
) -> Pair | None:
    """The lightest pair. If that breaks the bounds, perhaps the one that uses least of them."""

    def breaches(pair: Pair) -> int:
        return sum(not bounds.admit(path.metrics) for path in pair)

    def weigh(edge: Edge, by_metrics: bool) -> int | None:
        found, metrics = weight(edge), edge.metrics[klass]
        if found is None:
            return None
        if by_metrics:
            found = MILLION * metrics.delay_us // (bounds.max_delay_us + 1) + 1
            found += MILLION * metrics.loss_ppm // (bounds.max_loss_ppm + 1)
            found += MILLION * metrics.jitter_us // (bounds.max_jitter_us + 1)
            found += MILLION * metrics.hops // (bounds.max_hops + 1)
        return found if bounds.admit(metrics) else min(found, _BREACH) + _BREACH

    pair = disjoint_pair(graph, start, end, klass, partial(weigh, by_metrics=False))
    if pair is None or not breaches(pair):
        return pair
    other = disjoint_pair(graph, start, end, klass, partial(weigh, by_metrics=True))
    return other if other and breaches(other) < breaches(pair) else pair


def disjoint_pair(graph: Graph, start: int, end: int, klass: int, weight: Weight) -> Pair | None:
    """None if there is no path at all. Where there is only one, it is in the pair twice."""
    arcs = [_Arc(2 * node, 2 * node + 1, (0, _SHARED_NODE)) for node in range(len(graph))]
    for edge in (each for edges in graph.edges for each in edges):
        if (price := weight(edge)) is not None:
            arcs.append(_Arc(2 * edge.tail + 1, 2 * edge.head, (price + 1, _SHARED_LINK), edge))
    touching: list[list[_Arc]] = [[] for _ in range(2 * len(graph))]
    for arc in arcs:
        touching[arc.tail].append(arc)
        touching[arc.head].append(arc)
    source, sink = 2 * start + 1, 2 * end
    if start == end or not (_augment(touching, source, sink) and _augment(touching, source, sink)):
        return None
    paths = [
        reduce(
            lambda path, edge: path.then(edge, klass),
            _take_path(touching, source, sink),
            Path(start),
        )
        for _ in range(2)
    ]
    return Pair(*sorted(paths, key=lambda path: (path.cost, path.edges())))


def _augment(touching: list[list[_Arc]], source: int, sink: int) -> bool:
    """Send one more unit the cheapest way. Going against a flow refunds it, hence Bellman-Ford."""
    prices, via = {source: 0}, dict[int, _Arc]()
    queue, queued = deque([source]), {source}
    while queue:
        queued.remove(point := queue.popleft())
        for arc in touching[point]:
            if arc.tail == point and arc.flow < 2:
                other, price = arc.head, prices[point] + arc.prices[arc.flow]
            elif arc.head == point and arc.flow:
                other, price = arc.tail, prices[point] - arc.prices[arc.flow - 1]
            else:
                continue
            if other not in prices or price < prices[other]:
                prices[other], via[other] = price, arc
                if other not in queued:
                    queue.append(other)
                    queued.add(other)
    if sink not in via:
        return False
    while sink != source:
        arc = via[sink]
        is_forward = arc.head == sink
        arc.flow += 1 if is_forward else -1
        sink = arc.tail if is_forward else arc.head
    return True


def _take_path(touching: list[list[_Arc]], point: int, sink: int) -> list[Edge]:
    edges = []
    while point != sink:
        arc = next(each for each in touching[point] if each.tail == point and each.flow)
        arc.flow, point = arc.flow - 1, arc.head
        if arc.edge is not None:
            edges.append(arc.edge)
    return edges

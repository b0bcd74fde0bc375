"""Dijkstra's algorithm, and the paths that every search in this package returns."""

from __future__ import annotations

from heapq import heappop, heappush
from typing import NamedTuple

from mcmrpd.model.qos import PERFECT, UNBOUNDED, Bounds, Metrics
from mcmrpd.paths.graph import Edge, Graph

PENALTY = 1 << 32  # dearer than any path of real costs


class Path(NamedTuple):
    """A path from a root, as its last edge and the path before that."""

    node: int
    cost: int = 0
    metrics: Metrics = PERFECT
    edge: Edge | None = None
    before: Path | None = None

    def then(self, edge: Edge, klass: int) -> Path:
        metrics = self.metrics.then(edge.metrics[klass])
        return Path(edge.head, self.cost + edge.cost, metrics, edge, self)

    def edges(self) -> list[Edge]:
        edges, path = [], self
        while path.edge is not None and path.before is not None:
            edges.append(path.edge)
            path = path.before
        return edges[::-1]


Tree = dict[int, Path]  # by node


def search(
    graph: Graph, root: int, klass: int, avoid: Bounds = UNBOUNDED
) -> tuple[dict[int, int], dict[int, Edge]]:
    """Each node's weight, and the edge by which its cheapest path arrives; nearest nodes first.

    A link that breaks `avoid` all by itself weighs `PENALTY` more than its cost. Among equal
    paths the lowest last edge wins, so the tail of a path is the path that the next node finds.
    """
    weights, offers, via = {root: 0}, dict[int, Edge](), dict[int, Edge]()
    heap = [(0, root)]
    bounded = avoid != UNBOUNDED
    while heap:
        weight, node = heappop(heap)
        if weight > weights[node]:
            continue
        if node != root:
            via[node] = offers[node]
        for edge in graph.edges[node]:
            head, offer = edge.head, weight + edge.cost
            best = weights.get(head)
            if best is not None and offer > best:
                continue
            if bounded and not avoid.admit(edge.metrics[klass]):
                offer += PENALTY
            if best is None or offer < best:
                weights[head], offers[head] = offer, edge
                heappush(heap, (offer, head))
            elif offer == best and head != root and edge < offers[head]:
                offers[head] = edge
    return weights, via


def as_tree(root: int, via: dict[int, Edge], klass: int) -> Tree:
    tree = {root: Path(root)}
    for node, edge in via.items():
        tree[node] = tree[edge.tail].then(edge, klass)
    return tree

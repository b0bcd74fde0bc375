"""SAMCRA: the best path under several additive constraints at once (Van Mieghem and Kuipers).

A path's *length* is its worst ratio of a weight to that weight's limit, so it is feasible if its
length is at most 1. A part of a shortest path need not be shortest by this measure. So a node keeps
every path that no other beats in all weights, and that makes the search exact.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from heapq import heappop, heappush
from itertools import count
from operator import add, le, truediv
from typing import NamedTuple

Node = Hashable
Weights = tuple[float, ...]
FEASIBLE = 1 + 1e-9  # the longest length that is, allowing for rounding


class Arc(NamedTuple):
    tail: Node
    head: Node
    weights: Weights
    cost: int = 1  # decides among paths of equal length
    size: int = 1  # how many links it counts as; 0 out of a LAN
    ends: tuple[int, int] = (0, 0)  # the interfaces, which tell parallel arcs apart


Network = Mapping[Node, Sequence[Arc]]  # by tail


class Walk(NamedTuple):
    arcs: tuple[Arc, ...]
    weights: Weights
    cost: int = 0

    @classmethod
    def along(cls, arcs: Iterable[Arc], metric_count: int) -> Walk:
        walk = cls((), (0.0,) * metric_count)
        for arc in arcs:
            walk = walk.then(arc)
        return walk

    def then(self, arc: Arc) -> Walk:
        weights = tuple(map(add, self.weights, arc.weights))
        return Walk((*self.arcs, arc), weights, self.cost + arc.cost)


def length(weights: Weights, limits: Weights) -> float:
    """Limits are above 0. An infinite one binds nothing."""
    return max(map(truediv, weights, limits), default=0.0)


def samcra(network: Network, source: Node, limits: Weights) -> dict[Node, Walk]:
    """The shortest path to every node that can be reached, feasible or not; then the cheapest."""
    best: dict[Node, Walk] = {}
    kept: dict[Node, list[Weights]] = {}
    order, start = count(1), Walk.along((), len(limits))
    heap = [(0.0, 0, 0, source, start, (0.0,) * (len(limits) + 1))]
    while heap and len(best) < len(network):
        _, _, _, node, walk, figures = heappop(heap)
        if _is_beaten(figures, kept.setdefault(node, [])):
            continue
        kept[node].append(figures)
        best.setdefault(node, walk)
        for arc in network[node]:
            longer = walk.then(arc)
            ratios = tuple(map(truediv, longer.weights, limits))
            figures = (*ratios, longer.cost)
            if not _is_beaten(figures, kept.get(arc.head, ())):
                rank = max(ratios, default=0.0)
                heappush(heap, (rank, longer.cost, next(order), arc.head, longer, figures))
    return best


def _is_beaten(figures: Weights, others: Iterable[Weights]) -> bool:
    """An equal one beats it too, which is what keeps loops out."""
    return any(all(map(le, other, figures)) for other in others)

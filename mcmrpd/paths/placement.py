"""A tree for one stream, over the links that have room for it.

A link's price has two parts. The first is how much of the stream would be over the link's limit,
and always decides before the second. That is the link's cost times 1 + 30 u^6, for a utilisation
u, as a mean over the part of the link that the stream would fill. Each move that lowers a stream's
price then lowers one sum over the whole domain, so moves within a class come to an end.
"""

from collections.abc import Callable, Collection, Iterable
from heapq import heappop, heappush
from itertools import count
from typing import NamedTuple

from mcmrpd.model.qos import Bounds
from mcmrpd.paths.graph import Edge, Graph
from mcmrpd.paths.shortest import Path, Tree

LIMIT = 0.95  # of a link's capacity
WORSE_CLASS_WEIGHT = 0.1  # for room that only worse classes take, since they can be moved away
_STEEPNESS = 30


class Price(NamedTuple):
    overload: float = 0.0  # in streams of this rate
    cost: float = 0.0

    def plus(self, other: "Price") -> "Price":
        return Price(self.overload + other.overload, self.cost + other.cost)


class Utilisation(NamedTuple):
    """Shares of one link's capacity, as one stream sees them."""

    stream: float
    firm: float  # other traffic in its class and in better ones
    total: float  # other traffic in all classes

    @property
    def with_stream(self) -> float:
        return self.total + self.stream


def link_price(cost: int, use: Utilisation | None) -> Price:
    """A link of unknown capacity always has room."""
    if use is None:
        return Price(0.0, cost)
    firm, total = _overload(use.firm, use.stream), _overload(use.total, use.stream)
    rise = _integral(use.with_stream) - _integral(use.total)
    return Price(
        firm + WORSE_CLASS_WEIGHT * (total - firm), cost * (1 + _STEEPNESS * rise / use.stream)
    )


def _overload(before: float, stream: float) -> float:
    return min(1.0, max(0.0, (before + stream - LIMIT) / stream))


def _integral(utilisation: float) -> float:
    """Of u^6. A link that is more than full is no dearer than a full one."""
    return min(utilisation, 1.0) ** 7 / 7 + max(0.0, utilisation - 1.0)


def cheapest_tree(
    graph: Graph,
    root: int,
    members: Collection[int],
    klass: int,
    bounds: Bounds,
    price_of: Callable[[Edge], Price | None],
) -> Tree:
    """Add the member that is cheapest to reach, again and again. The tree's own links are free.

    An edge without a price is not used. A member is left out if no path within bounds is found.
    """
    tree: Tree = {}
    prices: dict[int, Price] = {}
    heap: list[tuple[Price, int, Path]] = []
    arrival, missing = count(), set(members) - {root}

    def offer_from(path: Path, price: Price) -> None:
        for edge in graph.edges[path.node]:
            if edge.head in tree or (step := price_of(edge)) is None:
                continue
            longer, total = path.then(edge, klass), price.plus(step)
            is_cheaper = edge.head not in prices or total < prices[edge.head]
            if is_cheaper and bounds.admit(longer.metrics):
                prices[edge.head] = total
                heappush(heap, (total, next(arrival), longer))

    def add(edges: Iterable[Edge]) -> None:
        added = [edge for edge in edges if edge.head not in tree]
        for edge in added:
            tree[edge.head] = tree[edge.tail].then(edge, klass)
            missing.discard(edge.head)
        for edge in added:
            offer_from(tree[edge.head], Price())

    tree[root] = Path(root)
    offer_from(tree[root], Price())
    while heap and missing:
        price, _, path = heappop(heap)
        if path.node in tree or price > prices[path.node]:
            continue
        if path.node in missing:
            add(path.edges())
        else:
            offer_from(path, price)
    return tree

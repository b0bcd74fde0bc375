"""One tree for a root and a class, whose branches meet the class's bounds.

CoSLSP takes the shortest path, and while that breaks a bound the next shortest, up to a count.
`feasible_paths` does so for all destinations in one pass. It spends no candidate on a path that
is already infeasible, or no better in any bound than a cheaper one, so it finds whatever the
paper's search finds with the same count, and sometimes more.

The paths found need not form a tree: a far router may need a dearer way to a near one than the
near one would pick. `class_tree` then gives the near router the dearer way, unless that pushes
another branch out of bounds.
"""

from collections.abc import Iterator
from heapq import heappop, heappush
from itertools import count

from mcmrpd.model.qos import UNBOUNDED, Bounds, Metrics
from mcmrpd.paths.graph import Edge, Graph
from mcmrpd.paths.shortest import Path, Tree, as_tree, search


def class_tree(graph: Graph, root: int, klass: int, bounds: Bounds, candidates: int) -> Tree:
    """A path to every reachable node: a feasible one if possible, else the least bad."""
    tree = as_tree(root, search(graph, root, klass)[1], klass)
    if all(bounds.admit(path.metrics) for path in tree.values()):
        return tree
    tree = {root: Path(root)}
    for node, paths in feasible_paths(graph, root, klass, bounds, candidates).items():
        if node not in tree:
            tree.update(next(_grafts(tree, paths, klass, bounds), {}))
    _reach_the_rest(graph, tree, klass, bounds)
    return tree


def feasible_paths(
    graph: Graph, root: int, klass: int, bounds: Bounds, candidates: int
) -> dict[int, list[Path]]:
    """Up to `candidates` feasible paths to each node, cheapest first; nearest nodes first."""
    found: dict[int, list[Path]] = {}
    arrival = count()
    heap: list[tuple[int, int, Edge | tuple[()], int, Path]] = [(0, root, (), -1, Path(root))]

    def worth_keeping(path: Path) -> bool:
        kept = found.get(path.node, ())
        return len(kept) < candidates and not any(
            _no_worse(other.metrics, path.metrics, bounds) for other in kept
        )

    while heap:
        path = heappop(heap)[-1]
        if not worth_keeping(path):
            continue
        found.setdefault(path.node, []).append(path)
        for edge in graph.edges[path.node]:
            longer = path.then(edge, klass)
            if bounds.admit(longer.metrics) and worth_keeping(longer):
                heappush(heap, (longer.cost, edge.head, edge, next(arrival), longer))
    return found


def _no_worse(one: Metrics, other: Metrics, bounds: Bounds) -> bool:
    """Whether every feasible continuation of `other` is feasible after `one` too."""
    return (
        (one.delay_us <= other.delay_us or bounds.max_delay_us == UNBOUNDED.max_delay_us)
        and (one.loss_ppm <= other.loss_ppm or bounds.max_loss_ppm == UNBOUNDED.max_loss_ppm)
        and (one.jitter_us <= other.jitter_us or bounds.max_jitter_us == UNBOUNDED.max_jitter_us)
        and (one.hops <= other.hops or bounds.max_hops == UNBOUNDED.max_hops)
    )


def _grafts(tree: Tree, paths: list[Path], klass: int, bounds: Bounds) -> Iterator[Tree]:
    """Ways to bring the paths' end into `tree` with all in bounds, as the nodes that change."""
    for path in paths:
        tail: list[Edge] = []
        while path.edge is not None and path.before is not None:
            tail.insert(0, path.edge)
            path = path.before
            if path.node in tree:
                changed = _hang(tree, tree[path.node], tail, klass)
                if changed and all(bounds.admit(each.metrics) for each in changed.values()):
                    yield changed


def _hang(tree: Tree, stem: Path, tail: list[Edge], klass: int) -> Tree:
    """Continue `stem` along `tail`, moving whatever hangs on the way. Empty if that would loop."""
    moved = {edge.head for edge in tail if edge.head in tree}
    if moved and any(edge.head in moved for edge in stem.edges()):
        return {}
    changed: Tree = {}
    for edge in tail:
        stem = changed[edge.head] = stem.then(edge, klass)
    if moved:
        children: dict[int, list[Edge]] = {}
        for node, path in tree.items():
            if path.edge is not None and node not in moved:
                children.setdefault(path.edge.tail, []).append(path.edge)
        pending = list(moved)
        while pending:
            for edge in children.get(pending.pop(), ()):
                changed[edge.head] = changed[edge.tail].then(edge, klass)
                pending.append(edge.head)
    return changed


def _reach_the_rest(graph: Graph, tree: Tree, klass: int, bounds: Bounds) -> None:
    """Grow `tree` to the nodes still outside it, by the smallest breach and then by cost."""
    heap: list[tuple[int, int, int, Edge, Path]] = []

    def offer_from(path: Path) -> None:
        for edge in graph.edges[path.node]:
            if edge.head not in tree:
                longer = path.then(edge, klass)
                heappush(
                    heap, (bounds.excess(longer.metrics), longer.cost, edge.head, edge, longer)
                )

    for path in tree.values():
        offer_from(path)
    while heap:
        path = heappop(heap)[-1]
        if path.node not in tree:
            tree[path.node] = path
            offer_from(path)

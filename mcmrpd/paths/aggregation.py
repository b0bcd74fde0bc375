"""mQMA: matching groups to shared trees, so that every member's limits hold.

1. SAMCRA gives a path to each member: the paper's feasible path set.
2. Those need not form a tree, so they are decomposed into as few as the greedy way finds.
3. One known tree may serve the whole group (global aggregation). Failing that, each of the group's
   own trees is replaced by a known one (partial aggregation), or else becomes known itself.

A known tree may have more links than the group needs, by up to the waste threshold.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import lru_cache, partial
from operator import add
from typing import NamedTuple, TypeVar

from mcmrpd.paths.mamcra import by_members_passed
from mcmrpd.paths.samcra import FEASIBLE, Arc, Network, Node, Walk, Weights, length, samcra

N = TypeVar("N", bound=Node)
_Allowances = Mapping[Node, float]  # for each member: the longest length that it may get


class Tree:
    def __init__(self, root: Node, metric_count: int) -> None:
        self.root = root
        self.arcs: dict[Node, Arc] = {}  # by head, each after the one above it
        self.weights: dict[Node, Weights] = {root: (0.0,) * metric_count}
        self.size = 0

    def graft(self, arcs: Iterable[Arc]) -> bool:
        """A path from the root. False, with nothing done, if it would close a cycle."""
        arcs = list(arcs)
        if any(arc.head in self.weights and self.arcs.get(arc.head) != arc for arc in arcs):
            return False
        for arc in (each for each in arcs if each.head not in self.arcs):
            self.arcs[arc.head] = arc
            self.weights[arc.head] = tuple(map(add, self.weights[arc.tail], arc.weights))
            self.size += arc.size
        return True

    def serves(self, member: Node, allowance: float, limits: Weights) -> bool:
        return member in self.weights and length(self.weights[member], limits) <= allowance


class Match(NamedTuple):
    trees: dict[Node, Tree]  # by member; one that cannot be reached is left out
    needed: int  # the links that the group would take by itself
    degraded: frozenset[Node]  # they have no feasible path, and get one as good as the best

    @property
    def used(self) -> int:
        return sum(tree.size for tree in set(self.trees.values()))


def decompose(
    source: Node, paths: dict[Node, Walk], allowances: _Allowances, limits: Weights
) -> dict[Node, Tree]:
    """The paper's feasible tree set. A member that lies well on another's path needs none."""
    trees: list[Tree] = []
    found = {}
    for member in by_members_passed(paths, limits):
        tree = next((t for t in trees if t.serves(member, allowances[member], limits)), None)
        tree = tree or next((t for t in trees if t.graft(paths[member].arcs)), None)
        if tree is None:
            trees.append(tree := Tree(source, len(limits)))
            tree.graft(paths[member].arcs)
        found[member] = tree
    return found


class _Index:
    """The trees of one root. Sets of them are bits, so those that fit are found without a scan."""

    def __init__(self) -> None:
        self._slots: dict[Tree, int] = {}
        self._trees: list[Tree] = []
        self._free: list[int] = []
        self._covering: dict[Node, int] = {}
        self._of_size: dict[int, int] = {}

    def add(self, tree: Tree) -> None:
        slot = self._slots[tree] = self._free.pop() if self._free else len(self._trees)
        self._trees[slot : slot + 1] = [tree]
        self._flip(tree, slot)

    def remove(self, tree: Tree) -> None:
        self._free.append(self._slots.pop(tree))
        self._flip(tree, self._free[-1])

    def covering(self, members: Iterable[Node], most_links: float) -> Iterator[Tree]:
        """The smallest first."""
        candidates = -1
        for member in members:
            candidates &= self._covering.get(member, 0)
        for size in sorted(size for size in self._of_size if candidates and size <= most_links):
            bits = candidates & self._of_size[size]
            while bits:
                yield self._trees[(bits & -bits).bit_length() - 1]
                bits &= bits - 1

    def _flip(self, tree: Tree, slot: int) -> None:
        for node in tree.weights:
            self._covering[node] = self._covering.get(node, 0) ^ 1 << slot
        self._of_size[tree.size] = self._of_size.get(tree.size, 0) ^ 1 << slot


class Forest:
    """The paper's multicast tree set, on a network that does not change."""

    def __init__(self, network: Network, waste: float) -> None:
        self.network = network
        self._stretch = (1 + waste) * FEASIBLE
        self._indexes: dict[Node, _Index] = {}
        self._shortest = lru_cache(maxsize=256)(partial(samcra, network))

    def add(self, tree: Tree) -> None:
        self._indexes.setdefault(tree.root, _Index()).add(tree)

    def remove(self, tree: Tree) -> None:
        self._indexes[tree.root].remove(tree)

    def degraded(self, source: Node, members: Iterable[N], limits: Weights) -> list[N]:
        """Those that can be reached, but by no feasible path."""
        best = self._shortest(source, limits)
        return [m for m in members if m in best and length(best[m].weights, limits) > FEASIBLE]

    def match(
        self, source: Node, members: Iterable[Node], limits: Weights, now: Collection[Tree] = ()
    ) -> Match:
        """The group stays on the trees that it has `now`, if they will do. New ones are added."""
        shortest = self._shortest(source, limits)
        paths = {member: shortest[member] for member in members if member in shortest}
        lengths = {member: length(walk.weights, limits) for member, walk in paths.items()}
        allowances = {member: max(1.0, best) * FEASIBLE for member, best in lengths.items()}
        degraded = frozenset(member for member, best in lengths.items() if best > FEASIBLE)
        links = sum(arc.size for arc in {arc for walk in paths.values() for arc in walk.arcs})
        if not paths:
            return Match({}, 0, degraded)
        if len(now) < 2 and (whole := self._find(source, allowances, limits, links, now)):
            return Match(dict.fromkeys(paths, whole), links, degraded)

        own = decompose(source, paths, allowances, limits)
        needed = Match(own, 0, degraded).used
        kept = {
            m: t for m in paths for t in reversed(list(now)) if t.serves(m, allowances[m], limits)
        }
        match = Match(kept, needed, degraded)
        if len(kept) == len(paths) and match.used <= needed * self._stretch:
            return match
        if len(now) > 1 and (whole := self._find(source, allowances, limits, links)):
            return Match(dict.fromkeys(paths, whole), links, degraded)
        trees: dict[Node, Tree] = {}
        for tree in dict.fromkeys(own.values()):
            part = {member: allowances[member] for member in paths if own[member] is tree}
            if (known := self._find(source, part, limits, tree.size)) is None:
                self.add(tree)
            trees |= dict.fromkeys(part, known or tree)
        return Match(trees, needed, degraded)

    def _find(
        self,
        source: Node,
        allowances: _Allowances,
        limits: Weights,
        links: int,
        first: Iterable[Tree] = (),
    ) -> Tree | None:
        most, index = links * self._stretch, self._indexes.get(source)
        for trees in (first, index.covering(allowances, most) if index else ()):
            for tree in trees:
                if tree.size <= most and all(tree.serves(*e, limits) for e in allowances.items()):
                    return tree
        return None

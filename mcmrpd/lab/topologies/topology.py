"""A network as a topology file describes it, whatever its format."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from heapq import heappop, heappush
from typing import NamedTuple

_LONGEST_NAME = 64


class Direction(NamedTuple):
    """One direction of a link. None is what the file does not say."""

    weight: float | None = None
    delay_us: float | None = None
    bandwidth_bps: float | None = None


class Edge(NamedTuple):
    one: Hashable
    other: Hashable
    there: Direction = Direction()
    back: Direction | None = None  # none: the same
    relation: str | None = None  # what `other` is to `one`: a customer, or a peer


class Demand(NamedTuple):
    source: Hashable
    target: Hashable
    rate_bps: float


@dataclass
class TopologyMap:
    """`notes` say what had to be changed or left out."""

    title: str
    names: dict[Hashable, str]
    edges: list[Edge]
    asns: dict[Hashable, int] = field(default_factory=dict)  # if the nodes are in several domains
    notes: list[str] = field(default_factory=list)
    demands: list[Demand] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        title: str,
        labels: Mapping[Hashable, object],
        edges: Iterable[Edge],
        asns: Mapping[Hashable, int] | None = None,
    ) -> "TopologyMap":
        """Without self-loops and lone nodes, and with a name of its own for each node."""
        topo, edges = cls(title, {}, [], dict(asns or {})), list(edges)
        topo.edges = [each for each in edges if each.one != each.other]
        linked = dict.fromkeys(end for each in topo.edges for end in each[:2])
        nodes = [node for node in {**labels, **linked} if node in linked]
        wanted = {node: str(labels.get(node) or node) for node in nodes}
        topo.names = dict(zip(nodes, distinct(wanted.values()), strict=True))
        lone = [str(labels[node] or node) for node in labels if node not in linked]
        renamed = [name for node, name in topo.names.items() if name != wanted[node]]
        topo.note(
            "self-loops left out",
            [str(labels.get(e.one) or e.one) for e in edges if e.one == e.other],
        )
        topo.note("nodes without a link left out", lone)
        topo.note("labels that were repeated, too long or not printable, now", renamed)
        return topo

    def note(self, what: str, names: list[str]) -> None:
        if names:
            more = f"; and {len(names) - 3} more" if len(names) > 3 else ""
            self.notes.append(f"{what}: {'; '.join(names[:3])}{more}")

    def neighbors(self) -> dict[Hashable, list[Hashable]]:
        """Once for each link."""
        found: dict[Hashable, list[Hashable]] = {node: [] for node in self.names}
        for edge in self.edges:
            found[edge.one].append(edge.other)
            found[edge.other].append(edge.one)
        return found

    def parts(self) -> list[list[Hashable]]:
        """The connected ones, the largest first. In each, a node comes after one of its neighbours,
        and otherwise the better connected come first."""
        neighbors, nodes = self.neighbors(), list(self.names)
        ranks = {node: (-len(neighbors[node]), number) for number, node in enumerate(nodes)}
        parts, seen = [], set()
        for start in sorted(nodes, key=ranks.__getitem__):
            part, heap = [], [ranks[start]]
            while heap:
                if (node := nodes[heappop(heap)[1]]) not in seen:
                    seen.add(node)
                    part.append(node)
                    for each in neighbors[node]:
                        heappush(heap, ranks[each])
            if part:
                parts.append(part)
        return sorted(parts, key=len, reverse=True)

    def core(self, count: int) -> "TopologyMap":
        """That many of the best connected nodes of the largest part, still connected."""
        kept = set(self.parts()[0][:count])
        names = {node: name for node, name in self.names.items() if node in kept}
        edges = [each for each in self.edges if kept.issuperset(each[:2])]
        asns = {node: asn for node, asn in self.asns.items() if node in kept}
        note = f"only the best connected {len(names):,} of {len(self.names):,} nodes are kept"
        notes = self.notes if names == self.names else [*self.notes, note]
        demands = [each for each in self.demands if kept.issuperset(each[:2])]
        return TopologyMap(self.title, names, edges, asns, notes, demands)


def distinct(labels: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """Printable names, no two alike. The first of each label keeps it."""
    tidy = [
        " ".join("".join(c if c.isprintable() else " " for c in each).split()) for each in labels
    ]
    tidy = [each[:_LONGEST_NAME].strip() or "_" for each in tidy]
    counts, reserved, names = Counter(taken), {*tidy, *taken}, []
    for label in tidy:
        counts[label] += 1
        name = label
        while counts[label] > 1 and name in reserved:
            name = f"{label[: _LONGEST_NAME - 6].strip()} {counts[label]}"
            counts[label] += name in reserved
        reserved.add(name)
        names.append(name)
    return names


def paired(arcs: Iterable[Edge]) -> tuple[list[Edge], list[Edge]]:
    """Directed arcs as links; and the arcs that had none back, which get the same both ways."""
    links: list[Edge] = []
    waiting: dict[tuple[Hashable, Hashable], list[int]] = {}
    for arc in arcs:
        if back := waiting.get((arc.other, arc.one)):
            number = back.pop(0)
            links[number] = links[number]._replace(back=arc.there)
        else:
            waiting.setdefault((arc.one, arc.other), []).append(len(links))
            links.append(arc)
    return links, [each for each in links if each.back is None and each.one != each.other]


def directed(
    title: str,
    labels: Mapping[Hashable, object],
    arcs: Iterable[Edge],
    asns: Mapping[Hashable, int] | None = None,
) -> TopologyMap:
    links, one_way = paired(arcs)
    topo = TopologyMap.of(title, labels, links, asns)
    names = [f"{topo.names[each.one]} > {topo.names[each.other]}" for each in one_way]
    topo.note("one-way links that now go both ways", names)
    return topo

"""MAMCRA (Kuipers and Van Mieghem): what a group costs without aggregation. Only a baseline."""

from collections.abc import Collection, Iterable

from mcmrpd.paths.samcra import FEASIBLE, Network, Node, Walk, Weights, length, samcra


def mamcra(
    network: Network, source: Node, members: Collection[Node], limits: Weights
) -> dict[Node, Walk]:
    """A path to each member that has a feasible one. Together they need not be a tree.

    SAMCRA's paths are taken in turn, those that pass the most members first. Each is rerouted over
    the start of an earlier one, as far down as the limits allow.
    """
    shortest = samcra(network, source, limits)
    reached = [
        m for m in members if m in shortest and length(shortest[m].weights, limits) <= FEASIBLE
    ]
    found: dict[Node, Walk] = {}
    starts: dict[Node, list[Walk]] = {source: [shortest[source]]}  # of the paths so far, by end
    for member in by_members_passed({each: shortest[each] for each in reached}, limits):
        arcs = shortest[member].arcs
        nodes = [source, *(arc.head for arc in arcs)]
        options = (
            Walk.along((*start.arcs, *arcs[at:]), len(limits))
            for at in reversed(range(len(nodes)))
            for start in starts.get(nodes[at], ())
        )
        found[member] = walk = next(w for w in options if length(w.weights, limits) <= FEASIBLE)
        for size, arc in enumerate(walk.arcs, start=1):
            starts.setdefault(arc.head, []).append(Walk.along(walk.arcs[:size], len(limits)))
    return found


def by_members_passed(paths: dict[Node, Walk], limits: Weights) -> list[Node]:
    def rank(member: Node) -> tuple[int, float]:
        walk = paths[member]
        return -sum(arc.head in paths for arc in walk.arcs), length(walk.weights, limits)

    return sorted(paths, key=rank)


def links_used(walks: Iterable[Walk]) -> int:
    """A link counts once for each way by which packets come to it."""
    starts = {walk.arcs[:size] for walk in walks for size in range(1, len(walk.arcs) + 1)}
    return sum(start[-1].size for start in starts)

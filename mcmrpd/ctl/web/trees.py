"""The rows of `show tree` as trees to draw, with each one's packet rate and protected branches."""

from collections.abc import Mapping
from typing import NamedTuple

from mcmrpd.ctl.client import Row
from mcmrpd.model.qos import PERFECT
from mcmrpd.paths.disjoint import disjoint_pair
from mcmrpd.paths.graph import Edge, Graph

Costs = Mapping[tuple[str, str], int]  # by the router that sends, and the one that receives

_FIELDS = ("router", "upstream", "state", "members", "borders", "packets", "breaches")
_LONGEST_SAMPLE = 30.0  # an older count says little about the present rate


class Survey(NamedTuple):
    at: float
    trees: list[Row]


def survey(now: float, rows: list[Row], costs: Costs, before: Survey | None) -> Survey:
    """A rate comes from the root's counter, now and in the survey before."""
    by_key: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        by_key.setdefault((row["class"], row["source"]), []).append(row)
    earlier, seconds = {}, now - before.at if before else 0.0
    if before and 0 < seconds <= _LONGEST_SAMPLE:
        earlier = {(each["class"], each["source"]): each["stops"][0] for each in before.trees}
    trees = []
    for (klass, source), stops in by_key.items():
        root, protection = stops[0], stops[0].get("protection", [])
        counts = earlier.get((klass, source), {}).get("packets"), root["packets"]
        has_rate = None not in counts and counts[1] >= counts[0]
        members = [e["router"] for e in stops[1:] if e["members"] or e["borders"] or not e["oifs"]]
        trees.append(
            {
                "class": klass,
                "source": source,
                "stops": [{name: each.get(name) for name in _FIELDS} for each in stops],
                "rate_pps": round((counts[1] - counts[0]) / seconds) if has_rate else None,
                "protection": protection,
                "branches": branches(root["router"], members, protection, costs),
            }
        )
    return Survey(now, trees)


def branches(root: str, members: list[str], links: list[Row], costs: Costs) -> dict[str, list[Row]]:
    """For each member, the cheapest disjoint pair among the links of a protected stream."""
    routers = sorted({each[end] for each in links for end in ("from", "to")})
    nodes = {router: number for number, router in enumerate(routers)}
    if root not in nodes:
        return {}
    graph = Graph((), 1)
    graph.routers, graph.edges = [None] * len(routers), [[] for _ in routers]
    for number, link in enumerate(links):
        tail, head = nodes[link["from"]], nodes[link["to"]]
        cost = costs.get((link["from"], link["to"]), 1)
        graph.edges[tail].append(Edge(tail, head, cost, number, number, (PERFECT,)))
    found = {}
    for member in (each for each in members if each in nodes):
        if pair := disjoint_pair(graph, nodes[root], nodes[member], 0, lambda edge: edge.cost):
            found[member] = [{"links": [e.tail_link for e in path.edges()]} for path in pair]
    return found

"""Random graphs of domains, after the generators that the papers used. Each node is an AS."""

import math
from itertools import combinations
from random import Random

from mcmrpd.lab.topologies.topology import Edge, TopologyMap


def preferential(random: Random, count: int, links: float = 2) -> TopologyMap:
    """Barabasi and Albert's model, as in BRITE. A new node is a customer of those that it picks.

    `links` is how many it picks on average.
    """
    edges, ends = [Edge(1, 2, relation="peer")], [1, 2]
    for node in range(3, count + 1):
        wanted, picked = min(int(links + random.random()), node - 1), dict[int, None]()
        while len(picked) < wanted:
            picked[random.choice(ends)] = None
        edges += [Edge(each, node, relation="customer") for each in picked]
        ends += [*picked, *[node] * wanted]
    return _of_domains("preferential", edges)


def waxman(random: Random, count: int, links: int = 2, beta: float = 0.2) -> TopologyMap:
    """As BRITE grows it: a new node prefers those that are near, in a square."""
    places = {node: (random.random(), random.random()) for node in range(1, count + 1)}
    edges = []
    for node in range(2, count + 1):
        scale = beta * math.sqrt(2)
        weights = {n: math.exp(-math.dist(places[n], places[node]) / scale) for n in range(1, node)}
        for _ in range(min(links, node - 1)):
            (picked,) = random.choices(list(weights), list(weights.values()))
            del weights[picked]
            edges.append(Edge(picked, node))
    return _of_domains("Waxman", edges)


def transit_stub(random: Random, clusters: int = 3, size: int = 8, stubs: int = 3) -> TopologyMap:
    """In the manner of GT-ITM: linked transit clusters, and stub clusters on each transit node."""
    edges: list[Edge] = []
    count = 0

    def cluster(density: float) -> list[int]:
        nonlocal count
        nodes, count = list(range(count + 1, count + size + 1)), count + size
        while True:
            own = [Edge(*pair) for pair in combinations(nodes, 2) if random.random() < density]
            if [len(part) for part in TopologyMap.of("", {}, own).parts()] == [size]:
                edges.extend(own)
                return nodes

    transit = [cluster(0.6) for _ in range(clusters)]
    edges += [Edge(random.choice(a), random.choice(b)) for a, b in combinations(transit, 2)]
    for node in (each for nodes in transit for each in nodes):
        for _ in range(stubs):
            stub = cluster(0.42)
            edges.append(Edge(node, random.choice(stub)))
    return _of_domains("transit-stub", edges)


def _of_domains(title: str, edges: list[Edge]) -> TopologyMap:
    asns = sorted({int(str(end)) for each in edges for end in each[:2]})
    return TopologyMap.of(
        title, {asn: f"AS{asn}" for asn in asns}, edges, {asn: asn for asn in asns}
    )

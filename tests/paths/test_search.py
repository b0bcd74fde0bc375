"""The path search, against networkx on random asymmetric graphs."""

from functools import reduce
from itertools import islice, pairwise
from random import Random

import networkx as nx
import pytest

from mcmrpd.model.address import Address, Prefix
from mcmrpd.model.network import Advertisement, Link, LinkEnd, Subnet
from mcmrpd.model.qos import UNLIMITED, Bounds, ClassTable, Metrics, TrafficClass
from mcmrpd.paths.feasible import feasible_paths
from mcmrpd.paths.graph import Graph
from mcmrpd.paths.topology import Topology

BOUNDS = [Bounds(max_delay_us=30), Bounds(30, 20_000), Bounds(40, 30_000, 5)]


def router(number):
    return Address(bytes([10, 255, 0, number + 1]))


def random_graph(seed, most_cost=12):
    random = Random(seed)
    graph = nx.connected_watts_strogatz_graph(
        random.randint(5, 12), 4, 0.5, seed=seed
    ).to_directed()
    for _, _, data in graph.edges(data=True):
        data["weight"] = random.randint(1, most_cost)
        loss, bandwidth = (
            random.choice([0, 0, 8000, 15_000, 50_000]),
            random.choice([1, UNLIMITED, 9]),
        )
        data["metrics"] = Metrics(random.randint(0, 20), loss, bandwidth)
    return graph


def advertise(graph):
    """A node's interface to its neighbour n has the index n + 2."""
    return {
        router(node): Advertisement(
            router(node),
            0,
            0,
            tuple(
                Link(
                    other + 2,
                    data["weight"],
                    (data["metrics"],),
                    (LinkEnd(router(other), node + 2),),
                )
                for other, data in graph[node].items()
            ),
            (Subnet(router(node), Prefix.of(router(node)), 0, False),),
        )
        for node in graph
    }


def topology(advertisements, bounds, node=0):
    classes = ClassTable([TrafficClass("only", bounds=bounds)])
    return Topology(router(node), advertisements, classes, candidates=8)


def metrics(graph, path):
    return reduce(Metrics.then, (graph.edges[e]["metrics"] for e in pairwise(path)), Metrics())


def papers_search(graph, target, bounds, count):
    """The shortest path, then the next shortest, until one is feasible."""
    paths = islice(nx.shortest_simple_paths(graph, 0, target, "weight"), count)
    return next((path for path in paths if bounds.admit(metrics(graph, path))), None)


@pytest.mark.parametrize("count", [1, 3, 8])
@pytest.mark.parametrize("bounds", BOUNDS)
def test_the_search_finds_whatever_the_papers_search_finds(bounds, count):
    compared = 0
    for seed in range(30):
        graph = random_graph(seed, most_cost=60_000)  # no ties, whose order the paper leaves open
        found = feasible_paths(Graph(advertise(graph).values(), 1), 0, 0, bounds, count)
        for target in list(graph)[1:]:
            if path := papers_search(graph, target, bounds, count):
                assert [0, *(edge.head for edge in found[target][0].edges())] == path
                compared += 1
    assert compared > 30


@pytest.mark.parametrize("bounds", BOUNDS)
def test_branches_form_one_tree_and_say_truly_whether_they_are_feasible(bounds):
    for seed in range(60):
        graph = random_graph(seed)
        domain = topology(advertise(graph), bounds)
        branches = {node: domain.branch(router(0), 0, router(node)) for node in graph}
        for branch in branches.values():
            path = [0, *(hop.link - 2 for hop in branch.route)]
            assert branch.feasible == bounds.admit(metrics(graph, path))
            assert len(path) == 1 or branches[path[-2]].route == branch.route[:-1]


def test_with_one_additive_bound_the_tree_is_feasible_wherever_any_path_is():
    for seed in range(150):
        graph = random_graph(seed)
        domain = topology(advertise(graph), BOUNDS[0])
        least = nx.shortest_path_length(graph, 0, weight=lambda u, v, d: d["metrics"].delay_us)
        for node in graph:
            assert domain.branch(router(0), 0, router(node)).feasible == (least[node] <= 30)


def test_a_near_router_takes_the_dearer_way_that_a_far_one_needs():
    graph = nx.DiGraph()
    for tail, head, cost, delay in [(0, 1, 1, 25), (0, 2, 5, 1), (2, 1, 5, 1), (1, 3, 1, 10)]:
        graph.add_edge(tail, head, weight=cost, metrics=Metrics(delay))
        graph.add_edge(head, tail, weight=cost, metrics=Metrics(delay))

    domain = topology(advertise(graph), BOUNDS[0])

    assert [hop.router for hop in domain.branch(router(0), 0, router(1)).route] == [
        router(2),
        router(1),
    ]
    assert domain.branch(router(0), 0, router(3)).feasible


@pytest.mark.parametrize("bounds", [Bounds(), *BOUNDS])
def test_unicast_forwarded_hop_by_hop_follows_the_path_that_is_shown(bounds):
    for seed in range(40):
        graph = random_graph(seed, most_cost=3)  # many ties
        advertisements = advertise(graph)
        tables = {
            router(node): {
                route.prefix: route.branch.route
                for route in topology(advertisements, bounds, node).unicast_routes(0)
            }
            for node in graph
        }
        for node in graph:
            first_hops = topology(advertisements, bounds, node).first_hops(0)
            assert first_hops == {
                prefix: route[0] for prefix, route in tables[router(node)].items()
            }
        for table in tables.values():
            assert len(table) == len(graph) - 1
            for prefix, route in table.items():
                assert tables[route[0].router].get(prefix, ()) == route[1:]


def test_a_link_that_only_one_end_advertises_is_not_used():
    graph = nx.DiGraph()
    graph.add_edges_from([(0, 1), (1, 0), (1, 2)], weight=1, metrics=Metrics())

    assert list(topology(advertise(graph), Bounds()).routers) == [router(0), router(1)]

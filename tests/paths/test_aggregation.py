"""SAMCRA against brute force, and mQMA on the paper's example and on random groups."""

import math
from random import Random

import networkx as nx
import pytest

from mcmrpd.lab.topologies import abilene
from mcmrpd.model.qos import UNLIMITED, Bounds, Metrics
from mcmrpd.paths.additive import Scale
from mcmrpd.paths.aggregation import Forest, Tree
from mcmrpd.paths.mamcra import links_used, mamcra
from mcmrpd.paths.samcra import FEASIBLE, Arc, Walk, length, samcra

# With limits of (6, 6), d1 can be reached only through a, and d2 only through b.
EXAMPLE = {
    "s a": (1, 1), "a d0": (0, 2), "s b": (1, 1), "b d0": (2, 0), "s d0": (3, 3),
    "d0 e": (1, 1), "e d1": (4, 0), "e d2": (0, 4),
}  # fmt: skip


def network(links):
    arcs = {node: [] for pair in links for node in pair.split()}
    for pair, weights in links.items():
        arcs[pair.split()[0]].append(Arc(*pair.split(), weights))
    return arcs


def path(tree, member):
    nodes = [member]
    while nodes[0] != tree.root:
        nodes.insert(0, tree.arcs[nodes[0]].tail)
    return " ".join(nodes)


@pytest.mark.parametrize("seed", range(200))
def test_samcra_finds_what_trying_every_path_finds(seed):
    random = Random(seed)
    nodes, count = range(random.randint(2, 7)), random.randint(1, 4)
    limits = tuple(random.choice([3, 8, 20, math.inf]) for _ in range(count))
    graph, arcs = nx.MultiDiGraph(), {node: [] for node in nodes}
    graph.add_nodes_from(nodes)
    for _ in range(random.randint(1, 3 * len(nodes))):
        tail, head = random.sample(nodes, 2)
        arc = Arc(tail, head, tuple(random.randint(0, 6) for _ in limits), random.randint(1, 4))
        arcs[tail].append(arc)
        graph.add_edge(tail, head, arc=arc)

    found = samcra(arcs, 0, limits)

    for node in nodes[1:]:
        ways = nx.all_simple_edge_paths(graph, 0, node)
        walks = [Walk.along([graph.edges[edge]["arc"] for edge in way], count) for way in ways]
        best = min(((length(each.weights, limits), each.cost) for each in walks), default=None)
        assert best == (
            (node in found and (length(found[node].weights, limits), found[node].cost)) or None
        )
        assert node not in found or found[node] in walks


def test_the_scale_admits_just_what_the_bounds_do():
    random, all_bounds = Random(1), [Bounds(9000, 20_000, 10**6), Bounds(max_loss_ppm=0), Bounds()]
    scale, verdicts = Scale(all_bounds), set()
    for _ in range(500):
        choices = ([0, 3000, 4500], [0, 0, 7000, 10**6], [UNLIMITED, 10**6, 10**6 - 1])
        links = [Metrics(*map(random.choice, choices)) for _ in range(3)]
        weights = tuple(map(sum, zip(*map(scale.weights, links), strict=True)))
        for bounds in all_bounds:
            verdicts.add(admitted := bounds.admit(links[0].then(links[1]).then(links[2])))
            assert (length(weights, scale.limits(bounds)) <= FEASIBLE) == admitted
    assert verdicts == {True, False}


def test_two_members_whose_bounds_disagree_get_two_trees_over_one_link():
    match = Forest(network(EXAMPLE), 0.0).match("s", ["d1", "d2", "d0"], (6, 6))

    assert {member: path(tree, member) for member, tree in match.trees.items()} == {
        "d1": "s a d0 e d1",
        "d2": "s b d0 e d2",
        "d0": "s a d0",  # it lies on the first tree, so its own path closes no cycle
    }
    assert (match.used, match.degraded) == (8, frozenset())


def test_a_known_tree_that_is_feasible_though_not_optimal_takes_the_whole_group():
    arcs, known = network(EXAMPLE), Tree("s", 2)
    for last in arcs["e"]:
        known.graft([arcs["s"][2], arcs["d0"][0], last])
    forest = Forest(arcs, 0.0)
    forest.add(known)

    assert set(forest.match("s", ["d1", "d2"], (8, 8)).trees.values()) == {known}
    assert known not in forest.match("s", ["d1", "d2"], (6, 6)).trees.values()


def test_a_part_of_a_group_goes_on_a_known_tree_and_the_rest_gets_a_new_one():
    forest = Forest(network(EXAMPLE), 0.0)
    first = forest.match("s", ["d1"], (6, 6)).trees["d1"]

    both = forest.match("s", ["d1", "d2"], (6, 6)).trees

    assert both["d1"] is first and both["d2"] is not first
    assert forest.match("s", ["d2", "d1"], (6, 6)).trees == both


@pytest.mark.parametrize(("waste", "is_shared"), [(0.24, False), (0.25, True)])
def test_a_larger_tree_is_taken_only_within_the_waste_threshold(waste, is_shared):
    forest = Forest(network({f"{n} {n + 1}": (1,) for n in range(5)}), waste)
    large = forest.match("0", ["5"], (9,)).trees["5"]
    assert (forest.match("0", ["4"], (9,)).trees["4"] is large) == is_shared


def test_a_member_with_no_feasible_path_gets_the_least_bad_and_one_with_none_is_left_out():
    match = Forest(network({**EXAMPLE, "x s": (1, 1)}), 0.0).match("s", ["d1", "a", "x"], (3, 3))
    assert (path(match.trees["d1"], "d1"), match.degraded, "x" in match.trees) == (
        "s a d0 e d1",
        {"d1"},
        False,
    )


def test_mamcra_removes_a_cycle_only_where_the_limits_allow():
    used = [
        links_used(mamcra(network(EXAMPLE), "s", ["d1", "d2"], (n, n)).values()) for n in (8, 6)
    ]
    assert used == [5, 8]
    assert mamcra(network(EXAMPLE), "s", ["d1", "a"], (3, 3)).keys() == {"a"}


@pytest.mark.parametrize("waste", [0.0, 0.2])
def test_a_thousand_groups_keep_their_limits_on_few_trees_and_few_of_those_are_looked_at(
    waste, monkeypatch
):
    random, trees, looked_at, serves = Random(0), set(), [], Tree.serves
    monkeypatch.setattr(Tree, "serves", lambda *given: looked_at.append(given[0]) or serves(*given))
    forest, most_looked_at = Forest(abilene.network(random), waste), 0
    for source, members, limits in abilene.groups(random, 1000):
        looked_at.clear()
        match = forest.match(source, members, limits)
        most_looked_at = max(most_looked_at, len(set(looked_at)))
        trees.update(match.trees.values())

        assert match.trees.keys() == set(members)
        assert match.used <= match.needed * (1 + waste) + 1e-6
        for member in match.trees.keys() - match.degraded:
            assert length(match.trees[member].weights[member], limits) <= FEASIBLE
        assert forest.match(source, members, limits, set(match.trees.values())).used <= match.used
    assert 20 < len(trees) < 400
    assert most_looked_at < len(trees) / 4

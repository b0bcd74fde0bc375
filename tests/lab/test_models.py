"""The flow model and the baselines, on networks small enough to work out by hand."""

from random import Random

import pytest

from mcmrpd.lab.checks.ground_truth import GroundTruth
from mcmrpd.lab.checks.walk import Walker
from mcmrpd.lab.experiments.flows import Flows
from mcmrpd.lab.models import fluid
from mcmrpd.lab.models.comparison import compare, copy_for
from mcmrpd.lab.models.flooding import flood, unrestricted_messages
from mcmrpd.lab.models.joining import Qosmic, SourceTree
from mcmrpd.lab.models.pim import Pim
from mcmrpd.lab.topologies.internet import Internet
from mcmrpd.lab.topologies.topology import Edge, TopologyMap
from mcmrpd.model.qos import ClassTable, TrafficClass
from mcmrpd.paths.placement import share_out
from tests.support.labs import CHANNEL, diamond, link, plan, simulate


@pytest.mark.parametrize(
    ("priorities", "offered", "carried"),
    [
        ((1, 1, 1), (10, 20, 30), (10, 20, 30)),
        ((1, 1, 1), (10, 100, 100), (10, 45, 45)),
        ((1, 1, 1), (30, 35, 100), (30, 35, 35)),
        ((1, 2, 3), (100, 100, 100), (60, 20, 20)),
        ((2, 1, 1), (100, 25, 100), (20, 25, 55)),
    ],
)
def test_a_link_is_shared_by_shares_and_then_by_priority(priorities, offered, carried):
    classes = [
        TrafficClass(f"c{n}", (n,) * (n > 0), share_ppm=200_000, priority=p)
        for n, p in enumerate(priorities)
    ]
    assert share_out(100, ClassTable(classes), offered) == pytest.approx(carried)


def test_the_flow_model_loses_what_the_packet_simulator_does():
    """The second link gets only what the first has carried."""
    links = [link("src a"), link("a b", bandwidth="500kbit"), link("b c", bandwidth="400kbit")]
    rig = simulate(plan([*links, link("c rcv")], **{"class": [{"name": "all"}]}))
    rig.join(group=CHANNEL, source="src")
    rig.settle()
    flow = rig.send(group=CHANNEL, rate=125, size=958)
    rig.pause(30)
    facts = rig.runner.facts
    copies = list(Walker(facts, rig.runner.snapshot()).walk(flow))
    load = fluid.solve(facts, [flow], {flow.name: copies})

    assert [load.arriving[each] for each in copies] == pytest.approx([1, 0.5, 0.4, 0.4], abs=1e-4)
    got = rig.runner.delivery("rcv", flow, 10, 25)
    assert got.received / got.sent == pytest.approx(0.4, abs=0.03)


def test_daemons_measure_the_flow_model_and_steer_by_it():
    layout = diamond(cheap={"bandwidth": "1Mbit"})
    flow = {"name": "f", "from": "src", "group": CHANNEL, "dscp": "EF", "rate": 250, "size": 958}
    layout.lab.flows.append(type(simulate(layout).flow()).model_validate(flow))
    rig = simulate(layout)
    rig.join(group=CHANNEL, source="src")
    rig.settle()
    flows = Flows(rig.network, rig.runner.facts, Random(0))
    steps = [flows.step(1) for _ in range(6)]

    ends = [(load, trees["f"][-1]) for trees, load in steps]
    assert [(" ".join(e.routers), round(load.arriving[e], 2)) for load, e in ends[::5]] == [
        ("a b d", 0.5),
        ("a c d", 1),
    ]


def lopsided():
    """Through b is cheap from a to d, and dear the other way."""
    links = [link("a b", cost=[1, 9]), link("b d", cost=[1, 9]), link("a c", cost=5)]
    links += [link("c d", cost=5, loss="2%"), link("src a"), link("d rcv"), link("b near")]
    return plan(links, hosts="src rcv near")


def test_pim_takes_the_reverse_path_and_the_report_says_what_that_costs():
    rig = simulate(lopsided())
    rig.join(group=CHANNEL, source="src")
    flow = rig.send(group=CHANNEL, dscp="EF")
    rig.settle()
    facts = rig.runner.facts
    trees = {flow.name: list(Walker(facts, rig.runner.snapshot()).walk(flow))}

    keys = ("by", "within_bounds", "worst_loss_ppm", "links", "cost")
    assert [tuple(map(row.get, keys)) for row in compare(facts, trees)] == [
        ("mcmrpd", 1, 0, 2, 2),
        ("PIM-SM", 0, 20_000, 2, 10),
    ]


@pytest.mark.parametrize(
    ("switched", "shared", "paths"),
    [
        ([], ["rcv", "near"], {"rcv": "a c d", "near": "a c d b"}),
        (["near"], ["rcv"], {"rcv": "a c d", "near": "a b"}),
    ],
)
def test_pims_shared_tree_starts_at_the_rp(switched, shared, paths):
    facts = GroundTruth(lopsided())
    flow = simulate(facts.plan).flow()
    copies = Pim(facts).copies(flow, switched, shared, rp="d")
    assert {host: " ".join(copy_for(facts, copies, host).routers) for host in paths} == paths


def internet(*links):
    ends = [tuple(map(int, each)) for each in links]
    nodes = sorted({node for each in ends for node in each})
    return Internet(TopologyMap.of("", dict.fromkeys(nodes), [Edge(*each) for each in ends]))


def test_flooding_ends_at_the_tree_and_counts_each_hop():
    """1, 2 and 3 are a triangle, 4 is on the tree, and 5 is behind it."""
    graph = internet("12", "13", "23", "34", "45")
    assert flood(graph, {4, 5}, 1, 3) == ({4: (1, 3, 4)}, 2 + 3)
    assert [unrestricted_messages(graph, {4, 5}, 1, ttl) for ttl in (1, 2, 3)] == [2, 5, 8]


def test_qosmic_takes_the_widest_branch_and_pim_the_shortest():
    graph = internet("12", "14", "23", "34")
    ways = [way for each in graph.links for way in (each, each[::-1])]
    bandwidths, delays = dict.fromkeys(ways, 9) | {(1, 4): 2}, dict.fromkeys(ways, 1)
    found = []
    for how in (None, Qosmic()):
        tree = SourceTree(graph, 1, bandwidths, delays)
        tree.join_by_pim(3)
        effort = tree.join_by_qosmic(4, how) if how else tree.join_by_pim(4)
        found.append((tree.branches[4], *effort))
    # QoSMIC: 2 searches, 2 bids, 1 to the manager, 2 down the tree, and the Join.
    assert found == [((1, 4), 1, 2), ((1, 2, 3, 4), 8, 4)]

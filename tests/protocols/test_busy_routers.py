"""Moves of more channels than a router can write in one turn, where each turn takes long."""

import pytest

from tests.support.aggregates import entries, join, star
from tests.support.labs import diamond, simulate

GROUPS = [f"232.2.0.{number}" for number in range(1, 31)]


@pytest.fixture(autouse=True)
def short_turns(monkeypatch):
    monkeypatch.setattr("mcmrpd.protocols.mcmrp.protocol._CHANNELS_PER_TURN", 2)


def slow_down(rig, router, turn):
    node = rig.network.nodes[router]
    wake = node.wake
    node.wake = lambda moment=None: wake(max(moment or 0, rig.network.now() + turn))


def flowing(rig):
    for port in rig.plan.ports:
        rig.network.wires.latency[port] = 0.01
    for group in GROUPS:
        join(rig, "rcv", group=group)
    flows = [rig.send(group=group, dscp="EF", rate=50) for group in GROUPS]
    return {flow: rig.receive(flow, 1) for flow in flows}


def damaged(rig, firsts):
    found = {str(flow.group): rig.damage(flow, since=first) for flow, first in firsts.items()}
    return {group: damage for group, damage in found.items() if damage != (0, 0)}


@pytest.mark.parametrize("busy", ["a", "b", "d"])
def test_channels_move_to_a_better_path_without_loss(busy):
    rig = simulate(diamond())
    rig.do("down", link="b-d")
    firsts = flowing(rig)
    slow_down(rig, busy, 0.04)

    rig.do("up", link="b-d")
    rig.wait(lambda: rig.show("c", "mroute") == [])

    assert damaged(rig, firsts) == {}


@pytest.mark.parametrize("busy", ["a", "c", "x"])
def test_channels_move_onto_an_aggregated_tree_and_off_it_without_loss(busy):
    rig = simulate(star())
    rig.do("configure", config={"aggregation": {"groups": []}})
    firsts = flowing(rig)
    slow_down(rig, busy, 0.3)

    rig.do("configure", config={"aggregation": {"groups": ["232.2.0.0/16"]}})
    rig.wait(lambda: entries(rig, "c") == [1, 1])
    rig.settle()
    rig.do("configure", config={"aggregation": {"groups": []}})
    rig.wait(lambda: entries(rig, "c") == [len(GROUPS)] * 2)
    rig.settle()

    assert damaged(rig, firsts) == {}

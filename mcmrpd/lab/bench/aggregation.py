"""Matching groups to trees on Abilene: the algorithm alone, and the whole manager."""

import time
from collections.abc import Iterator
from random import Random

from mcmrpd.lab.bench.figures import Figure
from mcmrpd.lab.rig import Keys, Rig, link, plan
from mcmrpd.lab.sim.network import SimulatedNetwork
from mcmrpd.lab.topologies import abilene
from mcmrpd.linux.process import calm_garbage_collector
from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Key
from mcmrpd.paths.aggregation import Forest
from mcmrpd.protocols.mqma.groups import Group, match
from mcmrpd.wire.mqma import MemberReport

_FEW, _MANY = 1000, 10_000


def matching(runs: int) -> Iterator[Figure]:
    calm_garbage_collector()  # as the daemon does
    for what, measure in (("each with its own bounds", _by_itself), ("in the manager", _managed)):
        few = [measure(Random(run), _FEW) for run in range(runs)]
        many = [measure(Random(run), _MANY) for run in range(runs)]
        yield Figure(f"{_FEW:,} groups, {what}", "s", few, 1)
        ratios = [b / a for a, b in zip(few, many, strict=True)]
        yield Figure(f"{_MANY:,} groups, {what}", "times", ratios, 12)


def _by_itself(random: Random, count: int) -> float:
    forest, groups = Forest(abilene.network(random), waste=0.2), abilene.groups(random, count)
    start = time.process_time()
    for group in groups:
        forest.match(*group)
    return time.process_time() - start


def _managed(random: Random, count: int) -> float:
    """With the class's bounds, from the link-state database to the trees' parts for each router."""
    links = [
        link(f"r{a} r{b}", delay=f"{random.randint(1, 5)}ms", loss=f"0.{random.randint(1, 5)}%")
        for a, b in abilene.LINKS
    ]
    gold = {"name": "gold", "dscp": ["EF"], "max_delay": "20ms", "max_loss": "2%"}
    aggregation = {"manager": "r0", "groups": "232.0.0.0/8"}
    config: Keys = {"class": [gold], "aggregation": aggregation}
    layout = plan(links, hosts="", **config)
    rig = Rig(layout, SimulatedNetwork(layout))
    rig.pause(3)
    router = rig.network.nodes["r0"].router
    assert router and router.mqma.manager and router.mqma.edge.settings
    ids, groups = [layout.router_ids[f"r{n}"] for n in abilene.ROUTERS], []
    for number, (source, members, _) in enumerate(abilene.groups(random, count)):
        key = Key(0, ids[source], Address(bytes([232, 1]) + number.to_bytes(2)))
        groups.append(
            Group(key, {ids[each]: MemberReport(key, True, False, ()) for each in members})
        )
    start = time.process_time()
    for group in groups:
        match(
            group, router.coslsp.topology, router.mqma.manager.tree_set, router.mqma.edge.settings
        )
    spent = time.process_time() - start
    assert all(group.trees for group in groups)
    return spent

"""Placing streams by their rate, with real daemons and loss counted at sockets."""

import json

from mcmrpd.ctl.tables import VIEWS
from tests.support import release
from tests.support.placement import (
    channels,
    damage,
    matrix,
    one_way,
    placed,
    three_ways,
    trees,
    waiting,
)

VIDEO_BYTES = 706_000 / 8


def at_rest(rig, count, flow, host="rcv", router="a"):
    """Wait until no link is too full, and no tree has changed while 4 s of the flow arrived."""

    def is_at_rest():
        placed(rig, count, router)
        before = trees(rig, router)
        rig.receive(flow, 4 * flow.rate, host)
        return trees(rig, router) == before

    rig.wait(is_at_rest)
    rig.settle()
    return trees(rig, router)


def test_twelve_channels_arrive_whole_through_a_restart_and_ten_after_a_failure(start):
    flows = channels(rig := start(three_ways()), 12)
    before = at_rest(rig, 12, flows[0])
    firsts = [rig.receive(flow, 1) for flow in flows]

    rig.do("kill", "a")
    rig.do("start", "a")

    rig.settle()
    rig.receive(flows[0], 20 * flows[0].rate)  # until the last run's advertisements have expired
    assert {rig.damage(f, since=n) for f, n in zip(flows, firsts, strict=True)} == {(0, 0)}
    assert trees(rig) == before

    for flow in (flows.pop(), flows.pop()):
        rig.do("leave", "rcv", group=str(flow.group), source="src")
    rig.do("down", link="c-z")

    at_rest(rig, 10, flows[0])
    assert damage(rig, flows, 5) == (0, 0)


def test_the_operator_sees_that_best_effort_has_gone_round_for_gold(start):
    rig = start(three_ways())
    plain = channels(rig, 4, dscp=0)
    placed(rig, 4)

    gold = channels(rig, 4, first=20)

    at_rest(rig, 8, gold[0])
    assert {rig.path(flow) for flow in gold} == {"a b z"}
    assert damage(rig, gold + plain, 5) == (0, 0)
    moved = next(flow for flow in plain if rig.path(flow) != "a b z")
    assert "has placed it on a tree of its own" in rig.ctl("z", "explain", str(moved.group)).stdout
    for view, count in (("load", 12), ("streams", 8)):
        rows = json.loads(rig.ctl("z", "show", view, "--json").stdout)
        assert len(rows) == count and set(VIEWS[view].columns.split()) <= rows[0].keys()
        assert len(rig.ctl("z", "show", view).stdout.splitlines()) == 1 + count
    assert "232.1.1.20,232.1.1.21" in rig.ctl("z", "show", "load", "--class", "gold").stdout
    load = rig.metric("a", "link_load_bytes_per_second", interface="to-b", class_="gold")
    assert 4 * VIDEO_BYTES * 0.97 < load < 5 * VIDEO_BYTES
    assert rig.metric("a", "heavy_streams", class_="best-effort", tree="own") >= 3
    assert rig.metric("a", "placements_total", class_="gold") == 0


def test_with_admission_five_channels_lose_nothing_to_three_that_wait_for_room(start):
    first = channels(rig := start(one_way()), 5)
    since = [rig.receive(flow, 1) for flow in first]

    late = channels(rig, 3, first=6)

    rig.wait(lambda: len(waiting(rig)) == 3)
    rig.settle()
    said = rig.ctl("z", "explain", str(late[0].group)).stdout
    assert "the link from 10.255.0.2 to 10.255.0.3 lacks" in " ".join(said.split())
    assert rig.metric("a", "members_not_admitted", class_="gold") == 3
    assert [rig.arrivals(flow) for flow in late] == [[]] * 3

    rig.do("leave", "rcv", group=str(first.pop().group), source="src")

    (let_in,) = rig.wait(lambda: [flow for flow in late if rig.arrivals(flow)])
    assert rig.is_clean(let_in, count=300) and len(waiting(rig)) == 2
    assert {rig.damage(f, since=n) for f, n in zip(first, since, strict=False)} == {(0, 0)}


def test_streams_are_placed_round_a_router_of_the_release(build):
    rig = build(three_ways(), release.ReleasedDaemon)
    for router in "abdz":
        rig.network.daemons[router].is_upgraded = True
    keys = rig.plan.config_data("c")["interface"]
    rig.configure("c", interface=[{k: v for k, v in e.items() if k != "capacity"} for e in keys])
    rig.network.start()
    rig.settle()
    assert rig.network.daemons["c"].program_folder() == release.installed()

    flows = channels(rig, 9)

    at_rest(rig, 9, flows[0])
    assert {rig.path(flow) for flow in flows} == {"a b z", "a d z"}
    assert damage(rig, flows, 5) == (0, 0)
    assert "rejected (" not in rig.log("c")


def test_abilenes_matrix_at_90_per_cent_arrives_whole(start, outside_data):
    rig = start(matrix(outside_data, "Abilene", 0.9))
    lab, now = rig.plan.lab, rig.network.now()
    for event in lab.events:
        rig.runner.apply(event)
    for flow in lab.flows:
        rig.network.send(flow, now + flow.start, 600 * flow.rate)
    members = [(lab.flow(each.flow), each.node) for each in lab.expectations]

    at_rest(rig, len(members), *members[0], lab.routers[0])

    firsts = [rig.numbers(flow, host)[-1] for flow, host in members]
    rig.receive(members[0][0], 10 * members[0][0].rate, members[0][1])
    numbers = [
        [n for n in rig.numbers(flow, host) if n >= first]
        for (flow, host), first in zip(members, firsts, strict=True)
    ]
    assert all(
        len(each) > 1 and sorted(each) == list(range(min(each), max(each) + 1)) for each in numbers
    )

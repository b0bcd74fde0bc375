"""Placing streams by their rate, with real daemons and loss counted at sockets."""

import json

import pytest

from mcmrpd.ctl.tables import VIEWS
from mcmrpd.lab.models.fluid import rate_of
from mcmrpd.linux import ethtool
from tests.support import release
from tests.support.labs import diamond, link
from tests.support.placement import (
    VIDEO,
    channels,
    damage,
    light_channels,
    matrix,
    one_way,
    placed,
    swing,
    three_ways,
    trees,
    waiting,
)

VIDEO_BYTES = 706_000 / 8


@pytest.fixture
def build(build):
    """These links are so full that the burst after a sender's stall would overflow their queues."""

    def without_bursts(*arguments):
        rig = build(*arguments)
        rig.network.traffic.most_behind = 0.03
        return rig

    return without_bursts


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


def is_whole(numbers, first):
    later = sorted(number for number in numbers if number >= first)
    return len(later) > 1 and later == list(range(first, later[-1] + 1))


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


def test_rates_that_swing_by_30_per_cent_keep_their_places(start):
    flows = channels(rig := start(three_ways()), 12, rate=45)
    swing(rig, flows, 60)
    rig.receive(flows[0], 10 * 45)  # by then each has shown its highest rate
    before = at_rest(rig, 12, flows[0])
    assert damage(rig, flows, 12) == (0, 0) and trees(rig) == before


def test_light_streams_that_overfill_a_link_together_are_placed(start):
    flows = light_channels(rig := start(three_ways(rate="2Mbit")), 150, 1200)
    rig.wait(lambda: any(row["tree"] == "own" for row in rig.show("a", "streams")))
    at_rest(rig, 100, flows[0])
    firsts = [rig.numbers(flow)[-1] for flow in flows]
    rig.receive(flows[0], 10)
    assert all(is_whole(rig.numbers(f), first) for f, first in zip(flows, firsts, strict=True))


def test_an_unshaped_link_has_no_capacity_until_it_is_given_one_and_then_counts_its_load(start):
    more = link("b noisy"), link("d sink")
    rig = start(diamond(*more, cheap={"capacity": "4Mbit"}, hosts="src rcv noisy sink"))
    with rig.inside("a"):
        assert ethtool.speed_bps("to-b") == 10**10  # which a virtual link only pretends
    assert {row["capacity_bps"] for row in rig.show("a", "load")} == {4_000_000}
    flows = channels(rig, 3)
    placed(rig, 3)

    rig.send("noisy", to="sink", rate=250, size=1400)

    rig.wait(lambda: [rig.path(flow) for flow in flows].count("a c d") >= 2)

    def other_bps():
        (row,) = [row for row in rig.show("b", "load") if row["interface"] == "to-d"]
        return row["other_bps"]

    # It is the least of three readings, and is too low while one of them spans a start or a move.
    rig.wait(lambda: 0.9 < other_bps() / (250 * 8 * 1442) < 1.1)


def test_any_source_groups_are_admitted_too(start):
    rig = start(one_way(rp="a"))

    def send(numbers):
        for number in numbers:
            rig.join(group=f"239.1.1.{number}")
        return [rig.send(group=f"239.1.1.{n}", dscp="EF", **VIDEO) for n in numbers]

    first = send(range(1, 6))
    since = [rig.receive(flow, 100) for flow in first]

    late = send(range(6, 9))

    rig.wait(lambda: len(waiting(rig)) == 3)
    assert {rig.damage(f, since=n) for f, n in zip(first, since, strict=True)} == {(0, 0)}
    assert all(len(rig.arrivals(flow)) < 30 for flow in late)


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
    said = rig.ctl("z", "explain", str(late[0].group), "--numeric").stdout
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
    rig.network.start()
    rig.settle()
    assert rig.network.daemons["c"].program_folder() == release.installed()

    flows = channels(rig, 9)

    at_rest(rig, 9, flows[0])
    assert {rig.path(flow) for flow in flows} == {"a b z", "a d z"}
    assert damage(rig, flows, 5) == (0, 0)
    assert "rejected (" not in rig.log("c")


# Without that link, the best routing of half the demands fills another to 90%.
@pytest.mark.parametrize(("load", "failed"), [(0.9, None), (0.5, {"Denver", "Kansas City"})])
def test_abilenes_matrix_arrives_whole(start, outside_data, load, failed):
    rig = start(matrix(outside_data, "Abilene", load))
    lab, now = rig.plan.lab, rig.network.now()
    for event in lab.events:
        rig.runner.apply(event)
    for flow in lab.flows:
        rig.network.send(flow, now + flow.start, 600 * flow.rate)
    members = [(lab.flow(each.flow), each.node) for each in lab.expectations]
    heavy = sum(rate_of(flow) > 22_000 for flow in lab.flows)  # the links have 2 Mbit/s

    at_rest(rig, heavy, *members[0], lab.routers[0])

    if failed:
        rig.do("down", link=next(each.label for each in lab.links if set(each.nodes) == failed))
        at_rest(rig, heavy, *members[0], lab.routers[0])
    firsts = [rig.numbers(flow, host)[-1] for flow, host in members]
    rig.receive(members[0][0], 10 * members[0][0].rate, members[0][1])
    for (flow, host), first in zip(members, firsts, strict=True):
        assert is_whole(rig.numbers(flow, host), first), flow.name

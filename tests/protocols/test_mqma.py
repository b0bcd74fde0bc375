"""Aggregated trees in the simulator."""

from pathlib import Path

import pytest

from mcmrpd.ctl import reports
from mcmrpd.ctl.tables import VIEWS
from mcmrpd.management.diagnosis import doctor
from tests.support.aggregates import AGGREGATION, GROUP, entries, join, star, tree_of, two_ways
from tests.support.labs import CHANNEL, EF, link, plan, simulate

DETOUR = link("a d", cost=20), link("d x", cost=20)


def streaming(layout, *hosts, **keys):
    rig = simulate(layout)
    join(rig, *hosts or ["rcv"])
    flow = rig.send(group=GROUP, dscp="EF", **keys)
    rig.pause(0.1)
    rig.settle()
    return rig, flow


def explained(rig, router):
    (row,) = rig.network.ask(router, {"command": "explain", "group": GROUP, "class": "gold"})
    return row["cause"], " ".join(row["sentences"])


def test_channels_with_the_same_members_share_one_tree_and_others_keep_their_own():
    rig = simulate(star())
    for number in range(1, 201):
        join(rig, "rcv", "two", group=f"232.2.0.{number}")
    rig.pause(0.1)
    rig.settle()
    assert entries(rig, "c") == [1, 1]
    (row,) = rig.show("m", "aggregates", class_="gold")
    assert (row["channels"], row["links"], row["waste_ppm"], len(row["routers"])) == (200, 3, 0, 4)

    join(rig, "rcv", group=CHANNEL)
    rig.pause(3)
    assert entries(rig, "c") == [2, 2]


def test_on_a_leaky_tree_a_router_delivers_only_what_its_own_members_want():
    rig, _ = streaming(star(aggregation={"waste": "50%"}), "rcv", "two")
    join(rig, "rcv", group="232.2.0.2")
    flow = rig.send(group="232.2.0.2", dscp="EF")
    rig.pause(0.1)
    rig.settle()

    assert (tree_of(rig, "x", "232.2.0.2"), rig.is_clean(flow)) == (tree_of(rig, "y"), True)
    assert rig.show("y", "mroute", group="232.2.0.2") == []
    assert rig.show("m", "aggregates", class_="gold")[0]["waste_ppm"] == 200_000


def test_two_trees_share_a_link_and_each_member_gets_one_copy():
    rig, flow = streaming(two_ways(), "rcv", "two")

    assert (rig.path(flow), rig.path(flow, "two")) == ("m p c e x", "m q c e y")
    assert [row["oifs"] for row in rig.show("c", "aggregates", class_="gold")] == [["to-e"]] * 2
    assert rig.is_clean(flow) and rig.is_clean(flow, "two")


def test_a_group_moves_without_loss_as_members_come_and_go_and_unused_trees_are_removed():
    rig = simulate(star(aggregation={"waste": "0%"}))
    for port in rig.plan.ports:
        rig.network.wires.latency[port] = 0.004
    join(rig, "rcv")
    flow = rig.send(group=GROUP, dscp="EF", rate=1000)
    trees = [rig.wait(lambda: tree_of(rig, "x"))]
    since = rig.arrivals(flow)[0].number

    for change in ("join", "leave"):
        rig.do(change, "two", group=GROUP, source="src")
        rig.wait(lambda: tree_of(rig, "x") not in (None, trees[-1]))
        rig.settle()
        trees.append(tree_of(rig, "x"))
        rig.wait(lambda: entries(rig, "c") == [1, 1])

    assert rig.damage(flow, since=since) == (0, 0)
    rig.runner.leave_all()
    rig.settle()
    assert rig.show("m", "aggregates") == []


def test_a_range_with_tighter_bounds_gets_another_tree():
    tighter = {"range": [{"groups": "232.2.9.0/24", "class": "gold", "max_delay": "2ms"}]}
    links = [
        link("src m"),
        link("m x", delay="5ms"),
        link("m c", loss="0.5%"),
        link("c x"),
        link("x rcv"),
    ]
    rig, flow = streaming(plan(links, aggregation=AGGREGATION | tighter))
    join(rig, "rcv", group="232.2.9.1")
    urgent = rig.send(group="232.2.9.1", dscp="EF")
    rig.pause(0.1)
    rig.settle()
    assert (rig.path(flow), rig.path(urgent)) == ("m x", "m c x")


def test_a_member_with_no_feasible_path_is_reported_and_served():
    rig, flow = streaming(
        plan(
            [link("src m"), link("m x", loss="3%"), link("m y"), link("x rcv"), link("y two")],
            "src rcv two",
            aggregation=AGGREGATION,
        ),
        "rcv",
        "two",
    )

    assert rig.show("m", "matches", class_="gold")[0]["degraded"] == ["10.255.0.2"]
    assert (bool(tree_of(rig, "x")), rig.is_clean(flow)) == (True, True)
    cause, said = explained(rig, "x")
    assert (cause, "breaks them by itself: loss 3% > 1%" in said) == ("no_feasible_path", True)


def test_a_link_that_degrades_moves_the_group():
    rig, flow = streaming(star(*DETOUR))
    rig.do("drop", "c", link="c-x", share="20%")
    rig.wait(lambda: rig.path(flow) == "a d x" and tree_of(rig, "x"), patience=10)


@pytest.mark.parametrize("has_manager", [True, False])
def test_when_a_tree_breaks_its_members_do_not_wait_for_the_manager(has_manager):
    rig, flow = streaming(star(*DETOUR))
    since = rig.receive(flow, 1)
    if not has_manager:
        rig.do("stop", "m")

    rig.do("down", link="c-x")
    rig.pause(5)

    lost, doubled = rig.damage(flow, since=since)
    assert (lost <= 3, doubled, rig.path(flow), bool(tree_of(rig, "x"))) == (
        True,
        0,
        "a d x",
        has_manager,
    )


@pytest.mark.parametrize("ending", ["kill", "stop"])
def test_without_the_manager_traffic_goes_on_and_new_joins_get_their_own_trees_until_it_is_back(
    ending,
):
    rig, flow = streaming(star())
    since, tree = rig.receive(flow, 1), tree_of(rig, "x")

    rig.do(ending, "m")
    join(rig, "rcv", group="232.2.0.2")
    later = rig.send(group="232.2.0.2", dscp="EF")
    rig.pause(60)
    assert (tree_of(rig, "x"), tree_of(rig, "x", "232.2.0.2"), entries(rig, "c")) == (
        tree,
        None,
        [2, 2],
    )
    node = rig.network.nodes["x"]
    assert [each.check for each in doctor.examine(node.router, node, Path("x"))] == ["manager"]

    rig.do("start", "m")
    rig.settle()
    assert (tree_of(rig, "x"), tree_of(rig, "x", "232.2.0.2"), entries(rig, "c")) == (
        tree,
        tree,
        [1, 1],
    )
    assert rig.damage(flow, since=since) == rig.damage(later, since=5) == (0, 0)


@pytest.mark.parametrize("router", "acx")
@pytest.mark.parametrize("has_manager", [True, False])
def test_a_restart_of_a_router_on_the_tree_loses_nothing(router, has_manager):
    rig, flow = streaming(star())
    since, tree = rig.receive(flow, 1), tree_of(rig, "x")
    if not has_manager:
        rig.do("stop", "m")

    rig.do("kill", router)
    rig.pause(2)
    rig.do("start", router)
    rig.pause(30)

    assert (rig.damage(flow, since=since), tree_of(rig, "x")) == (
        (0, 0),
        tree if has_manager else None,
    )


def test_a_lan_between_routers_is_entered_once():
    links = [link("src m"), link("m x y"), link("x rcv"), link("y two")]
    rig, flow = streaming(plan(links, "src rcv two", aggregation=AGGREGATION), "rcv", "two")
    assert [(row["links"], row["oifs"]) for row in rig.show("m", "aggregates", class_="gold")] == [
        (1, ["lan2"])
    ]
    assert rig.is_clean(flow) and rig.is_clean(flow, "two")


def test_members_on_a_link_between_routers_keep_the_group_on_its_own_tree_and_it_says_why():
    links = [link("src m"), link("m c two"), link("c x"), link("x rcv")]
    rig, flow = streaming(plan(links, "src rcv two", aggregation=AGGREGATION), "rcv", "two")

    assert (tree_of(rig, "x"), rig.is_clean(flow, "two")) == (None, True)
    assert "not aggregated: members are on a link between routers" in explained(rig, "x")[1]


def test_a_member_behind_a_router_that_does_not_aggregate_keeps_its_own_tree():
    links = [link("src m"), link("m x"), link("m c"), link("c y"), link("x rcv"), link("y two")]
    overrides = {router: {"aggregation": AGGREGATION} for router in "mxy"}
    rig, flow = streaming(plan(links, "src rcv two", overrides=overrides), "rcv", "two")

    assert (bool(tree_of(rig, "x")), tree_of(rig, "y"), rig.is_clean(flow, "two")) == (
        True,
        None,
        True,
    )
    (row,) = rig.show("m", "matches", class_="gold")
    assert (row["left_out"], "carries no labels" in row["reason"]) == (["10.255.0.4"], True)


def test_a_member_that_asks_for_another_class_gets_copies_while_the_others_stay_aggregated():
    rig = simulate(star(overrides={"y": {"receiver": [{"class": "gold"}]}}))
    join(rig, "rcv", "two")
    flow = rig.send(group=GROUP)
    rig.pause(3)
    rig.settle()

    assert (rig.arrivals(flow)[-1].dscp, rig.arrivals(flow, "two")[-1].dscp) == (0, EF)
    assert "aggregated" in rig.show("x", "mroute", class_="best-effort")[0]["flags"]
    assert rig.is_clean(flow) and rig.is_clean(flow, "two")


def test_taking_aggregation_out_of_every_configuration_loses_nothing_and_leaves_no_tree():
    overrides = {router: {"aggregation": AGGREGATION} for router in "acxym"}
    layout = plan(
        [link(each) for each in ("src a", "a c", "c x", "c y", "x rcv", "c m")], overrides=overrides
    )
    rig, flow = streaming(layout)
    since = rig.receive(flow, 1)

    layout.lab.overrides.clear()
    rig.do("configure", config={})
    rig.pause(20)

    assert rig.damage(flow, since=since) == (0, 0)
    assert [row["trees"] for router in "acx" for row in rig.show(router, "kernel")] == [0] * 6


def test_the_operator_sees_the_tree_from_each_kind_of_router():
    rig, _ = streaming(star())
    tree = tree_of(rig, "x")

    assert (
        f"It comes by the aggregated {tree}, 10.255.0.1 > 10.255.0.2 > 10.255.0.3"
        in explained(rig, "x")[1]
    )
    assert (explained(rig, "a")[0], f"goes out on {tree}" in explained(rig, "a")[1]) == (None, True)
    assert "An aggregated tree may carry it" in explained(rig, "c")[1]
    request = {"group": GROUP, "source": rig.address("src"), "class": "gold"}
    hops = rig.network.ask("x", {"command": "trace", **request})
    assert [(hop["router"], hop["iif"]) for hop in hops] == [
        ("10.255.0.3", tree),
        ("10.255.0.1", "to-src"),
    ]
    drawn = reports.trees(rig.network.ask("x", {"command": "show", "view": "tree", **request}))
    assert drawn.endswith(f"{tree}: an aggregated tree")
    for view in ("aggregates", "matches", "kernel"):
        assert set(VIEWS[view].columns.split()) <= rig.show("m", view)[0].keys()
    assert rig.show("c", "aggregates", class_="gold")[0]["packets"] > 0
    assert rig.show("m", "matches", class_="gold")[0]["sending"]

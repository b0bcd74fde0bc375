"""PIM-SM at the domain's edges. A router whose links are passive, with `pim`, is a PIM router.

x, y and z are such routers. tests/kernel/test_frr.py has FRR in their place.
"""

import pytest

from tests.support.edges import pim_link, through
from tests.support.labs import CHANNEL, GROUP, link, plan, simulate


def rows(rig, router, view, *fields):
    return [tuple(row[field] for field in fields) for row in rig.show(router, view)]


def flows_once(rig, flow, host="rcv"):
    rig.receive(flow, 20, host)
    rig.settle()
    assert rig.is_clean(flow, host)


@pytest.mark.parametrize("rp", ["x", "a", "b", "y"])
@pytest.mark.parametrize("sender", ["src", "ha", "hb", "rcv"])
def test_any_source_reaches_every_host_wherever_it_and_the_rp_are(rp, sender):
    rig = simulate(through(rp=rp))
    hosts = [host for host in rig.plan.lab.hosts if host != sender]
    for host in hosts:
        rig.join(host)
    rig.pause(2)
    flow = rig.send(sender, dscp="EF")

    for host in hosts:
        flows_once(rig, flow, host)
        assert rig.damage(flow, host) == (0, 0), host
        assert {each.dscp for each in rig.arrivals(flow, host)} == {46}


@pytest.mark.parametrize("rp", ["x", "a", "b", "y"])
@pytest.mark.parametrize("sender", ["src", "ha", "rcv"])
def test_a_member_that_comes_after_the_source_gets_it_and_the_last_leave_ends_it(rp, sender):
    rig = simulate(through(rp=rp))
    flow = rig.send(sender)
    rig.pause(5)
    for host in (each for each in rig.plan.lab.hosts if each != sender):
        rig.join(host)
        flows_once(rig, flow, host)
        rig.do("leave", host, group=GROUP)
        rig.wait(lambda: all(("join",) not in rows(rig, r, "pim-joins", "state") for r in "xaby"))


def test_an_rp_that_comes_back_is_told_of_our_sources_at_once():
    rig = simulate(through(rp="x"))
    flow = rig.send("hb")
    rig.wait(lambda: rows(rig, "a", "pim-registers", "state") == [("stopped",)])
    rig.do("stop", "x")
    rig.pause(1)
    rig.do("start", "x")
    rig.join("src")

    rig.wait(lambda: rig.numbers(flow, "src"), patience=10)


@pytest.mark.parametrize("sender", ["src", "ha", "rcv"])
def test_a_channel_crosses_the_edges_with_no_rp(sender):
    rig = simulate(through())
    flow = rig.send(sender, CHANNEL)
    for host in (each for each in rig.plan.lab.hosts if each != sender):
        rig.join(host, CHANNEL, source=sender)
        flows_once(rig, flow, host)


def test_their_stream_takes_its_classes_tree_while_it_is_inside():
    links = [link("src x"), pim_link("x a"), pim_link("d y"), link("y rcv")]
    links += [link("a b", cost=1), link("b d", cost=1, loss="5%"), link("a c"), link("c d")]
    rig = simulate(plan(links))
    rig.join(group=CHANNEL, source="src")
    gold, plain = rig.send(group=CHANNEL, dscp="EF"), rig.send(group=CHANNEL)
    rig.receive(gold, 20)
    rig.settle()

    assert (rig.path(gold), rig.path(plain)) == ("x a c d y", "x a b d y")


@pytest.mark.parametrize("rp", ["x", "c"])
@pytest.mark.parametrize(("sender", "member"), [("src", "rcv"), ("rcv", "src")])
@pytest.mark.parametrize("group", [GROUP, CHANNEL])
def test_two_edges_carry_a_stream_once_and_stand_in_for_each_other(rp, sender, member, group):
    links = [link("src x"), pim_link("x a", cost=1), pim_link("x b", cost=5)]
    rig = simulate(plan([*links, link("a c"), link("b c"), link("a b"), link("c rcv")], rp=rp))
    rig.join(member, group, source=sender if group == CHANNEL else None)
    flow = rig.send(sender, group)
    flows_once(rig, flow, member)
    assert "a" in rig.path(flow, member)

    for event, edge in (("down", "b"), ("up", "a")):
        rig.do(event, link="x-a")
        rig.pause(5)
        flows_once(rig, flow, member)
        assert edge in rig.path(flow, member)


@pytest.mark.parametrize("group", [GROUP, CHANNEL])
def test_an_edge_whose_route_leads_back_through_the_domain_does_not_win_by_its_cost(group):
    """b's shortest way to the source is by y and a."""
    links = [link("src x"), pim_link("x a", cost=20), link("a b", cost=50), link("b rcv")]
    rig = simulate(plan([*links, pim_link("b y", cost=1), pim_link("y a", cost=1)], rp="x"))
    rig.join(group=group, source="src" if group == CHANNEL else None)
    flow = rig.send(group=group)

    flows_once(rig, flow)
    assert rig.path(flow) == "x a b"


def test_of_two_edges_with_one_metric_the_lower_cost_wins():
    links = [link("src x"), pim_link("x y", cost=4), pim_link("x a", cost=5)]
    rig = simulate(plan([*links, pim_link("y b", cost=1), link("a b"), link("a rcv")]))
    rig.join(group=CHANNEL, source="src")
    flow = rig.send(group=CHANNEL)

    flows_once(rig, flow)
    assert rig.path(flow) == "x y b a"


@pytest.mark.parametrize("dr", ["a", "y"])
@pytest.mark.parametrize("group", [GROUP, CHANNEL])
def test_hosts_on_a_lan_with_two_pim_routers_are_served_by_its_dr(dr, group):
    lan = pim_link("a y rcv", name="lan", dr_priority=[1 + (dr == each) for each in "ay-"])
    rig = simulate(plan([link("src x"), pim_link("x a"), pim_link("x y"), lan], rp="x"))
    rig.join(group=group, source="src" if group == CHANNEL else None)
    flow = rig.send(group=group)
    flows_once(rig, flow)
    assert rig.path(flow) == f"x {dr}"

    rig.do("stop", dr)
    rig.pause(1)
    assert rig.is_clean(flow)
    assert rig.path(flow) == f"x {'ay'.replace(dr, '')}"


@pytest.mark.parametrize("group", [GROUP, CHANNEL])
def test_an_assert_leaves_one_forwarder_on_a_lan(group):
    """z joins through y, and a is the DR of the member there."""
    lan = pim_link("a y z rcv", name="lan", dr_priority=[9, 1, 1, 1], cost=50)
    links = [link("src x"), pim_link("x a", cost=20), pim_link("x y", cost=1), lan, link("z far")]
    rig = simulate(plan(links, "src rcv far", rp="x"))
    for host in ("rcv", "far"):
        rig.join(host, group, source="src" if group == CHANNEL else None)
    flow = rig.send(group=group)

    for host in ("rcv", "far"):
        flows_once(rig, flow, host)
    assert rig.show("a", "pim-asserts")

    rig.do("leave", "far", group=group, source="src" if group == CHANNEL else None)
    rig.pause(10)
    flows_once(rig, flow)


def test_an_edge_loses_the_assert_to_the_router_that_its_stream_comes_from():
    """a is fed by x, over the LAN and y, and b's branch leads from a back onto that LAN."""
    lan = link("x y a b", name="lan", pim=True, passive=[True, True, False, False])
    links = [link("src x"), lan | {"cost": [1, 1, 8, 8]}, pim_link("y a", cost=1), link("b rcv")]
    rig = simulate(plan(links))
    rig.join(group=CHANNEL, source="src")
    flow = rig.send(group=CHANNEL)
    rig.pause(15)

    flows_once(rig, flow)
    assert rows(rig, "x", "pim-asserts", "state") == [("winner",)]


def two_below_one():
    lan = pim_link("x y z", name="lan")
    rig = simulate(plan([link("src x"), lan, link("y rcv"), link("z far")], "src rcv far"))
    for host in ("rcv", "far"):
        rig.join(host, CHANNEL, source="src")
    flow = rig.send(group=CHANNEL, rate=10)
    flows_once(rig, flow)
    return rig, flow


def test_a_prune_on_a_lan_is_overridden_by_a_router_that_still_wants_the_stream():
    rig, flow = two_below_one()
    since = rig.receive(flow, 1)
    rig.do("leave", "far", group=CHANNEL, source="src")
    rig.pause(15)

    assert rig.damage(flow, since=since) == (0, 0)


def test_one_routers_joins_suppress_anothers():
    rig, flow = two_below_one()
    counts = rig.network.nodes["x"].router.context.counts
    before = counts["received", "pim_join_prune"]
    rig.pause(600)

    assert 9 <= counts["received", "pim_join_prune"] - before <= 12
    assert rig.is_clean(flow)


def test_a_router_that_stays_on_the_shared_tree_yields_to_one_on_the_sources():
    lan = pim_link("a y z rcv", name="lan", dr_priority=[9, 1, 1, 1], cost=50)
    links = [link("src x"), pim_link("x a", cost=20), pim_link("x y", cost=1), lan, link("z far")]
    never = {"a": {"mcmrp": {"spt_threshold": "never"}}}
    rig = simulate(plan(links, "src rcv far", rp="x", overrides=never))
    rig.join()
    rig.join("far", source="src")
    flow = rig.send()
    rig.pause(5)

    assert rig.is_clean(flow) and rig.is_clean(flow, "far")


def test_a_router_that_becomes_the_dr_registers_the_sources_that_are_already_sending():
    lan = pim_link("a y src", name="lan", dr_priority=[1, 2, 1])
    rig = simulate(plan([lan, pim_link("a x"), pim_link("y x", cost=50), link("x rcv")], rp="x"))
    rig.pause(2)
    flow = rig.send(rate=5)
    rig.pause(5)
    rig.do("stop", "y")
    rig.pause(300)  # the RP has forgotten what y registered
    rig.join()

    rig.wait(lambda: rig.numbers(flow), patience=5)


def test_a_router_of_the_domain_that_comes_to_a_lan_is_no_foreign_dr():
    lan = link("a b rcv", name="lan", pim=True, passive=True)
    rig = simulate(plan([link("src a"), link("a b"), lan]))
    rig.do("down", "b", link="lan")
    rig.pause(120)
    rig.do("up", "b", link="lan")
    rig.pause(2)
    rig.join(group=CHANNEL, source="src")

    assert rig.show("a", "external-routes") == []
    assert rig.is_clean(rig.send(group=CHANNEL))


def test_a_join_that_a_new_neighbour_has_missed_is_soon_repeated():
    rig = simulate(through(rp="a"))
    flow = rig.send(group=CHANNEL)
    rig.do("drop", link="x-a", node="a", share="100%")
    rig.join("ha", CHANNEL, source="src")
    rig.pause(0.1)
    rig.do("drop", link="x-a", node="a", share="0%")
    assert rig.numbers(flow, "ha") == []

    rig.wait(lambda: rig.numbers(flow, "ha"), patience=15)

"""Bidirectional trees between simulated domains: branches, repairs and policy."""

import pytest

from mcmrpd.lab.sim.network import SimulatedNetwork
from mcmrpd.model.target_qos import MAX_NAMED
from tests.support.borders import MEETING, bidir, lab
from tests.support.labs import Rig, simulate
from tests.support.meetings import (
    OTHER,
    SLOW,
    all_hear,
    detour,
    join,
    meeting,
    send,
    targets,
    thin,
    tree,
    verdict,
)


def test_a_sender_that_is_no_member_loses_no_packet_and_gets_none_of_the_others():
    rig = meeting(["a b", "b m", "m n", "n c"], "a", "b", "m n", "c")
    join(rig, "ha", "hb")
    other, flow = send(rig, "hb"), send(rig, "hc", dscp="BE")

    assert (rig.damage(flow, "ha"), rig.damage(flow, "hb")) == ((0, 0), (0, 0))
    assert (targets(rig, "b")["to-m"]["sources"], rig.path(other, "ha")) == ([], "b a")
    assert rig.show("m", "mroute", class_="gold")[0]["packets"] == 0


def test_members_that_name_a_source_get_a_branch_towards_it_that_carries_no_other():
    """From z the root is by y, and the source by x, over a link too thin for two."""
    links = ["a b", "b c", "a y", "y z", "c x", ("x z", thin("300kbit"))]
    rig = meeting(links, *"abcxy", {"routers": "z", "transit": False})
    join(rig, "ha")
    named, other = send(rig, "hc"), send(rig, "ha")
    join(rig, "hz", source="hc")
    third = send(rig, "hb")

    assert (rig.path(named, "hz"), rig.is_clean(named, "hz")) == ("c x z", True)
    assert targets(rig, "c")["to-x"]["sources"] == [rig.address("hc")]
    assert [row["comes"] for row in rig.show("z", "senders")] == [False, False, True]
    assert (rig.path(other, "hx"), rig.is_clean(third, "ha")) == (None, True)

    rig.join("hz", MEETING, source="ha")
    rig.pause(1)
    verdicts = {e["source"]: e["state"] for e in rig.show("z", "admissions")}
    assert verdicts == {rig.address("hc"): "admitted", rig.address("ha"): "refused"}
    rig.settle()


@pytest.mark.parametrize("links", [["a b", "b c", "c z"], ["a b", "b z", "b c"], ["a z", "z c"]])
def test_a_branch_towards_a_silent_source_goes_on_to_the_root(links):
    rig = meeting(links)
    join(rig, "hz", source="hc")
    assert tree(rig, "z")["state"] == "joined"
    assert rig.damage(send(rig, "hc"), "hz") == (0, 0)


def test_members_that_name_more_sources_than_are_listed_get_them_all():
    rig = meeting(["a b"])
    for n in range(MAX_NAMED + 1):
        request = {"command": "join", "group": MEETING, "source": f"10.9.9.{n + 1}"}
        rig.network.ask("b", request)
    rig.pause(1)
    assert targets(rig, "a")["to-b"]["sources"] == ["*"]


def ring(**keys):
    rig = meeting(["a b", "b c", "c z", "a v", "v w", "w x", "x c"], **keys)
    join(rig, "ha", "hc", "hz")
    return rig, [send(rig, "ha"), send(rig, "hz")]


@pytest.mark.parametrize(
    "fault",
    [{"do": "down", "link": "a-b"}, {"do": "withdraw", "link": "b-c"}, {"do": "stop", "node": "b"}],
)
def test_the_tree_is_repaired_and_nothing_comes_twice(fault):
    rig, (down, up) = ring()
    rig.do(**fault)
    if fault["do"] == "stop":
        rig.do("withdraw", link="b-c")
    rig.wait(lambda: tree(rig, "z")["domains"] == [1, 4, 5, 6, 3, 7], patience=3)
    assert all_hear(rig, [down, up], ["ha", "hc", "hz"])
    assert (rig.damage(down, "hz")[1], rig.damage(up, "ha")[1]) == (0, 0)


@pytest.mark.parametrize("router", "amnoc")
def test_a_restart_loses_nothing(router):
    rig = meeting(["a m", "m n", "n o", "o c"], "a", "n m o", "c")
    join(rig, "ha", "hn", "hc")
    flows = [send(rig, host) for host in ("ha", "hn", "hc")]
    rig.do("kill", router)
    rig.pause(2)
    rig.do("start", router)
    rig.pause(20)
    rig.settle()
    assert {rig.damage(flow, host) for flow in flows for host in ("ha", "hn", "hc")} == {(0, 0)}
    assert tree(rig, "a")["received_bps"] == tree(rig, "c")["received_bps"] == 400_000


def test_a_domain_that_is_cut_off_goes_on_by_itself_and_joins_again():
    rig = meeting(["a m", "m n"], "a", "m n")
    join(rig, "ha", "hm")
    flow = send(rig, "hn")
    rig.do("down", link="a-m")
    rig.pause(2)
    assert (tree(rig, "n")["state"], tree(rig, "n")["reason"]) == (
        "alone",
        "no border of this domain has its peer up",
    )
    rig.do("up", link="a-m")
    assert (rig.is_clean(flow, "ha"), rig.damage(flow, "hm")) == (True, (0, 0))


def test_a_domain_needs_no_rp_and_only_its_border_needs_the_g_rib():
    links = ["a m", "m b", "a ha", "b hb"]
    config = bidir("a") | {"rp": []}
    root = {"routers": "a m"}
    plan = lab(links, root, "b", hosts="ha hb", **config)
    plan.configs["a"] = plan.config("a", {"root_domain": []})
    rig = simulate(plan)
    join(rig, "ha")
    assert tree(rig, "a")["state"] == "root"
    assert rig.damage(send(rig, "hb"), "ha") == (0, 0)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"bidirectional": {"range": []}}, "AS 2 does not have the group in a bidirectional range"),
        ({"root_domain": []}, "AS 2 has no path to the group's root domain"),
    ],
)
def test_a_domain_that_cannot_help_is_named(change, reason):
    rig = meeting(["a b", "b c"])
    rig.do("configure", "b", config=change)
    join(rig, "hc")
    assert tree(rig, "c")["reason"] == reason


@pytest.mark.parametrize("end", [0, 1])
def test_a_path_that_is_barred_is_followed_by_the_next(end):
    rules = [{}, {}]
    rules[end] = {"filter": [{"allow": False}]}
    rig = meeting([("a m", {"border": rules}), "a v", "v n", "m n", "n o"], "a", "m n o", "v")
    join(rig, "ho")
    rig.wait(lambda: tree(rig, "o")["domains"] == [1, 3, 2], patience=2)


def test_a_peers_limit_is_named_and_what_a_full_table_turned_away_gets_in_later():
    rig = meeting(["a b"], config={"limits": {"border_channels": 1}})
    join(rig, "hb"), join(rig, "hb", group=OTHER)
    assert tree(rig, "b", OTHER)["reason"] == "AS 1 has no room for another tree at its border"

    rig = meeting(["a b", "b c"])
    rig.network.nodes["b"].router.context.limits = rig.network.nodes[
        "b"
    ].router.context.limits._replace(entries=4)
    rig.join("hb", "232.9.9.9", source="ha")
    flow = send(rig, "ha")
    join(rig, "hc", source="ha")
    rig.pause(2)
    assert rig.numbers(flow, "hc") == []
    rig.do("leave", "hb", group="232.9.9.9", source="ha")
    assert rig.is_clean(flow, "hc")


def test_a_member_that_no_way_will_do_for_after_a_cut_is_told():
    rig = meeting(["a b", ("a v", SLOW), "v b"])
    join(rig, "ha", "hb")
    rig.do("down", link="a-b")
    rig.pause(3)
    assert verdict(rig, "b", "member")[1].startswith(
        "only within this domain: no join point will do"
    )


def test_a_borders_rule_bars_the_tree_or_only_another_class():
    def barring(**rule):
        return meeting([("a b", {"border": [{"filter": [{"allow": False, **rule}]}, {}]})])

    rig = barring(sources="10.9.0.0/16")
    join(rig, "hb")
    assert tree(rig, "b")["reason"] == "AS 1 bars the group at a border"

    rig = barring(way="out", **{"class": "best-effort"})
    join(rig, "hb")
    gold, plain = send(rig, "ha"), send(rig, "ha", dscp="BE")
    assert (rig.is_clean(gold, "hb"), rig.numbers(plain, "hb")) == (True, [])


def test_a_range_can_become_bidirectional_and_ordinary_again_while_it_is_used():
    plan = lab(["ha a", "a m", "m b", "b hb"], "a m", "b", hosts="ha hb")
    rig = Rig(plan, SimulatedNetwork(plan))
    rig.settle()
    join(rig, "ha", "hb")
    flows = [send(rig, "ha"), send(rig, "hb")]
    for config, is_bidir in ((bidir("a"), True), ({"bidirectional": {}}, False)):
        rig.do("configure", config=config)
        rig.pause(70)
        rig.settle()
        assert all_hear(rig, flows, ["ha", "hb"])
        assert (bool(tree(rig, "b")), bool(rig.show("b", "branches"))) == (
            is_bidir,
            not is_bidir,
        )


def test_explain_and_trace_tell_of_the_tree():
    rig = detour(search_ttl=3)
    send(rig, "ha")
    (row,) = rig.network.ask("z", {"command": "explain", "group": MEETING})
    assert (row["class"], row["forwards"], row["cause"]) == ("gold", True, None)
    assert row["sentences"][:3] == [
        "This domain joins the bidirectional tree at 10.255.0.8, from AS 1 > 2 > 3 > 4 > 6 > 5.",
        "The offer by AS 1 > 7 > 8: delay 60ms > 50ms on the way from a host in AS 4.",
        "The offer by AS 4 > 6 > 5 > 8: chosen.",
    ]
    (row,) = rig.network.ask("y", {"command": "explain", "group": MEETING})
    assert row["cause"] == "no_member"
    (row,) = rig.network.ask("z", {"command": "trace", "group": MEETING})
    assert (row["state"], row["class"], row["oifs"]) == ("root", "gold", ["to-w", "to-hz"])


@pytest.mark.parametrize("later_ms", range(0, 50, 7))
def test_a_transit_domain_that_joins_while_a_request_is_under_way_answers_it(later_ms):
    rig = meeting(["a b", "b c"])
    for port in rig.plan.ports_on["a-b"]:
        rig.network.wires.latency[port] = 0.01
    rig.join("hb", MEETING)
    rig.pause(later_ms / 1000)
    rig.join("hc", MEETING)
    rig.pause(0.3)

    assert tree(rig, "c")["state"] == "joined"

"""Bidirectional trees between simulated domains: their values, who is let in, and where."""

import pytest

from mcmrpd.lab.sim.network import SimulatedNetwork
from mcmrpd.model.address import Address
from mcmrpd.model.target_qos import BLANK, MAX_NAMED
from mcmrpd.wire import bgmp
from tests.support.borders import MEETING, bidir, counted, lab, two_join_points
from tests.support.labs import Rig, simulate

OTHER = "239.8.0.2"
CLASSES = [{"name": "gold", "dscp": ["EF"], "max_delay": "50ms", "max_loss": "1%"}]
SLOW = {"delay": "60ms"}


def thin(rate="1Mbit", **keys):
    """Declared for the class, so that the link is not shaped."""
    rates = rate if isinstance(rate, list) else [rate, rate]
    return {"class": [{"gold": {"bandwidth": each}} for each in rates], **keys}


def meeting(links, *each, root="a", config=None, **keys):
    """Every router has a host: ha on a, and so on."""
    routers = sorted(
        {n for one in links for n in (one if isinstance(one, str) else one[0]).split()}
    )
    hosts = " ".join(f"h{router}" for router in routers)
    links = [*links, *(f"{router} h{router}" for router in routers)]
    config = bidir(root, **keys) | {"class": CLASSES} | (config or {})
    return simulate(lab(links, *each, hosts=hosts, **config))


def join(rig, *hosts, group=MEETING, **keys):
    for host in hosts:
        rig.join(host, group, **keys)
        rig.pause(0.6)


def send(rig, host, group=MEETING, dscp="EF"):
    flow = rig.send(host, group, dscp=dscp)
    rig.pause(0.6)
    return flow


def tree(rig, router, group=MEETING):
    return next(iter(rig.show(router, "bidirectional", group=group)), None)


def targets(rig, router):
    return {row["interface"]: row for row in rig.show(router, "targets", group=MEETING)}


def verdict(rig, router, role, group=MEETING):
    (row,) = (e for e in rig.show(router, "admissions", group=group) if e["role"] == role)
    return row["state"], row["reason"]


def offers(rig, router):
    return {" ".join(map(str, e["domains"])): e["result"] for e in rig.show(router, "offers")}


def all_hear(rig, flows, hosts):
    return all(rig.is_clean(flow, host, 5) for flow in flows for host in hosts)


# The values


@pytest.mark.parametrize("root", "abcd")
@pytest.mark.parametrize("each", [(), ("a b c d",), ("a b", "c", "d")], ids=["4", "1", "3"])
def test_the_papers_four_nodes_have_its_feasible_bandwidths(root, each):
    rig = meeting([("a b", thin()), ("b c", thin()), ("b d", thin())], *each, root=root)
    join(rig, "ha", "hb", "hc", "hd")
    flows = [send(rig, "ha"), send(rig, "hd")]
    rig.pause(5)

    found = {r: (tree(rig, r)["received_bps"], tree(rig, r)["feasible_bps"]) for r in "abcd"}
    assert found == {
        "a": (200_000, 600_000),
        "b": (400_000, 600_000),
        "c": (400_000, 800_000),
        "d": (200_000, 600_000),
    }
    assert all_hear(rig, flows, ["ha", "hb", "hc", "hd"])
    if not each:  # equations 4 and 5
        of_a, of_b = targets(rig, "b")["to-a"], targets(rig, "c")["to-b"]
        assert (of_a["received_bps"], of_a["feasible_bps"]) == (200_000, 800_000)
        assert (of_b["received_bps"], of_b["feasible_bps"]) == (400_000, 800_000)


def test_delays_from_and_to_the_farthest_member_follow_each_links_direction():
    links = [("a b", {"delay": ["1ms", "2ms"]}), ("b c", {"delay": ["4ms", "8ms"]})]
    rig = meeting([*links, ("b d", {"delay": ["16ms", "3ms"]})])
    join(rig, "ha", "hc", "hd")

    delays = {i: (e["delay_from_us"], e["delay_to_us"]) for i, e in targets(rig, "b").items()}
    assert delays == {
        "to-a": (1000, 2000),
        "to-c": (8000, 4000),
        "to-d": (3000, 16_000),
        None: (None, None),
    }
    assert (tree(rig, "a")["delay_from_us"], tree(rig, "a")["delay_to_us"]) == (10_000, 17_000)


def test_a_border_tells_its_domain_only_of_its_own_targets_and_its_peers_of_all():
    rig = meeting(["a m", ("m n", {"delay": "3ms"}), "n c", "n d"], "a", "m n", "c", "d")
    for host in ("ha", "hc", "hd"):
        join(rig, host)
        send(rig, host)

    (presence,) = (
        rig.network.nodes["m"].router.exterior.bgmp.group_db.of(Address.parse(MEETING)).values()
    )
    assert (presence.outlook.received_bps, presence.outlook.inward.metrics.delay_us) == (400_000, 0)
    assert (tree(rig, "c")["received_bps"], tree(rig, "c")["delay_from_us"]) == (400_000, 3000)


def test_a_small_change_waits_for_the_refresh_and_a_sender_does_not():
    rig = meeting(
        [("a b", {"delay": "20ms"}), "b c", ("b d", {"delay": "21ms"})], refresh_interval="20s"
    )
    join(rig, "ha", "hc", "hd")
    assert tree(rig, "c")["delay_from_us"] == 20_000

    send(rig, "ha")
    assert tree(rig, "c")["received_bps"] == 200_000

    rig.pause(45)
    rig.do("leave", "hd", group=MEETING)
    rig.wait(lambda: tree(rig, "d") is None)
    assert tree(rig, "c")["delay_from_us"] == 21_000
    rig.wait(lambda: tree(rig, "c")["delay_from_us"] == 20_000, patience=41)


def test_a_domain_without_borders_is_its_own_root():
    rig = meeting(["a b", "b c"], "a b c")
    join(rig, "ha", "hc")
    assert all_hear(rig, [send(rig, "ha"), send(rig, "hc")], ["ha", "hc"])
    assert {tree(rig, router)["state"] for router in "ac"} == {"root"}


def test_each_sender_has_values_of_its_own():
    links = [("a b", thin(delay="5ms")), ("b c", {"delay": "7ms", "loss": "0.5%"})]
    rig = meeting(links, sender=[{"sources": "hb", "rate": "300kbit"}])
    join(rig, "hc")
    send(rig, "ha"), send(rig, "hb")

    keys = ("asn", "rate_bps", "delay_us", "loss_ppm", "spare_bps")
    assert [tuple(map(row.get, keys)) for row in rig.show("c", "senders")] == [
        (1, 200_000, 12_000, 5000, 800_000),
        (2, 300_000, 7000, 5000, None),
    ]


# Admission


def test_a_sender_that_would_overload_a_distant_link_waits_until_there_is_room():
    config = {"mcmrp": {"source_timeout": "3s"}}
    rig = meeting(["a b", "b c", ("c d", thin("300kbit"))], config=config)
    join(rig, "ha", "hd")
    first = rig.send("hb", MEETING, count=300)
    rig.pause(1)
    second = send(rig, "ha")

    lack = "the link from 10.255.0.3 in AS 3 to AS 4 would lack 100kbit"
    assert (verdict(rig, "a", "sender"), rig.numbers(second, "hd")) == (("refused", lack), [])
    (row,) = rig.network.ask(
        "a", {"command": "explain", "group": MEETING, "source": rig.address("ha")}
    )
    assert (row["cause"], row["forwards"]) == ("not_admitted", False)
    assert row["sentences"][0].endswith(f"at 200kbit: {lack}.")

    assert rig.is_clean(second, "hd")
    assert rig.numbers(first, "hd") == list(range(300))


def test_a_member_is_refused_for_a_link_far_from_where_it_joins():
    """The link b > c is on the tree only for c's sender, and has carried nothing so far."""
    rig = meeting(["a b", ("b c", thin(["300kbit", "1Mbit"])), "c d"])
    send(rig, "ha"), send(rig, "hb"), send(rig, "hc")
    join(rig, "hd")
    assert verdict(rig, "d", "member") == (
        "refused",
        "the link from 10.255.0.2 in AS 2 to AS 3 would lack 100kbit",
    )
    rig.settle()
    assert "to-d" not in targets(rig, "c")


@pytest.mark.parametrize(
    ("link", "reason"),
    [
        ({"delay": ["0ms", "30ms"]}, "delay 55ms > 50ms on the way from a host in AS 2"),
        ({"delay": ["30ms", "0ms"]}, "delay 55ms > 50ms on the way to a host in AS 2"),
        ({"loss": "0.9%"}, "loss 1.4% > 1% on the way from a host in AS 2"),
    ],
)
def test_a_member_is_refused_for_its_path_to_another_though_that_to_the_root_is_good(link, reason):
    rig = meeting([("a b", link), ("a c", {"delay": "25ms", "loss": "0.5%"})])
    join(rig, "hb", "hc")
    assert verdict(rig, "c", "member") == ("refused", reason)


@pytest.mark.parametrize(("cap", "is_shared"), [("multicast", True), ("group", False)])
def test_policy_caps_a_border_for_all_groups_or_for_each(cap, is_shared):
    rig = meeting([("a b", {"border": {f"{cap}_bandwidth": "300kbit"}}), "a c"])
    join(rig, "hb"), join(rig, "hb", group=OTHER)
    send(rig, "ha"), send(rig, "hc"), send(rig, "ha", OTHER)

    lack = "the link from 10.255.0.1 in AS 1 to AS 2 would lack 100kbit, under its policy's cap"
    assert verdict(rig, "c", "sender") == ("refused", lack)
    assert verdict(rig, "a", "sender", OTHER) == (
        ("refused", lack) if is_shared else ("admitted", None)
    )


def test_a_sender_is_refused_if_the_way_to_its_router_cannot_carry_the_others():
    rig = meeting([("a b", thin(["300kbit", "1Mbit"])), "a c", "a d"], "a b", "c", "d")
    send(rig, "hc"), send(rig, "hd"), send(rig, "hb")
    lack = "the link from 10.255.0.1 in AS 1 within it would lack at least 100kbit"
    assert (verdict(rig, "b", "sender"), tree(rig, "c")["feasible_bps"]) == (
        ("refused", lack),
        None,
    )


def test_groups_share_a_link_within_a_domain():
    rig = meeting([("a b", thin("300kbit"))], "a b")
    join(rig, "hb"), join(rig, "hb", group=OTHER)
    send(rig, "ha"), send(rig, "ha", OTHER)
    assert verdict(rig, "a", "sender", OTHER)[1].endswith("in AS 1 within it would lack 100kbit")


@pytest.mark.parametrize("seed", range(5))
def test_of_senders_that_start_at_one_moment_only_as_many_stay_as_fit(seed):
    links = ["a b", "a c", "a d", ("a z", thin("500kbit")), *(f"{r} h{r}" for r in "bcdz")]
    rig = simulate(lab(links, hosts="hb hc hd hz", **bidir("a")), seed)
    join(rig, "hz", "hb", "hc", "hd")
    for host in ("hb", "hc", "hd"):
        rig.send(host, MEETING)
    rig.pause(15)
    assert sorted(verdict(rig, r, "sender")[0] for r in "bcd") == [
        "admitted",
        "admitted",
        "refused",
    ]


def test_a_higher_rate_is_checked_when_it_is_reloaded():
    rig = meeting([("a b", thin("500kbit"))])
    join(rig, "hb")
    flow = send(rig, "ha")
    rig.do("configure", "a", config=bidir("a", "450kbit"))
    assert (rig.damage(flow, "hb"), tree(rig, "b")["received_bps"]) == ((0, 0), 450_000)

    rig.do("configure", "a", config=bidir("a", "550kbit"))
    rig.pause(1)
    assert (verdict(rig, "a", "sender")[0], tree(rig, "b")["received_bps"]) == ("refused", 0)


def test_who_is_in_stays_in_when_the_tree_gets_worse_and_is_told():
    rig = meeting(["a b", "b c"])
    join(rig, "hc")
    flow = send(rig, "ha")
    rig.pause(3)
    rig.do("drop", "a", link="a-b", share="20%")
    state, reason = rig.wait(lambda: verdict(rig, "c", "member")[1] and verdict(rig, "c", "member"))
    assert (state, reason.endswith("> 1% on the way from a host in AS 1")) == ("admitted", True)
    rig.receive(flow, 10, "hc")


# The search


def detour(**keys):
    """The tree is a, b, c, d. From z the default path is by y to a, and the good one is to d."""
    links = ["a b", "b c", "c d", ("a y", keys.pop("default", SLOW)), "y z", "d x", "x w", "w z"]
    rig = meeting(links, *"abcdwxy", {"routers": "z", "transit": False}, **keys)
    join(rig, "ha", "hd", "hz")
    return rig


def test_nobody_searches_while_the_default_path_will_do():
    rig = detour(default={}, search_ttl=3)
    assert offers(rig, "z") == {"1 7 8": "chosen"}
    assert counted(rig, "b", "received", "tree_search") == 0


def test_the_search_goes_as_far_as_its_ttl_and_the_join_follows_the_offers_way():
    rig = detour(search_ttl=3)
    flows = [send(rig, "ha"), send(rig, "hz")]
    assert offers(rig, "z") == {"1 7 8": "bounds", "4 6 5 8": "chosen"}
    assert tree(rig, "z")["domains"] == [1, 2, 3, 4, 6, 5, 8]
    assert (rig.path(flows[0], "hz"), tree(rig, "y")) == ("a b c d x w z", None)
    assert all_hear(rig, flows, ["ha", "hd", "hz"])


@pytest.mark.parametrize("ttl", [0, 2])
def test_a_search_that_is_too_short_ends_in_a_refusal(ttl):
    """The offers of b and c go by their shortest paths, which meet the tree, and end there."""
    rig = detour(search_ttl=ttl)
    assert verdict(rig, "z", "member")[0] == "refused"
    assert [bool(counted(rig, r, "received", "tree_search")) for r in "bcd"] == [
        ttl > 0,
        ttl > 1,
        0,
    ]
    assert tree(rig, "z")["reason"].startswith(
        "no join point will do; by the default path, delay 60ms"
    )


def test_a_search_and_its_offers_cross_domains_with_several_routers():
    links = ["a m", "m n", "n b", ("a y", SLOW), "y z", "b p", "p q", "q r", "r z"]
    rig = meeting(links, "a", "m n", "b", "p q", "y", {"routers": "r z", "transit": False})
    join(rig, "hb", "hz")
    flow = send(rig, "ha")
    assert (rig.path(flow, "hz"), rig.damage(flow, "hz")) == ("a m n b p q r z", (0, 0))


def test_an_offer_with_a_hitch_gets_no_seal():
    rig = meeting(["a b", "b c"])
    here, there = (
        bgmp.BorderHop(n, rig.plan.port(r, k).address)
        for n, r, k in ((3, "c", "b-c"), (1, "a", "a-b"))
    )
    applicant = bgmp.Originator(3, here.address, 1, here.address)
    offer = bgmp.TreeOffer(
        Address.parse(MEETING),
        applicant,
        1,
        bgmp.RejectReason.LIMIT,
        True,
        (here,),
        (there,),
        BLANK,
    )
    exterior, back = rig.network.nodes["c"].router.exterior, []
    exterior.bgmp.receive_from_peer = lambda _, message: back.append(message)
    exterior.borders.to_peer(rig.plan.port("c", "b-c").index, offer)
    rig.network.nodes["c"].wake()
    assert rig.wait(lambda: back)[0].way == ()


def test_a_peer_cannot_lead_a_domain_where_no_offer_came_from():
    rig = meeting(["a b", "b c"])
    gate = bgmp.BorderHop(1, rig.plan.port("a", "a-b").address)
    join_message = bgmp.TreeJoin(Address.parse(MEETING), 35, True, (gate,), BLANK)
    rig.network.nodes["c"].router.exterior.borders.to_peer(
        rig.plan.port("c", "b-c").index, join_message
    )
    rig.network.nodes["c"].wake()
    rig.pause(1)
    assert (list(targets(rig, "b")), counted(rig, "a", "received", "tree_join")) == (
        ["to-c", None],
        0,
    )
    rig.pause(2)
    assert tree(rig, "b") is None


# The tree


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


def test_a_searched_domain_offers_only_if_its_own_check_passes():
    rig = simulate(two_join_points())
    join(rig, "ha", "hc", "hd", "hz")

    offers = {row["domains"][0]: row["result"] for row in rig.show("z", "offers")}
    assert offers == {2: "bounds", 4: "chosen"}
    assert counted(rig, "c", "search_checks", "failed") == 1

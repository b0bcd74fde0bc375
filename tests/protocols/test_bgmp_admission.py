"""QoS-BGMP's values, and the members and senders that they let in."""

import pytest

from mcmrpd.model.address import Address
from tests.support.borders import MEETING, bidir, lab
from tests.support.labs import simulate
from tests.support.meetings import (
    OTHER,
    all_hear,
    join,
    meeting,
    send,
    targets,
    thin,
    tree,
    verdict,
)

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

"""Searches between simulated domains: who answers, which path wins, and what follows."""

import pytest

from mcmrpd.lab.sim.network import SimulatedNetwork
from mcmrpd.wire import paqosidmr
from tests.support.borders import (
    BAD,
    counted,
    lab,
    off_the_branch,
    outlive_the_first_asker,
    probes,
    refusal,
    shared_branch,
    streaming,
)
from tests.support.labs import CHANNEL, Rig, simulate

STRICT = {"degrade": False}


def three_ways(by_b=None, by_c=None, first="a", last="z", **config):
    """From a to z, through b, through c, or through d and e."""
    links = ["src a", "a b", ("b z", by_b or {}), "a c", ("c z", by_c or {}), "a d", "d e", "e z"]
    return lab([*links, "z rcv"], first, *"bcde", last, **config)


def ladder(**config):
    """The tree is a, b, c. Each has a way to z, and only a's, which is the longest, is good."""
    links = ["src a", "a b", "b c", "c early", ("c z", BAD), "b x", ("x z", BAD), "z rcv"]
    links += ["a v", "v w", "w y", "y z"]
    each = [*"abc", {"routers": "z", "transit": False}, *"vwxy"]
    return lab(links, *each, hosts="src rcv early", **config)


def test_an_answer_goes_down_each_path_and_the_shortest_that_keeps_the_bounds_wins():
    rig, flow = streaming(three_ways(by_b=BAD))

    assert sorted(probes(rig, "z")) == [
        ("1 2 6", "bounds"),
        ("1 3 6", "chosen"),
        ("1 4 5 6", "not_chosen"),
    ]
    assert sorted(probes(rig, "a", 6)) == sorted(probes(rig, "z"))
    assert (rig.path(flow), rig.is_clean(flow)) == ("a c z", True)
    assert rig.show("z", "ingress", class_="best-effort")[0]["domains"] == [1, 2]
    reasons = {row["result"]: row["reason"] for row in rig.show("z", "probes", class_="gold")}
    assert reasons["bounds"] == "by the end of AS 2: loss 5% > 1%"


def test_paths_are_judged_in_the_direction_of_the_data():
    rig, flow = streaming(three_ways(by_b={"loss": ["5%", "0%"]}, by_c={"loss": ["0%", "5%"]}))
    assert rig.path(flow) == "a c z"


@pytest.mark.parametrize(
    ("prefer", "path"), [("delay", "a c z"), ("loss", "a d e z"), ("bandwidth", "a d e z")]
)
def test_the_receiving_domain_says_what_it_prefers(prefer, path):
    slight = {"loss": "0.1%", "bandwidth": "50Mbit"}
    plan = three_ways({"delay": "9ms", **slight}, slight, paqosidmr={"prefer": prefer})
    rig, flow = streaming(plan)
    assert rig.path(flow) == path


def test_no_more_paths_are_probed_than_the_limit():
    rig, _ = streaming(three_ways(paqosidmr={"max_paths": 2}))
    assert ("1 4 5 6", "limit") in probes(rig, "z")
    assert counted(rig, "d", "received", "join_answer") == 0


def test_a_path_that_bgp_has_filtered_is_never_probed():
    rig, flow = streaming(three_ways(by_b=BAD, first={"routers": "a", "avoid": 3}))
    assert (rig.path(flow), counted(rig, "c", "received", "join_answer")) == ("a d e z", 0)


def test_with_rpf_the_receivers_own_filter_counts_too():
    links = ["src a", "a b", ("b z", BAD), "a c", ("c z", {"border": {"rpf": True}}), "z rcv"]
    rig, _ = streaming(lab(links, *"abc", {"routers": "z", "avoid": 3}, paqosidmr=STRICT))
    assert ("1 3 4", "policy") in probes(rig, "z")


def test_a_request_leaves_no_state_on_its_way():
    rig, _ = streaming(lab(["src a", ("a b", BAD), "b c", "c rcv"], paqosidmr=STRICT))

    assert counted(rig, "b", "received", "border_join_request") > 0
    for view in ("branches", "mroute", "searches", "probes"):
        assert rig.show("b", view, class_="gold") == []


def test_the_first_domain_on_the_tree_answers_from_its_own_state_and_the_root_hears_nothing():
    links = ["src a", ("a b", {"delay": "7ms"}), "b early", ("b c", {"delay": "2ms"}), "c rcv"]
    rig, _ = streaming(lab(links, hosts="src rcv early"), "early", "rcv")

    assert (probes(rig, "c"), probes(rig, "a", 3)) == ([("2 3", "chosen")], [])
    assert rig.show("c", "probes", class_="gold")[0]["delay_us"] == 9000


def test_a_domain_whose_own_branch_is_too_poor_passes_the_request_on():
    links = ["src a", ("a b", BAD), "b early", "b z", "a c", "c d", "d z", "z rcv"]
    plan = lab(links, *"abcd", {"routers": "z", "transit": False}, hosts="src rcv early")
    rig, flow = streaming(plan, "early", "rcv")
    assert (probes(rig, "b", 5), rig.path(flow)) == ([], "a c d z")


def test_retries_go_up_the_tree_and_skip_the_domains_that_have_failed():
    rig, flow = streaming(ladder(), "early", "rcv")

    assert probes(rig, "z") == [
        ("3 4", "bounds"),
        ("2 7 4", "bounds"),
        ("2 3 4", "failed_before"),
        ("1 5 6 8 4", "chosen"),
        ("1 2 3 4", "failed_before"),
    ]
    assert rig.path(flow) == "a v w y z"


@pytest.mark.parametrize(("retries", "answering"), [(0, "c"), (1, "ca"), (2, "cba")])
def test_the_counter_limits_the_retries_and_keeps_the_last_for_the_root(retries, answering):
    rig, _ = streaming(ladder(paqosidmr={"retries": retries, **STRICT}), "early", "rcv")

    assert "".join(router for router in "cba" if probes(rig, router, 4)) == answering
    assert bool(refusal(rig, "z")) == (retries == 0)


def test_without_retries_the_last_resort_still_hears_the_root():
    links = ["src a", "a b", "b early", "b z", "a c", "c d", "d z", "z rcv"]
    each = ["a", {"routers": "b", "avoid": 5}, "c", "d", "z"]
    plan = lab(links, *each, hosts="src rcv early", paqosidmr={"retries": 0})
    rig, flow = streaming(plan, "early", "rcv")

    assert ("2", "no_route") in probes(rig, "z")
    assert (rig.path(flow), rig.is_clean(flow)) == ("a c d z", True)


@pytest.mark.parametrize(("mode", "answering"), [("one-by-one", "b"), ("all-at-once", "ba")])
def test_all_at_once_the_request_goes_on_without_waiting_for_a_failure(mode, answering):
    links = ["src a", "a b", "b early", "b z", "a c", "c z", "z rcv"]
    plan = lab(links, hosts="src rcv early", paqosidmr={"retry_mode": mode})
    rig, flow = streaming(plan, "early", "rcv")

    assert "".join(router for router in "ba" if probes(rig, router, 4)) == answering
    assert rig.is_clean(flow)


@pytest.mark.parametrize("mode", ["one-by-one", "all-at-once"])
@pytest.mark.parametrize("alternates", [0, 1])
def test_an_alternate_path_asks_a_domain_on_another_branch(alternates, mode):
    search = {"alternate_paths": alternates, "retry_mode": mode, **STRICT}
    rig, flow = streaming(off_the_branch(paqosidmr=search), "early", "other", "rcv")

    assert rig.path(flow) == ("a d c z" if alternates else None)
    assert bool(refusal(rig, "z")) == (not alternates)


def test_one_by_one_an_alternate_path_is_asked_only_after_a_failure():
    rig, _ = streaming(off_the_branch(paqosidmr={"alternate_paths": 1}), "early", "other", "rcv")
    assert (len(probes(rig, "c", 5)) > 0, probes(rig, "c", 5, "best-effort")) == (True, [])


def test_an_alternate_path_is_one_that_bgp_has_left():
    plan = off_the_branch(paqosidmr={"alternate_paths": 1, **STRICT})
    rig, _ = streaming(plan, "early", "other")
    rig.do("withdraw", link="c-z")
    rig.settle()
    rig.join(group=CHANNEL, source="src")
    rig.pause(1)
    assert refusal(rig, "z") and not probes(rig, "c", 5)


def test_a_shared_branch_is_judged_by_the_route_to_those_who_are_still_on_it():
    rig = simulate(shared_branch())
    flow = outlive_the_first_asker(rig)

    rig.do("announce", link="a-z")  # b now reaches z through a, and so offers a no path to it

    rig.wait(lambda: rig.path(flow) == "a z", patience=5)


def test_a_shared_branch_outlasts_the_route_to_a_first_asker_that_has_left():
    rig = simulate(shared_branch())
    flow = outlive_the_first_asker(rig)
    since = rig.receive(flow, 1)

    rig.do("withdraw", link="b-y")

    rig.pause(5)
    assert (rig.path(flow), rig.damage(flow, since=since)) == ("a b m n z", (0, 0))


def test_after_the_roots_final_nack_the_least_bad_path_serves_and_a_better_one_is_sought():
    links = ["src a", "a b", ("b z", {"loss": "9%"}), "a c", ("c z", BAD), "a d", "d z", "z rcv"]
    rig = simulate(lab(links))
    rig.do("withdraw", link="d-z")
    rig.settle()
    rig.join(group=CHANNEL, source="src")
    flow = rig.send(group=CHANNEL, dscp="EF")
    since = rig.receive(flow, 10)
    (entry,) = rig.show("z", "mroute", class_="gold")
    assert (rig.path(flow), entry["breaches"]) == ("a c z", ["loss 5% > 1%"])

    rig.do("announce", link="d-z")

    # A search that has met routes in flux is soon made again, and not after `search_interval`.
    rig.wait(lambda: rig.path(flow) == "a d z", patience=3)
    assert (rig.damage(flow, since=since), rig.show("z", "searches")) == ((0, 0), [])


def test_a_domain_that_will_not_degrade_is_refused_and_asks_until_there_is_a_path():
    rig = simulate(
        lab(
            ["src a", ("a y", BAD), "a b", "b y", "y z", "z rcv"], "a", "b", "y z", paqosidmr=STRICT
        )
    )
    rig.do("withdraw", link="a-b")
    rig.settle()
    rig.join(group=CHANNEL, source="src")
    flow = rig.send(group=CHANNEL, dscp="EF")
    rig.pause(100)
    assert (rig.arrivals(flow), refusal(rig, "y")) == (
        [],
        "no path from the tree to this domain can carry the class",
    )

    rig.do("announce", link="a-b")

    rig.wait(lambda: rig.arrivals(flow), patience=2)


def test_an_answer_may_enter_by_another_border_than_the_one_that_asked():
    links = ["src a", ("a y", BAD), "a b", "b z", "y m", "m z", "m rcv"]
    rig, flow = streaming(lab(links, "a", "b", "y m z"))

    assert (probes(rig, "y")[0], probes(rig, "z")) == (("1 2 3", "chosen"), [])
    assert rig.path(flow) == "a b z m"
    assert {row["class"]: row["iif"] for row in rig.show("m", "mroute")} == {
        "gold": "to-z",
        "best-effort": "to-y",
    }


def test_the_way_through_a_domain_counts_at_both_ends_and_in_transit():
    some = {"loss": "0.4%"}
    links = ["src a", ("a b", some), "b c", ("c d", some), "d y", ("y z", some), "z rcv"]
    rig, _ = streaming(lab(links, "a b", "c d", "y z", paqosidmr=STRICT))
    assert (
        rig.show("y", "probes", class_="gold")[0]["reason"] == "by the end of AS 3: loss 1.2% > 1%"
    )


def crossed(choice, first_way):
    """t is on the tree by its own way from a. Then z asks by c, whose answer from a must pass t."""
    links = ["src a", ("a t", first_way), "t early", "a c", ("c z", BAD), "t z", "z rcv"]
    links += ["a m", "m t"]
    each = ["a", "c", {"routers": "t", "config": {"paqosidmr": {"in_tree": choice}}}, "m"]
    search = {"routers": "z", "transit": False, "config": {"paqosidmr": STRICT}}
    loose = [{"name": "gold", "dscp": ["EF"], "max_loss": "9%"}]
    each[2]["config"]["class"] = loose
    return streaming(lab(links, *each, search, hosts="src rcv early"), "early", "rcv")


@pytest.mark.parametrize("choice", ["refuse", "answer", "replace"])
def test_an_answer_meets_a_domain_whose_own_branch_is_good_enough(choice):
    rig, flow = crossed(choice, {})

    if choice == "refuse":
        assert (rig.path(flow), ("1 3 5", "in_tree") in probes(rig, "z")) == (None, True)
    else:
        assert (rig.path(flow), probes(rig, "z")[0]) == ("a t z", ("3 5", "chosen"))
        assert ("1 3 5", "taken_over") in probes(rig, "a", 5)


@pytest.mark.parametrize("choice", ["refuse", "answer", "replace"])
def test_an_answer_meets_a_domain_whose_own_branch_is_too_poor(choice):
    rig, flow = crossed(choice, BAD)

    paths = ("a m t z", "a m t") if choice == "replace" else (None, "a t")
    assert (rig.path(flow), rig.path(flow, "early")) == paths
    assert rig.damage(flow, "early", since=20) == (0, 0)


def test_the_qos_state_comes_periodically_and_a_branch_that_degrades_is_replaced_without_loss():
    rig, flow = streaming(three_ways())
    since, states = rig.receive(flow, 1), counted(rig, "z", "received", "qos_state")
    rig.pause(30)
    assert counted(rig, "z", "received", "qos_state") == states + 2 * 3  # classes, periods
    assert (rig.path(flow), rig.damage(flow, since=since)) == ("a b z", (0, 0))

    rig.do("drop", "a", link="a-b", share="20%")

    rig.wait(lambda: rig.path(flow) == "a c z", patience=10)
    assert rig.show("z", "ingress", class_="best-effort")[0]["domains"] == [1, 2]
    assert rig.is_clean(flow)


@pytest.mark.parametrize(
    ("event", "most_lost"),
    [
        ({"do": "down", "link": "a-b"}, 25),
        ({"do": "drop", "link": "b-z", "share": "100%"}, 100),
        ({"do": "stop", "node": "b"}, 15),
        ({"do": "withdraw", "link": "a-b", "node": "a"}, 15),
        ({"do": "withdraw", "link": "a-b", "node": "b"}, 15),
    ],
    ids=str,
)
def test_a_branch_that_fails_or_loses_its_route_is_sought_anew(event, most_lost):
    rig, flow = streaming(three_ways())
    since = rig.receive(flow, 1)

    rig.do(**event)
    rig.pause(5)

    lost, doubled = rig.damage(flow, since=since)
    assert (rig.path(flow), lost <= most_lost, doubled) == ("a c z", True, 0), lost


@pytest.mark.parametrize("kind", ["BorderJoinRequest", "JoinAnswer", "AnswerAck"])
def test_a_search_whose_message_is_lost_times_out_and_is_repeated(kind):
    rig = simulate(lab(["src a", "a b", "b c", "c z", "z rcv"], "a", "b c", "z"))
    lost = []
    for name in "bc":
        border = rig.network.nodes[name].router.exterior.paqosidmr

        def receive(sender, message, passes=border.receive_routed):
            if isinstance(message, getattr(paqosidmr, kind)) and len(lost) < 2:
                lost.append(message)
            else:
                passes(sender, message)

        border.receive_routed = receive
    rig.join(group=CHANNEL, source="src")

    rig.receive(rig.send(group=CHANNEL, dscp="EF"), 1)

    assert (len(lost), counted(rig, "z", "searches", "timed_out") > 0) == (2, True)
    rig.settle()


def test_domains_that_never_answer_are_named_as_the_cause():
    rig = simulate(lab(["src a", "a z", "z rcv"]))
    rig.do("freeze", "a")
    rig.join(group=CHANNEL, source="src")
    rig.wait(lambda: refusal(rig, "z") == "the other domains do not answer")


def test_the_last_leave_prunes_every_domain_and_an_unrefreshed_branch_expires():
    rig, _ = streaming(lab(["src a", "a b", "b z", "z rcv"]))
    rig.do("leave", "rcv", group=CHANNEL, source="src")
    rig.wait(lambda: not rig.show("a", "branches"), patience=5)

    rig.join(group=CHANNEL, source="src")
    rig.wait(lambda: rig.show("z", "branches"))
    rig.network.nodes["z"].router.exterior.paqosidmr.upstreams._refresh = lambda upstream: None
    rig.pause(40)
    assert counted(rig, "z", "received", "border_revoke") == 2


def test_a_member_who_joins_late_gets_an_announced_source_in_every_class_from_its_own_rp():
    links = ["src a", "a b", "b x", "x y", "y z", "z rcv"]
    rig = simulate(lab(links, "a b", "y x z"))
    flow = rig.send(dscp="EF")
    rig.pause(20)

    rig.join()

    rig.wait(lambda: rig.arrivals(flow), patience=0.5)
    assert rig.is_clean(flow)
    assert [row["class"] for row in rig.show("z", "ingress")] == ["gold", "best-effort"]
    assert {row["router_id"] for row in rig.show("x", "lsdb")} == {
        f"10.255.0.{n}" for n in (3, 4, 5)
    }


def test_the_branch_of_a_source_that_has_stopped_goes_with_its_announcement():
    rig = simulate(
        lab(["src a", "a z", "z rcv"], mcmrp={"source_timeout": "3s"}, coslsp={"measure": False})
    )
    rig.join()
    rig.receive(rig.send(count=100), 50)
    rig.wait(lambda: not rig.show("a", "branches"), patience=400, most=5)
    assert {row["source"] for row in rig.show("z", "mroute")} == {"*"}


def test_static_routes_serve_without_bgp_and_the_g_rib_leads_a_request():
    def routes(*each):
        return {
            "bgp": None,
            "route": [{"prefix": p, "next_hop": n, "as_path": a} for p, n, a in each],
        }

    each = [
        {"routers": "a", "config": routes(("10.255.0.3/32", "10.0.2.2", 2))},
        {
            "routers": "b",
            "config": routes(("10.255.0.3/32", "10.0.3.2", 3), ("10.0.1.0/24", "10.0.2.1", 1)),
        },
        {"routers": "z", "config": routes(("232.1.0.0/16", "10.0.3.1", [2, 1]))},
    ]
    plan = lab(["src a", "a b", "b z", "z rcv"], *each)
    rig = Rig(plan, SimulatedNetwork(plan))
    rig.join(group=CHANNEL, source="src")
    assert rig.is_clean(rig.send(group=CHANNEL))


def test_thousands_of_channels_cross_until_the_borders_limit():
    rig = simulate(
        lab(["src a", "a y", "y z", "z rcv"], "a", "y z", limits={"border_channels": 1000})
    )
    for number in range(1100):
        rig.join(group=f"232.1.{number >> 8}.{number & 255}", source="src")

    rig.wait(lambda: len(rig.show("z", "ingress")) == 2000)
    rig.pause(5)

    assert len({row["group"] for row in rig.show("y", "branches")}) == 1000
    assert counted(rig, "y", "limit", "border_channels") > 0


def test_a_domain_does_not_move_out_of_its_own_bounds_for_another():
    links = ["src a", ("a t", BAD), "t early", "a m", ("m t", {"delay": "50ms"}), "t z", "z rcv"]
    quick = {
        "class": [{"name": "gold", "dscp": ["EF"], "max_delay": "9ms"}],
        "paqosidmr": {"in_tree": "replace"},
    }
    plan = lab(links, "a", "m", {"routers": "t", "config": quick}, "z", hosts="src rcv early")
    rig, flow = streaming(plan, "early", "rcv")
    rig.pause(30)
    assert (rig.path(flow), counted(rig, "t", "border_moves", "gold")) == ("a t z", 0)


def test_a_designated_border_router_without_routes_hands_the_request_to_a_border_that_has_one():
    each = ["a", "b", {"routers": "y z"}]
    plan = lab(["src a", "a z", "b y", "y z", "z rcv"], *each)
    rig = simulate(plan)
    rig.do("configure", "y", config={"bgp": {"port": 1}})
    rig.wait(lambda: not rig.show("y", "mrib"), patience=70)

    rig.join(group=CHANNEL, source="src")

    assert rig.is_clean(rig.send(group=CHANNEL))
    assert probes(rig, "y") == [("1 3", "chosen")]


def test_a_stream_that_degrades_inside_the_domain_moves_to_a_better_border():
    rig, flow = streaming(
        lab(["src a", "a x", "a b", "b y", "x z", "y z", "z rcv"], "a", "b", "z x y")
    )
    assert rig.path(flow) == "a x z"

    rig.do("drop", "x", link="x-z", share="20%")

    rig.wait(lambda: rig.path(flow) == "a b y z", patience=10)


def test_searches_that_keep_failing_make_way_for_a_new_one():
    rig = simulate(lab(["src a", "a z", "z rcv"], limits={"searches": 8}))
    for number in range(1, 9):
        rig.network.ask("z", {"command": "join", "group": CHANNEL, "source": f"192.0.2.{number}"})
    rig.pause(1)

    rig.join(group=CHANNEL, source="src")

    flow = rig.send(group=CHANNEL)
    rig.wait(lambda: rig.arrivals(flow), patience=1)

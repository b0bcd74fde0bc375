"""QoS-BGMP's on-tree search for a join point."""

import pytest

from mcmrpd.model.address import Address
from mcmrpd.model.target_qos import BLANK
from mcmrpd.wire import bgmp
from tests.support.borders import MEETING, counted, two_join_points
from tests.support.labs import simulate
from tests.support.meetings import (
    SLOW,
    all_hear,
    detour,
    join,
    meeting,
    offers,
    send,
    targets,
    tree,
    verdict,
)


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


def test_a_searched_domain_offers_only_if_its_own_check_passes():
    rig = simulate(two_join_points())
    join(rig, "ha", "hc", "hd", "hz")

    offers = {row["domains"][0]: row["result"] for row in rig.show("z", "offers")}
    assert offers == {2: "bounds", 4: "chosen"}
    assert counted(rig, "c", "search_checks", "failed") == 1

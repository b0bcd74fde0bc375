"""A daemon is killed while its kernel forwards. Others take over, and its streams lose nothing."""

import pytest

from tests.support.borders import MEETING, bidir, lab
from tests.support.labs import CHANNEL, GROUP, Rig, link, plan, simulate
from tests.support.release import MixedNetwork
from tests.support.takeover import HOSTS, damages, is_rp, meet, reshape, ring, two_borders, two_rps

OTHER = "239.2.2.2"


def running(lab_plan, group=GROUP, **keys):
    rig = simulate(lab_plan)
    rig.join(group=group, **keys)
    flow = rig.send(group=group, dscp="EF", rate=100)
    rig.receive(flow, 1)
    rig.settle()
    return rig, flow, rig.receive(flow, 100)


def arrives_in_time(rig, flow, host="late"):
    rig.pause(4.5)
    return bool(rig.arrivals(flow, host)) and rig.is_clean(flow, host)


@pytest.mark.parametrize(("threshold", "away"), [(0, 20), ("never", 0), ("never", 20)])
def test_the_backup_rp_serves_new_members_and_sources_and_hands_back(threshold, away):
    rig, flow, since = running(two_rps(mcmrp={"spt_threshold": threshold}))

    rig.do("kill", "r")
    for group in (GROUP, OTHER):
        rig.join("late", group)
    new = rig.send(group=OTHER)
    assert arrives_in_time(rig, flow) and rig.is_clean(new, "late")
    assert [row["state"] for row in rig.show("y", "rp")] == ["unreachable", "active"]

    marks = [rig.receive(each, 1, "late") for each in (flow, new)]
    rig.pause(away)
    rig.do("start", "r")
    rig.wait(lambda: is_rp(rig, "y", "r"))
    rig.settle()
    assert rig.damage(flow, since=since) == (0, 0)
    assert rig.damage(flow, "late", marks[0]) == rig.damage(new, "late", marks[1]) == (0, 0)


NEVER = {"mcmrp": {"spt_threshold": "never"}}


@pytest.mark.parametrize(
    "links",
    [
        "src r, r y, r s, s y, y rcv",  # nobody can register the source with the backup
        "src a, a r, r y, y s, y rcv",  # no Join-Ack and no advertisement gets past r
        "src a, a r, r s, s rcv",
        "src a, a s, s r, r y, y rcv",
    ],
)
def test_a_stream_that_only_the_killed_rp_can_bring_goes_on(links):
    rig, flow, since = running(plan(list(map(link, links.split(", "))), rp="r s", **NEVER))
    rig.do("kill", "r")
    rig.pause(8)
    rig.do("start", "r")
    rig.pause(16)
    rig.settle()
    assert rig.damage(flow, since=since) == (0, 0)


def test_the_rp_hands_back_without_loss_just_as_the_sources_router_restarts():
    rig, flow, since = running(two_rps(**NEVER))
    rig.do("kill", "r")
    rig.pause(5)
    rig.do("start", "r")
    rig.pause(14)
    rig.do("kill", "a")
    rig.pause(8)
    rig.do("start", "a")
    rig.pause(16)
    rig.settle()
    assert rig.damage(flow, since=since) == (0, 0)


def test_a_router_that_is_behind_the_killed_one_alone_does_not_hold_up_the_takeover():
    rig = simulate(two_rps(link("r q")))
    rig.do("kill", "r")
    rig.join("late")
    assert arrives_in_time(rig, rig.send())


def test_nor_does_what_the_killed_router_last_said_of_its_neighbour():
    rig = simulate(plan([link("a s"), link("a r")], hosts="", rp="r s"))
    rig.do("kill", "a")
    rig.pause(5)
    rig.do("start", "a")
    rig.pause(5)
    rig.do("kill", "r")
    rig.wait(lambda: is_rp(rig, "a", "s"), patience=5)


def test_a_quick_restart_moves_nothing():
    rig, flow, since = running(two_rps())
    rig.do("kill", "r")
    rig.pause(2)
    rig.do("start", "r")
    for _ in range(40):
        rig.pause(0.5)
        assert is_rp(rig, "y", "r")
    assert rig.damage(flow, since=since) == (0, 0)


def test_an_rp_without_a_backup_serves_again_as_soon_as_it_is_back():
    rig = simulate(plan([link("src a"), link("a r"), link("r z"), link("z late")], "src late", "r"))
    rig.do("kill", "r")
    rig.pause(10)
    rig.do("start", "r")
    rig.join("late")
    assert arrives_in_time(rig, rig.send())


def test_on_a_lan_the_killed_rps_claim_does_not_keep_the_backup_from_sending():
    links = [link("a y z s r", name="lan"), link("src a"), link("y rcv"), link("z late")]
    rig, flow, since = running(plan(links, HOSTS, "r s", mcmrp={"spt_threshold": "never"}))

    rig.do("kill", "r")
    rig.pause(4.5)
    assert rig.is_clean(rig.send("late"), "rcv")
    rig.do("start", "r")
    rig.wait(lambda: is_rp(rig, "y", "r"))
    rig.settle()
    assert rig.damage(flow, since=since) == (0, 0)


def test_a_new_branch_goes_round_any_killed_router_and_an_old_one_stays():
    rig, flow, since = running(two_rps(), CHANNEL, source="src")

    rig.do("kill", "r")
    rig.join("late", CHANNEL, source="src")
    assert arrives_in_time(rig, flow)
    upstreams = [rig.show(router, "mroute", class_="gold")[0]["iif"] for router in "yz"]
    assert upstreams == ["to-r", "to-s"]

    mark = rig.receive(flow, 1, "late")
    rig.do("start", "r")
    rig.settle()
    assert rig.path(flow, "late") == "a r z"
    assert rig.damage(flow, since=since) == rig.damage(flow, "late", mark) == (0, 0)


def test_beside_a_router_of_the_first_release_the_rp_stays_so_that_all_agree_on_it():
    lab_plan = two_rps()
    rig = Rig(lab_plan, MixedNetwork(lab_plan, 0, None, {"s"}))
    rig.settle()
    rig.do("kill", "r")
    rig.pause(10)
    assert is_rp(rig, "y", "r")


def test_another_border_router_brings_new_streams_and_those_of_the_killed_one():
    rig, flow, since = running(two_borders(), CHANNEL, source="src")
    assert rig.path(flow) == "a y m"

    rig.do("kill", "y")
    for group in (CHANNEL, "232.2.2.2"):
        rig.join("late", group, source="src")
    new = rig.send(group="232.2.2.2")
    assert arrives_in_time(rig, flow) and rig.is_clean(new, "late")

    rig.do("start", "y")
    rig.settle()
    assert rig.damage(flow, since=since) == (0, 0)


@pytest.mark.parametrize(("meanwhile", "seconds"), [("border down", 4.5), ("peer restarts", 10)])
def test_a_restarted_border_router_withdraws_what_is_no_longer_so(meanwhile, seconds):
    """The domain would otherwise believe it for 15 s."""
    rig, flow, _ = running(two_borders(), CHANNEL, source="src")
    rig.do("kill", "y")
    if meanwhile == "border down":
        rig.do("down", link="a-y")
    else:
        rig.do("stop", "a")
        rig.do("start", "a")
    rig.do("start", "y")
    rig.join("late", CHANNEL, source="src")
    rig.pause(seconds)
    assert rig.arrivals(flow, "late") and rig.is_clean(flow, "late") and rig.is_clean(flow)


def test_a_request_and_its_answers_go_round_a_killed_border_router_of_a_transit_domain():
    links = ["src a", "a b", "a c", "b c", "b m", "c n", "m n", "n z", "z late"]
    rig = simulate(lab(links, "a", "b c", "m n", "z", hosts="src late"))
    for router, group in (("m", "232.2.2.2"), ("c", "232.3.3.3")):
        rig.do("kill", router)
        rig.join("late", group, source="src")
        flow = rig.send(group=group)
        assert arrives_in_time(rig, flow)
        rig.do("start", router)
        rig.pause(20)


def test_a_bidirectional_tree_takes_another_root_and_keeps_the_killed_ones_hosts():
    rig = simulate(ring())
    pairs = meet(rig, "hr", "ha", "hb")

    rig.do("kill", "r")
    rig.join("hc", MEETING)
    assert arrives_in_time(rig, pairs[0][0], "hc")

    rig.do("start", "r")
    rig.pause(20)
    rig.settle()
    assert damages(rig, pairs) == {(0, 0)}


def test_with_a_router_behind_the_killed_root_a_bidirectional_tree_loses_nothing():
    links = ["r a", "r b", "a b", "r c", "a ha", "b hb", "c hc"]
    rig = simulate(lab(links, "r a b c", hosts="ha hb hc", **bidir("r")))
    pairs = meet(rig, "ha", "hb", "hc")
    rig.do("kill", "r")
    rig.pause(8)
    rig.do("start", "r")
    rig.pause(16)
    rig.settle()
    assert damages(rig, pairs) == {(0, 0)}


def test_beside_a_router_of_the_first_release_a_bidirectional_move_doubles_nothing():
    links = ["r a", "r b", ("a c", {"loss": "0.5%"}), ("b c", {"cost": 50}), "r hr", "b hb", "c hc"]
    lab_plan = lab(links, "r a b c", hosts="hr hb hc", **bidir("r"))
    rig = Rig(lab_plan, MixedNetwork(lab_plan, 0, None, {"r"}))
    rig.settle()
    pairs = meet(rig, "hr", "hb", "hc")
    rig.pause(8)  # a kernel drops duplicates for a while after any change

    rig.do("configure", config={"class": [{"name": "gold", "dscp": ["EF"], "max_loss": "0.1%"}]})

    rig.pause(2)
    assert rig.show("c", "mroute", class_="gold")[0]["iif"] == "to-b"
    assert {doubled for _, doubled in damages(rig, pairs)} == {0}


@pytest.mark.parametrize("seed", range(2))
def test_a_bidirectional_tree_moves_within_a_domain_and_loses_nothing(seed):
    rig = simulate(ring(), seed)
    for number, port in enumerate(rig.plan.ports):
        rig.network.wires.latency[port] = 0.001 * (1 + (number + seed) * 7 % 9)
    pairs = meet(rig, "hr", "ha", "hb", "hc", rate=200)

    reshape(rig, pairs)

    assert damages(rig, pairs) == {(0, 0)}

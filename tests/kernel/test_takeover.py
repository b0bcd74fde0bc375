"""Real daemons take over from a killed one, well before its neighbours would give it up."""

import pytest

from tests.support.borders import MEETING
from tests.support.labs import CHANNEL, GROUP
from tests.support.takeover import damages, is_rp, meet, reshape, ring, two_borders, two_rps

# Without a takeover, nothing would happen for longer than any test waits.
PATIENT = {"coslsp": {"restart_grace": "1h"}}


@pytest.mark.parametrize("threshold", [0, "never"])
def test_the_backup_rp_serves_a_new_member_and_hands_back_with_no_loss(start, threshold):
    rig = start(two_rps(mcmrp={"spt_threshold": threshold}, **PATIENT))
    rig.join()
    flow = rig.send(dscp="EF", rate=200)
    rig.receive(flow, 200)
    rig.settle()
    since = rig.receive(flow, 1)

    rig.do("kill", "r")
    rig.join("late", GROUP)
    mark = rig.receive(flow, 200, "late")
    assert is_rp(rig, "z", "s") and rig.is_clean(rig.send(), "late")

    rig.do("start", "r")
    rig.wait(lambda: is_rp(rig, "z", "r"))
    rig.settle()
    assert rig.damage(flow, since=since) == rig.damage(flow, "late", mark) == (0, 0)


def test_another_border_router_brings_new_streams_and_those_of_the_killed_one(start):
    choosy = {"prefer": "delay", "selection_time": "500ms"}
    rig = start(two_borders(paqosidmr=choosy, **PATIENT))
    flow = rig.channel(dscp="EF")
    rig.settle()
    since = rig.receive(flow, 1)

    rig.do("kill", "y")
    rig.channel("late", "232.2.2.2")
    rig.join("late", CHANNEL, source="src")
    assert rig.is_clean(flow, "late")

    rig.do("start", "y")
    rig.settle()
    assert rig.damage(flow, since=since) == (0, 0)


def test_a_bidirectional_tree_moves_and_changes_its_root_with_no_loss(start):
    rig = start(ring(**PATIENT))
    pairs = meet(rig, "hr", "ha", "hc", rate=500)

    reshape(rig, pairs)
    assert damages(rig, pairs) == {(0, 0)}

    a = str(rig.plan.router_ids["a"])
    rig.do("kill", "r")
    rig.wait(lambda: rig.show("c", "mroute", class_="gold")[0]["path"][0] == a)
    rig.join("hb", MEETING)
    assert rig.is_clean(pairs[0][0], "hb")
    assert damages(rig, pairs) == {(0, 0)}

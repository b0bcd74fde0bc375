"""Thousands of channels, which real daemons set up, repair and adopt in batches."""

from mcmrpd.lab.bench.channels import Channels
from tests.support.labs import diamond

COUNT = 2000


def entries(rig, router):
    return sum(row["entries"] for row in rig.show(router, "kernel"))


def test_they_all_flow_through_a_failure_a_move_back_and_a_restart(start):
    rig = start(diamond())
    with Channels(rig, COUNT) as channels:
        channels.join()
        channels.require_all(rig.patience, pause=0.1)

        rig.do("down", link="b-d")
        channels.require_all(rig.patience, pause=0.1)
        rig.wait(lambda: (entries(rig, "b"), entries(rig, "c")) == (0, 2 * COUNT))

        rig.do("up", link="b-d")
        rig.wait(lambda: (entries(rig, "b"), entries(rig, "c")) == (2 * COUNT, 0))
        rig.do("kill", "b")
        rig.do("start", "b")
        rig.wait(lambda: not any("adopted" in row["flags"] for row in rig.show("b", "mroute")))
        channels.require_all(rig.patience, pause=0.1)
        assert (entries(rig, "b"), entries(rig, "c")) == (2 * COUNT, 0)

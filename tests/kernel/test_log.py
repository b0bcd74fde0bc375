"""The log of a real daemon, at both levels."""

from mcmrpd.lab.netns.daemons import Daemon
from tests.support.labs import GROUP, link, plan


class DebuggedAtA(Daemon):
    def command(self):
        return [*super().command(), "--log-level", "debug" if self.config.stem == "a" else "info"]


def test_the_debug_level_adds_events_messages_and_entries_but_no_users_data(build):
    rig = build(plan([link("src a"), link("a b"), link("b rcv")], rp="b"), DebuggedAtA)
    rig.network.start()
    rig.join()
    rig.settle()
    rig.receive(rig.send(), 20)
    rig.settle()

    debugged, usual = rig.log("a"), rig.log("b")
    for start in ("event: NeighborUp(", "sent: 10.255.0.2: Register(", "received: ", "entry: ("):
        assert f"DEBUG {start}" in debugged
    assert "packet=" not in debugged and "DEBUG" not in usual
    assert f"INFO join: (gold, *, {GROUP}): this router is the root" in usual
    assert "INFO rp: 224.0.0.0/4: the RP is 10.255.0.2" in usual

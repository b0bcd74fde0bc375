"""Hundreds of source-specific channels, which routers deal with in batches."""

import pytest

from mcmrpd.protocols.mcmrp.rules.reconcile import reconcile_source
from tests.support.labs import diamond, link, simulate

GROUPS = [f"232.1.{n // 200}.{1 + n % 200}" for n in range(400)]


def entries(rig, router):
    return rig.network.nodes[router].plane.entries


def assert_the_full_rules_agree(rig):
    rig.settle()
    for node in rig.network.nodes.values():
        mcmrp = node.router.mcmrp
        for channel in list(mcmrp.table):
            reconcile_source(mcmrp, channel.source, channel)
        mcmrp.requests.flush()
        assert node.router.poll(rig.network.now()) == []


def test_channels_that_differ_among_alike_ones_each_get_their_own_trees():
    rig = simulate(diamond(link("c other"), hosts="src rcv other"))
    for number, group in enumerate(GROUPS):
        rig.join(group=group, source="src")
        if number % 7 == 0:
            rig.join("other", group, source="src")
    for group in GROUPS[::50]:
        rig.send(group=group, dscp="EF", rate=2)
    for change, through_b, through_c in (
        (lambda: None, 400, 58),
        (lambda: rig.do("down", link="b-d"), 0, 400),
        (lambda: rig.do("up", link="b-d"), 400, 58),
        (lambda: [rig.do(what, "b") for what in ("kill", "start")], 400, 58),
        (lambda: [rig.do("leave", "rcv", group=g, source="src") for g in GROUPS[::2]], 200, 58),
    ):
        change()
        rig.pause(5)
        assert_the_full_rules_agree(rig)
        assert (len(entries(rig, "b")), len(entries(rig, "c"))) == (2 * through_b, 2 * through_c)


@pytest.mark.parametrize("router", ["b", "d"])
def test_a_large_table_is_refreshed_less_often_and_no_branch_expires(monkeypatch, router):
    monkeypatch.setattr("mcmrpd.protocols.mcmrp.refresh._CHANNELS_PER_SECOND", 40)
    rig = simulate(diamond(mcmrp={"refresh_interval": "1s"}))
    counts = rig.network.nodes[router].router.context.counts
    for group in GROUPS:  # they come while the interval grows
        rig.join(group=group, source="src")
        rig.pause(0.05)
    rig.pause(20)
    before = counts["sent", "refresh"]
    rig.pause(40)
    assert counts["sent", "refresh"] - before == 4 * 2 * 4  # rounds, classes and messages
    for group in GROUPS[10:]:
        rig.do("leave", "rcv", group=group, source="src")
    rig.pause(30)
    assert len(entries(rig, router)) == 20
    assert counts["received", "revoke"] == 0

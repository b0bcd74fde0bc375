"""Bidirectional trees on real daemons, with BIRD."""

import json

from mcmrpd.ctl.tables import VIEWS
from tests.support.borders import MEETING, bidir, lab
from tests.support.labs import views_in

MEGABIT = {"class": {"gold": {"bandwidth": "1Mbit"}}}


def await_tree(rig, routers):
    """A domain that asks before BGP has brought the root's path is alone for a moment."""
    for router in routers:
        rig.wait(lambda r=router: any(row["domains"] for row in rig.show(r, "bidirectional")))
    rig.settle()


def test_the_papers_four_nodes_have_its_feasible_bandwidths_and_an_operator_sees_why(start):
    links = [("a b", MEGABIT), ("b c", MEGABIT), ("b d", MEGABIT), "a ha", "b hb", "c hc", "d hd"]
    config = bidir("a", sender=[{"sources": "hb", "rate": "700kbit"}])
    rig = start(lab(links, hosts="ha hb hc hd", **config))
    for host in ("ha", "hb", "hc", "hd"):
        rig.join(host, MEETING)
    await_tree(rig, "abcd")
    flows = [rig.send(host, MEETING, dscp="EF", rate=50) for host in ("ha", "hd")]

    def feasible():
        return [
            row["feasible_bps"] for router in "abcd" for row in rig.show(router, "bidirectional")
        ]

    rig.wait(lambda: feasible() == [600_000, 600_000, 800_000, 600_000])
    assert {rig.damage(flow, host) for flow in flows for host in ("hb", "hc")} == {(0, 0)}

    too_much = rig.send("hb", MEETING, rate=50)
    rig.wait(lambda: rig.metric("b", "bidirectional_parties", role="sender", state="refused"))
    told = rig.ctl("b", "explain", MEETING, "--source", rig.address("hb")).stdout
    assert "the link from b in AS 2 to AS 3 would lack 100kbit" in " ".join(told.split())
    assert rig.metric("b", "bidirectional_declared_bytes_per_second", interface="to-c") == 50_000
    for view in views_in("bgmp"):
        rows = json.loads(rig.ctl("c", "show", view, "--json").stdout)
        assert set(VIEWS[view].columns.split()) <= rows[0].keys(), view
        assert len(rig.ctl("c", "show", view).stdout.splitlines()) == 1 + len(rows), view
    asked = ["--group", MEETING, "--class", "gold", "--source", rig.address("hb"), "--json"]
    rows = json.loads(rig.ctl("b", "show", "admissions", *asked).stdout)
    assert [row["state"] for row in rows if row["role"] == "sender"] == ["refused"]
    assert (
        json.loads(rig.ctl("b", "show", "targets", "--group", "239.8.9.9", "--json").stdout) == []
    )
    assert rig.numbers(too_much, "hc") == []


def test_a_restart_loses_nothing_a_cut_is_repaired_and_a_named_source_comes_alone(start):
    links = ["a m", "m n", "n z", "a v", "v w", "w z", "n s", "a ha", "z hz", "s hs"]
    each = ("a", "m n", "v", "w", {"routers": "z", "transit": False}, "s")
    rig = start(lab(links, *each, hosts="ha hz hs", **bidir("a")))
    rig.join("ha", MEETING)
    rig.join("hz", MEETING)
    await_tree(rig, "az")
    down, up = rig.send("ha", MEETING, dscp="EF"), rig.send("hz", MEETING)
    rig.receive(down, 10, "hz")
    rig.join("hs", MEETING, source="hz")
    with rig.tap("s", "to-n") as tap:
        rig.receive(up, 30, "hs")
        assert {packet["IP"].src for packet in tap.data(MEETING)} == {rig.address("hz")}

    rig.do("kill", "n")
    # By now the branches' own hold time of 4 s has run out.
    rig.wait(lambda: "restarting" in [row["state"] for row in rig.show("z", "peers")])
    rig.do("start", "n")
    rig.settle()
    assert (rig.damage(down, "hz"), rig.damage(up, "ha")) == ((0, 0), (0, 0))

    rig.do("down", link="n-z")
    rig.wait(lambda: rig.path(up, "hs") == "z w v a m n s")
    assert rig.is_clean(down, "hz") and rig.is_clean(up, "ha")
    assert (rig.damage(down, "hz")[1], rig.damage(up, "ha")[1]) == (0, 0)

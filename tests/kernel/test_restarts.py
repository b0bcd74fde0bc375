"""Daemons that die, and daemons that are replaced."""

import pytest

from tests.support.labs import CHANNEL, EF, link, plan

GOLD = {"receiver": [{"groups": "232.0.0.0/8", "class": "gold"}]}


def long_line(**keys):
    """First hop, transit, RP and last hop. The last has a member that gets re-marked copies."""
    links = [link("src first"), link("first transit"), link("transit rp"), link("rp last")]
    return plan([*links, link("last rcv"), link("transit near")], "src rcv near", rp="rp", **keys)


@pytest.mark.parametrize("spt_threshold", [10, "never"])
def test_killing_and_restarting_each_daemon_in_turn_loses_no_packet(start, spt_threshold):
    rig = start(long_line(mcmrp={"spt_threshold": spt_threshold}, overrides={"last": GOLD}))
    for host in ("rcv", "near"):
        rig.join(host)
        rig.join(host, CHANNEL, source="src")
    rig.settle()
    voice, film = rig.send(dscp="EF", rate=200), rig.send(group=CHANNEL, rate=200)
    unicast = rig.send(to="rcv", dscp="EF")
    rig.receive(voice, 50)
    rig.settle()

    for router in ("first", "transit", "rp", "last"):
        counted = sum(row["packets"] for row in rig.show(router, "mroute"))
        rig.do("kill", router)
        rig.receive(voice, 50)
        rig.do("start", router)
        rig.settle()
        assert "adopted" in rig.log(router)
        assert sum(row["packets"] for row in rig.show(router, "mroute")) > counted

    rig.receive(voice, 3200)  # until the neighbours have dropped what was not said again
    for host in ("rcv", "near"):
        assert rig.damage(voice, host) == rig.damage(film, host) == (0, 0)
    assert rig.damage(unicast) == (0, 0)
    assert {arrival.dscp for arrival in rig.arrivals(film)} == {EF}
    assert {arrival.dscp for arrival in rig.arrivals(film, "near")} == {0}


def test_a_new_daemon_removes_what_went_stale_while_there_was_none(start):
    rig = start(long_line())
    rig.join(group=CHANNEL, source="src")
    rig.join(group="232.2.2.2", source="src")
    rig.settle()
    stays, _ = rig.send(group=CHANNEL), rig.send(group="232.2.2.2")
    assert "10.0.6.0/24" in rig.run("last", "ip route")

    rig.do("kill", "last")
    rig.do("leave", "rcv", group="232.2.2.2", source="src")
    rig.do("down", link="transit-near")
    rig.wait(lambda: [row["state"] for row in rig.show("rp", "neighbors")].count("restarting"))
    rig.do("start", "last")

    rig.settle()
    assert {row["group"] for row in rig.show("last", "mroute") + rig.show("rp", "mroute")} == {
        CHANNEL
    }
    assert "10.0.6.0/24" not in rig.run("last", "ip route show table all")
    with rig.tap("rcv") as tap:
        assert rig.damage(stays) == (0, 0)
        assert tap.data("232.2.2.2") == []


def test_a_planned_upgrade_loses_no_packet_and_keeps_the_operators_joins(start):
    rig = start(long_line())
    rig.join(group=CHANNEL, source="src")
    rig.join("last", CHANNEL, source="src", class_="gold")
    rig.settle()
    flow, daemon = rig.send(group=CHANNEL), rig.network.daemons["last"]

    assert rig.ctl("last", "detach").returncode == 0
    assert daemon.process.wait(60) == 0
    rig.do("start", "last")
    rig.settle()
    rig.do("detach", "transit")  # by signal
    rig.do("start", "transit")
    rig.settle()

    assert [row["class"] for row in rig.show("last", "joins")] == ["gold"]
    assert rig.damage(flow) == (0, 0)
    assert {arrival.dscp for arrival in rig.arrivals(flow)} == {EF}


def test_entries_made_for_other_classes_are_rebuilt_and_not_misread(start):
    rig = start(plan([link("src a"), link("a rcv")]))
    rig.join(group=CHANNEL, source="src")
    flow = rig.send(group=CHANNEL)
    rig.receive(flow, 5)

    rig.do("kill", "a")
    rig.do("configure", "a", config={"class": []})
    rig.do("start", "a")

    rig.wait(
        lambda: [row["class"] for row in rig.show("a", "mroute") if row["oifs"]] == ["best-effort"]
    )
    assert "rebuilding" in rig.log("a")
    assert rig.is_clean(flow)
    assert "19253" not in rig.run("a", "ip rule") + rig.run("a", "nft list ruleset")


@pytest.mark.parametrize("death", ["stop", "kill", "power cut"])
def test_when_the_rp_dies_its_groups_move_to_the_next_one(start, death):
    links = [link("src a"), link("a d"), link("d rcv"), link("a b"), link("d c")]
    rig = start(
        plan(
            links,
            rp="b c",
            coslsp={"restart_grace": "1s", "hello_interval": "500ms", "hold_time": "3s"},
        )
    )
    flow = rig.send()
    rig.wait(lambda: rig.show("b", "sources"))
    assert [row["state"] for row in rig.show("d", "rp")] == ["active", "backup"]

    rig.do("stop" if death == "stop" else "kill", "b")
    if death == "power cut":
        rig.do("drop", link="a-b", share="100%")
    rig.join()

    assert rig.is_clean(flow)
    assert [row["state"] for row in rig.show("d", "rp")] == ["unreachable", "active"]
    assert [row["state"] for row in rig.show("c", "sources")] == ["registered"]

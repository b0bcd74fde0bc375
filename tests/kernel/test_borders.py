"""Streams between domains, with real daemons and real BGP."""

import json

import pytest

from mcmrpd.lab.run.runner import Runner
from mcmrpd.lab.spec.plan import load
from tests.support.borders import BAD, lab
from tests.support.labs import BY_PIM, CHANNEL, EF, ROOT, tshark


def test_with_frrs_feed_a_stream_takes_the_good_path_and_moves_when_that_is_withdrawn(start):
    narrow = {"class": {"gold": {"bandwidth": "50Mbit"}}}
    links = ["src a", ("a z", BAD), "a b", "b z", ("a c", narrow), "c d", "d z", "z rcv"]
    each = ({"routers": routers, "bgp": "frr"} for routers in ("a", "b", "c d", "z"))
    # Both good paths have one transit domain, so by default their measured delays would decide.
    search = {"prefer": "bandwidth", "selection_time": "2s", "timeout": "5s"}
    rig = start(lab(links, *each, paqosidmr=search))
    rig.wait(lambda: len(rig.show("a", "mrib", source="10.255.0.5")) == 3)
    flow = rig.send(dscp="EF")
    rig.join()
    rig.wait(lambda: rig.path(flow) == "a b z")

    rig.do("withdraw", link="b-z")

    rig.wait(lambda: rig.path(flow) == "a c d z")
    assert rig.is_clean(flow)
    assert rig.damage(flow)[1] == 0
    rig.settle()


def test_an_operator_sees_a_keyed_border_that_maps_dscps_and_its_restart_loses_nothing(
    build, tmp_path
):
    from scapy.utils import wrpcap  # slow to import, above all in the guest

    (tmp_path / "key").write_text("a secret that only a and y have")
    keyed = {"key_file": str(tmp_path / "key")}
    border = {"border": [keyed, {**keyed, "dscp_map": {"AF41": "EF"}}]}
    theirs = {"routers": "a", "config": {"class": [{"name": "video", "dscp": ["AF41"]}]}}
    rig = build(lab(["src a", ("a y", border), "y z", "z rcv"], theirs, "y z"))
    with rig.tap("y", "to-a") as tap:
        rig.network.start()
        rig.settle()
        flow = rig.send(dscp="AF41")
        rig.join()
        rig.receive(flow, 20)  # which may all have come in MSDP's announcements
        rig.wait(lambda: len(rig.show("z", "ingress")) == 2)
        wrpcap(str(tmp_path / "border.pcap"), tap.packets(253))

    assert {arrival.dscp for arrival in rig.arrivals(flow)} == {EF}
    assert "It enters this domain at y, from AS 1." in rig.ctl("z", "explain", "239.1.1.1").stdout
    hops = json.loads(
        rig.ctl(
            "z", "trace", "239.1.1.1", "--source", rig.address("src"), "--class", "gold", "--json"
        ).stdout
    )
    assert [(hop["asn"], hop["rate_pps"] > 0) for hop in hops] == [(2, True), (2, True), (1, True)]
    for view in ("ingress", "branches", "probes"):
        heading, row = rig.ctl("y", "show", view, "--class", "gold").stdout.splitlines()
        assert (heading.split()[0], row.split()[0]) == ("CLASS", "gold")
    assert "ok       borders" in rig.ctl("y", "doctor").stdout
    assert rig.metric("y", "peer_up", protocol="paqosidmr") == 1
    assert rig.metric("z", "entrances", class_="gold") == 1
    assert rig.metric("a", "probes_total", result="chosen") == 2  # the RP joins in both classes
    seen = tshark(tmp_path / "border.pcap", "-T", "fields", "-e", "_ws.col.Info")
    assert all(name in seen for name in ("Border-Open", "Join-Answer", "Answer-Ack", "QoS-State"))
    assert "Update" not in seen and "Bulletin" not in seen

    since = rig.receive(flow, 1)
    for router in "ya":
        rig.do("kill", router)
        rig.do("start", router)
        rig.settle()
    assert rig.damage(flow, since=since) == (0, 0)


def test_a_reload_turns_a_border_to_pim_and_the_stream_comes_again_in_the_default_class(start):
    rig = start(lab(["src a", "a z", "z rcv"]))
    rig.join(group=CHANNEL, source="src")
    flow = rig.send(group=CHANNEL, dscp="EF")
    rig.receive(flow, 1)

    for router in "az":
        (border,) = rig.plan.config_data(router)["border"]
        rig.do("configure", router, config={"border": [border | BY_PIM]})

    rig.wait(lambda: rig.arrivals(flow)[-1].dscp == 0)
    assert rig.is_clean(flow)
    assert rig.metric("a", "control_messages_received_total", type="pim_join_prune") > 0


@pytest.mark.mroute
def test_streams_pass_both_ways_with_stock_frr(build):
    plan = load(ROOT / "labs/pim-border.toml")
    network = build(plan).network
    network.start()

    outcome = Runner(plan, network).play()

    assert outcome.passed, (outcome.violations, outcome.verdicts)

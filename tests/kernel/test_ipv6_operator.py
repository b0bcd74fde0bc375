"""What an operator types and reads on a network that has only IPv6."""

import socket

from scapy.utils import RawPcapWriter

from mcmrpd.ctl.tables import VIEWS
from mcmrpd.lab.netns.traffic import sending_socket
from mcmrpd.model.address import IPV6
from tests.support.labs import IPV6_ALONE, IPV6_CHANNEL, IPV6_GROUP, line, link, plan, tshark
from tests.support.real_rig import IPV6_MTU_DISCOVER, PMTUDISC_PROBE


def test_a_stream_is_joined_shown_explained_traced_counted_and_decoded(build, tmp_path):
    rig, file = build(line(rp="b", families=IPV6_ALONE)), str(tmp_path / "lab.pcap")
    source = rig.address("src", IPV6)
    with rig.tap("b", "to-a") as tap, RawPcapWriter(file, linktype=1) as writer:
        rig.network.start()
        rig.join(group=IPV6_GROUP)
        rig.settle()
        rig.receive(rig.send(group=IPV6_GROUP, dscp="EF"), 30)
        rig.settle()
        hops = rig.asked("c", "trace", IPV6_GROUP, "--class", "gold", "--source", source)
        writer.write(tap.frames())
    assert [(hop["router"], hop["rate_pps"] > 0) for hop in hops] == [
        (f"fd00:ff:{number}::1", True) for number in (3, 2, 1)
    ]
    assert (
        f"({source}, {IPV6_GROUP}), gold: forwarded." in rig.ctl("c", "explain", IPV6_GROUP).stdout
    )
    assert "`- to-rcv: members" in rig.ctl("a", "show", "tree", IPV6_GROUP).stdout
    assert [row["interface"] for row in rig.asked("c", "show", "mld")] == ["to-rcv"]
    assert "IPv4" in rig.ctl("c", "show", "mroute", "--group", "239.1.1.1").stderr
    for view in VIEWS.keys() - {"tree"}:
        done = rig.ctl("c", "show", view)
        assert (done.returncode, done.stderr) == (0, ""), view
    assert rig.metric("c", "mld_groups", interface="to-rcv") == 1

    decoded = {row["type"] for row in rig.asked("a", "decode", file, "--all")}
    assert {"hello", "update", "register", "join_ack"} <= decoded
    assert not {"malformed", "unknown"} & decoded
    assert tshark(file, "-Y", "mcmrp.malformed || _ws.malformed") == ""
    roots = tshark(file, "-Y", f"mcmrp.group6 == {IPV6_GROUP}", "-Tfields", "-emcmrp.root6")
    assert set(roots.replace(",", " ").split()) == {"fd00:ff:1::1"}

    words = (IPV6_CHANNEL, "--source", source, "--interface", "to-rcv")
    rig.send(group=IPV6_CHANNEL)
    with rig.tap("rcv") as tap:
        assert rig.ctl("c", "join", *words).returncode == 0
        rig.wait(lambda: tap.ipv6(IPV6_CHANNEL))
    assert rig.ctl("c", "leave", *words).returncode == 0
    for words, message in [
        (("ff02::fb",), "not a routable group"),
        (("239.1.1.1",), "IPv4"),
        ((IPV6_CHANNEL,), "name the source with --source"),
        ((IPV6_CHANNEL, "--source", "10.0.0.1"), "IPv4"),
    ]:
        result = rig.ctl("c", "join", *words)
        assert (result.returncode, message in result.stderr) == (1, True), result.stderr


def test_explain_names_a_hop_limit_of_1_and_a_packet_too_big(start):
    rig = start(plan([link("src a"), link("a rcv", mtu=1300)], families=IPV6_ALONE))
    source = rig.plan.host("src").address_in(IPV6)
    for group, hops, size, cause in (("ff3e::1", 1, 10, "ttl"), ("ff3e::2", 9, 1400, "too_big")):
        rig.join(group=group, source="src")
        rig.settle()
        handle = sending_socket(rig.namespace("src"), source, 0)
        handle.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, hops)
        handle.setsockopt(socket.IPPROTO_IPV6, IPV6_MTU_DISCOVER, PMTUDISC_PROBE)
        flow = rig.flow("src", group, size=size)
        rig.network.traffic.send(handle, flow, flow.group, rig.network.now(), 6000)
        assert [row["cause"] for row in rig.asked("a", "explain", group)] == [cause]

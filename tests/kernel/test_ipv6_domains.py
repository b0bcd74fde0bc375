"""IPv6 between domains, with real BGP, and at edges that speak PIM."""

import socket
import struct

import pytest

from mcmrpd.lab.spec.plan import Plan
from mcmrpd.model.address import Address
from mcmrpd.wire import pim
from tests.support.borders import BAD, lab
from tests.support.edges import through
from tests.support.labs import (
    DUAL_STACK,
    EF,
    EMBEDDED,
    IPV6_ALONE,
    IPV6_CHANNEL,
    IPV6_GROUP,
    tshark,
)


@pytest.mark.parametrize("programs", ["bird bird bird", "frr frr frr", "bird frr bird"])
@pytest.mark.parametrize("families", [DUAL_STACK, IPV6_ALONE], ids=["dual", "alone"])
def test_gold_crosses_by_the_good_path_and_any_source_groups_by_their_embedded_rp(
    start, programs, families
):
    links = ["src a", ("a z", BAD), "a b", "b z", "z rcv"]
    each = ({"routers": r, "bgp": bgp} for r, bgp in zip("abz", programs.split(), strict=True))
    rig = start(lab(links, *each, families=families))
    for router, source in (("a", "fd00:ff:3::1"), ("z", "fd00:ff:1::1")):
        rig.wait(lambda r=router, s=source: len(rig.show(r, "mrib", source=s)) == 2)
    group = EMBEDDED.format(2)
    rig.join(group=group)

    flows = [rig.channel(group=IPV6_CHANNEL, dscp="EF"), rig.send(group=group, dscp="EF")]

    for flow in flows:
        rig.wait(lambda flow=flow: rig.path(flow) == "a b z")
        assert rig.is_clean(flow)
    assert [row["group"] for row in rig.show("b", "rp-joins")] == [group]
    assert [rig.findings(router) for router in "abz"] == [[]] * 3


def test_the_doctor_names_a_feed_that_spoils_ipv6s_next_hops(build, monkeypatch):
    monkeypatch.setattr(Plan, "feeds_by_ipv6", lambda *_: False)
    each = ({"routers": router, "bgp": "frr"} for router in "az")
    rig = build(lab(["src a", "a z", "z rcv"], *each, families=DUAL_STACK))
    rig.network.start()
    rig.wait(lambda: 'set address = "fd00:ff:1::1" under [bgp]' in str(rig.findings("a")))


def test_a_bidirectional_tree_carries_ipv6_both_ways(start):
    table = {"range": [{"groups": "ff1e::/32", "class": "gold"}], "sender": [{"rate": "200kbit"}]}
    keys = {"bidirectional": table, "root_domain": [{"groups": "ff1e::/32", "address": "a"}]}
    rig = start(lab(["src a", "a m", "m z", "z rcv"], families=IPV6_ALONE, **keys))
    for host in ("src", "rcv"):
        rig.join(host, IPV6_GROUP)
    rig.wait(lambda: any(row["domains"] for row in rig.show("z", "bidirectional")))
    rig.settle()

    down, up = rig.send(group=IPV6_GROUP, dscp="EF"), rig.send("rcv", IPV6_GROUP, dscp="EF")

    assert rig.is_clean(down) and rig.is_clean(up, "src")


@pytest.mark.parametrize("rp", ["x", "a"])
def test_pim_carries_ipv6_between_two_daemons_and_tshark_reads_it(build, rp, tmp_path):
    from scapy.utils import wrpcap  # slow to import

    rig = build(through(rp=rp, families=IPV6_ALONE))
    sender, member = ("hb", "src") if rp == "x" else ("src", "hb")
    with rig.tap("a", "to-x") as tap:
        rig.network.start()
        rig.join(member, IPV6_GROUP)
        rig.settle()
        flow = rig.send(sender, IPV6_GROUP, dscp="EF", rate=20, size=1452)
        rig.receive(flow, 40, member)
        wrpcap(str(capture := tmp_path / "pim.pcap"), tap.ipv6())

    assert rig.damage(flow, member) == (0, 0)
    assert {each.dscp for each in rig.arrivals(flow, member)} == {EF}
    fields = ("-e", "pim.type", "-e", "pim.cksum.status", "-e", "_ws.malformed")
    rows = [
        row.split("\t") for row in tshark(capture, "-Y", "pim", "-Tfields", *fields).splitlines()
    ]
    hello, register, register_stop, join_prune, good = "0", "1", "2", "3", "1"
    assert {kind for kind, _, _ in rows} >= {hello, register, register_stop, join_prune}
    assert {(checksum, fault) for _, checksum, fault in rows} == {(good, "")}


def test_a_bootstrap_message_gives_the_domain_and_the_pim_routers_beyond_it_their_rp(start):
    rig = start(through(overrides={"x": {"rp": [{"address": "x"}]}}, families=IPV6_ALONE))
    x, port = rig.plan.router_ids["x"], rig.plan.port("x", "x-a")
    body = struct.pack("!HBB2s16s", 1, 126, 64, b"\2\0", x)
    body += struct.pack("!2sxB16sBB2x", b"\2\0", 16, Address.parse("ff1e::"), 1, 1)
    body += struct.pack("!2s16sHBx", b"\2\0", x, 150, 1)
    message = pim.for_sending(pim.sealed(4, body), port.link_local, None)

    def is_learned(speaker):
        speaker.sendto(message, ("ff02::d", 0, 0, port.index))
        rps = [row["address"] for router in "aby" for row in rig.show(router, "rp")]
        return rps == [str(x)] * 3

    with rig.socket("x", socket.AF_INET6, socket.SOCK_RAW, pim.PROTOCOL) as speaker:
        rig.wait(lambda: is_learned(speaker))
    rig.join(group=IPV6_GROUP)
    assert rig.is_clean(rig.send(group=IPV6_GROUP))

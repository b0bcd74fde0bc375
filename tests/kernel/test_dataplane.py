"""What happens to single packets."""

import os
import socket
from itertools import count

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from mcmrpd.lab.netns.traffic import PORT, sending_socket
from tests.support.labs import CHANNEL, EF, GROUP, line, link, plan


def one_router(*more, **keys):
    return plan([link("src a"), link("a rcv"), *more], **keys)


def sender(rig, tos=0, ttl=64):
    handle = sending_socket(rig.namespace("src"), rig.plan.host("src").address, tos)
    handle.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
    return handle


def has_valid_checksum(packet):
    fresh = packet[IP].copy()
    del fresh.chksum
    return IP(bytes(fresh)).chksum == packet[IP].chksum


def test_a_copy_gets_the_routers_mac_and_one_less_ttl_and_keeps_its_ecn(start):
    rig = start(one_router(link("a plain"), hosts="src rcv plain"))
    for host in ("rcv", "plain"):
        rig.join(host, CHANNEL, source="src")
    rig.join("a", CHANNEL, source="src", link="a-rcv", class_="gold")
    rig.settle()

    with rig.tap("rcv") as gold, rig.tap("plain") as plain, sender(rig, tos=0b01, ttl=9) as handle:
        handle.sendto(b"hello", (CHANNEL, PORT))
        (copy,), (original,) = (rig.wait(lambda t=t: t.data(CHANNEL)) for t in (gold, plain))

    assert (copy[IP].tos, original[IP].tos) == (EF << 2 | 0b01, 0b01)
    for packet, interface in ((copy, "to-rcv"), (original, "to-plain")):
        assert packet[IP].ttl == 8
        assert has_valid_checksum(packet)
        assert packet.dst == "01:00:5e:01:01:01"
        assert packet.src in rig.run("a", f"ip link show dev {interface}")
    counted = {row["class"]: (row["packets"], row["bytes"]) for row in rig.show("a", "mroute")}
    assert counted == {"gold": (1, 33), "best-effort": (1, 33)}


def test_a_packet_whose_ttl_runs_out_or_that_comes_the_wrong_way_is_not_forwarded(start):
    rig = start(one_router(link("a other"), hosts="src rcv other"))
    rig.join(group=CHANNEL, source="src")
    rig.settle()
    stray = IP(src=rig.address("src"), dst=CHANNEL, ttl=9) / UDP() / b"stray"

    with rig.tap("rcv") as tap, rig.tap("other") as other:
        with sender(rig, ttl=1) as handle:
            handle.sendto(b"expired", (CHANNEL, PORT))
        other.handle.send(bytes(Ether(src="02:00:00:00:00:01", dst="01:00:5e:01:01:01") / stray))
        with sender(rig, ttl=2) as handle:
            handle.sendto(b"good", (CHANNEL, PORT))
        assert [bytes(p[UDP].payload) for p in rig.wait(lambda: tap.data(CHANNEL))] == [b"good"]

    assert rig.metric("a", "dropped_packets_total", reason="ttl_expired") == 1
    assert rig.metric("a", "dropped_packets_total", reason="wrong_iif") == 1


def test_a_source_that_repeats_itself_exactly_is_not_taken_for_a_loop(start):
    rig = start(one_router())
    rig.join(group=CHANNEL, source="src")
    rig.settle()
    frame = Ether(src="02:00:00:00:00:01", dst="01:00:5e:01:01:01")
    frame /= IP(src=rig.address("src"), dst=CHANNEL, id=0, ttl=9) / UDP() / b"tick"

    with rig.tap("rcv") as tap, rig.tap("src") as source:
        for _ in range(5):
            source.handle.send(bytes(frame))
        rig.wait(lambda: len(tap.data(CHANNEL)) == 5)


def test_a_packet_that_comes_round_again_is_dropped_only_while_no_daemon_attends(start):
    rig = start(one_router())
    rig.join(group=CHANNEL, source="src")
    rig.settle()
    frame = Ether(src="02:00:00:00:00:01", dst="01:00:5e:01:01:01")
    numbers = count()

    def second_round_passes():
        number = next(numbers)
        with rig.tap("rcv") as tap, rig.tap("src") as source:
            for ttl, text in ((9, b"data"), (7, b"data"), (9, b"end")):
                packet = IP(src=rig.address("src"), dst=CHANNEL, id=number, ttl=ttl) / UDP() / text
                source.handle.send(bytes(frame / packet))
            rig.wait(lambda: b"end" in [bytes(p[UDP].payload) for p in tap.data(CHANNEL)])
            return len(tap.data(CHANNEL)) == 3

    rig.wait(second_round_passes)
    rig.do("kill", node="a")
    rig.wait(lambda: not second_round_passes())


@pytest.mark.parametrize("rp", ["b", ""])
def test_a_flow_that_nobody_wants_costs_the_daemon_nothing_per_packet(start, rp):
    rig = start(line(rp=rp))
    flow = rig.send(rate=2000)
    rig.wait(lambda: [row["flags"] for row in rig.show("a", "mroute")] == [["sending"]])
    notices = rig.wait(
        lambda: rig.show("a", "mroute")[0]["packets"] > 500 and rig.metric("a", "notices_total")
    )

    rig.wait(lambda: rig.network.traffic.sent[flow.name] > 4000)

    assert rig.metric("a", "notices_total") == notices
    assert rig.metric("a", "forwarded_packets_total") == 0


def test_upcalls_of_new_sources_are_rate_limited(start):
    rig = start(one_router(limits={"upcalls_per_second": 20}))
    begun = rig.network.now()

    with sender(rig) as handle:
        for number in range(1000):
            handle.sendto(b"x", (f"239.9.{number >> 8}.{number & 255}", PORT))

    allowed = 20 * (int(rig.network.now() - begun) + 1)
    rig.wait(
        lambda: (
            rig.metric("a", "notices_total") + rig.metric("a", "suppressed_notices_total") == 1000
        )
    )
    assert 20 <= rig.metric("a", "notices_total") <= allowed


@pytest.mark.parametrize("size", [1000, 1472, 5000])
def test_datagrams_cross_a_link_with_a_smaller_mtu_in_fragments(start, size):
    links = [
        link("src a"),
        link("a b", mtu=700),
        link("b c", mtu=576),
        link("c rcv"),
        link("a near"),
    ]
    rig = start(plan(links, "src rcv near", rp="b"))
    rig.sysctl("src", "ip_no_pmtu_disc", 1)
    rig.join()
    rig.join("near")
    rig.settle()
    payloads = [os.urandom(size) for _ in range(30)]
    receivers = [rig.socket(host, socket.AF_INET, socket.SOCK_DGRAM) for host in ("rcv", "near")]
    for receiver in receivers:
        receiver.settimeout(30)
        receiver.bind((GROUP, 5000))

    with sender(rig) as handle:
        for number, payload in enumerate(payloads):
            handle.sendto(payload, (GROUP, 5000))
            assert [receiver.recv(size) for receiver in receivers] == [payload, payload]
            if number == 0:
                rig.wait(lambda: "registering" not in str(rig.show("a", "mroute")))

    assert rig.metric("a", "forwarded_packets_total") >= 2 * 29


def test_a_packet_that_is_too_big_and_may_not_be_cut_is_counted(start):
    rig = start(plan([link("src a"), link("a rcv", mtu=700)]))
    rig.join(group=CHANNEL, source="src")
    rig.settle()

    rig.send(group=CHANNEL, size=1000, count=5)

    rig.wait(lambda: rig.metric("a", "dropped_packets_total", reason="too_big") == 5)

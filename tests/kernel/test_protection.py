"""Protected streams on real daemons: 1,000 packets a second, counted at sockets."""

import json
import socket
import struct
import threading
import time
from contextlib import contextmanager

import pytest

from mcmrpd.lab.netns.traffic import PORT
from mcmrpd.model.address import Address
from tests.support import release
from tests.support.labs import CHANNEL, CLASSES, EF, GROUP, domains, link
from tests.support.protection import (
    PROTECT,
    avoiding,
    branches,
    darken,
    explained,
    network,
    protected_stream,
    protection,
    trap,
    ways,
)
from tests.support.tunnel import tunnel

WHOLE = (0, 0)
FAST = {"rate": 1000}
UNMEASURED = {"coslsp": {"measure": False}}


def mended(rig, flow, router="d"):
    """Wait until the trees have settled again, and what they have left is gone."""
    rig.settle()
    rig.receive(flow, 3 * flow.rate)
    rig.wait(lambda: branches(rig, router))


@pytest.mark.parametrize(
    ("fault", "cure"),
    [
        ({"do": "down"}, {"do": "up"}),
        ({"do": "drop", "share": "100%"}, {"do": "drop", "share": "0%"}),
    ],
    ids=["carrier", "silent"],
)
def test_two_links_fail_one_after_the_other_and_are_mended(start, fault, cure):
    flow = protected_stream(rig := start(ways("bcef")), **FAST)
    assert branches(rig) == ["a b d", "a c d"]

    rig.do(link="b-d", **fault)
    rig.receive(flow, 5000)
    assert branches(rig) == ["a c d", "a e d"]
    rig.do(link="a-c", **fault)
    avoiding(rig, "b", "c")
    assert rig.damage(flow) == WHOLE

    for label in ("b-d", "a-c"):
        rig.do(link=label, **cure)
    mended(rig, flow)
    assert rig.damage(flow) == WHOLE


def test_a_router_goes_dark_where_the_shortest_path_has_no_disjoint_partner(start):
    flow = protected_stream(rig := start(trap()), **FAST)
    for router in "bc":
        assert branches(rig) == ["a b f d", "a e c d"]

        darken(rig, router)

        rig.wait(lambda: branches(rig, state="shared"))
        assert rig.metric("d", "unprotected_streams", class_="gold") == 1
        darken(rig, router, "0%")
        mended(rig, flow)
    assert rig.damage(flow) == WHOLE
    assert rig.metric("d", "unprotected_streams", class_="gold") == 0


def test_random_loss_on_one_branch_costs_nothing_and_on_both_its_square(start):
    flow = protected_stream(rig := start(ways("bc")), **FAST)

    rig.do("drop", "b", link="b-d", share="10%")
    rig.receive(flow, 4000)
    rig.do("drop", "b", link="b-d", share="0%")

    assert rig.damage(flow) == WHOLE
    lost = sorted(each["lost"] for each in protection(rig)["branches"])
    assert lost[0] < 20 and 300 < lost[1] < 700
    for router in "bc":
        rig.do("drop", router, link=f"{router}-d", share="1%")
    rig.receive(flow, 10_000)
    lost, doubled = rig.damage(flow)
    assert lost <= 10 and doubled == 0  # one is expected, and more than ten once in 10 ** 8 runs


def test_branches_whose_delays_differ_by_50_ms_and_one_has_no_ethernet_headers(build):
    rig = build(ways("bc", **UNMEASURED))
    with tunnel(rig, "c-d", delay=0.05):
        rig.network.start()
        rig.join(group=CHANNEL, source="src")
        rig.wait(lambda: [row["state"] for row in rig.show("d", "neighbors")] == ["up"] * 2)
        rig.wait(lambda: [bool(row["upstream"]) for row in rig.show("d", "mroute")] == [True] * 2)
        flow = rig.send(group=CHANNEL, dscp="EF", **FAST)
        rig.wait(lambda: branches(rig) and 50_000 < protection(rig)["delay_difference_us"] < 70_000)

        for event in ({"do": "down"}, {"do": "up"}):
            rig.do(link="b-d", **event)
            rig.receive(flow, 4000)

        rig.wait(lambda: branches(rig))
        assert rig.damage(flow) == WHOLE


@pytest.mark.parametrize(
    ("size", "mtu"), [(4000, 1500), (1400, 1000)], ids=["by the source", "by us"]
)
def test_fragments_arrive_once_whichever_branch_fails(build, size, mtu):
    rig = build(network("a b 1", "b d 1", "a c", link("c d", mtu=mtu)))
    rig.sysctl("src", "ip_no_pmtu_disc", 1)
    rig.network.start()
    flow = protected_stream(rig, size=size, **FAST)

    for label in ("b-d", "c-d"):
        rig.do("drop", link=label, share="100%")
        rig.receive(flow, 1000)
        rig.do("drop", link=label, share="0%")
        mended(rig, flow)

    assert rig.damage(flow) == WHOLE


@contextmanager
def identical_datagrams(rig, pieces, ids):
    """The same bytes again and again, with few IP ids. Gives the list of those that are sent."""
    source, group, size = rig.plan.host("src").address, Address.parse(CHANNEL), 64 * pieces
    data = struct.pack("!4H", 9, PORT + 1, size, 0).ljust(size, b"x")
    sent, is_done = [], threading.Event()

    def packet(n):
        fields = (0x45, EF << 2, 0, 7 + len(sent) % ids, 8 * n | 0x2000 * (n < pieces - 1), 9, 17)
        return struct.pack("!BB3HBB2x4s4s", *fields, source, group) + data[64 * n : 64 * n + 64]

    def send(handle):
        start = time.monotonic()
        while len(sent) < 100_000 and not is_done.wait(start + len(sent) / 1000 - time.monotonic()):
            sent.append([handle.sendto(packet(n), (CHANNEL, 0)) for n in range(pieces)])

    with rig.socket("src", socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW) as handle:
        handle.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, source)
        thread = threading.Thread(target=send, args=[handle])
        thread.start()
        try:
            yield sent
        finally:
            is_done.set()
            thread.join()


@pytest.mark.parametrize("ids", [1, 50], ids=["one id", "ids that come round"])
@pytest.mark.parametrize("pieces", [1, 2], ids=["whole", "in fragments"])
def test_identical_datagrams_are_neither_thinned_nor_doubled(start, pieces, ids):
    rig = start(ways())
    rig.join(group=CHANNEL, source="src")
    rig.settle()
    with rig.socket("rcv", socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as receiver:
        receiver.setsockopt(socket.SOL_SOCKET, 33, 256 << 20)  # SO_RCVBUFFORCE
        receiver.bind((CHANNEL, PORT + 1))
        with identical_datagrams(rig, pieces, ids) as sent:
            rig.wait(lambda: branches(rig))
            for label, share in (("c-d", "10%"), ("c-d", "0%"), ("b-d", "100%"), ("b-d", "0%")):
                rig.do("drop", link=label, share=share)
                target = len(sent) + 2500
                rig.wait(lambda target=target: len(sent) > target)
        received = 0
        with pytest.raises(BlockingIOError):  # noqa: PT012 - on veths, all have arrived by now
            while receiver.recv(1):
                received += 1
    assert received == len(sent)


@pytest.mark.parametrize("router", "abcd")
def test_a_daemon_is_killed_and_restarted_and_the_stream_stays_protected(start, router):
    flow = protected_stream(rig := start(ways("bc")), **FAST)

    rig.do("kill", router)
    rig.do("drop", "b", link="b-d", share="5%")
    rig.receive(flow, 1000)
    rig.do("start", router)

    rig.settle()
    rig.receive(flow, 16_000)  # until the last run's advertisements have expired
    assert rig.damage(flow) == WHOLE and branches(rig) == ["a b d", "a c d"]


def test_any_source_members_on_several_routers_and_on_a_lan_that_a_branch_crosses(start):
    links = ["a b 1", link("b d e lan", cost=1, name="lan"), "a c", "c d", "c e", "e two"]
    config = {"rp": "c", "mcmrp": {"spt_threshold": "never"}}
    rig = start(network(*links, hosts="src rcv two lan", **config))
    for host in ("two", "lan"):
        rig.join(host)
    flow = protected_stream(rig, GROUP, None, **FAST)
    rig.wait(lambda: branches(rig, "e") and branches(rig, "b"))
    since = rig.receive(flow, 1000)

    for label in ("a-b", "a-c"):
        rig.do("drop", link=label, share="100%")
        rig.receive(flow, 300)
        rig.do("drop", link=label, share="0%")
        mended(rig, flow)

    assert {rig.damage(flow, host, since) for host in ("rcv", "two", "lan")} == {WHOLE}


def test_a_stream_from_another_domain_is_protected_from_its_ingress_on(start):
    links = [link(each) for each in ("src x", "x a", "a b", "b d", "a c", "c d", "d rcv")]
    flow = protected_stream(rig := start(domains(links, "x", "a b c d", **PROTECT)), **FAST)
    since = rig.receive(flow, 1)

    for label in ("b-d", "c-d"):
        rig.do("down", link=label)
        rig.receive(flow, 1000)
        rig.do("up", link=label)
        mended(rig, flow)

    assert rig.damage(flow, since=since) == WHOLE


def test_the_operator_sees_both_branches_and_one_that_has_silently_died(start):
    protected_stream(rig := start(ways("bc")))
    first, second = "a > b > d", "a > c > d"
    for words in (["show", "mroute"], ["explain", CHANNEL]):
        said = " ".join(rig.ctl("d", *words).stdout.split())
        assert first in said and second in said
    assert "dotted" in rig.ctl("b", "show", "tree", CHANNEL, "--dot").stdout
    for words in (["trace", CHANNEL], ["show", "tree", CHANNEL]):
        assert "Protected on" in rig.ctl("d", *words).stdout
        rows = json.loads(rig.ctl("d", *words, "--class", "gold", "--json").stdout)
        assert [each["packets"] > 0 for each in rows[0]["protection"]] == [True] * 4
    assert rig.metric("d", "protected_streams", class_="gold") == 1

    # Only the stream's own packets are dropped, so the link's probes see nothing amiss.
    program = "4,48 0 0 23,21 0 1 17,6 0 0 2,6 0 0 4294967295"
    rig.run("c", "tc qdisc add dev to-d clsact")
    script = f"filter add dev to-d egress prio 1 bpf da bytecode '{program}'\n"
    rig.run("c", "tc -batch -", script=script)

    rig.wait(lambda: rig.metric("d", "unprotected_streams", class_="gold"))
    cause, text = explained(rig)
    assert cause == "unprotected" and "on to-c and lost" in text and "is silent now" in text


def test_a_reload_turns_protection_on_and_off_without_loss_and_the_interfaces_are_put_back(start):
    rig = start(ways("bc", **{"class": CLASSES}))
    rig.join(group=CHANNEL, source="src")
    rig.settle()
    flow = rig.send(group=CHANNEL, dscp="EF", **FAST)

    rig.do("configure", config=PROTECT)
    rig.wait(lambda: branches(rig))
    assert "PROMISC" in rig.run("d", "ip link show to-c")
    rig.do("configure", config={"class": [CLASSES[0] | {"protect": False}, CLASSES[1]]})

    rig.wait(
        lambda: rig.show("c", "mroute") == [] and "protected" not in str(rig.show("d", "mroute"))
    )
    assert rig.damage(flow) == WHOLE and "PROMISC" not in rig.run("d", "ip link")


def test_the_branches_go_round_a_router_of_the_release(build):
    rig = build(ways(), release.ReleasedDaemon)
    for router in "acde":
        rig.network.daemons[router].is_upgraded = True
    rig.configure("b", **{"class": CLASSES})
    rig.network.start()
    flow = protected_stream(rig, **FAST)
    assert (branches(rig), rig.path(flow)) == (["a c d", "a e d"], "a b d")

    darken(rig, "b")

    rig.receive(flow, 2000)
    assert rig.damage(flow) == WHOLE

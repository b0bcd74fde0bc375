"""Interfaces as real networks have them."""

import socket

import pytest

from mcmrpd.lab.netns.traffic import sending_socket, set_filter
from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import SourceFilter
from tests.support import labs
from tests.support.labs import CHANNEL, GROUP, diamond, line, link, plan
from tests.support.tunnel import tunnel


def pair(**keys):
    return labs.pair(rp="b", **keys)


def wire(rig, mine="to-b", theirs="to-a"):
    rig.ip("a", f"link add name {mine} type veth peer name {theirs} netns {rig.namespace('b')}")
    rig.ip("a", f"link set dev {mine} up")
    rig.ip("b", f"link set dev {theirs} up")


def works(rig):
    rig.join()
    rig.wait(lambda: any(row["path"] for row in rig.show("b", "mroute")))
    flow = rig.send(size=1300)
    return rig.is_clean(flow) and rig.is_clean(rig.send(to="rcv", dscp="EF")) and flow


def test_an_interface_may_appear_late_flap_be_made_again_and_change_its_address(build):
    rig = build(pair())
    rig.ip("a", "link del dev to-b", "address flush dev lo scope global")
    rig.network.start()
    rig.wait(lambda: "waiting for 10.255.0.1" in rig.ctl("a", "show", "neighbors").stderr)
    assert "`router_id`" in rig.ctl("a", "doctor").stdout

    rig.ip("a", "address add 10.255.0.1/32 dev lo")
    wire(rig)
    rig.ip("a", "address add 10.0.2.1/24 dev to-b")
    rig.ip("b", "address add 10.0.2.2/24 dev to-a")
    flow = works(rig)
    assert flow
    unicast = rig.runner.facts.flows[-1]

    def is_back():
        rig.wait(lambda: [row["state"] for row in rig.show("b", "neighbors")] == ["up"])
        rig.wait(lambda: rig.is_clean(flow) and rig.is_clean(unicast))
        return [row["state"] for row in rig.show("a", "neighbors")] == ["up"]

    rig.ip("a", *["link set dev to-b down", "link set dev to-b up"] * 5)
    assert is_back()

    rig.ip("a", "link del dev to-b")
    wire(rig)
    rig.ip("a", "address add 10.0.2.1/24 dev to-b")
    rig.ip("b", "address add 10.0.2.2/24 dev to-a")
    assert is_back()

    for router, name, address in (("a", "to-b", "10.7.7.1"), ("b", "to-a", "10.7.7.2")):
        rig.ip(router, f"address flush dev {name}", f"address add {address}/24 dev {name}")
    rig.wait(lambda: "10.0.3.0/24 via 10.7.7.2" in rig.run("a", "ip route"))
    assert is_back()


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("10.7.7.0/31", "10.7.7.1/31"),
        (None, None),
        ("10.255.0.1/32", "10.255.0.2/32"),
        ("10.7.7.1 peer 10.8.8.1", "10.8.8.1 peer 10.7.7.1"),
    ],
    ids=["/31", "no address", "borrowed address", "peer address"],
)
def test_a_link_needs_no_subnet(build, ours, theirs):
    rig = build(pair())
    for router, name, address in (("a", "to-b", ours), ("b", "to-a", theirs)):
        rig.ip(
            router,
            f"address flush dev {name}",
            *[f"address add {address} dev {name}"] * bool(address),
        )
    rig.network.start()

    assert works(rig)
    assert [row["echo"] for row in rig.show("a", "neighbors")] == [True]


def test_a_source_may_be_on_any_of_an_interfaces_subnets(start):
    rig = start(pair())
    rig.ip(
        "a", "address add 192.168.5.1/24 dev to-src", "address add 10.9.9.9 peer 0.0.0.0 dev to-b"
    )
    rig.ip("src", "address add 192.168.5.9/24 dev eth0")
    rig.join()
    rig.wait(lambda: "192.168.5.0/24" in rig.run("b", "ip route"))
    first, second = rig.send(), rig.flow()

    handle = sending_socket(rig.namespace("src"), Address.parse("192.168.5.9"), 0)
    rig.network.traffic.send(handle, second, second.group, rig.network.now(), 6000)

    assert rig.is_clean(first) and rig.is_clean(second)


def test_parallel_links_carry_different_classes_and_stand_in_for_each_other(start):
    twins = [link("a b", name="cheap", cost=1, loss="5%"), link("a b", name="dear")]
    rig = start(plan([link("src a"), *twins, link("b rcv")]))
    rig.join(group=CHANNEL, source="src")
    rig.settle()
    voice, slides = rig.send(group=CHANNEL, dscp="EF"), rig.send(group=CHANNEL)
    assert [row["iif"] for row in rig.show("b", "mroute")] == ["to-a_2", "to-a"]
    assert rig.damage(voice) == rig.damage(slides) == (0, 0)

    rig.do("down", link="cheap")

    rig.settle()
    assert rig.is_clean(slides)
    assert rig.damage(voice) == (0, 0)


def test_a_tunnel_without_ethernet_headers_carries_trees_and_fragments(build):
    rig = build(pair())
    rig.sysctl("src", "ip_no_pmtu_disc", 1)
    with tunnel(rig, "a-b", mtu=1400), rig.tap("rcv") as tap:
        rig.network.start()

        assert works(rig)
        assert rig.is_clean(rig.send(size=1472))
        assert {packet.dst for packet in tap.data(GROUP)} == {"01:00:5e:01:01:01"}


def test_64_interfaces_work_with_the_default_of_20_memberships_a_socket(start):
    hosts = [f"h{n}" for n in range(34)]
    twins = [link("a b", name=f"l{n}", cost=100 - n) for n in range(32)]
    spokes = [link(f"b {host}") for host in hosts]
    rig = start(plan([link("src a"), *twins, *spokes], " ".join(["src", *hosts])))
    assert rig.sysctl("b", "igmp_max_memberships") == 20
    for host in hosts:
        rig.join(host, CHANNEL, source="src")
    rig.settle()

    flow = rig.send(group=CHANNEL, count=20)

    rig.wait(lambda: all(rig.numbers(flow, host) == list(range(20)) for host in hosts))
    assert [row["state"] for row in rig.show("b", "neighbors")] == ["up"] * 32


def test_a_change_whose_netlink_event_was_lost_is_noticed(start):
    rig = start(diamond())
    rig.join(group=CHANNEL, source="src")
    rig.settle()
    flow = rig.send(group=CHANNEL)
    noise = [f"address add 172.16.{n >> 8}.{n & 255}/32 dev spare" for n in range(1500)]

    rig.do("freeze", "d")
    rig.ip(
        "d",
        "link add name spare type veth peer name spare2",
        *noise,
        "address add 10.6.6.1/24 dev to-rcv",
    )
    rig.do("thaw", "d")
    rig.ip("d", *(line.replace("address add", "address del") for line in noise))

    rig.wait(lambda: "10.6.6.0/24" in rig.run("a", "ip route"))
    assert rig.metric("d", "netlink_overruns_total") >= 1
    assert rig.damage(flow) == (0, 0)


def listen_on_router(rig, router, label, group, wanted):
    group = Address.parse(group)
    handle, is_new = rig.network.traffic.receive(router, rig.namespace(router), group)
    set_filter(handle, group, rig.plan.port(router, label).address, wanted, is_new)


@pytest.mark.parametrize("label", ["b-c", "c-rcv"], ids=["on its input", "on an output"])
def test_a_program_on_a_router_can_be_a_member(start, label):
    rig = start(line(rp="c", igmp={"query_interval": "2s", "response_interval": "1s"}))
    listen_on_router(rig, "c", label, GROUP, SourceFilter(exclude=True))
    rig.wait(lambda: rig.show("c", "mroute") and rig.show("c", "igmp"))

    flow = rig.send()

    assert rig.is_clean(flow, "c", count=600)  # longer than a membership lasts without a report
    rig.network.traffic.stop_receiving("c", flow.group)
    rig.wait(lambda: rig.show("b", "mroute") == [])


@pytest.mark.parametrize("own", ["an interface's address", "the router id"])
def test_a_program_on_a_router_can_be_a_sender(start, own):
    rig = start(line(rp="b"))
    port = rig.plan.port("a", "src-a")
    for host in ("rcv", "src"):
        rig.join(host)
    rig.settle()
    address = port.address if "interface" in own else rig.plan.router_ids["a"]
    flow, handle = rig.flow(dscp="EF", size=1472), sending_socket(rig.namespace("a"), address, 0xB8)
    handle.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, port.address)

    rig.network.traffic.send(handle, flow, flow.group, rig.network.now(), 6000)

    rig.receive(flow, 50)
    assert rig.damage(flow) == (0, 0)
    assert rig.is_clean(flow, "src")

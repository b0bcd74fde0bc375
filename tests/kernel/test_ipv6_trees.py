"""IPv6's trees in a domain, on real daemons."""

import socket

import pytest

from mcmrpd.lab.netns.traffic import sending_socket
from mcmrpd.model.address import IPV6
from tests.support import aggregates, placement, release
from tests.support.labs import (
    CALM,
    CHANNEL,
    DUAL_STACK,
    EF,
    EMBEDDED,
    IPV6_ALONE,
    IPV6_CHANNEL,
    IPV6_GROUP,
    diamond,
    line,
    link,
    pair,
    plan,
)
from tests.support.protection import protected_stream, ways

LOSSY = {"loss": "5%"}  # as declared, so that gold avoids it
FULL_SIZE = 1452  # fills a packet of 1,500 bytes


@pytest.mark.parametrize(
    ("families", "dataplane"),
    [
        (DUAL_STACK, "tc"),
        (IPV6_ALONE, "tc"),
        pytest.param(DUAL_STACK, "mroute", marks=pytest.mark.mroute),
        pytest.param(IPV6_ALONE, "mroute", marks=pytest.mark.mroute),
    ],
    ids=["dual-tc", "alone-tc", "dual-mroute", "alone-mroute"],
)
def test_two_classes_take_two_paths_and_a_new_sources_first_full_packet_comes_once(
    start, families, dataplane
):
    # mroute may lose or double the packet in flight at the switch to a source's tree.
    slow = {"coslsp": CALM, "mcmrp": {"spt_threshold": "never"}} if dataplane == "mroute" else {}
    rig = start(diamond(cheap=LOSSY, rp="a", families=families, dataplane=dataplane, **slow))
    rig.join(group=IPV6_GROUP)
    rig.join(group=IPV6_CHANNEL, source="src")
    rig.settle()

    for group in (IPV6_GROUP, IPV6_CHANNEL):
        for dscp, value, path in (("EF", EF, "a c d"), ("BE", 0, "a b d")):
            flow = rig.send(group=group, dscp=dscp, size=FULL_SIZE, rate=20)
            rig.receive(flow, 5)
            assert (rig.damage(flow), rig.path(flow)) == ((0, 0), path)
            assert {arrival.dscp for arrival in rig.arrivals(flow)} == {value}
            rig.network.traffic.stop_sending(flow.name)
    assert "fd00:0" not in rig.run("b", "ip -6 address")
    assert ("inet " in rig.run("b", "ip address show scope global")) == ("ipv4" in families)
    assert [rig.findings(router) for router in "abcd"] == [[]] * 4


@pytest.mark.parametrize("dataplane", ["tc", pytest.param("mroute", marks=pytest.mark.mroute)])
def test_an_embedded_rp_needs_no_configuration_and_a_member_gets_the_class_it_asks_for(
    start, dataplane
):
    keys = {"coslsp": CALM, "mcmrp": {"spt_threshold": "never"}, "dataplane": dataplane}
    gold = {"c": {"receiver": [{"groups": "ff3e::/32", "class": "gold"}]}}
    rig = start(line(families=IPV6_ALONE, overrides=gold, **keys))
    rig.join(group=(group := EMBEDDED.format(2)))
    rig.join(group=IPV6_CHANNEL, source="src")
    rig.settle()

    registered = rig.send(group=group, size=FULL_SIZE, rate=20)
    rig.receive(registered, 20)
    copied = rig.send(group=IPV6_CHANNEL, size=FULL_SIZE, rate=20)
    rig.receive(copied, 5)

    assert rig.damage(registered) == rig.damage(copied) == (0, 0)
    assert {arrival.dscp for arrival in rig.arrivals(copied)} == {EF}
    assert {row["root"] for row in rig.show("c", "mroute", group=group)} == {"fd00:ff:2::1"}


def test_each_daemon_restarts_without_a_loss_in_either_family_and_unicast_goes_by_class(start):
    rig = start(diamond(cheap=LOSSY, rp="b", families=DUAL_STACK))
    rig.join(group=IPV6_GROUP)
    for group in (CHANNEL, IPV6_CHANNEL):
        rig.join(group=group, source="src")
    rig.settle()
    flows = [rig.send(group=group, dscp="EF") for group in (CHANNEL, IPV6_CHANNEL)]
    flows += [rig.send(group=IPV6_GROUP), rig.send(to="rcv", family="ipv6", dscp="EF")]
    rig.receive(flows[2], 20)
    rig.settle()

    for router in "acbd":
        rig.do("kill", router)
        rig.receive(flows[1], 10)
        rig.do("start", router)
        rig.settle()

    assert [rig.damage(flow) for flow in flows] == [(0, 0)] * 4
    with rig.tap("b", "to-d") as cheap, rig.tap("c", "to-d") as dear:
        plain = rig.send(to="rcv", family="ipv6")
        rig.receive(plain, 10)
        marks = [{each.tc for each in tap.ipv6(rig.address("rcv", IPV6))} for tap in (cheap, dear)]
    assert marks == [{0}, {EF << 2}]


def test_ipv6_is_untouched_until_the_file_names_it_and_comes_and_goes_without_harm_to_ipv4(build):
    rig = build(pair(families=DUAL_STACK))
    rig.steady_state("a")
    found = rig.ipv6_state("a")

    def restart(**keys):
        rig.do("detach", "a")
        rig.network.daemons["a"].write_config(rig.plan.config_data("a") | keys)
        rig.network.daemons["a"].launch(rig.namespace("a"))
        rig.wait(lambda: [row["state"] for row in rig.show("a", "neighbors")] == ["up"])

    rig.network.start()
    rig.settle()
    old, new = rig.channel(), rig.channel(group=IPV6_CHANNEL)
    first = rig.receive(old, 1)
    assert rig.ipv6_state("a") != found

    restart(families=["ipv4"])
    rig.wait(lambda: rig.ipv6_state("a") == found)
    rig.wait(lambda: "no_family" in dict(rig.explain("b", IPV6_CHANNEL)) or not rig.path(new))
    assert rig.is_clean(old)

    restart()
    rig.wait(lambda: rig.is_clean(new))
    assert rig.damage(old, since=first) == (0, 0)
    rig.do("stop", "a")
    assert rig.ipv6_state("a") == found


def test_a_file_without_families_changes_nothing_about_ipv6(build):
    rig = build(pair(families=DUAL_STACK))  # the links have addresses of both
    rig.steady_state("a")
    found = rig.ipv6_state("a")
    for router in "ab":
        data = rig.plan.config_data(router)
        del data["families"]
        rig.network.daemons[router].write_config(data)
        rig.network.daemons[router].launch(rig.namespace(router))

    with rig.tap("a", "to-b") as tap:
        rig.channel()
        assert [each for each in tap.ipv6() if each.nh == 253 or "ICMPv6MLQuery2" in each] == []
    assert rig.ipv6_state("a") == found


def test_ipv6_goes_round_a_router_of_the_release_which_still_carries_ipv4(build):
    rig = build(diamond(families=DUAL_STACK), release.ReleasedDaemon)
    for router, daemon in rig.network.daemons.items():
        data, daemon.is_upgraded = rig.plan.config_data(router), router != "b"
        if router == "b":
            del data["families"]
        daemon.write_config(data)
        daemon.launch(rig.namespace(router))
    rig.wait(lambda: len(rig.show("d", "links")) == len(rig.show("b", "links")) >= 8)

    old, new = rig.channel(), rig.channel(group=IPV6_CHANNEL)

    inputs = {row["group"]: row["iif"] for row in rig.show("d", "mroute", class_="gold")}
    assert inputs == {CHANNEL: "to-b", IPV6_CHANNEL: "to-c"}
    assert rig.is_clean(old) and rig.is_clean(new)
    assert "rejected (" not in rig.log("b")


def test_a_protected_stream_loses_nothing_to_a_cut_and_a_silent_link(start):
    rig = start(ways(families=IPV6_ALONE))
    flow = protected_stream(rig, IPV6_CHANNEL, rate=500, size=FULL_SIZE)
    first = rig.receive(flow, 100)

    rig.do("down", link="b-d")
    rig.wait(lambda: "to-e" in str(rig.show("a", "mroute", class_="gold")))
    rig.settle()
    rig.do("drop", link="a-c", share="100%")
    rig.receive(flow, 750)

    assert rig.damage(flow, since=first) == (0, 0)


@pytest.mark.parametrize("size", [100, 3000], ids=["whole", "in fragments"])
def test_a_protected_source_that_repeats_its_bytes_is_neither_thinned_nor_doubled(start, size):
    rig = start(ways(families=IPV6_ALONE))
    flow = protected_stream(rig, IPV6_CHANNEL)
    rig.receive(flow, 100)
    sender = sending_socket(rig.namespace("src"), rig.plan.host("src").address_in(IPV6), EF << 2)
    with sender, rig.socket("rcv", socket.AF_INET6, socket.SOCK_DGRAM) as receiver:
        receiver.bind((IPV6_CHANNEL, 9))
        receiver.settimeout(60)
        for share in ("0%", "10%"):
            rig.do("drop", link="b-d", share=share)
            for _ in range(300):
                sender.sendto(bytes(size), (IPV6_CHANNEL, 9))
                assert receiver.recv(size) == bytes(size)
        sender.sendto(b"last", (IPV6_CHANNEL, 9))
        assert receiver.recv(size) == b"last"


def test_streams_of_both_families_share_the_links_room(start):
    links = [placement.thin("a z", "400kbit", name=name) for name in ("one", "two")]
    rig = start(plan([*links, link("src a"), link("z rcv")], families=DUAL_STACK))
    video = {"dscp": "EF", "rate": 20, "size": 1316}  # 220 kbit/s
    flows = [rig.channel(group=group, **video) for group in (CHANNEL, IPV6_CHANNEL)]

    placement.placed(rig, 2)
    rig.settle()

    assert len({row["iif"] for row in rig.show("z", "mroute", class_="gold")}) == 2
    assert placement.damage(rig, flows, 1) == (0, 0)


def test_a_full_size_packet_crosses_an_aggregated_tree(start):
    rig = start(aggregates.star(aggregation={"groups": "ff3e::/32"}, families=IPV6_ALONE))
    aggregates.join(rig, "rcv", "two", group=IPV6_CHANNEL)
    rig.wait(lambda: all(aggregates.tree_of(rig, router, IPV6_CHANNEL) for router in "xy"))
    rig.settle()

    with rig.tap("c", "to-x") as core:
        flow = rig.send(group=IPV6_CHANNEL, dscp="EF", size=FULL_SIZE)
        assert rig.damage(flow) == rig.damage(flow, "two") == (0, 0)
        assert {packet.dst[:5] for packet in core.ipv6(IPV6_CHANNEL)} == {"03:4d"}
    assert rig.show("c", "mroute", group=IPV6_CHANNEL) == []

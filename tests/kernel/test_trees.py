"""Trees, from a host's join to its socket."""

import ctypes
import fcntl
import socket
import struct

import pytest

from tests.support.labs import CHANNEL, EF, GROUP, diamond, line, link, plan

LOSSY = {"loss": "5%"}


def has_checksum_offload(rig, host):
    answer = ctypes.create_string_buffer(struct.pack("II", 0x16, 0))  # ETHTOOL_GTXCSUM
    with rig.socket(host, socket.AF_INET, socket.SOCK_DGRAM) as handle:
        fcntl.ioctl(handle, 0x8946, struct.pack("16sP16x", b"eth0", ctypes.addressof(answer)))
    return struct.unpack_from("II", answer)[1]


@pytest.mark.parametrize("rp", ["a", "b", "c"])
def test_a_waiting_receiver_gets_a_new_sources_first_packet(start, rp):
    rig = start(line(rp=rp))
    assert has_checksum_offload(rig, "src")
    rig.join()
    rig.settle()

    only = rig.send(count=1, size=1472, dscp="EF")
    stream = rig.send(size=1472)

    rig.wait(lambda: rig.numbers(only) == [0])
    rig.receive(stream, 50)
    rig.settle()
    assert rig.damage(stream) == (0, 0)
    assert rig.numbers(only) == [0]


def test_traffic_flows_while_every_daemon_is_stopped(start):
    rig = start(diamond(cheap=LOSSY, rp="b"))
    rig.join()
    rig.settle()
    voice, slides = rig.send(dscp="EF"), rig.send()
    rig.receive(voice, 30)
    rig.settle()

    for router in "abcd":
        rig.do("freeze", router)
    rig.receive(voice, 700)  # longer than the hold time
    for router in "abcd":
        rig.do("thaw", router)

    rig.settle()
    assert (rig.path(voice), rig.path(slides)) == ("a c d", "a b d")
    assert rig.damage(voice) == rig.damage(slides) == (0, 0)


def test_the_last_leave_empties_the_tree(start):
    rig = start(
        line(link("b other"), hosts="src rcv other", rp="b", mcmrp={"source_timeout": "2s"})
    )
    rig.join()
    rig.join("other")
    flow = rig.send()
    rig.receive(flow, 20)

    rig.do("leave", "rcv", group=GROUP)
    rig.wait(lambda: rig.show("c", "mroute") == [])
    assert rig.is_clean(flow, "other")

    rig.do("leave", "other", group=GROUP)
    rig.wait(lambda: rig.show("b", "mroute") == [])
    rig.wait(lambda: [row["oifs"] for row in rig.show("a", "mroute")] == [[]])
    rig.network.traffic.stop_sending(flow.name)
    rig.wait(lambda: rig.show("a", "mroute") == [])


def test_the_switch_to_the_source_tree_comes_after_the_threshold_and_loses_nothing(start):
    rig = start(diamond(rp="c", mcmrp={"spt_threshold": 300}))
    rig.join()
    rig.settle()
    first = rig.send(count=200, rate=200)
    rig.receive(first, 200 - len(rig.numbers(first)))
    rig.settle()
    assert rig.path(first) == "a c d"

    flow = rig.send(rate=1000)

    rig.wait(lambda: rig.path(flow) == "a b d")
    rig.settle()
    assert rig.damage(flow) == (0, 0)
    assert (
        rig.show("c", "mroute", source=rig.address("src"), class_="best-effort")[-1]["source"]
        == "*"
    )


def test_a_source_tree_inherits_the_shared_trees_branches_and_prunes_the_source_there(start):
    """`b` hangs on the RP `c` for `other`. The source tree to `d` runs through it."""
    links = [
        link("src a"),
        link("a b"),
        link("b d"),
        link("d rcv"),
        link("b other"),
        link("c third"),
    ]
    links += [link("a c"), link("c b"), link("c e"), link("e d", cost=[1, 50]), link("e fourth")]
    never = {"mcmrp": {"spt_threshold": "never"}}
    rig = start(
        plan(links, "src rcv other third fourth", rp="c", overrides=dict.fromkeys("bce", never))
    )
    for host in ("rcv", "other", "third", "fourth"):
        rig.join(host)
    rig.settle()

    flow = rig.send()

    rig.wait(lambda: rig.path(flow) == "a b d")
    rig.settle()
    assert [rig.path(flow, host) for host in ("other", "third", "fourth")] == [
        "a b",
        "a c",
        "a c e",
    ]
    shared, pruned = rig.show("e", "mroute", class_="best-effort")
    assert (shared["source"], shared["oifs"]) == ("*", ["to-d", "to-fourth"])
    assert (pruned["flags"], pruned["oifs"]) == (["rpt"], ["to-fourth"])
    for host in ("rcv", "other", "third", "fourth"):
        assert rig.damage(flow, host) == (0, 0)


def test_members_get_only_the_sources_that_they_want(start):
    more = [link("a src2"), link("c picky"), link("c named")]
    rig = start(line(*more, hosts="src src2 rcv picky named", rp="b"))
    rig.join()
    rig.join("picky", block="src")
    rig.join("named", source="src")
    one, two = rig.send(), rig.send("src2")
    rig.settle()

    with rig.tap("picky") as picky, rig.tap("named") as named:
        assert rig.is_clean(one) and rig.is_clean(two, "picky") and rig.is_clean(one, "named")
        assert {packet["IP"].src for packet in picky.data(GROUP)} == {rig.address("src2")}
        assert {packet["IP"].src for packet in named.data(GROUP)} == {rig.address("src")}


def test_a_receivers_rule_gets_it_gold_while_others_get_the_stream_as_marked(start):
    asked = {"receiver": [{"groups": "239.0.0.0/8", "class": "gold"}]}
    rig = start(
        diamond(
            link("c plain"),
            cheap=LOSSY,
            hosts="src rcv plain",
            rp="a",
            overrides={"d": asked},
        )
    )
    rig.join()
    rig.join("plain")
    rig.settle()

    flow = rig.send()

    rig.wait(lambda: rig.arrivals(flow) and rig.arrivals(flow)[-1].dscp == EF)
    rig.settle()
    assert rig.path(flow) == "a c d"
    assert rig.is_clean(flow)
    assert rig.damage(flow, "plain") == (0, 0)
    assert {arrival.dscp for arrival in rig.arrivals(flow, "plain")} == {0}

    # Copies could no longer be told from the source's own gold packets.
    voice = rig.send(dscp="EF")

    rig.wait(lambda: rig.show("d", "class-requests")[0]["state"] == "refused")
    rig.settle()
    assert rig.is_clean(flow) and rig.is_clean(voice) and rig.is_clean(voice, "plain")
    assert rig.arrivals(flow)[-1].dscp == 0
    assert {arrival.dscp for arrival in rig.arrivals(flow, "plain")} == {0}


def test_a_refused_receiver_keeps_the_stream_as_marked(start):
    rig = start(line(overrides={"a": {"source": [{"grant": []}]}}))
    rig.join(group=CHANNEL, source="src")
    assert (
        rig.ctl("c", "join", CHANNEL, "--source", rig.address("src"), "--class", "gold").returncode
        == 0
    )

    flow = rig.send(group=CHANNEL)

    assert rig.is_clean(flow)
    assert {arrival.dscp for arrival in rig.arrivals(flow)} == {0}
    rig.wait(lambda: "does not grant" in rig.ctl("c", "show", "class-requests").stdout)

    rig.do("configure", "a", config={"source": [], "mcmrp": {"refresh_interval": "1s"}})
    rig.ctl("c", "leave", CHANNEL, "--source", rig.address("src"))
    rig.ctl("c", "join", CHANNEL, "--source", rig.address("src"), "--class", "gold")
    rig.wait(lambda: rig.arrivals(flow)[-1].dscp == EF)


def test_with_no_feasible_path_the_stream_flows_and_is_shown_as_degraded(start):
    rig = start(diamond(cheap={"loss": "9%"}, dear={"loss": "2%"}))
    rig.join(group=CHANNEL, source="src")

    flow = rig.send(group=CHANNEL, dscp="EF")

    assert rig.is_clean(flow)
    assert rig.path(flow) == "a c d"
    (row,) = rig.show("d", "mroute", class_="gold")
    assert (row["flags"], row["breaches"]) == (["degraded"], ["loss 2% > 1%"])
    assert rig.metric("d", "degraded_entries", class_="gold") == 1
    assert rig.metric("d", "degraded_entries", class_="best-effort") == 0


@pytest.mark.parametrize("version", [1, 2])
def test_older_hosts_are_served(start, version):
    timers = {"query_interval": "2s", "response_interval": "1s"}
    rig = start(plan([link("src a"), link("a rcv", igmp_version=3)], rp="a", igmp=timers))
    rig.sysctl("rcv", "conf/eth0/force_igmp_version", version)
    rig.join()

    flow = rig.send()

    rig.receive(flow, 5)
    assert [(row["group"], row["version"]) for row in rig.show("a", "igmp")] == [(GROUP, version)]
    assert rig.is_clean(flow, count=600)  # longer than a membership lasts without a report
    rig.do("leave", "rcv", group=GROUP)
    rig.wait(lambda: rig.show("a", "igmp") == [])

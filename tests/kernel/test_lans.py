"""Several routers on one link, with senders and members."""

import pytest
from scapy.layers.inet import IP
from scapy.layers.l2 import Ether

from mcmrpd.model.address import Address
from mcmrpd.wire import igmp
from tests.support.labs import GROUP, link, plan

QUICK = {"restart_grace": "1s", "hello_interval": "500ms", "hold_time": "3s"}


@pytest.mark.parametrize("snooping", [False, True], ids=["hub", "snooping"])
@pytest.mark.parametrize("passive", [False, True], ids=["hellos", "passive"])
def test_a_lan_gets_one_copy_and_another_router_takes_over(start, passive, snooping):
    lan = link("b c rcv talker", name="lan", passive=passive, snooping=snooping)
    links = [link("src a"), link("a far"), link("a b"), link("a c"), lan]
    timers = {"query_interval": "4s", "response_interval": "1s"}
    rig = start(plan(links, "src far rcv talker", rp="a", coslsp=QUICK, igmp=timers))
    for host in ("rcv", "far"):
        rig.join(host)
    inward, outward = rig.send(), rig.send("talker")

    def everyone_gets_one_copy():
        rig.settle()
        rig.wait(lambda: rig.is_clean(outward, "far"))
        return rig.is_clean(inward) and rig.is_clean(outward) and rig.is_clean(outward, "far")

    assert everyone_gets_one_copy()
    assert (rig.path(inward), rig.path(outward, "far")) == ("a b", "b a")

    rig.do("kill", "b")

    assert everyone_gets_one_copy()
    assert (rig.path(inward), rig.path(outward, "far")) == ("a c", "c a")

    rig.do("start", "b")

    assert everyone_gets_one_copy()
    assert rig.path(inward) == "a b"


@pytest.mark.parametrize("snooping", [False, True], ids=["hub", "snooping"])
def test_two_trees_that_cross_a_lan_elect_one_forwarder_and_a_prune_cuts_off_nobody_else(
    start, snooping
):
    """The source's tree enters by b, for d. The shared tree enters by the RP c, for e."""
    links = [
        link("src a"),
        link("a b", cost=1),
        link("a c"),
        link("b c d e", name="lan", snooping=snooping),
    ]
    never = {"e": {"mcmrp": {"spt_threshold": "never"}}}
    timers = {"query_interval": "4s", "response_interval": "1s"}
    rig = start(
        plan(
            [*links, link("d rcv"), link("e other")],
            "src rcv other",
            rp="c",
            overrides=never,
            igmp=timers,
        )
    )
    for host in ("rcv", "other"):
        rig.join(host)
    flow = rig.send()
    rig.wait(lambda: rig.path(flow) == "a b d")
    rig.settle()

    with rig.tap("e", "lan4") as tap:
        assert rig.is_clean(flow, count=300) and rig.is_clean(flow, "other")
        payloads = [bytes(packet["UDP"].payload) for packet in tap.data(GROUP)]
        assert len(payloads) == len(set(payloads)) > 300

    rig.do("leave", "rcv", group=GROUP)

    rig.wait(lambda: rig.show("d", "mroute") == [])
    rig.settle()
    assert rig.is_clean(flow, "other")


def test_reports_are_taken_as_hosts_send_them_and_not_from_passing_traffic(start):
    rig = start(plan([link("src a"), link("a rcv")], rp="a"))
    router = str(rig.plan.port("a", "a-rcv").address)
    mac = rig.run("a", "ip -brief link show dev to-rcv").split()[2]
    cases = {
        "239.0.0.9": {"src": "9.0.0.1", "dst": rig.address("src"), "ttl": 50},  # passing through
        "239.0.0.8": {"src": "9.0.0.1", "dst": router, "ttl": 50},  # from afar
        "239.0.0.1": {"src": "0.0.0.0", "dst": "239.0.0.1"},  # no address yet
        "239.0.0.2": {"src": "169.254.0.9", "dst": "239.0.0.2"},  # off the subnet
        "239.0.0.3": {"dst": router},  # to the router itself
        "239.0.0.4": {"dst": "239.0.0.4", "ttl": 64},
    }

    with rig.tap("rcv") as tap:
        for group, fields in cases.items():
            record = igmp.Record(igmp.RecordType.IS_EXCLUDE, Address.parse(group))
            packet = IP(**{"src": rig.address("rcv"), "ttl": 1, "proto": 2, **fields})
            frame = (
                Ether(src="02:00:00:00:00:01", dst=mac)
                / packet
                / igmp.encode_report(igmp.Report(2, (record,)))
            )
            tap.handle.send(bytes(frame).ljust(60, b"\xee"))  # padded, and with no Router Alert

    rig.wait(lambda: [row["group"] for row in rig.show("a", "igmp")] == list(cases)[2:])

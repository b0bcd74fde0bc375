"""What both data planes must do, in both families. Each test has a namespace, and no daemon."""

import asyncio
import multiprocessing
import os
import select
import socket
import time
from contextlib import ExitStack, suppress

import pytest

from mcmrpd.daemon import planes
from mcmrpd.lab.netns.traffic import sending_socket
from mcmrpd.linux import raw
from mcmrpd.linux.journal import Journal
from mcmrpd.linux.links import Device
from mcmrpd.linux.netlink import Netlink
from mcmrpd.model.actions import SetEntries, SetEntry
from mcmrpd.model.address import IPV4, IPV6, Address, Family, Prefix
from mcmrpd.model.events import ArrivedOnOutput, SourceSeen, ThresholdPassed
from mcmrpd.model.forwarding import Drop, Forwarding, Key, Notify, Origin
from mcmrpd.wire import ip
from tests.support.labs import EF, link, plan

GOLD, PLAIN = 0, 1
ADDRESSES = {  # a group, two others, and a source on no link of the router
    IPV4: ("239.1.1.1", "239.2.2.2", "239.255.0.1", "192.0.2.1"),
    IPV6: ("ff1e::1:1", "ff1e::2:2", "ff1e::ff:1", "2001:db8::1"),
}
HOSTS = ("src", "one", "two")
PLANES = ["tc", pytest.param("mroute", marks=pytest.mark.mroute)]


class Bench:
    """The router `r` with three hosts. Packets keep their order, so one to `flush` is last."""

    def __init__(self, rig, stack, name, family):
        self.rig, self.family = rig, family
        self.group, self.other_group, self.flush, self.far = map(Address.parse, ADDRESSES[family])
        self.header_size = 28 if family is IPV4 else 48  # with UDP's
        self.config = rig.plan.config("r", {"dataplane": name, "limits": {"entries": 64}})
        self.port = {host: rig.plan.port("r", f"r-{host}") for host in HOSTS}
        self.src, self.one, self.two = (port.index for port in self.port.values())
        self.source = rig.plan.host("src").address_in(family)
        self.taps = {host: stack.enter_context(rig.tap(host)) for host in HOSTS}
        for host in HOSTS:
            self.lend(host, self.far)
        stack.enter_context(rig.inside("r"))
        self.journal = Journal(rig.network.directory / "state")
        self.start()
        self.set(Key(PLAIN, self.far, self.flush), self.src, self.one, self.two)
        stack.callback(lambda: asyncio.run(self.plane.remove()))

    def lend(self, host, address):
        self.rig.ip(host, f"address add {address} dev lo" + " nodad" * (self.family is IPV6))

    def start(self):
        self.plane, _ = planes.choose(
            self.config, Netlink(), self.journal, [self.src, self.one, self.two]
        )
        self.plane.configure(self.config.class_table, 20)
        self.set_devices()

    def set_devices(self):
        devices = [Device(p.interface, True, bytes([2, 0, 0, 0, 0, 1])) for p in self.port.values()]
        self.plane.set_devices(self.rig.plan.loopbacks["r"].values(), devices)
        for device in devices:
            self.plane.attach(device)

    def set(self, key, iif, *oifs, origin=Origin.TREE, **fields):
        self.plane.set_entries([SetEntry(key, Forwarding(iif, oifs, origin, **fields))])

    def send(self, source, tos=0, host="src", group=None, ttl=9, payload=b"x", count=1):
        with sending_socket(self.rig.namespace(host), source, tos) as handle:
            handle.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"eth0")
            raw.set_option(handle, socket.IP_MULTICAST_TTL, socket.IPV6_MULTICAST_HOPS, ttl)
            for _ in range(count):
                handle.sendto(payload, (str(group or self.group), 9))

    def seen(self, host, group):
        """The (TOS, TTL) of each packet to the group. Decoding checks IPv4's checksum."""
        packets = [f[14:] for f in self.taps[host].frames() if f[:6] == ip.multicast_mac(group)]
        return [
            (packet[1] if self.family is IPV4 else int.from_bytes(packet[:2]) >> 4 & 0xFF, each.ttl)
            for packet in packets
            if (each := ip.decode(packet)).protocol == ip.UDP and each.destination == group
        ]

    def arrived(self):
        """The (TOS, TTL) of what has reached each host from the router since the last call."""
        self.send(self.far, group=self.flush)
        found = {}
        for host in ("one", "two", "src"):
            if host != "src":
                self.rig.wait(lambda host=host: self.seen(host, self.flush))
            forwarded = sorted((tos, ttl) for tos, ttl in self.seen(host, self.group) if ttl < 9)
            found |= {host: forwarded} if forwarded else {}
            self.taps[host].frames().clear()
        return found

    def upcalls(self, kinds=(SourceSeen, ThresholdPassed)):
        self.arrived()
        events = []
        while select.select([self.plane], [], [], 0)[0]:
            events += self.plane.read_upcalls()
        return [event for event in events if isinstance(event, kinds)]


def bpf_descriptors():
    found = set()
    for name in os.listdir("/proc/self/fd"):
        with suppress(FileNotFoundError):  # the listing's own
            if "bpf" in os.readlink(f"/proc/self/fd/{name}"):
                found.add(int(name))
    return found


@pytest.fixture(params=Family, ids=str)
def family(request):
    return request.param


@pytest.fixture(params=PLANES)
def bench(request, build, family):
    links = [link(f"r {host}") for host in HOSTS]
    rig = build(plan(links, " ".join(HOSTS), families=[str(family)]))
    before = bpf_descriptors()
    with ExitStack() as stack:
        yield Bench(rig, stack, request.param, family)
    for descriptor in bpf_descriptors() - before:  # a daemon's are closed by its exit
        os.close(descriptor)


def test_each_class_of_one_flow_leaves_by_its_own_entry_and_is_counted(bench):
    bench.set(Key(GOLD, bench.far, bench.group), bench.src, bench.one)
    bench.set(Key(PLAIN, bench.far, bench.group), bench.src, bench.one, bench.two)

    bench.send(bench.far, EF << 2 | 1, count=2)
    bench.send(bench.far, 40)

    assert bench.arrived() == {"one": [(40, 8), (0xB9, 8), (0xB9, 8)], "two": [(40, 8)]}
    size = 2 * (bench.header_size + 1)
    assert bench.plane.counters(Key(GOLD, bench.far, bench.group)) == (2, size, 0)
    assert bench.plane.totals(GOLD)[:4] == (2, size, 2, size)
    assert dict(bench.plane.entries())[Key(GOLD, bench.far, bench.group)][:2] == (
        bench.src,
        (bench.one,),
    )


def test_entries_written_in_a_batch_each_count_their_own_packets_from_their_start(bench):
    def write(klass, groups, oif):
        forwarding = Forwarding(bench.src, (oif,), Origin.TREE)
        bench.plane.set_batches([SetEntries(klass, bench.far, groups, forwarding)])

    both = [bench.other_group, bench.group]
    keys = [Key(klass, bench.far, group) for klass in (GOLD, PLAIN) for group in both]
    write(GOLD, both, bench.one)
    write(PLAIN, both, bench.one)
    bench.send(bench.far, count=2)
    assert bench.arrived() == {"one": [(0, 8)] * 2}
    write(PLAIN, both, bench.two)
    bench.send(bench.far)
    assert bench.arrived() == {"two": [(0, 8)]}
    assert [bench.plane.counters(key).packets for key in keys] == [0, 0, 0, 3]

    bench.plane.set_entries([SetEntry(keys[-1], None)])
    assert dict(bench.plane.entries()).keys() & keys == set(keys[:-1])
    write(PLAIN, both, bench.two)
    assert [bench.plane.counters(key).packets for key in keys] == [0, 0, 0, 0]


def test_the_wrong_input_an_expired_ttl_and_a_removed_entry_forward_nothing(bench):
    bench.set(key := Key(PLAIN, bench.far, bench.group), bench.src, bench.one)
    bench.send(bench.far, host="two")
    bench.send(bench.far, ttl=1)
    assert bench.arrived().keys() <= {"src"}
    assert bench.plane.counters(key).wrong_iif == 1

    def notes_the_expired_ttl():
        bench.send(bench.far, ttl=1)
        return Drop(key, "ttl_expired", bench.src) in bench.plane.drops()

    bench.rig.wait(notes_the_expired_ttl)
    bench.arrived()

    bench.plane.set_entries([SetEntry(key, None)])
    bench.send(bench.far)
    assert (bench.arrived(), key in dict(bench.plane.entries())) == ({}, False)

    bench.set(key, bench.src, bench.one)  # and what came meanwhile is not sent late
    assert bench.arrived() == {}


def test_a_sources_entry_overrides_the_shared_one_which_spares_the_sources_own_link(bench):
    bench.set(Key(PLAIN, None, bench.group), bench.src, bench.one, bench.two)
    bench.send(bench.far)
    assert bench.arrived() == {"one": [(0, 8)], "two": [(0, 8)]}

    bench.set(Key(PLAIN, bench.far, bench.group), bench.src, bench.two, origin=Origin.DERIVED)
    bench.send(bench.far)
    assert bench.arrived() == {"two": [(0, 8)]}

    neighbour = bench.rig.plan.host("one").address_in(bench.family)
    bench.lend("src", neighbour)
    bench.send(neighbour)
    assert bench.arrived() == {"two": [(0, 8)]}


def test_a_new_source_makes_upcalls_with_its_packets_until_its_entry_says_otherwise(bench):
    key = Key(GOLD, bench.source, bench.group)
    bench.set(Key(GOLD, None, bench.group), bench.one, bench.src)  # members on the source's link
    bench.send(bench.far, EF << 2)
    bench.send(bench.source, EF << 2, payload=(largest := b"a" * (1500 - bench.header_size)))
    ((noticed, packet, forwarded),) = [(e.key, e.packet, e.forwarded) for e in bench.upcalls()]
    assert (noticed, packet[bench.header_size :], forwarded) == (key, largest, False)

    bench.set(key, bench.src, bench.two, notify=Notify.PACKETS)
    bench.send(bench.source, EF << 2)
    assert [(type(e), e.forwarded) for e in bench.upcalls()] == [(SourceSeen, True)]

    bench.set(key, bench.src)
    bench.send(bench.source, EF << 2, count=50)
    assert bench.upcalls() == []


def test_a_packet_that_comes_in_by_an_output_makes_an_upcall_for_pims_assert(bench):
    key = Key(PLAIN, bench.far, bench.group)
    bench.set(key, bench.one, bench.two)
    bench.send(bench.far)
    assert bench.upcalls(ArrivedOnOutput) == []

    key = Key(GOLD, bench.far, bench.group)  # mroute reports an entry at most once in 3 s
    bench.set(key, bench.one, bench.src)
    bench.send(bench.far, EF << 2)
    assert bench.upcalls(ArrivedOnOutput) == [ArrivedOnOutput(key, bench.src)]


def test_upcalls_are_rate_limited(bench):
    begun = time.monotonic()
    bench.send(bench.source, count=200)
    seconds = time.monotonic() - begun

    assert 20 <= len(bench.upcalls()) <= 20 * (seconds + 2)


def test_a_shared_tree_reports_a_source_once_it_has_sent_enough(bench):
    bench.set(Key(PLAIN, None, bench.group), bench.src, bench.one, watch_after=5)
    bench.send(bench.far, count=4)
    assert bench.upcalls() == []

    bench.send(bench.far)
    assert bench.upcalls() == [ThresholdPassed(Key(PLAIN, bench.far, bench.group))]


def test_a_copy_is_remarked_and_leaves_by_its_own_classes_entry(bench):
    gold = Key(GOLD, bench.source, bench.group)
    bench.set(gold, bench.src, bench.two, origin=Origin.REMARKED, notify=Notify.FLOW)
    bench.set(Key(PLAIN, bench.source, bench.group), bench.src, bench.one, copy_to=(GOLD,))

    bench.send(bench.source, 0b10)

    bench.rig.wait(lambda: bench.plane.counters(gold).packets == 1)
    assert bench.arrived() == {"one": [(0b10, 8)], "two": [(EF << 2 | 0b10, 8)]}
    assert bench.upcalls() == []


def test_the_next_daemon_adopts_the_entries(bench):
    bench.set(
        Key(GOLD, bench.source, bench.group),
        bench.src,
        bench.two,
        origin=Origin.REMARKED,
        notify=Notify.FLOW,
    )
    bench.set(Key(PLAIN, bench.source, bench.group), bench.src, bench.one, copy_to=(GOLD,))
    bench.set(Key(PLAIN, None, bench.group), bench.one, bench.two)
    before = {key: forwarding[:4] for key, forwarding in dict(bench.plane.entries()).items()}

    if bench.plane.name == "mroute":  # as the end of its process would
        for key in bench.plane._readable.get_map().values():
            key.fileobj.close()
    bench.start()

    assert {key: forwarding[:4] for key, forwarding in bench.plane.adopted.items()} == before
    assert before[Key(GOLD, bench.source, bench.group)] == (
        bench.src,
        (bench.two,),
        Origin.REMARKED,
        (),
    )
    bench.send(bench.source)
    bench.rig.wait(lambda: bench.plane.counters(Key(GOLD, bench.source, bench.group)).packets == 1)
    assert bench.arrived() == {"one": [(0, 8)], "two": [(EF << 2, 8)]}


def test_what_comes_in_by_a_border_is_mapped_once_before_it_has_a_class_and_keeps_its_ecn(bench):
    swapped = [{EF: 10, 10: EF}.get(dscp, dscp) for dscp in range(64)]
    bench.set(Key(GOLD, bench.far, bench.group), bench.src, bench.one)
    bench.set(Key(PLAIN, bench.far, bench.group), bench.src, bench.two)

    for markings, gold, plain in (({bench.src: swapped}, 2, 1), ({bench.one: swapped}, 1, 2)):
        bench.plane.set_markings(markings)
        bench.set_devices()
        bench.send(bench.far, EF << 2 | 1)
        bench.send(bench.far, 10 << 2 | 2)

        assert bench.arrived() == {"one": [(EF << 2 | gold, 8)], "two": [(10 << 2 | plain, 8)]}


def test_a_policer_holds_a_stream_from_our_own_link_and_its_remarked_copy_to_a_burst(bench):
    everywhere, near = Prefix.of(bench.group, 4), Prefix.of(bench.group, 8 * len(bench.group) - 8)
    every_source = Prefix.of(bench.far, 0)
    gold, plain = Key(GOLD, bench.source, bench.group), Key(PLAIN, bench.source, bench.group)
    bench.set(gold, bench.src, bench.two, origin=Origin.REMARKED, notify=Notify.FLOW)
    bench.set(plain, bench.src, bench.one, copy_to=(GOLD,))
    bench.set(Key(PLAIN, bench.far, bench.group), bench.src, bench.one)

    def passed(source, rates):
        bench.plane.set_policers(rates)
        bench.set_devices()
        bench.send(source, payload=bytes(1024 - bench.header_size), count=40)
        return {host: len(packets) for host, packets in bench.arrived().items()}

    slow = {(everywhere, every_source): 800, (near, Prefix.of(bench.far)): 0}
    found = passed(bench.source, slow)
    assert found.keys() == {"one", "two"} and set(found.values()) <= {16, 17}, found  # 16 KiB
    assert Drop(plain, "policed", bench.src) in bench.plane.drops()
    assert passed(bench.far, {(everywhere, every_source): 800}) == {"one": 40}
    exempt = slow | {(near, bench.port["src"].subnet_in(bench.family)): 0}
    assert passed(bench.source, exempt) == passed(bench.source, {}) == {"one": 40, "two": 40}


@pytest.mark.parametrize("bench", ["tc"], indirect=True)
def test_rewriting_entries_sends_no_packet_by_another_entry(bench):
    """The kernel gives a replaced element to the next update while a program may still read it."""
    key, other = Key(PLAIN, bench.far, bench.group), Key(PLAIN, bench.far, bench.other_group)
    changes = [
        SetEntry(key, Forwarding(bench.src, (bench.one,), Origin.TREE)),
        SetEntry(other, Forwarding(bench.src, (bench.two,), Origin.TREE)),
    ]
    bench.plane.set_entries(changes)
    context = multiprocessing.get_context("fork")
    sender = context.Process(target=bench.send, args=(bench.far,), kwargs={"count": 20_000})

    sender.start()
    while sender.is_alive():
        bench.plane.set_entries(changes)

    assert {host: len(packets) for host, packets in bench.arrived().items()} == {"one": 20_000}

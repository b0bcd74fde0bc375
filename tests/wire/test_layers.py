"""The scapy layers and the Wireshark dissector are codecs of their own. All three must agree."""

import json
import subprocess
from dataclasses import fields, is_dataclass
from enum import IntEnum

import pytest
from scapy.layers.inet import IP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment, fragment6
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap, wrpcapng

from mcmrpd.dissect import capture, layers
from mcmrpd.model.address import IPV4, IPV6, Address
from mcmrpd.model.network import Link
from mcmrpd.wire import coslsp, edges, embedded_rp, mcmrp, packet, paqosidmr, records
from mcmrpd.wire.jitter_and_hops import pairs_of
from tests.support.labs import BIN, tshark
from tests.support.samples import A6, CHANNELS, KEY6, MESSAGES, A

HEADER = packet.Header(A, 7, 1)


def frame(*messages, keys=(), body=b""):
    data = packet.encode(HEADER, body + b"".join(map(records.encode, messages)), keys)
    ends = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
    return Ether(bytes(ends / IP(src="10.0.0.1", dst="10.0.0.2", proto=253) / data))


def saved(tmp_path, frames):
    wrpcap(str(tmp_path / "test.pcap"), frames)
    return str(tmp_path / "test.pcap")


def leaves(value):
    """A message's values, in the order of the wire."""
    if isinstance(value, coslsp.Update):
        *ipv4, extension = coslsp._ON_THE_WIRE.decode(value.body)
        rest = (
            [each for each in extension if each not in (None, "")]
            if extension != coslsp._Extension()
            else ()
        )
        return leaves([value.sequence, value.lifetime_s, ipv4, rest])
    if isinstance(value, Link):
        more = leaves(pairs_of(value))
        families = {(IPV4,): ["ipv4"] * bool(more), (IPV6,): ["ipv6"], (IPV4, IPV6): ["both"]}
        known = leaves([getattr(value, field.name) for field in fields(value)[:-1]])
        return known + families[value.families] + more
    if is_dataclass(value):
        more, values = (
            leaves(pairs_of(value)),
            {e.name: getattr(value, e.name) for e in fields(value)},
        )
        left_out = {"family": IPV4, "detour": False, "needs": None, "askers": None}
        if isinstance(value, paqosidmr.BorderJoinRequest) and not more:
            left_out["peer"] = None
        return leaves([v for k, v in values.items() if left_out.get(k, ...) is not v]) + more
    if isinstance(value, dict | list | tuple):
        items = value.values() if isinstance(value, dict) else value
        return [leaf for item in items for leaf in leaves(item)]
    if isinstance(value, IntEnum):
        return [value.name.lower().replace("_", "-")]
    if value is None or isinstance(value, Address):
        return [str(value or "*")]
    return [len(value) if isinstance(value, bytes) else value]


@pytest.mark.parametrize("message", MESSAGES, ids=lambda message: type(message).__name__)
def test_scapy_reads_and_writes_what_the_daemon_does(message, tmp_path):
    sent = frame(message, keys=[b"key"])

    (row,) = capture.messages(saved(tmp_path, [sent]))
    assert row["type"] == records.NAMES[type(message)]
    assert leaves(list(row.values())[6:]) == leaves(message)

    record = sent[layers.Control].records[0]
    record.clear_cache()
    rebuilt = layers.Control(sender=str(A), epoch=7, counter=1, records=[record]).signed(b"key")
    assert packet.decode(bytes(rebuilt), [b"key"]) == (HEADER, [message])


def test_a_message_made_from_nothing_in_scapy_gets_its_counts_and_sizes():
    channels = [
        layers.Channel(source="10.0.1.101", group="239.1.1.1"),
        layers.Channel(group="239.1.1.1"),
    ]
    request = layers.Record() / layers.JoinRequest(classes=[0, 1], channels=channels)
    advertisement = layers.Advertisement(origin=str(A), links=[layers.Link(link=3)])
    update = layers.Record() / layers.Update(advertisement=advertisement)

    data = bytes(layers.Control(sender=str(A), records=[request, update]))

    first, second = packet.decode(data, [])[1]
    assert first == mcmrp.JoinRequest(mcmrp.Purpose.AS_MARKED, (0, 1), CHANNELS)
    assert coslsp.ADVERTISEMENT.decode(second.body).links[0].link == 3


@pytest.mark.slow
def test_wireshark_reads_every_message(tmp_path):
    file = saved(tmp_path, [frame(message, keys=[b"key"]) for message in MESSAGES])

    frames = tshark(file, "-T", "pdml").split("<packet>")[1:]

    assert len(frames) == len(MESSAGES)
    for text, message in zip(frames, MESSAGES, strict=True):
        shown = [
            line.partition('showname="')[2].partition('"')[0].partition(": ")[2].partition(" (")[0]
            for line in text.partition('name="mcmrp.type"')[2].split("\n")[1:]
            if ('name="mcmrp.' in line or ': *"' in line) and "mcmrp.mac" not in line
        ]
        expected = [str(leaf) for leaf in leaves(message)]
        if isinstance(
            message, coslsp.Segment | mcmrp.Register | edges.Bootstrap | embedded_rp.RpSource
        ):
            shown, expected = shown[:-1], expected[:-1]  # their bytes come last
        assert shown == expected


@pytest.mark.slow
def test_records_are_found_across_segments_that_come_late_or_twice(tmp_path):
    stream = b"".join(map(records.encode, [mcmrp.Refresh(1, 9, CHANNELS), coslsp.Synchronized()]))
    pieces = [coslsp.Segment(5, n, 0, stream[10 * n : 10 * n + 10]) for n in range(3)]
    file = saved(tmp_path, [frame(pieces[n]) for n in (0, 2, 0, 1, 1)])

    found = [(r["frame"], r["type"]) for r in capture.messages(file) if r["type"] != "segment"]

    assert found == [(4, "refresh"), (4, "synchronized")]
    infos = tshark(file, "-2", "-T", "fields", "-e", "_ws.col.Info").splitlines()
    assert infos == ["Segment", "Segment", "Segment", "Refresh, Synchronized", "Segment"]


@pytest.mark.slow
def test_damaged_unknown_and_fragmented_packets_are_named_for_what_they_are(tmp_path):
    whole = frame(mcmrp.Register(mcmrp.Key(0, A, CHANNELS[0][1]), 0, 1, 1, bytes(2000)))
    frames = [
        frame(body=bytes.fromhex("7fff 0002 abcd")),
        frame(body=bytes.fromhex("0031 0002 0100")),
        Ether(bytes(frame(coslsp.Synchronized()))[:-2]),
        Ether(bytes(frame(coslsp.Synchronized()))[:-1] + b"\x01"),
        *fragment(whole, 1000),
    ]
    file = saved(tmp_path, frames)

    kinds = [row["type"] for row in capture.messages(file)]

    assert kinds == ["unknown", "malformed", "cut_short", "malformed", "register"]
    marked = tshark(file, "-Y", "mcmrp.malformed", "-T", "fields", "-e", "frame.number")
    assert marked.split() == ["2", "3", "4"]


@pytest.mark.slow
def test_both_dissectors_read_a_router_with_an_ipv6_id_and_its_fragments(tmp_path):
    def over_ipv6(message, is_cut=False):
        data = packet.encode(packet.Header(A6, 7, 1), records.encode(message), [b"key"])
        if is_cut:
            return IPv6(src=str(A6), dst="fd00:ff:2::1") / IPv6ExtHdrFragment(nh=253, id=5) / data
        return IPv6(src="fe80::1", dst="ff02::114", nh=253) / data

    register = over_ipv6(mcmrp.Register(KEY6, 0, 1, 1, bytes(2000)), is_cut=True)
    packets = [over_ipv6(mcmrp.RegisterStop(KEY6)), *reversed(fragment6(register, 1280))]
    ends = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
    file = saved(tmp_path, [Ether(bytes(ends / each)) for each in packets])

    found = [(row["sender"], row["type"], row["group"]) for row in capture.messages(file)]
    assert found == [(str(A6), kind, str(KEY6.group)) for kind in ("register_stop", "register")]
    groups = tshark(file, "-Y", "mcmrp", "-T", "fields", "-e", "mcmrp.group6")
    assert groups.split() == [str(KEY6.group)] * 2


@pytest.mark.parametrize("write", [wrpcap, wrpcapng])
@pytest.mark.parametrize("missing", [1, 30])
def test_a_capture_that_is_cut_short_gives_what_it_has_and_says_so(tmp_path, write, missing):
    write(str(file := tmp_path / "capture"), [frame(MESSAGES[0])] * 2)
    assert len(list(capture.messages(str(file)))) == 2
    file.write_bytes(file.read_bytes()[:-missing])
    rows = capture.messages(str(file))

    assert next(rows)["frame"] == 1
    with pytest.raises(capture.CaptureError, match="cut short or damaged after"):
        list(rows)


def test_decode_says_what_is_wrong_with_a_file(tmp_path):
    def decode(*words):
        return subprocess.run([BIN / "mcmrpctl", "decode", *words], capture_output=True, text=True)

    (tmp_path / "text").write_text("not a capture")
    file = saved(tmp_path, [frame(MESSAGES[0]), frame(mcmrp.Prune(1, 9, CHANNELS))])

    assert "not a pcap or pcapng file" in decode(tmp_path / "text").stderr
    assert "none of its 2 packets is IP with protocol 9" in decode(file, "--protocol", "9").stderr
    assert "No such file" in decode(tmp_path / "absent").stderr
    assert decode(file).stdout.split(None, 1)[1] == (
        "10.0.0.1 > 10.0.0.2  prune  "
        "class=1 serial=9 channels=[(10.0.1.101, 239.1.1.1), (*, 239.1.1.1)]\n"
    )
    assert [row["type"] for row in json.loads(decode(file, "--all", "--json").stdout)] == [
        "hello",
        "prune",
    ]

"""Scapy layers for our protocols, written from docs/protocol.md and not from `mcmrpd.wire`.

Importing this binds them to IP protocol 253, in both families:

    IP(dst="10.255.0.1") / Control(sender="10.255.0.2", records=[Record() / Envelope()])

The records between neighbours are inside `Segment.data`, and may span segments. `Streams` puts
them together. The other protocols' messages are in `paqosidmr`, `bgmp`, `placement`,
`edges` and `embedded_rp`.
"""

import hmac

from scapy import fields as f
from scapy.config import conf
from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6
from scapy.packet import Packet, bind_layers
from scapy.utils import checksum

from mcmrpd.dissect import bgmp, edges, embedded_rp, paqosidmr, placement
from mcmrpd.dissect.parts import (
    CAUSES,
    PURPOSES,
    AddressField,
    Metrics,
    Part,
    SizedPart,
    TrailingField,
    blob,
    flags,
    key,
    listed,
    more_metrics,
    numbers,
    words,
)

PROTOCOL = 253
SIGNED = 0x01
_MAC_SIZE = 32
_STANDINGS = words("none joining derived branch root")
_OBSTACLES = words("none shared-link no-labels too-many-trees limit")
_RANKS = words(
    "none shared-for-members shared-branch source-for-others source-branch copy protected-members"
)


class Heard(Part):
    fields_desc = [
        *(AddressField("router"), f.LongField("epoch", 0), f.IntField("link", 0)),
        *numbers(f.LongField, "token echo"),
    ]


class Addresses(Part):
    fields_desc = listed("addresses", AddressField("address"))


class Hello(Packet):
    fields_desc = [
        *(f.IntField("link", 0), AddressField("address")),
        *(f.ShortField("mtu", 1500), f.IntField("hold_ms", 5000), *listed("heard", Heard)),
        TrailingField("also", Addresses),
    ]


class Segment(Packet):
    fields_desc = [*numbers(f.LongField, "token number expected"), *blob("data")]


class Probe(Packet):
    fields_desc = [
        *(f.LongField("token", 0), f.ByteField("klass", 0)),
        *(f.LongField("number", 0), f.SignedLongField("sent_us", 0)),
    ]


class Tally(Part):
    fields_desc = [
        *numbers(f.LongField, "highest received"),
        f.SignedLongField("least_transit_us", 0),
    ]


class Jitters(Part):
    fields_desc = listed("jitters_us", f.IntField("jitter_us", 0))


class ProbeReport(Packet):
    fields_desc = [
        *(f.LongField("token", 0), f.SignedLongField("sent_us", 0)),
        *(*listed("tallies", Tally), TrailingField("more", Jitters)),
    ]


class Version(Part):
    fields_desc = [AddressField("origin"), f.LongField("sequence", 0), f.IntField("digest", 0)]


class Summary(Packet):
    fields_desc = [*listed("versions", Version), *flags("last")]


class LinkEnd(Part):
    fields_desc = [AddressField("router"), f.IntField("link", 0)]


class Families(Part):
    fields_desc = [f.ByteEnumField("families", 1, {1: "ipv4", 2: "ipv6", 3: "both"})]


class Link(SizedPart):
    fields_desc = [
        *(f.ShortField("size", None), f.IntField("link", 0), f.ShortField("cost", 10)),
        *(*listed("metrics", Metrics), *listed("neighbors", LinkEnd), *listed("steering", Metrics)),
        *flags("labels"),
        *(TrailingField("carries", Families), more_metrics()),
    ]


class Subnet(SizedPart):
    fields_desc = [
        *(f.ShortField("size", None), AddressField("address"), AddressField("network")),
        *(f.ByteField("length", 32), f.ShortField("cost", 0), *flags("passive")),
    ]


class SilentNeighbor(Part):
    fields_desc = [AddressField("router"), f.LongField("epoch", 0)]


class SilentNeighbors(Part):
    fields_desc = listed("neighbors", SilentNeighbor)


class Name(Part):
    fields_desc = blob("text")


class Ipv6Part(Part):
    fields_desc = [
        *(*listed("links", Link), *listed("subnets", Subnet), f.IntField("rps", 0)),
        *listed("routes", edges.ExternalRoute),
        *(*listed("rp_set", edges.CandidateRp), *listed("boundaries", edges.Boundary)),
        *listed("addresses", AddressField("address")),
        *listed("link_locals", AddressField("address")),
        *listed("unnumbered", AddressField("address")),
    ]


class Advertisement(SizedPart):
    fields_desc = [
        *(f.ShortField("size", None), AddressField("origin"), f.LongField("epoch", 0)),
        *(f.IntField("classes", 0), *listed("links", Link), *listed("subnets", Subnet)),
        f.MayEnd(f.IntField("rps", 0)),  # the first release's ends here
        *listed("routes", edges.ExternalRoute),
        *(*listed("rp_set", edges.CandidateRp), *listed("boundaries", edges.Boundary)),
        *(TrailingField("ipv6", Ipv6Part), TrailingField("silent", SilentNeighbors)),
        TrailingField("named", Name),
    ]


class Update(Packet):
    fields_desc = [
        *(f.LongField("sequence", 0), f.ShortField("lifetime_s", 1800)),
        f.PacketField("advertisement", Advertisement(), Advertisement),
    ]


class Synchronized(Packet):
    pass


class Envelope(Packet):
    fields_desc = [f.LongField("recipient_epoch", 0)]


class Channel(Part):
    fields_desc = [AddressField("source", "*"), AddressField("group")]


class Detour(Part):
    fields_desc = flags("detour")


class JoinRequest(Packet):
    fields_desc = [
        f.ByteEnumField("purpose", 0, PURPOSES),
        *(*listed("classes", f.ByteField("klass", 0)), *listed("channels", Channel)),
        TrailingField("way", Detour),
    ]


class JoinNack(Packet):
    fields_desc = [
        *(f.ByteEnumField("purpose", 0, PURPOSES), f.ByteEnumField("cause", 0, CAUSES)),
        *(f.ByteField("klass", 0), *listed("channels", Channel)),
    ]


class Register(Packet):
    fields_desc = [
        *(*key(), f.ByteField("dscp", 0), f.ShortField("hold_s", 105)),
        *(f.LongField("number", 0), *blob("packet")),
    ]


class RegisterStop(Packet):
    fields_desc = key()


class TraceRequest(Packet):
    fields_desc = [f.IntField("number", 0), *key()]


class Output(Part):
    fields_desc = [
        *(f.IntField("link", 0), *blob("interface"), *flags("forwards has_members has_domain")),
        *listed("routers", AddressField("router")),
    ]


class TraceReply(Packet):
    fields_desc = [
        *(f.IntField("number", 0), f.ByteEnumField("standing", 0, _STANDINGS)),
        *(AddressField("upstream", "*"), *blob("iif"), *listed("outputs", Output)),
        *(*numbers(f.LongField, "packets wrong_iif"), *listed("sources", AddressField("source"))),
    ]


class Input(Part):
    fields_desc = [
        *(f.IntField("link", 0), *numbers(f.LongField, "packets lost lag_us"), *flags("is_silent"))
    ]


class TraceInputs(Packet):
    fields_desc = [f.IntField("number", 0), *listed("inputs", Input)]


class DropsRequest(Packet):
    fields_desc = [f.IntField("number", 0), AddressField("group")]


class DroppedFlow(Part):
    fields_desc = [*key(), *blob("reason"), *blob("interface")]


class RefusedFlow(Part):
    fields_desc = [*key(), f.ByteEnumField("cause", 0, CAUSES)]


class Obstacle(Part):
    fields_desc = blob("text")


class DropsReply(Packet):
    fields_desc = [
        f.IntField("number", 0),
        *listed("drops", DroppedFlow),
        *listed("refusals", RefusedFlow),
        *listed("obstacles", Obstacle),
    ]


class Hop(Part):
    fields_desc = [f.IntField("link", 0), AddressField("router")]


class JoinAck(Packet):
    fields_desc = [
        *(f.ByteEnumField("purpose", 0, PURPOSES), f.ByteField("klass", 0)),
        *(*flags("active flowing"), f.IntField("serial", 0), AddressField("root")),
        *(*listed("path", Hop), *listed("channels", Channel)),
    ]


class Prune(Packet):
    fields_desc = [f.ByteField("klass", 0), f.IntField("serial", 0), *listed("channels", Channel)]


class RptPrune(Packet):
    fields_desc = [*key(), *flags("pruned")]


class Refresh(Packet):
    fields_desc = [f.ByteField("klass", 0), f.ShortField("hold_s", 0), *listed("channels", Channel)]


class Revoke(Packet):
    fields_desc = [*key(), f.ByteEnumField("cause", 0, CAUSES)]


class Status(Packet):
    fields_desc = [*key(), *flags("remarked active")]


class Claim(Packet):
    fields_desc = [*key(), f.ByteEnumField("rank", 0, _RANKS)]


class ToManager(Segment):
    pass


class FromManager(Segment):
    pass


class SessionUnknown(Packet):
    fields_desc = [f.LongField("token", 0)]


class TreeFamily(Part):
    fields_desc = [f.ByteEnumField("family", 4, {4: "ipv4", 16: "ipv6"})]


class TreeState(Packet):
    fields_desc = [
        *(f.IntField("label", 2**31), f.ByteField("klass", 0), AddressField("root")),
        *(*listed("path", Hop), f.IntField("iif", 0), *listed("oifs", f.IntField("link", 0))),
        f.IntField("stamp", 0),
        TrailingField("carries", TreeFamily),
    ]


class TreeGone(Packet):
    fields_desc = [f.IntField("label", 2**31)]


class SourceState(Packet):
    fields_desc = [*key(), *listed("labels", f.IntField("label", 0)), *flags("is_sending")]


class MemberReport(Packet):
    fields_desc = [
        *key(),
        *flags("is_wanted shares_link"),
        *listed("labels", f.IntField("label", 0)),
    ]


class MemberOrder(Packet):
    fields_desc = [*key(), f.IntField("label", 0), f.ByteEnumField("obstacle", 0, _OBSTACLES)]


MESSAGES: dict[int, type[Packet]] = {
    **dict(enumerate((Hello, Segment, Probe, ProbeReport), start=1)),
    **dict(enumerate((Summary, Update, Synchronized), start=16)),
    **dict(enumerate((Envelope, JoinRequest, JoinNack, Register, RegisterStop), start=32)),
    **dict(enumerate((TraceRequest, TraceReply, TraceInputs, DropsRequest, DropsReply), start=37)),
    **dict(enumerate((JoinAck, Prune, RptPrune, Refresh, Revoke, Status, Claim), start=48)),
    **dict(enumerate(paqosidmr.MESSAGES, start=64)),
    **dict(enumerate((ToManager, FromManager, SessionUnknown, TreeState, TreeGone), start=80)),
    **dict(enumerate((SourceState, MemberReport, MemberOrder), start=85)),
    **dict(enumerate(bgmp.MESSAGES, start=96)),
    **dict(enumerate(placement.MESSAGES, start=112)),
    **dict(enumerate(edges.MESSAGES, start=128)),
    **dict(enumerate(embedded_rp.MESSAGES, start=144)),
}


class Record(Packet):
    """Its payload is the message."""

    fields_desc = [
        f.ShortEnumField("type", 0, {code: kind().name for code, kind in MESSAGES.items()}),
        f.LenField("size", None),
    ]

    def extract_padding(self, rest: bytes) -> tuple[bytes, bytes]:
        return rest[: self.size], rest[self.size :]


class Control(Packet):
    """The header, the records, and the signature if `flags` says that there is one."""

    fields_desc = [
        *(f.ByteField("version", 1), f.FlagsField("flags", 0, 8, ["signed"])),
        *(f.XShortField("chksum", None), AddressField("sender")),
        *numbers(f.LongField, "epoch counter"),
        f.PacketListField("records", [], Record, length_from=lambda p: p.records_size()),
        f.ConditionalField(f.XStrFixedLenField("mac", b"", _MAC_SIZE), lambda p: p.flags & SIGNED),
    ]

    def records_size(self) -> int:
        header = 37 if ":" in self.sender else 25
        return len(self.original) - header - (_MAC_SIZE if self.flags & SIGNED else 0)

    def post_build(self, data: bytes, rest: bytes) -> bytes:
        if self.chksum is None:
            data = data[:2] + int(checksum(data)).to_bytes(2) + data[4:]
        return data + rest

    def signed(self, secret: bytes) -> "Control":
        """A copy with the HMAC of this secret, which is one line of a key file."""
        packet: Control = self.copy()
        packet.flags, packet.chksum = self.flags | SIGNED, None
        data = bytes(packet)
        packet.mac = hmac.digest(secret, data[:2] + data[4:-_MAC_SIZE], "sha256")
        return packet


class Streams:
    """Puts the segments of a capture together. One that begins mid-stream may begin mid-record."""

    def __init__(self) -> None:
        self._streams: dict[tuple[type, int], tuple[int, bytes, dict[int, bytes]]] = {}

    def feed(self, segment: Segment) -> list[Record]:
        """The records that this segment completes."""
        name = type(segment), segment.token
        expected, data, early = self._streams.get(name, (segment.number, b"", {}))
        if segment.data and segment.number >= expected:
            early[segment.number] = segment.data
        if early and max(early) >= expected + 32:  # beyond the window: the capture missed one
            expected, data = min(early), b""
        while expected in early:
            data, expected = data + early.pop(expected), expected + 1
        records = []
        while len(data) >= 4 and len(data) >= (end := 4 + int.from_bytes(data[2:4])):
            records.append(Record(data[:end]))
            data = data[end:]
        self._streams[name] = expected, data, early
        return records


def bind(protocol: int) -> None:
    """For a domain with another `wire.protocol`."""
    bind_layers(IP, Control, frag=0, proto=protocol)
    bind_layers(IPv6, Control, nh=protocol)


conf.max_list_count = max(conf.max_list_count, 0xFFFF)
for _code, _kind in MESSAGES.items():
    bind_layers(Record, _kind, type=_code)
bind(PROTOCOL)

"""Scapy layers for CoSLSP and MCMRP, written from docs/protocol.md and not from `mcmrpd.wire`.

Importing this binds them to IP protocol 253:

    IP(dst="10.255.0.1") / Control(sender="10.255.0.2", records=[Record() / Envelope()])

The records between neighbours are inside `Segment.data`, and may span segments. `Streams` puts
them together.
"""

import hmac
from typing import Any

from scapy import fields as f
from scapy.config import conf
from scapy.layers.inet import IP
from scapy.packet import Packet, bind_layers
from scapy.utils import checksum

PROTOCOL = 253
SIGNED = 0x01
_MAC_SIZE = 32
_PURPOSES = dict(enumerate(("as-marked", "for-rp", "prepare-copy", "commit-copy")))
_STANDINGS = dict(enumerate(("none", "joining", "derived", "branch", "root")))
_CAUSES = dict(
    enumerate(
        (
            *("unspecified", "unknown-branch", "policy", "source-uses-class"),
            *("class-carries-copies", "shared-link", "limit"),
        )
    )
)
_RANKS = dict(
    enumerate(
        (
            "none",
            "shared-for-members",
            "shared-branch",
            "source-for-others",
            "source-branch",
            "copy",
        )
    )
)


class AddressField(f.Field):
    """A family, then the address. Family 0 is `*`, for a shared tree."""

    def __init__(self, name: str, default: str = "0.0.0.0") -> None:
        super().__init__(name, default)

    def addfield(self, _: Packet, data: bytes, value: str) -> bytes:
        return data + (b"\0" if value == "*" else bytes([1, *map(int, value.split("."))]))

    def getfield(self, _: Packet, data: bytes) -> tuple[bytes, str]:
        if data[0] == 0:
            return data[1:], "*"
        if data[0] != 1 or len(data) < 5:
            raise ValueError("not an IPv4 address")
        return data[5:], ".".join(map(str, data[1:5]))


class Part(Packet):
    """An item of a list: what follows it belongs to whatever holds the list."""

    def extract_padding(self, rest: bytes) -> tuple[bytes, bytes]:
        return b"", rest


class SizedPart(Packet):
    """An item with its length in front, so that a later version can append to it."""

    def extract_padding(self, rest: bytes) -> tuple[bytes, bytes]:
        unknown = max(0, self.size + 2 - len(self.raw_packet_cache))
        return rest[:unknown], rest[unknown:]

    def post_build(self, data: bytes, unknown: bytes) -> bytes:
        return len(data[2:] + unknown).to_bytes(2) + data[2:] + unknown


def _list(name: str, item: Any) -> list[Any]:
    def count(packet: Packet) -> int:
        return int(getattr(packet, f"{name}_count"))

    kind = f.PacketListField if isinstance(item, type) else f.FieldListField
    counter = f.FieldLenField(f"{name}_count", None, count_of=name)
    return [counter, kind(name, [], item, count_from=count, max_count=0xFFFF)]


def _blob(name: str) -> list[Any]:
    size = f.FieldLenField(f"{name}_size", None, length_of=name)
    return [size, f.StrLenField(name, b"", length_from=lambda p: getattr(p, f"{name}_size"))]


def _numbers(kind: Any, names: str) -> list[Any]:
    return [kind(name, 0) for name in names.split()]


def _flags(names: str) -> list[Any]:
    return [f.ByteEnumField(name, 0, {0: "no", 1: "yes"}) for name in names.split()]


def _key() -> list[Any]:
    return [f.ByteField("klass", 0), AddressField("source", "*"), AddressField("group")]


class Heard(Part):
    fields_desc = [
        *(AddressField("router"), f.LongField("epoch", 0), f.IntField("link", 0)),
        *_numbers(f.LongField, "token echo"),
    ]


class Hello(Packet):
    fields_desc = [
        *(f.IntField("link", 0), AddressField("address")),
        *(f.ShortField("mtu", 1500), f.IntField("hold_ms", 5000), *_list("heard", Heard)),
    ]


class Segment(Packet):
    fields_desc = [*_numbers(f.LongField, "token number expected"), *_blob("data")]


class Probe(Packet):
    fields_desc = [
        *(f.LongField("token", 0), f.ByteField("klass", 0)),
        *(f.LongField("number", 0), f.SignedLongField("sent_us", 0)),
    ]


class Tally(Part):
    fields_desc = [
        *_numbers(f.LongField, "highest received"),
        f.SignedLongField("least_transit_us", 0),
    ]


class ProbeReport(Packet):
    fields_desc = [
        *(f.LongField("token", 0), f.SignedLongField("sent_us", 0)),
        *_list("tallies", Tally),
    ]


class Version(Part):
    fields_desc = [AddressField("origin"), f.LongField("sequence", 0), f.IntField("digest", 0)]


class Summary(Packet):
    fields_desc = [*_list("versions", Version), *_flags("last")]


class Metrics(Part):
    fields_desc = [
        *_numbers(f.IntField, "delay_us loss_ppm"),
        f.LongField("bandwidth_bps", 2**63 - 1),
    ]


class LinkEnd(Part):
    fields_desc = [AddressField("router"), f.IntField("link", 0)]


class Link(SizedPart):
    fields_desc = [
        *(f.ShortField("size", None), f.IntField("link", 0), f.ShortField("cost", 10)),
        *(*_list("metrics", Metrics), *_list("neighbors", LinkEnd), *_list("steering", Metrics)),
    ]


class Subnet(SizedPart):
    fields_desc = [
        *(f.ShortField("size", None), AddressField("address"), AddressField("network")),
        *(f.ByteField("length", 32), f.ShortField("cost", 0), *_flags("passive")),
    ]


class Advertisement(SizedPart):
    fields_desc = [
        *(f.ShortField("size", None), AddressField("origin"), f.LongField("epoch", 0)),
        *(f.IntField("classes", 0), *_list("links", Link), *_list("subnets", Subnet)),
        f.IntField("rps", 0),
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


class JoinRequest(Packet):
    fields_desc = [
        f.ByteEnumField("purpose", 0, _PURPOSES),
        *(*_list("classes", f.ByteField("klass", 0)), *_list("channels", Channel)),
    ]


class JoinNack(Packet):
    fields_desc = [
        *(f.ByteEnumField("purpose", 0, _PURPOSES), f.ByteEnumField("cause", 0, _CAUSES)),
        *(f.ByteField("klass", 0), *_list("channels", Channel)),
    ]


class Register(Packet):
    fields_desc = [*_key(), f.ShortField("hold_s", 105), f.LongField("number", 0), *_blob("packet")]


class RegisterStop(Packet):
    fields_desc = _key()


class TraceRequest(Packet):
    fields_desc = [f.IntField("number", 0), *_key()]


class Output(Part):
    fields_desc = [
        *(f.IntField("link", 0), *_blob("interface"), *_flags("forwards has_members")),
        *_list("routers", AddressField("router")),
    ]


class TraceReply(Packet):
    fields_desc = [
        *(f.IntField("number", 0), f.ByteEnumField("standing", 0, _STANDINGS)),
        *(AddressField("upstream", "*"), *_blob("iif"), *_list("outputs", Output)),
        *(*_numbers(f.LongField, "packets wrong_iif"), *_list("sources", AddressField("source"))),
    ]


class Hop(Part):
    fields_desc = [f.IntField("link", 0), AddressField("router")]


class JoinAck(Packet):
    fields_desc = [
        *(f.ByteEnumField("purpose", 0, _PURPOSES), f.ByteField("klass", 0)),
        *(*_flags("active flowing"), f.IntField("serial", 0), AddressField("root")),
        *(*_list("path", Hop), *_list("channels", Channel)),
    ]


class Prune(Packet):
    fields_desc = [f.ByteField("klass", 0), f.IntField("serial", 0), *_list("channels", Channel)]


class RptPrune(Packet):
    fields_desc = [*_key(), *_flags("pruned")]


class Refresh(Packet):
    fields_desc = [f.ByteField("klass", 0), f.ShortField("hold_s", 0), *_list("channels", Channel)]


class Revoke(Packet):
    fields_desc = [*_key(), f.ByteEnumField("cause", 0, _CAUSES)]


class Status(Packet):
    fields_desc = [*_key(), *_flags("remarked active")]


class Claim(Packet):
    fields_desc = [*_key(), f.ByteEnumField("rank", 0, _RANKS)]


MESSAGES: dict[int, type[Packet]] = {
    **dict(enumerate((Hello, Segment, Probe, ProbeReport), start=1)),
    **dict(enumerate((Summary, Update, Synchronized), start=16)),
    **dict(enumerate((Envelope, JoinRequest, JoinNack, Register, RegisterStop), start=32)),
    **dict(enumerate((TraceRequest, TraceReply), start=37)),
    **dict(enumerate((JoinAck, Prune, RptPrune, Refresh, Revoke, Status, Claim), start=48)),
}


class Record(Packet):
    """Its payload is the message."""

    fields_desc = [
        f.ShortEnumField("type", 0, {code: kind.__name__ for code, kind in MESSAGES.items()}),
        f.LenField("size", None),
    ]

    def extract_padding(self, rest: bytes) -> tuple[bytes, bytes]:
        return rest[: self.size], rest[self.size :]


class Control(Packet):
    """The header, the records, and the signature if `flags` says that there is one."""

    fields_desc = [
        *(f.ByteField("version", 1), f.FlagsField("flags", 0, 8, ["signed"])),
        *(f.XShortField("chksum", None), AddressField("sender")),
        *_numbers(f.LongField, "epoch counter"),
        f.PacketListField("records", [], Record, length_from=lambda p: p.records_size()),
        f.ConditionalField(f.XStrFixedLenField("mac", b"", _MAC_SIZE), lambda p: p.flags & SIGNED),
    ]

    def records_size(self) -> int:
        return len(self.original) - 25 - _MAC_SIZE * bool(self.flags & SIGNED)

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
        self._streams: dict[int, tuple[int, bytes, dict[int, bytes]]] = {}  # by token

    def feed(self, segment: Segment) -> list[Record]:
        """The records that this segment completes."""
        expected, data, early = self._streams.get(segment.token, (segment.number, b"", {}))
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
        self._streams[segment.token] = expected, data, early
        return records


def bind(protocol: int) -> None:
    """For a domain with another `wire.protocol`."""
    bind_layers(IP, Control, frag=0, proto=protocol)


conf.max_list_count = max(conf.max_list_count, 0xFFFF)
for _code, _kind in MESSAGES.items():
    bind_layers(Record, _kind, type=_code)
bind(PROTOCOL)

"""The fields that the scapy layers of all our protocols are made of."""

import ipaddress
from typing import Any

from scapy import fields as f
from scapy.packet import Packet


def words(text: str) -> dict[int, str]:
    return dict(enumerate(text.split()))


PURPOSES = words("as-marked for-rp prepare-copy commit-copy")
CAUSES = words(
    "unspecified unknown-branch policy source-uses-class class-carries-copies shared-link limit "
    "no-classes no-route no-feasible-branch border-policy no-answer"
)


class AddressField(f.Field):
    """A family, then the address. Family 0 is `*`, for a shared tree."""

    def __init__(self, name: str, default: str = "0.0.0.0") -> None:
        super().__init__(name, default)

    def addfield(self, _: Packet, data: bytes, value: str) -> bytes:
        if value == "*":
            return data + b"\0"
        address = ipaddress.ip_address(value)
        return data + (b"\1" if address.version == 4 else b"\2") + address.packed

    def getfield(self, _: Packet, data: bytes) -> tuple[bytes, str]:
        if data[0] == 0:
            return data[1:], "*"
        end = {1: 5, 2: 17}.get(data[0])
        if end is None or len(data) < end:
            raise ValueError("not an IP address")
        return data[end:], str(ipaddress.ip_address(data[1:end]))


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


class TrailingField(f.PacketField):
    """The last part of a message or of a `SizedPart`. It is None where the sender left it out."""

    def __init__(self, name: str, kind: type[Part]) -> None:
        super().__init__(name, None, kind)

    def addfield(self, _: Packet, data: bytes, value: Packet | None) -> bytes:
        return data if value is None else data + bytes(value)

    def getfield(self, packet: Packet, data: bytes) -> Any:
        read = len(packet.original) - len(data)
        if not data or (isinstance(packet, SizedPart) and read >= packet.size + 2):
            return data, None
        return super().getfield(packet, data)


def listed(name: str, item: Any) -> list[Any]:
    def count(packet: Packet) -> int:
        return int(getattr(packet, f"{name}_count"))

    kind = f.PacketListField if isinstance(item, type) else f.FieldListField
    counter = f.FieldLenField(f"{name}_count", None, count_of=name)
    return [counter, kind(name, [], item, count_from=count, max_count=0xFFFF)]


def blob(name: str) -> list[Any]:
    size = f.FieldLenField(f"{name}_size", None, length_of=name)
    return [size, f.StrLenField(name, b"", length_from=lambda p: getattr(p, f"{name}_size"))]


def numbers(kind: Any, names: str) -> list[Any]:
    return [kind(name, 0) for name in names.split()]


def flags(names: str) -> list[Any]:
    return [f.ByteEnumField(name, 0, {0: "no", 1: "yes"}) for name in names.split()]


def key() -> list[Any]:
    return [f.ByteField("klass", 0), AddressField("source", "*"), AddressField("group")]


def domains(name: str) -> list[Any]:
    return listed(name, f.IntField("asn", 0))


def part(name: str, kind: type[Part]) -> Any:
    return f.PacketField(name, kind(), kind)


def page() -> list[Any]:
    """The heading of what is flooded in a domain."""
    writer = [AddressField("origin"), f.LongField("epoch", 0)]
    return [*writer, f.ShortField("page", 0), f.LongField("sequence", 0)]


class JitterAndHops(Part):
    fields_desc = [f.IntField("jitter_us", 0), f.ShortField("hops", 0)]


class MoreMetrics(Part):
    fields_desc = listed("pairs", JitterAndHops)


def more_metrics() -> Any:
    """For each set of metrics or bounds before it."""
    return TrailingField("more", MoreMetrics)


def bounds() -> list[Any]:
    return [
        *(f.LongField("max_delay_us", 2**63 - 1), f.IntField("max_loss_ppm", 10**6)),
        f.LongField("min_bandwidth_bps", 0),
    ]


class Metrics(Part):
    fields_desc = [
        *numbers(f.IntField, "delay_us loss_ppm"),
        f.LongField("bandwidth_bps", 2**63 - 1),
    ]

"""IGMP versions 1 to 3 (RFC 1112, RFC 2236, RFC 3376 section 4), and RFC 4286."""

import struct
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from mcmrpd.model.address import IPV4, Address, Family
from mcmrpd.wire.errors import Reason, RejectedError, malformed
from mcmrpd.wire.ip import Datagram, checksum

ALL_SYSTEMS = Address.parse("224.0.0.1")
ALL_ROUTERS = Address.parse("224.0.0.2")
ALL_V3_ROUTERS = Address.parse("224.0.0.22")
ALL_SNOOPERS = Address.parse("224.0.0.106")
V1_RESPONSE_TIME = 10.0
NAME, VERSION_OFFSET = "igmp", 0
QUERY_OVERHEAD = 24 + 12  # the IP header with Router Alert, and a query with no sources
REPORT_OVERHEAD = 24 + 8

_QUERY, _V1_REPORT, _V2_REPORT, _LEAVE, _V3_REPORT = 0x11, 0x12, 0x16, 0x17, 0x22
_ROUTER_ADVERTISEMENT, _ROUTER_SOLICITATION, _ROUTER_TERMINATION = 0x30, 0x31, 0x32
_HEAD = struct.Struct("!BBH4s")
_RECORD = struct.Struct("!BBH")  # then its group
_V3_QUERY = struct.Struct("!BBH")


class RecordType(IntEnum):
    IS_INCLUDE = 1
    IS_EXCLUDE = 2
    TO_INCLUDE = 3
    TO_EXCLUDE = 4
    ALLOW = 5
    BLOCK = 6


_RECORD_TYPES = {kind.value: kind for kind in RecordType}


class Record(NamedTuple):
    type: RecordType
    group: Address
    sources: tuple[Address, ...] = ()


@dataclass(frozen=True, slots=True)
class Report:
    """Older reports and leaves come as the record that they stand for (RFC 3376 7.3.2)."""

    version: int
    records: tuple[Record, ...]


@dataclass(frozen=True, slots=True)
class Query:
    version: int
    group: Address | None  # none in a general query
    response_time: float
    sources: tuple[Address, ...] = ()
    suppress: bool = False
    robustness: int = 0
    interval: int = 0


@dataclass(frozen=True, slots=True)
class Solicitation:
    """A switch asks the routers to make themselves known."""


def is_unheard_query(datagram: Datagram) -> bool:
    """Whether it is a query that is addressed so that the members do not get it."""
    data = datagram.payload
    return data[:1] == bytes([_QUERY]) and datagram.destination not in (ALL_SYSTEMS, data[4:8])


def advertised_interval(data: bytes) -> int | None:
    """In seconds, if it is a Multicast Router Advertisement that `decode` has taken."""
    return data[1] if data[0] == _ROUTER_ADVERTISEMENT and len(data) >= _HEAD.size else None


def decode(data: bytes) -> Query | Report | Solicitation | None:
    """The message, or none for a type that is not ours to read."""
    if checksum(data):
        raise RejectedError(Reason.CHECKSUM, "wrong IGMP checksum")
    if data[0] >= _ROUTER_ADVERTISEMENT:  # these may be as short as 4 bytes
        return Solicitation() if data[0] == _ROUTER_SOLICITATION else None
    if len(data) < _HEAD.size:
        raise malformed("an IGMP message is shorter than 8 bytes")
    kind, code, _, group = _HEAD.unpack_from(data)
    if kind == _QUERY:
        return _decode_query(data, code, Address(group))
    if kind == _V3_REPORT:
        return Report(3, decode_records(data, IPV4))
    if kind in (_V1_REPORT, _V2_REPORT, _LEAVE):
        meaning = RecordType.TO_INCLUDE if kind == _LEAVE else RecordType.IS_EXCLUDE
        return Report(1 if kind == _V1_REPORT else 2, (Record(meaning, Address(group)),))
    return None


def encode_query(query: Query) -> bytes:
    tenths, group = round(10 * query.response_time), query.group or bytes(4)
    if query.version < 3:
        code = 0 if query.version == 1 else max(1, min(tenths, 255))
        return _sealed(_HEAD.pack(_QUERY, code, 0, group))
    return _sealed(_HEAD.pack(_QUERY, to_code(tenths), 0, group) + encode_query_tail(query))


def encode_router_advertisement(interval: int, query_interval: int, robustness: int) -> bytes:
    return _sealed(
        struct.pack("!BBxxHH", _ROUTER_ADVERTISEMENT, interval, query_interval, robustness)
    )


def encode_router_solicitation() -> bytes:
    """Padded to 8 bytes, since Linux's bridge drops shorter IGMP messages when it snoops."""
    return _sealed(bytes([_ROUTER_SOLICITATION]) + bytes(7))


def encode_router_termination() -> bytes:
    return _sealed(bytes([_ROUTER_TERMINATION]) + bytes(7))


def encode_report(report: Report) -> bytes:
    if report.version < 3:
        (record,) = report.records
        kind = _V1_REPORT if report.version == 1 else _V2_REPORT
        kind = _LEAVE if record.type is RecordType.TO_INCLUDE else kind
        return _sealed(_HEAD.pack(kind, 0, 0, record.group))
    return _sealed(bytes([_V3_REPORT]) + bytes(5) + encode_records(report.records))


# MLD has these parts in the same shape, with longer addresses.


def encode_records(records: tuple[Record, ...]) -> bytes:
    """With their count."""
    return len(records).to_bytes(2) + b"".join(
        _RECORD.pack(kind, 0, len(sources)) + group + b"".join(sources)
        for kind, group, sources in records
    )


def decode_records(report: bytes, family: Family) -> tuple[Record, ...]:
    records, at, listed = [], _HEAD.size, b""
    sources: tuple[Address, ...] = ()
    for _ in range(int.from_bytes(report[6:8])):
        if at + _RECORD.size + family > len(report):
            raise malformed("a report has fewer records than it says")
        kind, auxiliary_words, count = _RECORD.unpack_from(report, at)
        start = at + _RECORD.size + family
        end = start + family * count
        if end > len(report):
            raise malformed("a message has fewer sources than it says")
        if report[start:end] != listed:  # most records name the same sources
            listed, sources = report[start:end], _addresses(report, start, count, family)
        if kind in _RECORD_TYPES:  # 4.2.12: ignore the others
            group = Address(report[start - family : start])
            records.append(Record(_RECORD_TYPES[kind], group, sources))
        at = end + 4 * auxiliary_words
    return tuple(records)


def encode_query_tail(query: Query) -> bytes:
    """What the newest version has after the group."""
    flags = query.suppress << 3 | (query.robustness if query.robustness <= 7 else 0)
    counts = _V3_QUERY.pack(flags, to_code(query.interval), len(query.sources))
    return counts + b"".join(query.sources)


def decode_query_tail(tail: bytes, group: Address, response_time: float) -> Query:
    if len(tail) < _V3_QUERY.size:
        raise malformed("no version has a query of this length")
    flags, interval, count = _V3_QUERY.unpack_from(tail)
    sources = _addresses(tail, _V3_QUERY.size, count, group.family)
    about = group if any(group) else None
    return Query(3, about, response_time, sources, bool(flags & 8), flags & 7, from_code(interval))


def from_code(code: int, bits: int = 8) -> int:
    """With its highest bit set, a time is in floating point (RFC 3376 section 4.1.1)."""
    if code < 1 << bits - 1:
        return code
    leading_one = 1 << bits - 4
    return (code % leading_one | leading_one) << ((code >> bits - 4 & 7) + 3)


def to_code(value: int, bits: int = 8) -> int:
    if value < 1 << bits - 1:
        return value
    exponent = value.bit_length() - bits
    if exponent > 7:
        return (1 << bits) - 1
    return (8 | exponent) << bits - 4 | (value >> exponent + 3) % (1 << bits - 4)


def _decode_query(data: bytes, code: int, group: Address) -> Query:
    """The length tells the version (RFC 3376 section 7.1)."""
    about = group if any(group) else None
    if len(data) == _HEAD.size:
        return Query(2, about, code / 10) if code else Query(1, None, V1_RESPONSE_TIME)
    return decode_query_tail(data[_HEAD.size :], group, from_code(code) / 10)


def _addresses(data: bytes, at: int, count: int, size: int) -> tuple[Address, ...]:
    end = at + size * count
    if end > len(data):
        raise malformed("a message has fewer sources than it says")
    return tuple([Address(data[start : start + size]) for start in range(at, end, size)])


def _sealed(message: bytes) -> bytes:
    return message[:2] + checksum(message).to_bytes(2) + message[4:]

"""The field types that messages are made of. Each checks what it reads."""

import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, Generic, TypeVar

from mcmrpd.model.address import Address, Prefix, is_channel
from mcmrpd.wire.errors import malformed

T = TypeVar("T")
E = TypeVar("E", bound=IntEnum)

_NO_FAMILY, _IPV4, _IPV6 = 0, 1, 2  # IANA's address family numbers
_SIZES = {_IPV4: 4, _IPV6: 16}


@dataclass(frozen=True)
class Field(Generic[T]):
    """`read` takes the data and an offset, and gives the value and the next offset.

    Past the end of the data it raises IndexError or struct.error, which `decode` translates.
    """

    write: Callable[[T], bytes]
    read: Callable[[bytes, int], tuple[T, int]]
    code: str = ""  # for `struct`, if it is a plain number
    write_in_full: Callable[[T], bytes] | None = None  # if `write` may leave something out

    def decode(self, data: bytes) -> T:
        """Bytes left over are a newer router's additions."""
        try:
            return self.read(data, 0)[0]
        except (IndexError, struct.error):
            raise malformed("a message ends too early") from None


def _integer(code: str) -> Field[int]:
    layout = struct.Struct("!" + code)
    size, unpack = layout.size, layout.unpack_from
    return Field(layout.pack, lambda data, at: (unpack(data, at)[0], at + size), code)


U8, U16, U32, U64, I64 = map(_integer, "BHIQq")
BOOL = Field[bool](lambda value: bytes([value]), lambda data, at: (data[at] != 0, at + 1))


def checked(field: Field[T], is_valid: Callable[[T], bool], what: str) -> Field[T]:
    def read(data: bytes, at: int) -> tuple[T, int]:
        value, at = field.read(data, at)
        if not is_valid(value):
            raise malformed(f"{value} is not {what}")
        return value, at

    return Field(field.write, read)


def enumerated(kind: type[E], unknown: E | None = None) -> Field[E]:
    members = {member.value: member for member in kind}

    def read(data: bytes, at: int) -> tuple[E, int]:
        member = members.get(data[at], unknown)
        if member is None:
            raise malformed(f"{data[at]} is no {kind.__name__}")
        return member, at + 1

    return Field(U8.write, read)


def _write_address(address: Address | None) -> bytes:
    if address is None:
        return b"\x00"
    return (b"\x01" if len(address) == 4 else b"\x02") + address


def _read_address(data: bytes, at: int) -> tuple[Address, int]:
    if data[at] not in _SIZES:
        raise malformed(f"address family {data[at]} is not supported")
    end = at + 1 + _SIZES[data[at]]
    if end > len(data):
        raise IndexError
    return Address(data[at + 1 : end]), end


def _read_source(data: bytes, at: int) -> tuple[Address | None, int]:
    return (None, at + 1) if data[at] == _NO_FAMILY else UNICAST.read(data, at)


def _read_prefix(data: bytes, at: int) -> tuple[Prefix, int]:
    network, at = _read_address(data, at)
    length = data[at]
    if length > network.bits or Prefix.of(network, length).network != network:
        raise malformed(f"{network}/{length} is not a prefix")
    return Prefix(network, length), at + 1


def _read_blob(data: bytes, at: int) -> tuple[bytes, int]:
    size, at = U16.read(data, at)
    if at + size > len(data):
        raise IndexError
    return data[at : at + size], at + size


def _read_text(data: bytes, at: int) -> tuple[str, int]:
    blob, at = _read_blob(data, at)
    return blob.decode(errors="replace"), at


ADDRESS = Field[Address](_write_address, _read_address)
UNICAST = checked(ADDRESS, lambda address: address.is_unicast, "a unicast address")
GROUP = checked(ADDRESS, lambda address: address.is_routable_group, "a routable group")
SOURCE = Field[Address | None](_write_address, _read_source)
PREFIX = Field[Prefix](lambda p: _write_address(p.network) + bytes([p.length]), _read_prefix)
GROUPS = checked(PREFIX, lambda prefix: prefix.is_of_groups, "a range of groups")
BLOB = Field[bytes](lambda value: U16.write(len(value)) + value, _read_blob)
TEXT = Field[str](lambda text: BLOB.write(text.encode()), _read_text)


def sequence(item: Field[T], most: int = 0xFFFF) -> Field[tuple[T, ...]]:
    """A 16-bit count, then that many items."""

    def write(values: tuple[T, ...]) -> bytes:
        return U16.write(len(values)) + b"".join(map(item.write, values))

    def read(data: bytes, at: int) -> tuple[tuple[T, ...], int]:
        size, at = U16.read(data, at)
        if size > most:
            raise malformed(f"a list of {size} items, where {most} are allowed")
        values = []
        for _ in range(size):
            value, at = item.read(data, at)
            values.append(value)
        return tuple(values), at

    return Field(write, read)


def appended(field: Field[tuple[T, ...]]) -> Field[tuple[T, ...]]:
    """A list at the end of a message, which an older router leaves out."""
    return Field(field.write, lambda data, at: field.read(data, at) if at < len(data) else ((), at))


def optional(field: Field[T], default: T) -> Field[T]:
    """The last field of a message. Its default is left out, as it is by an older router."""
    return Field(
        lambda value: b"" if value == default else field.write(value),
        lambda data, at: field.read(data, at) if at < len(data) else (default, at),
        write_in_full=field.write,
    )


def at_most_one(field: Field[T]) -> Field[T | None]:
    """As a list."""
    listed = sequence(field, most=1)

    def read(data: bytes, at: int) -> tuple[T | None, int]:
        values, at = listed.read(data, at)
        return values[0] if values else None, at

    return Field(lambda value: listed.write(() if value is None else (value,)), read)


def of_one_channel(field: Field[T]) -> Field[T]:
    """For anything with a `source` and a `group`, which must be of one family."""

    def is_valid(value: Any) -> bool:
        return is_channel(value.source, value.group)

    return checked(field, is_valid, "about one channel")


def structure(kind: type[T], *parts: Field[Any]) -> Field[T]:
    """A dataclass or named tuple, with one part for each of its fields, in order."""
    described: Any = kind
    names = getattr(kind, "_fields", None) or [field.name for field in fields(described)]
    if parts and all(part.code for part in parts):
        return _numbers(kind, names, struct.Struct("!" + "".join(part.code for part in parts)))
    writers = [(name, part.write) for name, part in zip(names, parts, strict=True)]
    readers = [part.read for part in parts]

    def write(value: T) -> bytes:
        return b"".join([write_part(getattr(value, name)) for name, write_part in writers])

    def write_in_full(value: T) -> bytes:
        named = zip(names, parts, strict=True)
        return b"".join((e.write_in_full or e.write)(getattr(value, name)) for name, e in named)

    def read(data: bytes, at: int) -> tuple[T, int]:
        values = []
        for read_part in readers:
            value, at = read_part(data, at)
            values.append(value)
        return kind(*values), at

    return Field(write, read, write_in_full=write_in_full)


def _numbers(kind: type[T], names: Sequence[str], layout: struct.Struct) -> Field[T]:
    """The same for numbers alone, in one step."""
    size, pack, unpack = layout.size, layout.pack, layout.unpack_from
    return Field(
        lambda value: pack(*[getattr(value, name) for name in names]),
        lambda data, at: (kind(*unpack(data, at)), at + size),
    )


def sized(field: Field[T]) -> Field[T]:
    """A length first, so that a later version can append to the field."""

    def read(data: bytes, at: int) -> tuple[T, int]:
        body, at = _read_blob(data, at)
        return field.decode(body), at

    return Field(lambda value: BLOB.write(field.write(value)), read)

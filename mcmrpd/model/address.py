"""Addresses and prefixes. An address is its own bytes, so its length gives its family."""

from __future__ import annotations

import ipaddress
from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")


class Family(IntEnum):
    """Its value is the length of its addresses, so `len(address)` is one."""

    IPV4 = 4
    IPV6 = 16

    @property
    def title(self) -> str:
        return "IPv4" if self is Family.IPV4 else "IPv6"

    @property
    def unspecified(self) -> Address:
        return Address(bytes(self.value))

    @property
    def every_source(self) -> Prefix:
        return Prefix(self.unspecified, 0)

    @property
    def every_group(self) -> Prefix:
        return Prefix.parse("224.0.0.0/4" if self is Family.IPV4 else "ff00::/8")

    @property
    def header_size(self) -> int:
        return 20 if self is Family.IPV4 else 40

    def __str__(self) -> str:
        return self.name.lower()


IPV4, IPV6 = Family
_FAMILIES = {family.value: family for family in Family}
_IPV4_MAPPED = bytes(10) + b"\xff\xff"


class Address(bytes):
    """An IP address in network byte order."""

    __slots__ = ()

    @classmethod
    def parse(cls, text: str) -> Address:
        return cls(ipaddress.ip_address(text).packed)

    @property
    def family(self) -> Family:
        return _FAMILIES[len(self)]

    @property
    def bits(self) -> int:
        return 8 * len(self)

    @property
    def is_multicast(self) -> bool:
        return self[0] >> 4 == 0xE if len(self) == 4 else self[0] == 0xFF

    @property
    def is_routable_group(self) -> bool:
        """Whether this is a group that may leave its link (RFC 5771 section 4, RFC 4291 2.7)."""
        if len(self) == 4:
            return self[0] >> 4 == 0xE and self[:3] != b"\xe0\x00\x00"
        return self[0] == 0xFF and self[1] & 0xF > 2

    @property
    def is_unicast(self) -> bool:
        """Whether a host on a network could send from this address."""
        if len(self) == 4:
            return 0 < self[0] < 224 and self[0] != 127
        return self[0] != 0xFF and int.from_bytes(self) > 1 and not self.startswith(_IPV4_MAPPED)

    @property
    def is_link_local(self) -> bool:
        """Whether it is in fe80::/10, and so means something only on one link."""
        return len(self) == 16 and self[0] == 0xFE and self[1] >> 6 == 2

    @property
    def is_routable_source(self) -> bool:
        return self.is_unicast and not self.is_link_local

    def __str__(self) -> str:
        if len(self) == 4:
            return f"{self[0]}.{self[1]}.{self[2]}.{self[3]}"
        return str(ipaddress.ip_address(bytes(self)))

    __repr__ = __str__


class Prefix(NamedTuple):
    network: Address
    length: int

    @classmethod
    def parse(cls, text: str) -> Prefix:
        network = ipaddress.ip_network(text)
        return cls(Address(network.network_address.packed), network.prefixlen)

    @classmethod
    def of(cls, address: Address, length: int | None = None) -> Prefix:
        """The prefix of that length around `address`; without a length, the address alone."""
        if length is None:
            return cls(address, address.bits)
        host_bits = address.bits - length
        network = int.from_bytes(address) >> host_bits << host_bits
        return cls(Address(network.to_bytes(len(address))), length)

    @property
    def family(self) -> Family:
        return self.network.family

    @property
    def is_of_groups(self) -> bool:
        return self.network.is_multicast and self.length >= (4 if self.family is IPV4 else 8)

    def covers(self, address: Address) -> bool:
        network, length = self
        whole = length >> 3
        if len(address) != len(network) or not address.startswith(network[:whole]):
            return False
        return not length & 7 or (address[whole] ^ network[whole]) >> (8 - (length & 7)) == 0

    def leading_bytes(self) -> list[bytes]:
        """An address of its family is within it if it starts with one of these."""
        size = (self.length + 7) // 8
        first = int.from_bytes(self.network[:size])
        return [(first + n).to_bytes(size) for n in range(1 << 8 * size - self.length)]

    def includes(self, other: Prefix) -> bool:
        return self.length <= other.length and self.covers(other.network)

    def __str__(self) -> str:
        return f"{self.network}/{self.length}"

    def __repr__(self) -> str:
        return str(self)


def is_channel(source: Address | None, group: Address) -> bool:
    """Whether a router could carry that source, or all sources, to that group."""
    if source is not None and not (len(source) == len(group) and source.is_routable_source):
        return False
    return group.is_routable_group


class PrefixMap(Generic[T]):
    """Longest-prefix matching over a fixed set of prefixes."""

    def __init__(self, items: Iterable[tuple[Prefix, T]] = ()) -> None:
        self._values = dict(items)
        shapes = {(len(prefix.network), prefix.length) for prefix in self._values}
        self._shapes = sorted(shapes, reverse=True)

    def lookup(self, address: Address) -> T | None:
        for size, length in self._shapes:
            if size == len(address):
                value = self._values.get(Prefix.of(address, length))
                if value is not None:
                    return value
        return None

    def around(self, inner: Prefix) -> T | None:
        """Of the longest prefix that includes all of `inner`."""
        for size, length in self._shapes:
            if size == len(inner.network) and length <= inner.length:
                value = self._values.get(Prefix.of(inner.network, length))
                if value is not None:
                    return value
        return None

    def __iter__(self) -> Iterator[Prefix]:
        return iter(self._values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PrefixMap) and self._values == other._values

    def __hash__(self) -> int:
        return hash(frozenset(self._values))

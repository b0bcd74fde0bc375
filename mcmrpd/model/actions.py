"""Everything that a router can ask of the world. Actions are carried out in order."""

from dataclasses import dataclass, field
from typing import NamedTuple

from mcmrpd.model.address import Address, Prefix
from mcmrpd.model.edges import SourceLink
from mcmrpd.model.exterior import Endpoint
from mcmrpd.model.forwarding import Forwarding, Key
from mcmrpd.model.qos import CONTROL_DSCP

ONE_HOP_TTL = 255  # what arrives with this TTL has crossed no router (RFC 5082)


@dataclass(frozen=True, slots=True)
class SendOnLink:
    """A control packet for one neighbour, or for all on the link if there is no destination."""

    interface: int
    source: Address
    destination: Address | None
    payload: bytes
    dscp: int = CONTROL_DSCP


@dataclass(frozen=True, slots=True)
class SendRouted:
    """A control packet that travels as plain unicast."""

    source: Address
    destination: Address
    payload: bytes


@dataclass(frozen=True, slots=True)
class SendIgmp:
    """Or, to an IPv6 address, MLD: an ICMPv6 message whose checksum is still to be filled in."""

    interface: int
    source: Address
    destination: Address
    payload: bytes


@dataclass(frozen=True, slots=True)
class SendPim:
    """To all PIM routers on the link, or with a destination as plain unicast."""

    interface: int
    source: Address
    payload: bytes
    destination: Address | None = None
    dscp: int = CONTROL_DSCP


@dataclass(frozen=True, slots=True)
class SendEcho:
    """Ask a neighbour's kernel, not its daemon, for a sign of life."""

    interface: int
    source: Address
    destination: Address
    token: int
    number: int


class SetEntry(NamedTuple):
    key: Key
    forwarding: Forwarding | None  # none removes it


class SetEntries(NamedTuple):
    """Stands for a `SetEntry` for each of these groups. Only `Router.poll_in_batches` gives it."""

    klass: int
    source: Address
    groups: list[Address]
    forwarding: Forwarding

    def each(self) -> list[SetEntry]:
        klass, source, groups, forwarding = self
        return [SetEntry(Key(klass, source, group), forwarding) for group in groups]


@dataclass(frozen=True, slots=True)
class SetSourceLinks:
    """Besides those on our subnets, these sources are ours. It replaces the last such list."""

    links: tuple[SourceLink, ...]


@dataclass(frozen=True, slots=True)
class Heartbeat:
    """For `GUARD_TIME` from now, the entries are looked after and need no guard against loops."""


class NextHop(NamedTuple):
    interface: int
    gateway: Address | None  # none: the prefix is on this link, and the kernel knows it


@dataclass(frozen=True, slots=True)
class SetRoute:
    klass: int
    prefix: Prefix
    next_hop: NextHop | None  # none removes it


@dataclass(frozen=True, slots=True)
class RoutesComplete:
    """Any route that an earlier daemon left, and that we have not set again, is stale."""


@dataclass(frozen=True, slots=True)
class Relay:
    """Forward one of a new source's first packets, which the data plane could not."""

    packet: bytes
    oifs: tuple[int, ...]
    dscp: int | None = None  # re-mark it
    local: bool = False  # a program on this router listens too
    unless_forwarded: Key | None = None  # by this entry, which then will not forward it either


@dataclass(frozen=True, slots=True)
class ReadCounters:
    """Answered by `CountersRead`."""

    keys: tuple[Key, ...]
    ticket: int = 0  # comes back with the answer; 0 for the regular look at our sources
    with_drops: bool = False


@dataclass(frozen=True, slots=True)
class Connect:
    """Dial once, or wait for the other end to. Answered by `Connected` or `Disconnected`."""

    endpoint: Endpoint
    listens: bool
    password: bytes = field(repr=False)  # for TCP MD5 signatures; empty for none


@dataclass(frozen=True, slots=True)
class SendTcp:
    endpoint: Endpoint
    data: bytes


@dataclass(frozen=True, slots=True)
class Disconnect:
    """Also ends dialling, or waiting."""

    endpoint: Endpoint


@dataclass(frozen=True, slots=True)
class Log:
    level: int
    topic: str  # lines of one topic are rate-limited together
    text: str


_Send = SendOnLink | SendRouted | SendIgmp | SendPim | SendEcho | Relay
_OnKernel = SetEntry | SetSourceLinks | Heartbeat | SetRoute | RoutesComplete | ReadCounters
Action = _Send | _OnKernel | Connect | SendTcp | Disconnect | Log

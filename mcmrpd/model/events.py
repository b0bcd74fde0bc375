"""Everything that can happen to a router."""

from collections.abc import Mapping
from dataclasses import dataclass

from mcmrpd.model.address import Address
from mcmrpd.model.edges import KernelRoute
from mcmrpd.model.exterior import Endpoint
from mcmrpd.model.forwarding import Counters, Drop, Forwarding, Key, QueueCounters
from mcmrpd.model.network import Interface
from mcmrpd.model.protection import InputCounters


@dataclass(frozen=True, slots=True)
class InterfacesChanged:
    """All interfaces that work now, listed in the configuration or not."""

    interfaces: tuple[Interface, ...]
    can_copy: bool = True  # with these, the data plane can still re-mark copies


@dataclass(frozen=True, slots=True)
class ControlReceived:
    interface: int
    ttl: int
    payload: bytes
    waited: float = 0.0  # seconds between its arrival and now


@dataclass(frozen=True, slots=True)
class IgmpReceived:
    """Or, from an IPv6 address, MLD: an ICMPv6 message whose checksum has been checked."""

    interface: int
    source: Address
    payload: bytes


@dataclass(frozen=True, slots=True)
class PimReceived:
    interface: int
    source: Address
    payload: bytes
    destination: Address | None = None  # one of our addresses, if it came as unicast


@dataclass(frozen=True, slots=True)
class RoutesRead:
    """The kernel's main table, without our own routes."""

    routes: tuple[KernelRoute, ...]


@dataclass(frozen=True, slots=True)
class EchoReturned:
    """A neighbour's kernel answered our `SendEcho`."""

    token: int
    number: int
    waited: float = 0.0  # seconds since it arrived


@dataclass(frozen=True, slots=True)
class SourceSeen:
    """A source on one of our own subnets sent a packet that we had to hear about."""

    key: Key
    packet: bytes  # empty where only the flow was asked for
    forwarded: bool  # whether the data plane sent it on as well


@dataclass(frozen=True, slots=True)
class ThresholdPassed:
    """A source has sent `Forwarding.watch_after` packets down a shared tree."""

    key: Key


@dataclass(frozen=True, slots=True)
class ArrivedOnOutput:
    """Another router has forwarded a packet onto a link that we forward it to as well."""

    key: Key
    interface: int


@dataclass(frozen=True, slots=True)
class CountersRead:
    counters: Mapping[Key, Counters]
    ticket: int = 0
    inputs: tuple[InputCounters, ...] = ()  # of a protected entry that is read by itself
    drops: tuple[Drop, ...] = ()  # these two only `with_drops`
    obstacles: tuple[str, ...] = ()  # what `doctor` finds in the kernel's way


@dataclass(frozen=True, slots=True)
class QueuesRead:
    """The queues of one interface: one for each class, or a single one that all share."""

    interface: int
    queues: tuple[QueueCounters, ...]


@dataclass(frozen=True, slots=True)
class EntriesAdopted:
    """The data plane still forwards by what an earlier daemon gave it."""

    entries: Mapping[Key, Forwarding]


@dataclass(frozen=True, slots=True)
class StaticMember:
    """A member, and perhaps a class request, that the operator declares."""

    group: Address
    source: Address | None
    interface: str | None  # none: the router itself, and the request holds for all its members
    klass: int | None


@dataclass(frozen=True, slots=True)
class Connected:
    endpoint: Endpoint


@dataclass(frozen=True, slots=True)
class TcpReceived:
    endpoint: Endpoint
    data: bytes


@dataclass(frozen=True, slots=True)
class Disconnected:
    endpoint: Endpoint
    why: str


TcpEvent = Connected | TcpReceived | Disconnected
_FromNetwork = ControlReceived | IgmpReceived | PimReceived | EchoReturned | TcpEvent
_FromDataPlane = SourceSeen | ThresholdPassed | CountersRead | QueuesRead | EntriesAdopted
Event = InterfacesChanged | RoutesRead | ArrivedOnOutput | _FromNetwork | _FromDataPlane

"""CoSLSP's messages: adjacency, the stream between neighbours, flooding and measurement."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from mcmrpd.model.address import IPV4, IPV6, Address, Family
from mcmrpd.model.edges import Boundary, CandidateRp, ExternalRoute, RouteKind, RpOrigin
from mcmrpd.model.network import Advertisement, Link, LinkEnd, SilentNeighbor, Subnet
from mcmrpd.model.qos import MAX_CLASSES, MILLION, UNLIMITED, Metrics
from mcmrpd.wire.fields import (
    BLOB,
    BOOL,
    GROUPS,
    I64,
    PREFIX,
    TEXT,
    U8,
    U16,
    U32,
    U64,
    UNICAST,
    Field,
    appended,
    checked,
    enumerated,
    optional,
    sequence,
    sized,
    structure,
)
from mcmrpd.wire.jitter_and_hops import with_jitter_and_hops


class Heard(NamedTuple):
    """A daemon whose hellos we hear, our token for the session with it, and its token for us."""

    router: Address
    epoch: int
    link: int
    token: int
    echo: int


@dataclass(frozen=True, slots=True)
class Hello:
    link: int
    address: Address
    mtu: int
    hold_ms: int
    heard: tuple[Heard, ...]
    addresses: tuple[Address, ...] = ()  # its others there; in each family it speaks from the first


@dataclass(frozen=True, slots=True)
class Segment:
    """A piece of the stream to a neighbour. With no data, only an acknowledgement."""

    token: int  # the receiver's
    number: int
    expected: int  # all of the receiver's segments below this number have arrived
    data: bytes


class Version(NamedTuple):
    origin: Address
    sequence: int
    digest: int


@dataclass(frozen=True, slots=True)
class Summary:
    """Part of the list of advertisements that the sender has."""

    versions: tuple[Version, ...]
    last: bool


@dataclass(frozen=True, slots=True)
class Update:
    sequence: int
    lifetime_s: int
    body: bytes  # an Advertisement, flooded as it came, with any fields that we do not know


@dataclass(frozen=True, slots=True)
class Synchronized:
    """The sender has sent all that the receiver's summary lacked."""


@dataclass(frozen=True, slots=True)
class Probe:
    """Sent in a class, to meet what that class's traffic meets."""

    token: int  # the receiver's
    klass: int
    number: int
    sent_us: int


class Tally(NamedTuple):
    """One class's probes, counted since the session began."""

    highest: int
    received: int
    least_transit_us: int  # since the last report; includes the offset between the two clocks


@dataclass(frozen=True, slots=True)
class ProbeReport:
    token: int  # the receiver's
    sent_us: int
    tallies: tuple[Tally, ...]
    jitters_us: tuple[int, ...] = ()  # by class


OnLink = Hello | Segment | Probe | ProbeReport
Flooding = Summary | Update | Synchronized

_COST = checked(U16, lambda cost: cost > 0, "a cost")
METRICS = structure(
    Metrics,
    Field(lambda delay_us: U32.write(min(delay_us, 2**32 - 1)), U32.read),  # a sum may be larger
    checked(U32, lambda ppm: ppm <= MILLION, "a loss"),
    checked(U64, lambda bps: bps <= UNLIMITED, "a bandwidth"),
)
_BY_CLASS = sequence(METRICS, most=MAX_CLASSES)
_FAMILY_BITS = {(IPV4,): 1, (IPV6,): 2, (IPV4, IPV6): 3}
_FAMILIES_OF: dict[int, tuple[Family, ...]] = {bits: each for each, bits in _FAMILY_BITS.items()}
_FAMILIES = Field[tuple[Family, ...]](
    lambda families: U8.write(_FAMILY_BITS.get(families, 0)),
    lambda data, at: (_FAMILIES_OF.get(data[at] & 3, ()), at + 1),
)
_NEIGHBORS = sequence(structure(LinkEnd, UNICAST, U32))
_LINK = structure(
    Link, U32, _COST, _BY_CLASS, _NEIGHBORS, _BY_CLASS, BOOL, optional(_FAMILIES, (IPV4,))
)
_SUBNET = structure(Subnet, UNICAST, PREFIX, U16, BOOL)
_ROUTE = structure(ExternalRoute, PREFIX, enumerated(RouteKind, RouteKind.NONE), U32, U16, U16)
_RP_ORIGIN = checked(enumerated(RpOrigin, RpOrigin.PROXY), bool, "an origin that is announced")
_CANDIDATE = checked(
    structure(CandidateRp, GROUPS, UNICAST, U8, U8, _RP_ORIGIN),
    lambda rp: rp.groups.family is rp.address.family and rp.hash_mask <= rp.address.bits,
    "an RP of one family, with the length of a mask",
)
_LINKS, _SUBNETS = sequence(sized(with_jitter_and_hops(_LINK))), sequence(sized(_SUBNET))
_ROUTES, _CANDIDATES = appended(sequence(_ROUTE)), appended(sequence(_CANDIDATE))
_BOUNDARIES = appended(sequence(structure(Boundary, U32, GROUPS)))


class _FamilyPart(NamedTuple):
    """An advertisement has IPv6 at its end, apart, where a router that knows only IPv4 stops."""

    links: tuple[Link, ...] = ()  # a link with both families counts as IPv4's
    subnets: tuple[Subnet, ...] = ()
    rps: int = 0
    routes: tuple[ExternalRoute, ...] = ()
    rp_set: tuple[CandidateRp, ...] = ()
    boundaries: tuple[Boundary, ...] = ()


class _Extension(NamedTuple):
    ipv6: _FamilyPart = _FamilyPart()
    addresses: tuple[Address, ...] = ()
    link_locals: tuple[Address, ...] = ()
    unnumbered: tuple[Address, ...] = ()
    silent: tuple[SilentNeighbor, ...] | None = None
    name: str = ""


class _OnTheWire(NamedTuple):
    origin: Address
    epoch: int
    classes: int
    ipv4: _FamilyPart
    extension: _Extension


_PART = structure(_FamilyPart, _LINKS, _SUBNETS, U32, _ROUTES, _CANDIDATES, _BOUNDARIES)
_ADDRESSES = sequence(UNICAST)
_SILENT: Field[Any] = sequence(structure(SilentNeighbor, UNICAST, U64))
_EXTENSION = structure(
    _Extension,
    _PART,
    _ADDRESSES,
    _ADDRESSES,
    _ADDRESSES,
    optional(_SILENT, None),
    optional(TEXT, ""),
)
_ON_THE_WIRE = structure(_OnTheWire, UNICAST, U64, U32, _PART, optional(_EXTENSION, _Extension()))


def _part(whole: Advertisement, family: Family) -> _FamilyPart:
    return _FamilyPart(
        tuple(each for each in whole.links if min(each.families, default=IPV6) is family),
        tuple(each for each in whole.subnets if each.prefix.family is family),
        whole.rps if family is IPV4 else whole.ipv6_rps,
        tuple(each for each in whole.routes if each.prefix.family is family),
        tuple(each for each in whole.rp_set if each.groups.family is family),
        tuple(each for each in whole.boundaries if each.groups.family is family),
    )


def _write_advertisement(whole: Advertisement) -> bytes:
    silent = whole.silent or () if whole.name else whole.silent  # the name comes after it
    lists = whole.addresses, whole.link_locals, whole.unnumbered
    extension = _Extension(_part(whole, IPV6), *lists, silent, whole.name)
    head = whole.origin, whole.epoch, whole.classes
    return _ON_THE_WIRE.write(_OnTheWire(*head, _part(whole, IPV4), extension))


def _read_advertisement(data: bytes, at: int) -> tuple[Advertisement, int]:
    (origin, epoch, classes, ipv4, extension), at = _ON_THE_WIRE.read(data, at)
    ipv6, addresses, link_locals, unnumbered, silent, name = extension
    whole = Advertisement(
        *(origin, epoch, classes, ipv4.links + ipv6.links, ipv4.subnets + ipv6.subnets, ipv4.rps),
        *(ipv4.routes + ipv6.routes, ipv4.rp_set + ipv6.rp_set, ipv4.boundaries + ipv6.boundaries),
        addresses=addresses,
        link_locals=link_locals,
        unnumbered=unnumbered,
        ipv6_rps=ipv6.rps,
        silent=silent,
        name=name,
    )
    return whole, at


ADVERTISEMENT = Field(_write_advertisement, _read_advertisement)
_TALLIES = sequence(structure(Tally, U64, U64, I64))
_HEARD = sequence(structure(Heard, UNICAST, U64, U32, U64, U64))

MESSAGES: dict[int, tuple[type, tuple[Field[Any], ...]]] = {
    1: (Hello, (U32, UNICAST, U16, U32, _HEARD, optional(sequence(UNICAST), ()))),
    2: (Segment, (U64, U64, U64, BLOB)),
    3: (Probe, (U64, U8, U64, I64)),
    4: (ProbeReport, (U64, I64, _TALLIES, optional(sequence(U32, most=MAX_CLASSES), ()))),
    16: (Summary, (sequence(structure(Version, UNICAST, U64, U32)), BOOL)),
    17: (Update, (U64, U16, BLOB)),
    18: (Synchronized, ()),
}

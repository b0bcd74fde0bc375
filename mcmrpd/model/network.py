"""Interfaces, neighbours and what routers advertise about them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from mcmrpd.model.address import IPV4, Address, Family, Prefix
from mcmrpd.model.edges import Boundary, CandidateRp, ExternalRoute
from mcmrpd.model.qos import Metrics

NOWHERE = 0  # in place of an interface index: none
LOOPBACK = 1  # the router itself, as a member or a sender; Linux always gives `lo` this index
MAX_INTERFACES = 128
SELF_ASSIGNED = Prefix.parse("169.254.0.0/16")  # the same on every link (RFC 3927)
PRIVATE_INTERFACES = ("mcmrpd-out", "mcmrpd-in")  # the mroute data plane's own


class Attachment(NamedTuple):
    """One of an interface's addresses, with the subnet that it makes on-link."""

    address: Address
    subnet: Prefix


@dataclass(frozen=True, slots=True)
class Interface:
    """A network interface that is up and has a carrier."""

    index: int
    name: str
    attachments: tuple[Attachment, ...] = ()
    mtu: int = 1500
    is_ethernet: bool = True
    speed_bps: int | None = None  # of a physical card
    segment: int = 0  # of a macvlan and the like: the index of the device whose LAN it is on
    families: tuple[Family, ...] = (IPV4,)  # that the router runs there
    link_locals: tuple[Address, ...] = ()  # of IPv6; none is tentative, or among `attachments`

    def attachments_in(self, family: Family) -> list[Attachment]:
        return [each for each in self.attachments if len(each.address) == family]


def connected_subnets(
    router_id: Address, interfaces: Iterable[Interface], others: Iterable[Address] = ()
) -> list[tuple[Prefix, int]]:
    """The sources that are ours, and the interface that each is on.

    `others` are the addresses that the router is reached at, besides its id.
    """
    found = sorted((subnet, each.index) for each in interfaces for _, subnet in each.attachments)
    for address in (router_id, *others):
        if not any(subnet.covers(address) for subnet, _ in found):
            found.append((Prefix.of(address), LOOPBACK))
    return found


class Peer(NamedTuple):
    """A neighbouring router, as seen through one of our interfaces."""

    interface: int
    router: Address


class LinkEnd(NamedTuple):
    """A router's interface, named so that the whole domain can tell it apart."""

    router: Address
    link: int


class SilentNeighbor(NamedTuple):
    """A router whose kernel forwards, and the run of its daemon that has stopped speaking."""

    router: Address
    epoch: int


class Hop(NamedTuple):
    """One step of a route: leave by our interface `link`, and arrive at `router`."""

    link: int
    router: Address


Route = tuple[Hop, ...]


@dataclass(frozen=True, slots=True)
class Link:
    """The outgoing direction of an interface that has neighbours."""

    link: int
    cost: int
    metrics: tuple[Metrics, ...]  # one for each class
    neighbors: tuple[LinkEnd, ...]
    steering: tuple[Metrics, ...] = ()  # if any: choose paths by these, and judge them by `metrics`
    labels: bool = False  # aggregated trees may use it
    families: tuple[Family, ...] = (IPV4,)  # whose trees and routes may use it


@dataclass(frozen=True, slots=True)
class Subnet:
    """A prefix that a router is attached to, and its own address there."""

    address: Address
    prefix: Prefix
    cost: int
    passive: bool


@dataclass(frozen=True, slots=True)
class Advertisement:
    """Everything that one router tells the domain about itself."""

    origin: Address
    epoch: int  # random, and new each time the daemon starts
    classes: int  # a digest of its class definitions
    links: tuple[Link, ...] = ()
    subnets: tuple[Subnet, ...] = ()
    rps: int = 0  # a digest of its IPv4 RPs and source-specific ranges
    routes: tuple[ExternalRoute, ...] = ()
    rp_set: tuple[CandidateRp, ...] = ()
    boundaries: tuple[Boundary, ...] = ()
    addresses: tuple[Address, ...] = ()  # at which it is reached, where its id's family is not
    link_locals: tuple[Address, ...] = ()  # by which other routers on a LAN know it
    unnumbered: tuple[Address, ...] = ()  # those of them on passive links without an IPv6 prefix
    ipv6_rps: int = 0  # as `rps`, for IPv6
    silent: tuple[SilentNeighbor, ...] | None = None  # none from a router that does not watch
    name: str = ""

"""The domain's edges: interfaces that lead to PIM routers, to a provider, or to further sources."""

from enum import IntEnum
from typing import NamedTuple

from mcmrpd.model.address import Address, Prefix
from mcmrpd.model.ipv6_groups import ORGANIZATION_LOCAL, SITE_LOCAL, up_to_scope

DEFAULT_HASH_MASK, DEFAULT_IPV6_HASH_MASK = 30, 126  # RFC 7761 section 4.7.2
# The Local Scope of RFC 2365 section 6.1, and Auto-RP's two groups
LOCAL_GROUPS = tuple(map(Prefix.parse, ("239.255.0.0/16", "224.0.1.39/32", "224.0.1.40/32")))
# IPv6's scopes. A provider may be of our own organization, and another domain is not.
SITE_GROUPS, ORGANIZATION_GROUPS = (tuple(up_to_scope(e)) for e in (SITE_LOCAL, ORGANIZATION_LOCAL))


class RouteKind(IntEnum):
    NONE = 0  # as a route: an exception to a shorter one. Of a source: it is on a plain subnet.
    SOURCES = 1  # by the key `sources`
    UPSTREAM = 2  # behind the IGMP proxy's upstream interface
    PIM = 3  # behind a PIM neighbour
    PIM_LAN = 4  # a subnet of ours whose DR is a PIM router

    @property
    def is_registered_by_pim(self) -> bool:
        return self in (RouteKind.PIM, RouteKind.PIM_LAN)


class ExternalRoute(NamedTuple):
    """Sources that a router takes from one of its links, and that are on no subnet of ours."""

    prefix: Prefix
    kind: RouteKind
    link: int = 0
    metric: int = 0  # the kernel route's, at a PIM edge
    cost: int = 0  # the link's


class RpOrigin(IntEnum):
    """The first that has a reachable RP for a group wins."""

    LOCAL = 0  # this router's own `[[rp]]`
    ANNOUNCED = 1
    BOOTSTRAP = 2
    PROXY = 3


class CandidateRp(NamedTuple):
    groups: Prefix
    address: Address
    priority: int = 0  # the lowest wins, and equals share the groups
    hash_mask: int = DEFAULT_HASH_MASK
    origin: RpOrigin = RpOrigin.ANNOUNCED


class Boundary(NamedTuple):
    link: int
    groups: Prefix


class Announcements(NamedTuple):
    """What the configuration gives a router to advertise, besides its links and subnets."""

    routes: tuple[ExternalRoute, ...] = ()
    rps: tuple[CandidateRp, ...] = ()
    boundaries: tuple[Boundary, ...] = ()
    ranges: object = None  # source-specific and bidirectional; only their digest is advertised
    ipv6_ranges: object = None


class SourceLink(NamedTuple):
    """For the data plane: where sources beyond its subnets are. The longest match counts."""

    prefix: Prefix
    interface: int  # NOWHERE: an exception to a shorter one
    is_routed: bool = False  # the sources are not on that link, so a shared tree may go there


class KernelRoute(NamedTuple):
    """One next hop of a route in the main table."""

    prefix: Prefix
    interface: int  # NOWHERE if it leads nowhere, as a blackhole does
    gateway: Address | None
    metric: int = 0

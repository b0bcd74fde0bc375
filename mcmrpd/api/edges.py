"""What MCMRP, CoSLSP, PIM-SM and the IGMP proxy tell each other at the domain's edges."""

from typing import NamedTuple

from mcmrpd.model.address import Address, Family
from mcmrpd.model.edges import CandidateRp, ExternalRoute
from mcmrpd.model.exterior import ActiveSource
from mcmrpd.model.forwarding import NO_SOURCES, Key, SourceFilter
from mcmrpd.paths.rp_set import Rp
from mcmrpd.runtime.bus import ProtocolEvent, Question

# From MCMRP


class JoinDesiredChanged(ProtocolEvent):
    """A tree starts here, and its packets must be asked for on this interface."""

    source: Address | None
    group: Address
    interface: int  # NOWHERE: no longer
    rp: Address | None = None  # of a shared tree


class PruneDesiredChanged(ProtocolEvent):
    """Whether we can do without the source on the shared tree of a PIM network's RP."""

    source: Address
    group: Address
    is_desired: bool


class AnySourceWanted(ProtocolEvent):
    """By the members that this router serves. Only said while the domain has a proxy."""

    group: Address
    blocked: frozenset[Address] | None  # none: no longer


class SenderChanged(ProtocolEvent):
    """On one of our own links."""

    key: Key
    is_sending: bool


class RpsChanged(ProtocolEvent):
    """Some group may have another RP, or another edge towards it."""


class GetGroupRp(Question[Rp | None]):
    group: Address


class IsOursToRegister(Question[bool]):
    """Whether it is a source of the domain that is sending, and we lead to its RP."""

    source: Address
    group: Address


class NeedsRegisters(Question[bool]):
    """At the RP: whether the source has members, and its own tree does not bring it yet."""

    source: Address
    group: Address


class GetAssertCost(Question[int | None]):
    """The cost of our way from the source or the RP, if the tree goes out on that interface."""

    interface: int
    source: Address | None
    group: Address


class HasGroup(Question[bool]):
    group: Address


# From PIM-SM


class PimMembers(NamedTuple):
    """One group on a link with PIM routers. In `won` and `lost`, none stands for (*,G)."""

    joined: SourceFilter = NO_SOURCES  # their (*,G) join, less their (S,G,rpt) prunes
    won: frozenset[Address | None] = frozenset()
    lost: frozenset[Address | None] = frozenset()


class PimMembersChanged(ProtocolEvent):
    interface: int
    group: Address
    members: PimMembers


class PimDrChanged(ProtocolEvent):
    interface: int
    is_foreign: bool  # a router outside the domain serves the hosts there
    family: Family


class SourceRegistered(ProtocolEvent):
    """By a PIM router, with us as its RP."""

    announcement: ActiveSource
    is_active: bool


class PimRoutesChanged(ProtocolEvent):
    routes: tuple[ExternalRoute, ...]
    family: Family


class BootstrapRpsChanged(ProtocolEvent):
    rps: tuple[CandidateRp, ...]
    family: Family

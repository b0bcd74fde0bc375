"""QoS-BGMP's messages: between the borders of two domains, and between the routers of one.

The format is this project's own, and not that of RFC 3913.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

from mcmrpd.model.address import Address
from mcmrpd.model.exterior import AsPath
from mcmrpd.model.qos import UNLIMITED, Bounds
from mcmrpd.model.target_qos import (
    BLANK,
    MAX_NAMED,
    Residual,
    Sender,
    SourceMembers,
    TargetQos,
    WorstPath,
)
from mcmrpd.wire.coslsp import METRICS
from mcmrpd.wire.fields import (
    BOOL,
    GROUP,
    I64,
    SOURCE,
    U8,
    U16,
    U32,
    U64,
    UNICAST,
    Field,
    at_most_one,
    checked,
    enumerated,
    optional,
    sequence,
    structure,
)
from mcmrpd.wire.paqosidmr import AS_PATH, BOUNDS, MAX_DOMAINS


class BorderHop(NamedTuple):
    """A border, named by the peer there. A way across domains is a list of these."""

    asn: int
    address: Address
    seal: int = 0  # a cookie, by which the border's router knows a Join to be for one of its offers


ExplicitRoute = tuple[BorderHop, ...]  # the nearest first


class Originator(NamedTuple):
    """Who looks for a place on the tree."""

    asn: int
    router: Address
    number: int
    address: Address  # that other domains have paths to


class Need(NamedTuple):
    """A member or a sender that waits for a place on the tree."""

    sends: bool
    source: Address | None  # none for a member of all sources
    rate_bps: int


class Needs(NamedTuple):
    """What a join point must be good for. It passes its QoS check if it is so for any of these."""

    parties: tuple[Need, ...]
    bounds: Bounds


class RejectReason(IntEnum):
    """Why a request, or a branch, goes no further."""

    NONE = 0
    NO_ROUTE = 1
    POLICY = 2
    NOT_BIDIRECTIONAL = 3
    OFF_TREE = 4
    LIMIT = 5


@dataclass(frozen=True, slots=True)
class GroupLsa:
    """An opaque LSA: one router's part in one group."""

    origin: Address
    epoch: int
    page: int
    sequence: int
    group: Address
    needs_tree: bool = False  # for its own hosts, or for a child
    has_targets: bool = False
    is_anchor: bool = False  # it has the domain's parent, or knows the domain to be the root
    as_path: AsPath = ()  # if so: from the root domain to the parent
    is_counted: bool = False  # `outlook` is of hosts that were admitted to the whole tree
    outlook: TargetQos = BLANK  # of its own hosts and its targets in other domains
    plan: ExplicitRoute = ()  # by which it wants the domain to join
    plan_number: int = 0
    plan_for: int = 0  # the child that has asked for it; 0 for its own hosts
    is_withdrawn: bool = False


@dataclass(frozen=True, slots=True)
class TreeRequest:
    group: Address
    applicant: Originator
    source: Address | None  # whose domain to head for, and from there for the root
    search_ttl: int  # 0 asks for the default path's offer
    choice: int  # which of its paths the originator's domain takes, the best being 0
    hops_left: int
    is_relayed: bool  # within a domain: it is to leave by the receiver's own border
    trail: ExplicitRoute  # back to the originator
    needs: Needs | None = None  # for a search; without them, every domain that it reaches offers


@dataclass(frozen=True, slots=True)
class TreeSearch:
    group: Address
    applicant: Originator
    ttl: int
    needs: Needs | None = None


@dataclass(frozen=True, slots=True)
class TreeOffer:
    group: Address
    applicant: Originator
    asn: int  # of the join point, or of where the request was rejected
    hitch: RejectReason
    is_default: bool
    ahead: ExplicitRoute  # where it is empty, the M-RIB leads on
    way: ExplicitRoute  # back to the join point
    outlook: TargetQos
    needs: Needs | None = None  # of a search, until the offer leaves the join point


@dataclass(frozen=True, slots=True)
class TreeJoin:
    group: Address
    hold_s: int
    is_new: bool
    way: ExplicitRoute  # on from the receiver, if that is off the tree
    outlook: TargetQos


@dataclass(frozen=True, slots=True)
class TreeUpdate:
    group: Address
    hold_s: int
    as_path: AsPath  # from the root domain to the sender's
    outlook: TargetQos


@dataclass(frozen=True, slots=True)
class TreePrune:
    group: Address


@dataclass(frozen=True, slots=True)
class TreeRevoke:
    group: Address
    hitch: RejectReason


Routed = TreeRequest | TreeSearch | TreeOffer
PeerMessage = Routed | TreeJoin | TreeUpdate | TreePrune | TreeRevoke

_RATE = checked(U64, lambda bps: bps <= UNLIMITED, "a rate")
_RESIDUAL = structure(Residual, I64, U32, SOURCE, U32, BOOL)
_WORST = structure(WorstPath, METRICS, U32, U32, U32)
_QOS = structure(
    TargetQos,
    *(_RATE, _RATE, _RESIDUAL, _RESIDUAL, _WORST, _WORST),
    sequence(structure(Sender, UNICAST, _RATE, _WORST, _RESIDUAL, BOOL), MAX_NAMED),
    sequence(structure(SourceMembers, UNICAST, _WORST, _RESIDUAL), MAX_NAMED),
)
_HOPS = sequence(structure(BorderHop, U32, UNICAST, U64), MAX_DOMAINS)
_ORIGINATOR = structure(Originator, U32, UNICAST, U32, UNICAST)
_REASON = enumerated(RejectReason, unknown=RejectReason.NO_ROUTE)
_NEED = structure(Need, BOOL, SOURCE, _RATE)
_NEEDS = structure(Needs, sequence(_NEED, MAX_NAMED), BOUNDS)
_NEEDS_IF_ANY = optional(at_most_one(_NEEDS), None)
_PAGE = (UNICAST, U64, U16, U64)

MESSAGES: dict[int, tuple[type, tuple[Field[Any], ...]]] = {
    96: (
        GroupLsa,
        (
            *_PAGE,
            GROUP,
            BOOL,
            BOOL,
            BOOL,
            AS_PATH,
            BOOL,
            _QOS,
            _HOPS,
            U32,
            U32,
            BOOL,
        ),
    ),
    97: (TreeRequest, (GROUP, _ORIGINATOR, SOURCE, U8, U8, U8, BOOL, _HOPS, _NEEDS_IF_ANY)),
    98: (TreeSearch, (GROUP, _ORIGINATOR, U8, _NEEDS_IF_ANY)),
    99: (
        TreeOffer,
        (GROUP, _ORIGINATOR, U32, _REASON, BOOL, _HOPS, _HOPS, _QOS, _NEEDS_IF_ANY),
    ),
    100: (TreeJoin, (GROUP, U16, BOOL, _HOPS, _QOS)),
    101: (TreeUpdate, (GROUP, U16, AS_PATH, _QOS)),
    102: (TreePrune, (GROUP,)),
    103: (TreeRevoke, (GROUP, _REASON)),
}
WITH_METRICS = (96, 97, 98, 99, 100, 101)  # or with bounds

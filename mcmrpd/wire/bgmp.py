"""QoS-BGMP's messages: between the borders of two domains, and between the routers of one.

The format is this project's own, and not that of RFC 3913.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

from mcmrpd.model.address import Address
from mcmrpd.model.exterior import AsPath
from mcmrpd.model.outlook import BLANK, MAX_NAMED, Asker, Outlook, Reach, Room, Sender
from mcmrpd.model.qos import UNLIMITED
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
    checked,
    enumerated,
    sequence,
    structure,
)
from mcmrpd.wire.paqosidmr import AS_PATH, MAX_DOMAINS


class Gate(NamedTuple):
    """A border, named by the peer there. A way across domains is a list of these."""

    asn: int
    address: Address
    seal: int = 0  # by this, the border's router knows a Join to be for an offer that it passed on


Way = tuple[Gate, ...]  # the nearest first


class Applicant(NamedTuple):
    """Who looks for a place on the tree."""

    asn: int
    router: Address
    number: int
    address: Address  # that other domains have paths to


class Hitch(IntEnum):
    """Why a request, or a branch, goes no further."""

    NONE = 0
    NO_ROUTE = 1
    POLICY = 2
    NOT_BIDIRECTIONAL = 3
    OFF_TREE = 4
    LIMIT = 5


@dataclass(frozen=True, slots=True)
class Presence:
    """One router's part in one group, as a page that it floods in its own domain."""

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
    outlook: Outlook = BLANK  # of its own hosts and its targets in other domains
    plan: Way = ()  # by which it wants the domain to join
    plan_number: int = 0
    plan_for: int = 0  # the child that has asked for it; 0 for its own hosts
    is_withdrawn: bool = False


@dataclass(frozen=True, slots=True)
class TreeRequest:
    group: Address
    applicant: Applicant
    source: Address | None  # whose domain to head for, and from there for the root
    search_ttl: int  # 0 asks for the default path's offer
    choice: int  # which of its paths the applicant's domain takes, the best being 0
    hops_left: int
    is_relayed: bool  # within a domain: it is to leave by the receiver's own border
    trail: Way  # back to the applicant


@dataclass(frozen=True, slots=True)
class TreeSearch:
    group: Address
    applicant: Applicant
    ttl: int


@dataclass(frozen=True, slots=True)
class TreeOffer:
    group: Address
    applicant: Applicant
    asn: int  # of the join point, or of where the request met its hitch
    hitch: Hitch
    is_default: bool
    ahead: Way  # where it is empty, the M-RIB leads on
    way: Way  # back to the join point
    outlook: Outlook


@dataclass(frozen=True, slots=True)
class TreeJoin:
    group: Address
    hold_s: int
    is_new: bool
    way: Way  # on from the receiver, if that is off the tree
    outlook: Outlook


@dataclass(frozen=True, slots=True)
class TreeUpdate:
    group: Address
    hold_s: int
    as_path: AsPath  # from the root domain to the sender's
    outlook: Outlook


@dataclass(frozen=True, slots=True)
class TreePrune:
    group: Address


@dataclass(frozen=True, slots=True)
class TreeRevoke:
    group: Address
    hitch: Hitch


Routed = TreeRequest | TreeSearch | TreeOffer
Crossing = Routed | TreeJoin | TreeUpdate | TreePrune | TreeRevoke

_RATE = checked(U64, lambda bps: bps <= UNLIMITED, "a rate")
_ROOM = structure(Room, I64, U32, SOURCE, U32, BOOL)
_REACH = structure(Reach, METRICS, U32, U32, U32)
_OUTLOOK = structure(
    Outlook,
    *(_RATE, _RATE, _ROOM, _ROOM, _REACH, _REACH),
    sequence(structure(Sender, UNICAST, _RATE, _REACH, _ROOM, BOOL), MAX_NAMED),
    sequence(structure(Asker, UNICAST, _REACH, _ROOM), MAX_NAMED),
)
_WAY = sequence(structure(Gate, U32, UNICAST, U64), MAX_DOMAINS)
_APPLICANT = structure(Applicant, U32, UNICAST, U32, UNICAST)
_HITCH = enumerated(Hitch, unknown=Hitch.NO_ROUTE)
_PAGE = (UNICAST, U64, U16, U64)

MESSAGES: dict[int, tuple[type, tuple[Field[Any], ...]]] = {
    96: (
        Presence,
        (*_PAGE, GROUP, BOOL, BOOL, BOOL, AS_PATH, BOOL, _OUTLOOK, _WAY, U32, U32, BOOL),
    ),
    97: (TreeRequest, (GROUP, _APPLICANT, SOURCE, U8, U8, U8, BOOL, _WAY)),
    98: (TreeSearch, (GROUP, _APPLICANT, U8)),
    99: (TreeOffer, (GROUP, _APPLICANT, U32, _HITCH, BOOL, _WAY, _WAY, _OUTLOOK)),
    100: (TreeJoin, (GROUP, U16, BOOL, _WAY, _OUTLOOK)),
    101: (TreeUpdate, (GROUP, U16, AS_PATH, _OUTLOOK)),
    102: (TreePrune, (GROUP,)),
    103: (TreeRevoke, (GROUP, _HITCH)),
}

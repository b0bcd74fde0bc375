"""PAQoSIDMR's messages: between the borders of two domains, and between those of one."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

from mcmrpd.model.address import Address
from mcmrpd.model.exterior import AsPath
from mcmrpd.model.forwarding import Key
from mcmrpd.model.qos import MAX_CLASSES, MILLION, UNLIMITED, Bounds, Metrics
from mcmrpd.wire.coslsp import METRICS
from mcmrpd.wire.fields import (
    BOOL,
    GROUP,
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
    of_one_channel,
    optional,
    sequence,
    structure,
)
from mcmrpd.wire.mcmrp import CAUSE, DSCP, PURPOSE, SOURCE_KEY, NackReason, Purpose

MAX_DOMAINS = 64  # on one branch, or on the way of one request
MAX_STEPS = 2 * MAX_DOMAINS
MAX_PATHS = 32  # that one router probes for one request
MAX_ASKERS = 32  # that one message names for a branch
MAX_INGRESS_RECORDS = 32  # in one border LSA


class Tree(NamedTuple):
    """Domains number their classes as they like, so between them a DSCP names the class."""

    dscp: int
    source: Address
    group: Address


class RecordedHop(NamedTuple):
    """A router that a message has passed. Replies go back by these, so the way keeps no state."""

    asn: int
    router: Address
    link: int  # the border that it came in by; 0 if it came from within the domain
    dscp: int  # that it named then
    seal: int = 0  # a cookie, by which that router knows an Ack to be for an answer it passed on


RecordRoute = tuple[RecordedHop, ...]


class Requester(NamedTuple):
    """Who looks for a branch, and for how good a one."""

    asn: int
    router: Address
    number: int
    address: Address  # that other domains have paths to
    bounds: Bounds
    last_resort: bool  # a search within bounds has failed


class ProbeResult(IntEnum):
    """What became of one path."""

    NO_ANSWER = 0
    CHOSEN = 1
    NOT_CHOSEN = 2
    TAKEN_OVER = 3  # by a domain on the tree, whose own answer has arrived
    BOUNDS = 4
    LOOP = 5
    IN_TREE = 6
    POLICY = 7
    NO_ROUTE = 8
    FAILED_BEFORE = 9
    OTHER_CLASS = 10
    LIMIT = 11

    @property
    def has_arrived(self) -> bool:
        return ProbeResult.CHOSEN <= self <= ProbeResult.TAKEN_OVER


class Outcome(NamedTuple):
    as_path: AsPath  # from the domain that probed
    fate: ProbeResult
    asn: int  # where that result came about
    metrics: Metrics  # until there


class Askers(NamedTuple):
    """Whom a branch serves now, each domain by the address that others have paths to."""

    own: Address  # of the domain at the branch's lower end, whether it has members or not
    with_members: tuple[Address, ...]


class BorderPeer(NamedTuple):
    """One that is up."""

    address: Address
    asn: int
    speaks_pim: bool
    marking: int  # a digest of what its DSCPs become


class IngressRecord(NamedTuple):
    key: Key
    as_path: AsPath
    metrics: Metrics
    generation: int
    marking: int  # of its border


@dataclass(frozen=True, slots=True)
class BorderLsa:
    """An opaque LSA: a border router's peers, or some of the streams that enter there."""

    origin: Address
    epoch: int
    page: int
    sequence: int
    peers: tuple[BorderPeer, ...]
    postings: tuple[IngressRecord, ...]
    ipv6_peers: tuple[BorderPeer, ...] = ()  # a peer with both families is in both lists


@dataclass(frozen=True, slots=True)
class BorderOpen:
    asn: int
    classes: tuple[int, ...]  # for each DSCP on the link: the sender's class that takes it


@dataclass(frozen=True, slots=True)
class BorderJoinRequest:
    tree: Tree
    quest: Requester
    tries: int  # that are left
    at_once: bool
    tried: AsPath
    trail: RecordRoute
    peer: Address | None = (
        None  # within the asker's domain: whom it is to leave for, if not the best
    )


@dataclass(frozen=True, slots=True)
class JoinAnswer:
    tree: Tree
    quest: Requester
    probe: int  # the first sender's number for this path
    as_path: AsPath  # behind it, from the source's domain
    ahead: AsPath
    peer: Address | None  # within a domain: whom it is to leave for
    metrics: Metrics
    replacing: AsPath  # domains on the tree that would move to this branch
    trail: RecordRoute


@dataclass(frozen=True, slots=True)
class AnswerNack:
    probe: int
    fate: ProbeResult
    asn: int
    metrics: Metrics
    trail: RecordRoute


@dataclass(frozen=True, slots=True)
class AnswerAck:
    tree: Tree
    probe: int
    asn: int  # these two are of the domain that asked
    address: Address
    metrics: Metrics
    replacing: AsPath
    builds: bool  # false once it has met the tree
    trail: RecordRoute


@dataclass(frozen=True, slots=True)
class JoinReport:
    """What one domain's answers have met. With a `total`, it is the final NAck."""

    number: int
    outcomes: tuple[Outcome, ...]
    total: int  # how many reports there are in all; 0 if this is not the last
    trail: RecordRoute


@dataclass(frozen=True, slots=True)
class QosState:
    tree: Tree
    hold_s: int
    address: Address  # as in the Ack, for a receiver that has restarted
    as_path: AsPath
    metrics: Metrics  # from the source to the receiver of this message
    active: bool
    remarked: bool  # the branch is prepared for copies
    flowing: bool  # and carries them
    refusal: NackReason  # why there are none; unspecified if they are not refused


@dataclass(frozen=True, slots=True)
class BorderRefresh:
    tree: Tree
    hold_s: int
    address: Address  # as in the Ack
    purpose: Purpose
    askers: Askers | None = None


@dataclass(frozen=True, slots=True)
class BorderPrune:
    tree: Tree


@dataclass(frozen=True, slots=True)
class BorderRevoke:
    tree: Tree
    fate: ProbeResult


@dataclass(frozen=True, slots=True)
class BorderTrace:
    tree: Tree
    number: int
    trail: RecordRoute


@dataclass(frozen=True, slots=True)
class BorderTraceReply:
    """From the border by which a stream leaves a domain."""

    number: int
    asn: int
    router: Address
    has_branch: bool
    is_root: bool
    by_pim: bool  # it enters that domain from one that cannot answer
    metrics: Metrics
    packets: int
    trail: RecordRoute


@dataclass(frozen=True, slots=True)
class QosViolation:
    """To the designated border router: at the sender's members, the stream is out of bounds."""

    key: Key


@dataclass(frozen=True, slots=True)
class AskerReport:
    """To the router by which a stream enters: the domains that the sender takes it for."""

    key: Key
    hold_s: int
    addresses: tuple[Address, ...]


Forward = BorderJoinRequest | JoinAnswer | BorderTrace
Backward = AnswerNack | AnswerAck | JoinReport | BorderTraceReply
Routed = Forward | Backward | QosViolation | AskerReport
PeerMessage = Forward | Backward | QosState | BorderRefresh | BorderPrune | BorderRevoke

_TREE = of_one_channel(structure(Tree, DSCP, UNICAST, GROUP))
AS_PATH = sequence(U32, most=MAX_DOMAINS)
_RECORD_ROUTE = checked(
    sequence(structure(RecordedHop, U32, UNICAST, U32, DSCP, U64), MAX_STEPS), bool, "a trail"
)
_LARGE = checked(U64, lambda bound: bound <= UNLIMITED, "a bound")
BOUNDS = structure(Bounds, _LARGE, checked(U32, lambda ppm: ppm <= MILLION, "a loss"), _LARGE)
_REQUESTER = structure(Requester, U32, UNICAST, U32, UNICAST, BOUNDS, BOOL)
_RESULT = enumerated(ProbeResult, unknown=ProbeResult.NO_ANSWER)
_OUTCOMES = sequence(structure(Outcome, AS_PATH, _RESULT, U32, METRICS), most=MAX_PATHS)
_ADDRESSES = sequence(UNICAST, most=MAX_ASKERS)
_ASKERS = at_most_one(structure(Askers, UNICAST, _ADDRESSES))
_PEERS = sequence(structure(BorderPeer, UNICAST, U32, BOOL, U32))
_INGRESS_RECORDS = sequence(
    structure(IngressRecord, SOURCE_KEY, AS_PATH, METRICS, U64, U32), most=MAX_INGRESS_RECORDS
)
_CLASSES = checked(
    sequence(U8, most=64), lambda c: len(c) == 64 and max(c) < MAX_CLASSES, "a class for each DSCP"
)

MESSAGES: dict[int, tuple[type, tuple[Field[Any], ...]]] = {
    64: (BorderLsa, (UNICAST, U64, U16, U64, _PEERS, _INGRESS_RECORDS, optional(_PEERS, ()))),
    65: (BorderOpen, (U32, _CLASSES)),
    66: (
        BorderJoinRequest,
        (_TREE, _REQUESTER, U8, BOOL, AS_PATH, _RECORD_ROUTE, optional(SOURCE, None)),
    ),
    67: (
        JoinAnswer,
        (_TREE, _REQUESTER, U32, AS_PATH, AS_PATH, SOURCE, METRICS, AS_PATH, _RECORD_ROUTE),
    ),
    68: (AnswerNack, (U32, _RESULT, U32, METRICS, _RECORD_ROUTE)),
    69: (AnswerAck, (_TREE, U32, U32, UNICAST, METRICS, AS_PATH, BOOL, _RECORD_ROUTE)),
    70: (JoinReport, (U32, _OUTCOMES, U8, _RECORD_ROUTE)),
    71: (QosState, (_TREE, U16, UNICAST, AS_PATH, METRICS, BOOL, BOOL, BOOL, CAUSE)),
    72: (BorderRefresh, (_TREE, U16, UNICAST, PURPOSE, optional(_ASKERS, None))),
    73: (BorderPrune, (_TREE,)),
    74: (BorderRevoke, (_TREE, _RESULT)),
    75: (BorderTrace, (_TREE, U32, _RECORD_ROUTE)),
    76: (BorderTraceReply, (U32, U32, UNICAST, BOOL, BOOL, BOOL, METRICS, U64, _RECORD_ROUTE)),
    77: (QosViolation, (SOURCE_KEY,)),
    78: (AskerReport, (SOURCE_KEY, U16, _ADDRESSES)),
}
WITH_METRICS = (64, 66, 67, 68, 69, 70, 71, 76)  # or with bounds

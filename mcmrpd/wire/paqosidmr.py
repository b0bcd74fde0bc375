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
    checked,
    enumerated,
    sequence,
    structure,
)
from mcmrpd.wire.mcmrp import CAUSE, DSCP, PURPOSE, SOURCE_KEY, Cause, Purpose

MAX_DOMAINS = 64  # on one branch, or on the way of one request
MAX_STEPS = 2 * MAX_DOMAINS
MAX_PATHS = 32  # that one router probes for one request
MAX_POSTINGS = 32  # in one bulletin


class Tree(NamedTuple):
    """Domains number their classes as they like, so between them a DSCP names the class."""

    dscp: int
    source: Address
    group: Address


class Step(NamedTuple):
    """A router that a message has passed. Replies go back by these, so the way keeps no state."""

    asn: int
    router: Address
    link: int  # the border that it came in by; 0 if it came from within the domain
    dscp: int  # that it named then
    seal: int = 0  # on an answer: by this, that router knows an Ack to be for one that it passed


Trail = tuple[Step, ...]


class Quest(NamedTuple):
    """Who looks for a branch, and for how good a one."""

    asn: int
    router: Address
    number: int
    address: Address  # that other domains have paths to
    bounds: Bounds
    last_resort: bool  # a search within bounds has failed


class Fate(IntEnum):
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
        return Fate.CHOSEN <= self <= Fate.TAKEN_OVER


class Outcome(NamedTuple):
    as_path: AsPath  # from the domain that probed
    fate: Fate
    asn: int  # where it met that fate
    metrics: Metrics  # until there


class BorderPeer(NamedTuple):
    """One that is up."""

    address: Address
    asn: int
    speaks_pim: bool
    marking: int  # a digest of what its DSCPs become


class Posting(NamedTuple):
    key: Key
    as_path: AsPath
    metrics: Metrics
    generation: int
    marking: int  # of its border


@dataclass(frozen=True, slots=True)
class Bulletin:
    """One page of what a border router tells its own domain."""

    origin: Address
    epoch: int
    page: int
    sequence: int
    peers: tuple[BorderPeer, ...]
    postings: tuple[Posting, ...]


@dataclass(frozen=True, slots=True)
class BorderOpen:
    asn: int
    classes: tuple[int, ...]  # for each DSCP on the link: the sender's class that takes it


@dataclass(frozen=True, slots=True)
class BorderJoinRequest:
    tree: Tree
    quest: Quest
    tries: int  # that are left
    at_once: bool
    tried: AsPath
    trail: Trail


@dataclass(frozen=True, slots=True)
class JoinAnswer:
    tree: Tree
    quest: Quest
    probe: int  # the first sender's number for this path
    as_path: AsPath  # behind it, from the source's domain
    ahead: AsPath
    peer: Address | None  # within a domain: whom it is to leave for
    metrics: Metrics
    replacing: AsPath  # domains on the tree that would move to this branch
    trail: Trail


@dataclass(frozen=True, slots=True)
class AnswerNack:
    probe: int
    fate: Fate
    asn: int
    metrics: Metrics
    trail: Trail


@dataclass(frozen=True, slots=True)
class AnswerAck:
    tree: Tree
    probe: int
    asn: int  # these two are of the domain that asked
    address: Address
    metrics: Metrics
    replacing: AsPath
    builds: bool  # false once it has met the tree
    trail: Trail


@dataclass(frozen=True, slots=True)
class JoinReport:
    """What one domain's answers have met. With a `total`, it is the final NAck."""

    number: int
    outcomes: tuple[Outcome, ...]
    total: int  # how many reports there are in all; 0 if this is not the last
    trail: Trail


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
    refusal: Cause  # why there are none; unspecified if they are not refused


@dataclass(frozen=True, slots=True)
class BorderRefresh:
    tree: Tree
    hold_s: int
    address: Address  # as in the Ack
    purpose: Purpose


@dataclass(frozen=True, slots=True)
class BorderPrune:
    tree: Tree


@dataclass(frozen=True, slots=True)
class BorderRevoke:
    tree: Tree
    fate: Fate


@dataclass(frozen=True, slots=True)
class BorderTrace:
    tree: Tree
    number: int
    trail: Trail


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
    trail: Trail


@dataclass(frozen=True, slots=True)
class Complaint:
    """To the seeker: by the time that it reaches the sender's members, it is out of bounds."""

    key: Key


Forward = BorderJoinRequest | JoinAnswer | BorderTrace
Backward = AnswerNack | AnswerAck | JoinReport | BorderTraceReply
Routed = Forward | Backward | Complaint

_TREE = structure(Tree, DSCP, UNICAST, GROUP)
AS_PATH = sequence(U32, most=MAX_DOMAINS)
_TRAIL = checked(
    sequence(structure(Step, U32, UNICAST, U32, DSCP, U64), MAX_STEPS), bool, "a trail"
)
_LARGE = checked(U64, lambda bound: bound <= UNLIMITED, "a bound")
_BOUNDS = structure(Bounds, _LARGE, checked(U32, lambda ppm: ppm <= MILLION, "a loss"), _LARGE)
_QUEST = structure(Quest, U32, UNICAST, U32, UNICAST, _BOUNDS, BOOL)
_FATE = enumerated(Fate, unknown=Fate.NO_ANSWER)
_OUTCOMES = sequence(structure(Outcome, AS_PATH, _FATE, U32, METRICS), most=MAX_PATHS)
_PEERS = sequence(structure(BorderPeer, UNICAST, U32, BOOL, U32))
_POSTINGS = sequence(structure(Posting, SOURCE_KEY, AS_PATH, METRICS, U64, U32), most=MAX_POSTINGS)
_CLASSES = checked(
    sequence(U8, most=64), lambda c: len(c) == 64 and max(c) < MAX_CLASSES, "a class for each DSCP"
)

MESSAGES: dict[int, tuple[type, tuple[Field[Any], ...]]] = {
    64: (Bulletin, (UNICAST, U64, U16, U64, _PEERS, _POSTINGS)),
    65: (BorderOpen, (U32, _CLASSES)),
    66: (BorderJoinRequest, (_TREE, _QUEST, U8, BOOL, AS_PATH, _TRAIL)),
    67: (JoinAnswer, (_TREE, _QUEST, U32, AS_PATH, AS_PATH, SOURCE, METRICS, AS_PATH, _TRAIL)),
    68: (AnswerNack, (U32, _FATE, U32, METRICS, _TRAIL)),
    69: (AnswerAck, (_TREE, U32, U32, UNICAST, METRICS, AS_PATH, BOOL, _TRAIL)),
    70: (JoinReport, (U32, _OUTCOMES, U8, _TRAIL)),
    71: (QosState, (_TREE, U16, UNICAST, AS_PATH, METRICS, BOOL, BOOL, BOOL, CAUSE)),
    72: (BorderRefresh, (_TREE, U16, UNICAST, PURPOSE)),
    73: (BorderPrune, (_TREE,)),
    74: (BorderRevoke, (_TREE, _FATE)),
    75: (BorderTrace, (_TREE, U32, _TRAIL)),
    76: (BorderTraceReply, (U32, U32, UNICAST, BOOL, BOOL, BOOL, METRICS, U64, _TRAIL)),
    77: (Complaint, (SOURCE_KEY,)),
}

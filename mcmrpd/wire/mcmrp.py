"""MCMRP's messages."""

import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

from mcmrpd.model.address import IPV4, IPV6, Address, is_channel
from mcmrpd.model.forwarding import Key
from mcmrpd.model.network import Hop, Route
from mcmrpd.model.protection import InputCounters
from mcmrpd.wire.errors import malformed
from mcmrpd.wire.fields import (
    BLOB,
    BOOL,
    GROUP,
    SOURCE,
    TEXT,
    U8,
    U16,
    U32,
    U64,
    UNICAST,
    Field,
    checked,
    enumerated,
    of_one_channel,
    optional,
    sequence,
    structure,
)

MAX_CHANNELS = 100  # in one message, so that a routed packet stays under 1,280 bytes
_MAX_IPV6_CHANNELS = 30
MAX_HOPS = 255

ChannelId = tuple[Address | None, Address]  # source, or none for a shared tree; group


class Purpose(IntEnum):
    """What a Join-Request asks for, and its Join-Ack grants."""

    AS_MARKED = 0
    FOR_RP = 1  # as marked, for a source whose packets have no other way yet
    PREPARE_COPY = 2  # a branch for re-marked copies, with nothing on it yet
    COMMIT_COPY = 3  # start the copies

    @property
    def remarked(self) -> bool:
        return self >= Purpose.PREPARE_COPY


class NackReason(IntEnum):
    """Why a branch is refused or taken away."""

    UNSPECIFIED = 0
    UNKNOWN_BRANCH = 1  # the upstream router does not have it; ask again
    POLICY = 2
    SOURCE_USES_CLASS = 3  # copies could not be told from the source's own packets
    CLASS_CARRIES_COPIES = 4  # the source sends nothing in this class, and others get copies in it
    SHARED_LINK = 5  # copies would reach hosts that did not ask
    LIMIT = 6
    NO_CLASSES = 7  # the stream comes through a domain that speaks only PIM
    # The search for a branch from another domain has failed:
    NO_ROUTE = 8
    NO_FEASIBLE_BRANCH = 9
    BORDER_POLICY = 10
    NO_ANSWER = 11

    @property
    def is_about_search(self) -> bool:
        return self >= NackReason.NO_ROUTE


class Rank(IntEnum):
    """A router's reason to forward onto a link. The highest wins, then the lowest router id."""

    NONE = 0
    SHARED_FOR_MEMBERS = 1
    SHARED_BRANCH = 2
    SOURCE_FOR_OTHERS = 3  # for members, or for the shared tree's branches
    SOURCE_BRANCH = 4
    COPY = 5
    PROTECTED_MEMBERS = 6  # it already forwards a protected stream to the members there


@dataclass(frozen=True, slots=True)
class JoinRequest:
    purpose: Purpose
    classes: tuple[int, ...]
    channels: tuple[ChannelId, ...]
    detour: bool = False  # the branch is to avoid the routers whose daemons are unavailable


@dataclass(frozen=True, slots=True)
class JoinNack:
    purpose: Purpose
    cause: NackReason
    klass: int
    channels: tuple[ChannelId, ...]


@dataclass(frozen=True, slots=True)
class Register:
    key: Key
    dscp: int  # of its first packet
    hold_s: int
    number: int  # of the enclosed packet, so that the RP relays it once
    packet: bytes = field(repr=False)  # may be empty; users' data stays out of the log


@dataclass(frozen=True, slots=True)
class RegisterStop:
    key: Key


@dataclass(frozen=True, slots=True)
class JoinAck:
    purpose: Purpose
    klass: int
    active: bool  # the source is sending
    flowing: bool  # every router so far forwards on this branch
    serial: int
    root: Address
    route: Route
    channels: tuple[ChannelId, ...]


@dataclass(frozen=True, slots=True)
class Prune:
    klass: int
    serial: int  # of the last Join-Ack, so that a prune that crosses a newer one is void
    channels: tuple[ChannelId, ...]


@dataclass(frozen=True, slots=True)
class RptPrune:
    """Stop, or resume, sending one source down the shared tree."""

    key: Key
    pruned: bool


@dataclass(frozen=True, slots=True)
class Refresh:
    klass: int
    hold_s: int
    channels: tuple[ChannelId, ...]


@dataclass(frozen=True, slots=True)
class Revoke:
    key: Key
    cause: NackReason


@dataclass(frozen=True, slots=True)
class Status:
    """News from the root, passed down a source tree."""

    key: Key
    remarked: bool
    active: bool


@dataclass(frozen=True, slots=True)
class Claim:
    """For the forwarder election: the sender would forward this onto the link that we share."""

    key: Key
    rank: Rank


class Standing(IntEnum):
    """What a router has for an entry."""

    NONE = 0
    JOINING = 1
    DERIVED = 2  # it forwards by an entry that is on no tree of its own
    BRANCH = 3
    ROOT = 4


class Output(NamedTuple):
    link: int
    name: str
    forwards: bool  # if not, another router has won the link
    has_members: bool
    has_domain: bool  # another one, whose branch hangs there
    routers: tuple[Address, ...]  # whose branches hang there


@dataclass(frozen=True, slots=True)
class TraceRequest:
    number: int
    key: Key


@dataclass(frozen=True, slots=True)
class TraceReply:
    number: int
    standing: Standing
    upstream: Address | None  # who sends us its packets
    iif: str
    outputs: tuple[Output, ...]
    packets: int
    wrong_iif: int
    sources: tuple[Address, ...]  # for a shared tree: others of the group that we know of


@dataclass(frozen=True, slots=True)
class TraceInputs:
    """Goes ahead of the Trace-Reply about a protected entry."""

    number: int
    inputs: tuple[InputCounters, ...]


@dataclass(frozen=True, slots=True)
class DropsRequest:
    number: int
    group: Address


class DroppedFlow(NamedTuple):
    key: Key
    reason: str  # as in `model.forwarding.Drop`
    interface: str


class RefusedFlow(NamedTuple):
    key: Key
    cause: NackReason


@dataclass(frozen=True, slots=True)
class DropsReply:
    number: int
    drops: tuple[DroppedFlow, ...]
    refusals: tuple[RefusedFlow, ...]  # of branches from other domains
    obstacles: tuple[str, ...]  # in the router's kernel, in words for the operator


@dataclass(frozen=True, slots=True)
class Envelope:
    """Heads a routed packet, and ties it to one run of one daemon."""

    recipient_epoch: int


RoutedMessage = (
    JoinRequest
    | JoinNack
    | Register
    | RegisterStop
    | TraceRequest
    | TraceReply
    | TraceInputs
    | DropsRequest
    | DropsReply
)
HopMessage = JoinAck | Prune | RptPrune | Refresh | Revoke | Status | Claim


def batches(channels: Sequence[ChannelId]) -> Iterator[tuple[ChannelId, ...]]:
    """Each is of one family, so that it has one way through the domain."""
    ipv6 = [channel for channel in channels if len(channel[1]) == IPV6]
    ipv4 = [channel for channel in channels if len(channel[1]) == IPV4] if ipv6 else channels
    for alike, most in ((ipv4, MAX_CHANNELS), (ipv6, _MAX_IPV6_CHANNELS)):
        for start in range(0, len(alike), most):
            yield tuple(alike[start : start + most])


def _read_channel(data: bytes, at: int) -> tuple[ChannelId, int]:
    source, at = SOURCE.read(data, at)
    group, at = GROUP.read(data, at)
    if not is_channel(source, group):
        raise malformed(f"({source}, {group}) is no channel")
    return (source, group), at


_ANY_CHANNELS = sequence(
    Field(lambda channel: SOURCE.write(channel[0]) + GROUP.write(channel[1]), _read_channel),
    most=MAX_CHANNELS,
)
_IPV4_CHANNELS = re.compile(rb"(?:\x01....\x01(?!\xe0\0\0)[\xe0-\xef]...)*", re.DOTALL)
_source = lru_cache(maxsize=1024)(UNICAST.decode)  # many channels have the same few sources


@lru_cache(maxsize=16)  # the same list comes once for each class
def _ipv4_channels(data: bytes) -> tuple[ChannelId, ...]:
    return tuple([(_source(s), Address(g)) for s, g in struct.iter_unpack("5sx4s", data)])


def _read_channels(data: bytes, at: int) -> tuple[tuple[ChannelId, ...], int]:
    """Source trees come by the thousand, so a list of only those is checked in one go."""
    count, start = U16.read(data, at)
    listed = data[start : start + 10 * count]
    if count <= MAX_CHANNELS and len(listed) == 10 * count and _IPV4_CHANNELS.fullmatch(listed):
        return _ipv4_channels(listed), start + len(listed)
    return _ANY_CHANNELS.read(data, at)


@lru_cache(maxsize=16)
def _write_channels(channels: tuple[ChannelId, ...]) -> bytes:
    listed = [b"\x01%b\x01%b" % (s, g) for s, g in channels if s and len(s) == len(g) == 4]
    if len(listed) < len(channels):
        return _ANY_CHANNELS.write(channels)
    return U16.write(len(listed)) + b"".join(listed)


_CHANNELS = Field(_write_channels, _read_channels)
KEY = of_one_channel(structure(Key, U8, SOURCE, GROUP))
SOURCE_KEY = of_one_channel(structure(Key, U8, UNICAST, GROUP))
DSCP = checked(U8, lambda dscp: dscp < 64, "a DSCP")
PURPOSE = enumerated(Purpose)
CAUSE = enumerated(NackReason, unknown=NackReason.UNSPECIFIED)
_STANDING = enumerated(Standing, unknown=Standing.NONE)
_OUTPUTS = sequence(structure(Output, U32, TEXT, BOOL, BOOL, BOOL, sequence(UNICAST)))
_DROPPED = sequence(structure(DroppedFlow, KEY, TEXT, TEXT))
_CLASSES = checked(sequence(U8), lambda c: len(c) == len(set(c)), "a set of classes")
ROUTE = checked(
    sequence(structure(Hop, U32, UNICAST), most=MAX_HOPS),
    lambda route: len({hop.router for hop in route}) == len(route),
    "a route without loops",
)

MESSAGES: dict[int, tuple[type, tuple[Field[Any], ...]]] = {
    32: (Envelope, (U64,)),
    33: (JoinRequest, (PURPOSE, _CLASSES, _CHANNELS, optional(BOOL, False))),
    34: (JoinNack, (PURPOSE, CAUSE, U8, _CHANNELS)),
    35: (Register, (SOURCE_KEY, DSCP, U16, U64, BLOB)),
    36: (RegisterStop, (SOURCE_KEY,)),
    37: (TraceRequest, (U32, KEY)),
    38: (TraceReply, (U32, _STANDING, SOURCE, TEXT, _OUTPUTS, U64, U64, sequence(UNICAST))),
    39: (TraceInputs, (U32, sequence(structure(InputCounters, U32, U64, U64, U64, BOOL)))),
    40: (DropsRequest, (U32, GROUP)),
    41: (DropsReply, (U32, _DROPPED, sequence(structure(RefusedFlow, KEY, CAUSE)), sequence(TEXT))),
    48: (JoinAck, (PURPOSE, U8, BOOL, BOOL, U32, UNICAST, ROUTE, _CHANNELS)),
    49: (Prune, (U8, U32, _CHANNELS)),
    50: (RptPrune, (SOURCE_KEY, BOOL)),
    51: (Refresh, (U8, U16, _CHANNELS)),
    52: (Revoke, (KEY, CAUSE)),
    53: (Status, (SOURCE_KEY, BOOL, BOOL)),
    54: (Claim, (KEY, enumerated(Rank))),
}

"""The channels and entries of the multicast routing table.

Mappings and sets in an entry are replaced and never changed in place. So all empty ones are one
object, and the entries that one Join-Ack builds share theirs. A table may have a million channels,
so whatever each of them holds is kept small.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from operator import attrgetter
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Forwarding, Key
from mcmrpd.model.network import NOWHERE, Peer, Route
from mcmrpd.runtime.timers import Alarm
from mcmrpd.wire.mcmrp import ChannelId, NackReason, Purpose, Rank

K = TypeVar("K")
V = TypeVar("V")

EMPTY: Mapping[Any, Any] = MappingProxyType({})
NOBODY: frozenset[Peer] = frozenset()


def without(mapping: Mapping[K, V], key: K) -> Mapping[K, V]:
    return {k: v for k, v in mapping.items() if k != key} or EMPTY


def once_for_alike(change: Callable[[K], V]) -> Callable[[K], V]:
    """Entries that follow each other and share a value go on sharing it after the change."""
    last: tuple[K, V] | None = None

    def changed(value: K) -> V:
        nonlocal last
        if last is None or last[0] is not value:
            last = value, change(value)
        return last[1]

    return changed


class Upstream(NamedTuple):
    """Where the last Join-Ack has put us on a tree."""

    root: Address
    neighbor: Peer | None  # none at the root
    route: Route
    serial: int


class Downstream(NamedTuple):
    serial: int
    expires: float
    pending: bool  # prepared for copies, and not yet committed


def cutting_off(peer: Peer) -> Callable[[Mapping[Peer, Downstream]], Mapping[Peer, Downstream]]:
    """For taking one neighbour's branch from many entries."""
    return once_for_alike(lambda below: without(below, peer))


class Move(NamedTuple):
    """A move in progress: first only the old way is accepted, then both, then only the new."""

    old_iif: int
    old: Upstream | None  # none when we come from the shared tree
    both: bool = False
    awaits_flow: bool = False  # both are accepted until the root has seen the source's packets
    not_before: float = 0.0  # the old way is kept until then


@dataclass(slots=True, eq=False)
class Request:
    """A Join-Request that is repeated until each entry's branch is as `route` says."""

    root: Address
    purpose: Purpose
    route: Route
    patience: float  # how long the first answer may take
    since: float  # when the branches were first asked for
    entries: dict[Entry, None] = field(default_factory=dict)  # those that still wait
    attempt: int = 0
    in_flight: bool = False
    is_detour: bool = False


@dataclass(slots=True, eq=False)
class Refusal:
    cause: NackReason
    holds: bool = True  # it is too soon to ask again


class Verdict(Enum):
    """Of a stream in a class with admission."""

    AWAITED = auto()  # no branch gets it until then
    LIGHT = auto()  # it has been measured, and needs none


class Phase(Enum):
    HOLDING = auto()  # the first packet went to the RP; the next ones wait for the RP's branch
    ENCLOSING = auto()  # the kernel forwards, and every packet goes to the RP as well
    SETTLED = auto()


@dataclass(slots=True, eq=False)
class Flow:
    """A source on one of our subnets that is sending in one class."""

    dscp: int  # of its first packet. Other domains may put that in another class than we do.
    phase: Phase = Phase.SETTLED
    is_announcing: bool = False  # its first packets go to other domains too, enclosed in MSDP
    waiting: tuple[bytes, ...] = ()  # what the kernel could not forward
    unannounced: tuple[bytes, ...] = ()  # those again, for other domains
    first: tuple[int, bytes] = (0, b"")  # while holding: the numbered packet that we registered
    rp: tuple[Address, int] | None = None  # whom we registered with, and its epoch
    attempt: int = 0
    alarm: Alarm | None = None
    count: int = -1  # the kernel's counter at the last look
    idle_looks: int = 0

    @property
    def is_starting(self) -> bool:
        return bool(self.waiting or self.rp or self.is_announcing)


@dataclass(slots=True, eq=False)
class Registration:
    """At the RP: a source that its router has told us of."""

    first_hop: Address
    expiry: Alarm
    dscp: int = 0
    owes_stop: bool = True
    relayed: int = 0  # the number of the last packet


class Extras(NamedTuple):
    """The fields of an entry that a plain source-specific branch has no use for."""

    move: Move | None = None
    active: bool = False  # the root says that the source is sending
    remarked: bool = False  # the tree carries copies that its root re-marks
    committed: bool = False  # some Join-Ack found the copies let through all the way
    refusals: Mapping[bool, Refusal] = EMPTY  # by whether copies were asked for
    switching: bool = False  # enough has come down the shared tree
    pruned_by: frozenset[Peer] = NOBODY  # who wants no S from our shared tree
    pruned_at: Peer | None = None  # whom we have told the same
    claims: Mapping[Peer, Rank] = EMPTY
    claimed: Mapping[int, Rank] = EMPTY  # ours, by interface
    won: tuple[int, ...] = ()  # on a shared tree: the links that are ours to serve
    verdict: Verdict | None = None  # at its root, unless placement has advertised one
    registration: Registration | None = None


NO_EXTRAS = Extras()


class _Extra(property, Generic[V]):
    """An attribute of `Entry` that is kept in its `extras`."""

    def __init__(self, name: str) -> None:
        super().__init__(attrgetter(f"extras.{name}"), self._write)
        self._position = Extras._fields.index(name)

    def _write(self, entry: Entry, value: V) -> None:
        if entry.extras[self._position] is not value:
            values: list[Any] = list(entry.extras)
            values[self._position] = value
            extras = Extras._make(values)
            entry.extras = NO_EXTRAS if extras == NO_EXTRAS else extras

    if TYPE_CHECKING:

        def __get__(self, entry: Any, owner: type | None = None, /) -> V: ...  # type: ignore[override]

        def __set__(self, entry: Entry, value: V, /) -> None: ...


class Entry:
    """All that we know about one (i,S,G) or (i,*,G).

    Once `joined` it is on that tree. An (i,S,G) entry that is not follows the shared tree with
    exceptions: the papers' RPT-bit entry.
    """

    __slots__ = (
        "attached",
        "channel",
        "downstream",
        "extras",
        "flow",
        "flowing",
        "forwarding",
        "joined",
        "klass",
        "request",
    )

    move = _Extra[Move | None]("move")
    active = _Extra[bool]("active")
    remarked = _Extra[bool]("remarked")
    committed = _Extra[bool]("committed")
    refusals = _Extra[Mapping[bool, Refusal]]("refusals")
    switching = _Extra[bool]("switching")
    pruned_by = _Extra[frozenset[Peer]]("pruned_by")
    pruned_at = _Extra[Peer | None]("pruned_at")
    claims = _Extra[Mapping[Peer, Rank]]("claims")
    claimed = _Extra[Mapping[int, Rank]]("claimed")
    won = _Extra[tuple[int, ...]]("won")
    verdict = _Extra[Verdict | None]("verdict")
    registration = _Extra[Registration | None]("registration")

    def __init__(self, channel: Channel, klass: int) -> None:
        self.channel = channel
        self.klass = klass
        self.forwarding: Forwarding | None = None  # what the data plane has
        self.joined: Upstream | None = None
        self.attached = False  # the upstream router has us as a branch, as far as we know
        self.downstream: Mapping[Peer, Downstream] = EMPTY
        self.flowing = False  # the last Join-Ack found the copies let through all the way
        self.request: Request | None = None
        self.flow: Flow | None = None
        self.extras = NO_EXTRAS

    @property
    def key(self) -> Key:
        channel = self.channel
        return tuple.__new__(Key, (self.klass, channel.source, channel.group))  # twice as quick

    @property
    def upstream(self) -> Peer | None:
        return self.joined.neighbor if self.joined else None

    @property
    def is_holding(self) -> bool:
        return self.flow is not None and self.flow.phase is Phase.HOLDING

    @property
    def is_special(self) -> bool:
        """Whether there is more to it than a branch and a source."""
        if self.flow and self.flow.is_starting:
            return True
        if self.extras is NO_EXTRAS:
            return False
        is_changing = self.move or self.switching or self.refusals or self.registration
        is_shared = self.pruned_by or self.pruned_at or self.claims or self.claimed
        return bool(is_changing or is_shared or self.remarked or self.active)

    @property
    def is_blank(self) -> bool:
        return not (self.joined or self.forwarding or self.request or self.flow or self.is_special)


class Channel:
    """One (S,G) or (*,G), with an entry for each class."""

    __slots__ = ("asker", "entries", "group", "heard", "source")

    def __init__(
        self, source: Address | None, group: Address, class_count: int, asker: int = NOWHERE
    ) -> None:
        self.asker = asker  # the interface whose hosts it was made for
        self.source = source
        self.group = group
        self.entries = tuple([Entry(self, klass) for klass in range(class_count)])
        self.heard = False  # S has come down a shared tree just now, in some class

    @property
    def id(self) -> ChannelId:
        return self.source, self.group

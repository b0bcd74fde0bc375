"""What MCMRP, PAQoSIDMR and PIM tell each other of a source tree that crosses a border."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Forwarding, Key
from mcmrpd.runtime.bus import ProtocolEvent, Question
from mcmrpd.wire.mcmrp import NackReason, Purpose


class BorderIif(NamedTuple):
    """The border that the stream comes in by, and what the other side says of it."""

    interface: int
    active: bool
    remarked: bool = False  # the branch is prepared for copies
    flowing: bool = False  # and carries them
    refusal: NackReason | None = None  # of copies


class InteriorState(NamedTuple):
    """How the entry stands on the domain's own tree."""

    is_root: bool = False
    is_served: bool = False  # it has its branch, or is told that the class carries only copies
    has_members: bool = False
    active: bool = False
    remarked: bool = False
    committed: bool = False
    refusal: NackReason | None = None  # of copies
    adopted: Forwarding | None = None  # from an earlier daemon, and not yet relearned
    is_wanted_here: bool = False  # by members, an RP, or any link that is not PAQoSIDMR's


class GetInteriorState(Question[InteriorState]):
    key: Key


class InteriorChanged(ProtocolEvent):
    """MCMRP has worked on a channel that crosses one of our borders."""

    source: Address
    group: Address


class PendingJoin(ProtocolEvent):
    """A Join-Request that cannot be answered until another domain has."""

    requester: Address
    key: Key
    purpose: Purpose


class JoinRefused(ProtocolEvent):
    join: PendingJoin
    cause: NackReason


class BorderIifsChanged(ProtocolEvent):
    source: Address
    group: Address
    iifs: Sequence[BorderIif | None]  # by class


class BorderOifsChanged(ProtocolEvent):
    protocol: Literal["paqosidmr", "pim", "pim-sm", "proxy"]  # each speaks for its own links
    source: Address
    group: Address
    oifs: Sequence[Mapping[int, Purpose]]  # by class


class KeepaliveChecked(ProtocolEvent):
    """Whether a source behind a PIM border is still sending."""

    key: Key
    interface: int
    is_active: bool

"""Between placement, which chooses a heavy stream's tree, and MCMRP, which builds it."""

from collections.abc import Sequence

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Key
from mcmrpd.model.placement import TreeLinks
from mcmrpd.runtime.bus import ProtocolEvent, Question

RATES_TICKET = -1  # marks placement's own `ReadCounters`


class TreePlaced(ProtocolEvent):
    key: Key
    root: Address
    links: TreeLinks  # none: the stream is on its class's tree again


class GetTableSize(Question[int]):
    """How many channels MCMRP has."""


class GetNextRooted(Question[list[Key]]):
    """The streams that start here, among the next `count` channels of a round through the table."""

    count: int


class GetCounted(Question[list[Key]]):
    """The entries that count this tree's packets. There are none unless we are its root."""

    key: Key


class HasBranch(Question[bool]):
    key: Key


class GetNeeded(Question[list[Key] | None]):
    """Those that this router needs for itself. None while it relearns that after a restart."""

    keys: Sequence[Key]

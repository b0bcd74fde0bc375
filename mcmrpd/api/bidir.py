"""What MCMRP and QoS-BGMP tell each other of one bidirectional group."""

from typing import NamedTuple

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import SourceFilter
from mcmrpd.runtime.bus import ProtocolEvent, Question


class Party(NamedTuple):
    """What is admitted as one: a sender, or a router's members of all sources, or of one."""

    sends: bool
    source: Address | None

    def __str__(self) -> str:
        if self.sends:
            return f"the sender {self.source}"
        return f"the members that name {self.source}" if self.source else "the members"


EVERY_SOURCE = Party(False, None)


class LocalHosts(NamedTuple):
    """The group's hosts behind this router, and how it stands on the domain's own tree."""

    parties: tuple[Party, ...] = ()
    exempt: frozenset[Party] = frozenset()  # no router can stop them, or our last run let them in
    is_attached: bool = False
    is_frozen: bool = False  # its entries are an earlier daemon's, and not yet relearned


class BorderOif(NamedTuple):
    """A border that is on the tree."""

    interface: int
    wanted: SourceFilter  # beyond it
    barred_in: frozenset[int]  # classes
    barred_out: frozenset[int]


class BidirState(NamedTuple):
    """A party that is neither admitted nor refused waits."""

    is_open: bool = False  # the router must be on the domain's tree
    admitted: frozenset[Party] = frozenset()
    refused: frozenset[Party] = frozenset()
    borders: tuple[BorderOif, ...] = ()


NO_HOSTS, CLOSED = LocalHosts(), BidirState()


class LocalHostsChanged(ProtocolEvent):
    group: Address
    hosts: LocalHosts


class BidirStateChanged(ProtocolEvent):
    group: Address
    state: BidirState


class GetRp(Question[Address | None]):
    """The root of the domain's own tree."""

    group: Address


class WasOnTree(Question[bool]):
    """Whether an earlier daemon had that border on the tree, and we are still relearning."""

    group: Address
    interface: int


class HasTargets(Question[bool]):
    """Whether any bidirectional tree crosses one of our borders."""

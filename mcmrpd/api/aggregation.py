"""What MCMRP and mQMA tell each other of one entry, on an edge router."""

from typing import NamedTuple

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Key
from mcmrpd.model.network import NOWHERE, Route
from mcmrpd.model.qos import Bounds, Metrics
from mcmrpd.runtime.bus import ProtocolEvent

# How long each of a move's two steps lasts. It loses and doubles nothing while the delays of the
# old and the new path differ by less.
MOVE_STEP = 0.1
OWN_TREE = NOWHERE  # in place of a label


class TreeBinding(NamedTuple):
    """The aggregated tree that our members' packets come by."""

    label: int
    root: Address
    route: Route
    metrics: Metrics
    bounds: Bounds
    old: int | None = None  # during a move onto it; first only that is accepted, and then both
    both: bool = False
    is_leaving: bool = False  # for the channel's own tree

    @property
    def needs_own_tree(self) -> bool:
        return self.is_leaving or self.old == OWN_TREE


class NativeState(NamedTuple):
    """How the entry stands on the channel's own tree."""

    is_wanted: bool = False  # by members that an aggregated tree could serve
    shares_link: bool = False  # some are on a link between routers, and would hear labelled packets
    is_sending: bool = False
    has_own_tree: bool = False  # or has been refused one, so that there is nothing to wait for
    needs_tree: bool = False  # of either kind
    adopted_iif: int | None = None  # from an earlier daemon, and not yet relearned


NO_NATIVE_STATE = NativeState()


class NativeStateChanged(ProtocolEvent):
    key: Key
    state: NativeState


class LabelsChanged(ProtocolEvent):
    """At the root: the aggregated trees that a channel is put on."""

    key: Key
    labels: tuple[int, ...]


class BindingChanged(ProtocolEvent):
    key: Key
    binding: TreeBinding | None

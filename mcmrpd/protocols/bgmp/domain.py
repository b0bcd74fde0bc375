"""What QoS-BGMP asks of the rest of the router."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from mcmrpd.model.address import Address
from mcmrpd.model.qos import Metrics
from mcmrpd.protocols.flood import Neighborhood
from mcmrpd.protocols.junction import Junction, Locals
from mcmrpd.wire.bgmp import Gate


class Exit(NamedTuple):
    """A border of the domain whose peer is up, and speaks our protocols."""

    router: Address
    gate: Gate


class Domain(Neighborhood, Protocol):
    """The domain's own routers and trees, and its ways to the others."""

    def exits(self) -> Sequence[Exit]:
        """The lowest router's first."""

    def exits_to(self, address: Address) -> Sequence[Exit]:
        """By the M-RIB, or for a group by the G-RIB; the best first."""

    def is_root(self, group: Address) -> bool:
        """Whether this router knows its domain to be the group's root."""

    def meeting_point(self, group: Address) -> Address | None:
        """The root of the domain's own tree."""

    def to_router(self, router: Address, message: object, /) -> None:
        """Plain unicast, which may be lost. It may be for ourselves, and is never read at once."""

    def to_peer(self, interface: int, message: object, /) -> None:
        """Reliable and in order, for as long as the peer is up."""

    def is_silent(self, interface: int, /) -> bool:
        """Whether the peer's kernel forwards without its daemon, for now."""

    def metrics(self, interface: int, klass: int, /) -> Metrics:
        """Of a border, outwards."""

    def locals_of(self, group: Address) -> Locals: ...
    def set_junction(self, group: Address, junction: Junction, /) -> None: ...
    def was_on_tree(self, group: Address, interface: int, /) -> bool: ...

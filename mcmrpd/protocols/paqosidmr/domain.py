"""What PAQoSIDMR asks of the rest of the router."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from mcmrpd.model.address import Address
from mcmrpd.model.exterior import Entrance, Path
from mcmrpd.model.forwarding import Key
from mcmrpd.model.qos import Metrics
from mcmrpd.protocols.crossing import Demand, Inlet, Supply
from mcmrpd.protocols.flood import Neighborhood
from mcmrpd.wire.mcmrp import Cause, Purpose


class Interior(Neighborhood, Protocol):
    """The domain's own routers and trees, and its routes to the others."""

    def paths_to(self, address: Address) -> Sequence[Path]: ...

    def to_router(self, router: Address, message: object, /) -> None:
        """Plain unicast, which may be lost. It may be for ourselves, and is never read at once."""

    def supply(self, key: Key) -> Supply: ...
    def set_seeker(self, router: Address | None) -> None: ...
    def set_entrance(self, key: Key, entrance: Entrance | None) -> None: ...
    def turn_down(self, demand: Demand, cause: Cause) -> None: ...

    def connect(
        self,
        source: Address,
        group: Address,
        inlets: Sequence[Inlet | None],
        outlets: Sequence[Mapping[int, Purpose]],
    ) -> None: ...


class Links(Protocol):
    """The links to other domains, each named by its interface."""

    def to_peer(self, interface: int, message: object) -> None:
        """Reliable and in order, for as long as the peer is up. One that speaks PIM gets none."""

    def is_silent(self, interface: int) -> bool:
        """Whether the peer's kernel forwards without its daemon, for now."""

    def metrics(self, interface: int, klass: int) -> Metrics:
        """Outwards."""

    def join_by_pim(self, interface: int, source: Address, group: Address, joins: bool) -> None: ...

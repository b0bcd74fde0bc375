"""The domain, as PAQoSIDMR and mQMA see it."""

from collections.abc import Callable, Iterable

from mcmrpd.model.address import Address
from mcmrpd.model.exterior import Path
from mcmrpd.model.network import Peer
from mcmrpd.paths.topology import Topology
from mcmrpd.protocols.bgp.rib import Rib
from mcmrpd.protocols.coslsp.protocol import Coslsp
from mcmrpd.protocols.mcmrp.protocol import Mcmrp


class Interior:
    def __init__(
        self, coslsp: Coslsp, mcmrp: Mcmrp, rib: Rib, to_router: Callable[[Address, object], None]
    ) -> None:
        self._coslsp = coslsp
        self._rib = rib
        self.to_router = to_router
        self.to_neighbor = coslsp.send
        self.epoch_of = coslsp.epoch_of
        self.supply = mcmrp.frontier.supply
        self.connect = mcmrp.frontier.connect
        self.set_seeker = mcmrp.frontier.set_seeker
        self.set_entrance = mcmrp.roots.set_entrance
        self.turn_down = mcmrp.turn_down

    @property
    def topology(self) -> Topology:
        return self._coslsp.topology

    def neighbors(self) -> Iterable[Peer]:
        return self._coslsp.adjacencies.neighbors

    def paths_to(self, address: Address) -> list[Path]:
        return [route.path for route in self._rib.lookup(address)]

"""The domain and its borders, as QoS-BGMP sees them."""

from collections.abc import Callable

from mcmrpd.model.address import Address
from mcmrpd.protocols.bgmp.domain import Exit
from mcmrpd.protocols.bgp.rib import Rib
from mcmrpd.protocols.coslsp.protocol import Coslsp
from mcmrpd.protocols.junction import NO_LOCALS, Locals
from mcmrpd.protocols.mcmrp.protocol import Mcmrp
from mcmrpd.router.exterior.borders import Borders
from mcmrpd.router.exterior.interior import Interior
from mcmrpd.wire.bgmp import Gate


class Surroundings(Interior):
    """The borders' peers and the ways by them are those that PAQoSIDMR keeps."""

    def __init__(
        self,
        coslsp: Coslsp,
        mcmrp: Mcmrp,
        rib: Rib,
        to_router: Callable[[Address, object], None],
        borders: Borders,
    ) -> None:
        super().__init__(coslsp, mcmrp, rib, to_router)
        self._mcmrp = mcmrp
        self._board, self._compass = borders.paqosidmr.board, borders.paqosidmr.compass
        self.to_peer = borders.to_peer
        self.is_silent = borders.is_silent
        self.metrics = borders.metrics
        self.set_junction = mcmrp.junctions.set
        self.was_on_tree = mcmrp.junctions.was_on_tree

    def exits(self) -> list[Exit]:
        return [Exit(r, Gate(p.asn, p.address)) for r, p in self._board.peers if not p.speaks_pim]

    def exits_to(self, address: Address) -> list[Exit]:
        found = self._compass.exits(address)
        return [Exit(r, Gate(p.asn, p.address)) for r, p, _ in found if not p.speaks_pim]

    def is_root(self, group: Address) -> bool:
        return self._rib.is_rooted_here(group, self._is_ours)

    def meeting_point(self, group: Address) -> Address | None:
        return self._mcmrp.roots.root(None, group)

    def locals_of(self, group: Address) -> Locals:
        return self._mcmrp.junctions.locals.get(group, NO_LOCALS)

    def _is_ours(self, address: Address) -> bool:
        """A border's subnet is advertised by the domains at both its ends."""
        is_a_peers = any(peer.address == address for _, peer in self._board.peers)
        return not is_a_peers and self.topology.first_hop(address) is not None

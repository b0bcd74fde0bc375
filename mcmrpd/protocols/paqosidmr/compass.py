"""Where a stream starts out in this domain, and by which borders another domain is reached."""

from collections.abc import Iterable
from typing import NamedTuple

from mcmrpd.model.address import Address
from mcmrpd.model.exterior import AsPath, Entrance, Path
from mcmrpd.model.forwarding import Key
from mcmrpd.model.qos import PERFECT, Metrics
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.paqosidmr.board import Board
from mcmrpd.protocols.paqosidmr.domain import Interior
from mcmrpd.protocols.paqosidmr.settings import Border, PaqosidmrSettings
from mcmrpd.protocols.timers import NEVER
from mcmrpd.wire.paqosidmr import MAX_DOMAINS, BorderPeer, Tree

_MAX_REMEMBERED = 4096
_MOVE_SPACING = 300.0  # two domains below us may each want another branch


class Exit(NamedTuple):
    """A path that policy has left, and whose first peer is up."""

    router: Address
    peer: BorderPeer
    domains: AsPath


class Compass:
    def __init__(
        self, context: Context, settings: PaqosidmrSettings, interior: Interior, board: Board
    ) -> None:
        self._context = context
        self.settings = settings
        self._interior = interior
        self._board = board
        self.borders: dict[int, Border] = {}  # our own whose peers are up, by interface
        self._exits: dict[Address, list[Exit]] = {}

    def key_of(self, tree: Tree) -> Key:
        return Key(self._context.classes.of_dscp[tree.dscp], tree.source, tree.group)

    def border_to(self, peer: Address | None) -> Border | None:
        return next((each for each in self.borders.values() if each.address == peer), None)

    def entrance(self, key: Key) -> Entrance | None:
        """None unless the domain is on the tree."""
        if first_hop := key.source and self._interior.topology.first_hop(key.source):
            return Entrance(first_hop, (), PERFECT)
        return self._board.entrances.get(key)

    def agrees(self, key: Key, marking: int, among: Iterable[int] | None = None) -> bool:
        """Whether the stream's other classes enter by borders that mark so.

        If not, one packet could come by both in two classes, or by neither.
        """
        classes = self._context.classes.numbers if among is None else among
        others = (
            self._board.entrances.get(key._replace(klass=k)) for k in classes if k != key.klass
        )
        return all(each.marking == marking for each in others if each)

    def is_poor_at(self, key: Key, router: Address) -> bool:
        """Whether a foreign stream enters within its bounds, and is out of them at that router."""
        entrance, bounds = self._board.entrances.get(key), self._context.classes[key.klass].bounds
        if entrance is None or not bounds.admit(entrance.metrics):
            return False
        return not bounds.admit(self.across(entrance.metrics, key.klass, entrance.router, router))

    def has_just_moved(self, key: Key) -> bool:
        return self._context.now < self._board.moved_at.get(key, -NEVER) + _MOVE_SPACING

    @property
    def border_routers(self) -> list[Address]:
        return [router for router, _ in self._board.peers]

    def is_by_pim(self, entrance: Entrance) -> bool:
        peers = [peer for router, peer in self._board.peers if router == entrance.router]
        return any(peer.speaks_pim and (peer.asn,) == entrance.as_path[-1:] for peer in peers)

    def across(self, metrics: Metrics, klass: int, start: Address, end: Address) -> Metrics:
        """`metrics`, and then the branch that MCMRP would build between two of our routers."""
        branch = self._interior.topology.branch(start, klass, end)
        return metrics.then(branch.metrics) if branch else metrics

    def exits(self, address: Address) -> list[Exit]:
        """The best first."""
        if address not in self._exits:
            if len(self._exits) >= _MAX_REMEMBERED:
                self.forget()
            found = (self._exit_of(path) for path in self._interior.paths_to(address))
            self._exits[address] = list(dict.fromkeys(filter(None, found)))
        return self._exits[address]

    def exits_to_root(self, source: Address, group: Address) -> list[Exit]:
        return self.exits(source) or self.exits(group)

    def leads_to(self, border: Border, address: Address) -> bool:
        return any(each.peer.address == border.address for each in self.exits(address))

    def forget(self) -> None:
        """Call when the routes, the topology or the peers have changed."""
        self._exits.clear()

    def _exit_of(self, path: Path) -> Exit | None:
        """The next hop is the peer itself or, with next-hop-self, the router that has it."""
        peers, domains = self._board.peers, path.domains
        if not 0 < len(domains) < MAX_DOMAINS:
            return None
        owner = self._interior.topology.owner(path.next_hop)
        found = [(router, peer) for router, peer in peers if peer.address == path.next_hop] or [
            (router, peer) for router, peer in peers if (router, peer.asn) == (owner, domains[0])
        ]
        found.sort(key=lambda each: each[0] != self._context.router_id)
        return Exit(*found[0], domains) if found else None

"""Next-hop tracking: by which of the domain's borders an address in another domain is reached."""

from collections.abc import Collection
from typing import NamedTuple

from mcmrpd.api.border import Border, Exit
from mcmrpd.api.domain import Transport
from mcmrpd.model.address import Address
from mcmrpd.model.exterior import Path
from mcmrpd.runtime.context import Context
from mcmrpd.services.borders.database import BorderDatabase
from mcmrpd.services.borders.rib import Rib
from mcmrpd.wire.paqosidmr import MAX_DOMAINS

_MAX_REMEMBERED = 4096


class RpfInfo(NamedTuple):
    """How an RP is reached, for MSDP's peer-RPF check."""

    next_hop: Collection[Address]  # all that we know that router by
    first_as: int | None


class NextHops:
    def __init__(
        self, context: Context, transport: Transport, database: BorderDatabase, rib: Rib
    ) -> None:
        self._context = context
        self._transport = transport
        self._database = database
        self._rib = rib
        self._exits: dict[Address, list[Exit]] = {}
        self.silent_peers: Collection[Address] = ()  # at our own borders

    def exits(self, address: Address) -> list[Exit]:
        """By the M-RIB, or for a group by the G-RIB. The best comes first.

        No message gets past a silent daemon, so the ways by one come last.
        """
        if address not in self._exits:
            if len(self._exits) >= _MAX_REMEMBERED:
                self.forget()
            found = (self._exit_of(route.path) for route in self._rib.lookup(address))
            self._exits[address] = sorted(dict.fromkeys(filter(None, found)), key=self.is_silent)
        return self._exits[address]

    def is_silent(self, way: Exit) -> bool:
        return (
            way.router in self._transport.topology.silent or way.peer.address in self.silent_peers
        )

    def exits_to_root(self, source: Address, group: Address) -> list[Exit]:
        return self.exits(source) or self.exits(group)

    def leads_to(self, border: Border, address: Address) -> bool:
        return any(border.has_address(each.peer.address) for each in self.exits(address))

    def rpf_info(self, rp: Address) -> RpfInfo:
        topology, us = self._transport.topology, self._context.router_id
        if (owner := topology.owner(rp)) and owner != us:
            branch = topology.of(rp.family).branch(us, self._context.classes.default, owner)
            subnets = topology.routers[branch.route[0].router].subnets if branch else ()
            return RpfInfo([subnet.address for subnet in subnets], None)
        paths = [route.path for route in self._rib.lookup(rp)]
        for path in [each for each in paths if self._exit_of(each)] or paths:  # BGP notices late
            first = path.as_path[0] if path.as_path else None
            return RpfInfo([path.next_hop], first if isinstance(first, int) else None)
        return RpfInfo([], None)

    def is_border_up(self, peer: Address) -> bool:
        return any(each.address == peer for _, each in self._database.peers)

    def is_in_domain(self, address: Address) -> bool:
        return self._transport.topology.owner(address) is not None

    def forget(self) -> None:
        """Call when the routes, the topology or the peers have changed."""
        self._exits.clear()

    def _exit_of(self, path: Path) -> Exit | None:
        """The next hop is the peer itself or, with next-hop-self, the router that has it."""
        family, domains = path.next_hop.family, path.domains
        peers = [each for each in self._database.peers if each[1].address.family is family]
        if not 0 < len(domains) < MAX_DOMAINS:
            return None
        owner = self._transport.topology.owner(path.next_hop)
        found = [(router, peer) for router, peer in peers if peer.address == path.next_hop] or [
            (router, peer) for router, peer in peers if (router, peer.asn) == (owner, domains[0])
        ]
        found.sort(key=lambda each: each[0] != self._context.router_id)
        return Exit(*found[0], domains) if found else None

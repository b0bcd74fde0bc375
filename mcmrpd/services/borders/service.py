"""The border service: the links to other domains, their sessions, and the paths that use them.

A border that speaks our protocols has a session with CoSLSP's hellos, stream, echoes and probes, in
a `Neighborhood` apart from the domain's. The first record each way is a Border-Open, and the peer
is up once that has come. On the other borders, PIM says when the peer is up.

    database    the peers of all the domain's borders, and where each stream enters
    rib         the M-RIB and the G-RIB
    nexthop     from an address to the borders that lead there
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping

from mcmrpd.api import border as api
from mcmrpd.api.bidir import HasTargets
from mcmrpd.api.border import Border, Exit
from mcmrpd.api.domain import NeighborUp, TopologyChanged, Transport
from mcmrpd.model.address import Address, Family, PrefixMap
from mcmrpd.model.network import connected_subnets
from mcmrpd.model.qos import Metrics
from mcmrpd.runtime.bus import ProtocolEvent
from mcmrpd.runtime.context import Context
from mcmrpd.services.adjacency.neighbor import Neighbor
from mcmrpd.services.adjacency.neighborhood import Neighborhood
from mcmrpd.services.adjacency.quality import LinkQuality
from mcmrpd.services.adjacency.settings import CoslspSettings, LinkSettings
from mcmrpd.services.borders.database import BorderDatabase
from mcmrpd.services.borders.nexthop import NextHops
from mcmrpd.services.borders.rib import Rib
from mcmrpd.wire.coslsp import Hello, Summary
from mcmrpd.wire.errors import Reason, RejectedError, malformed
from mcmrpd.wire.packet import Header
from mcmrpd.wire.paqosidmr import BorderOpen, BorderPeer
from mcmrpd.wire.records import BorderMessage, Message

Channel = tuple[Address, Address]  # source and group


class Borders:
    def __init__(
        self, context: Context, transport: Transport, encode: Callable[[int, Message], bytes]
    ) -> None:
        self._context = context
        self._transport = transport
        self._encode = encode
        self.configured: dict[int, Border] = {}  # those whose interfaces are up
        self.up: dict[int, Border] = {}  # those whose peers are, too
        self.neighborhood: Neighborhood | None = None  # until needed, since it keeps timers
        self.neighbors: dict[int, Neighbor] = {}
        self.errors: dict[int, str] = {}  # the last of each
        self.channels: defaultdict[int, Counter[Channel]] = defaultdict(Counter)  # with their users
        self.rib = Rib(context, self._can_reach, self.paths_changed)
        self.database = BorderDatabase(context, transport, self._peers_changed)
        self.next_hops = NextHops(context, transport, self.database, self.rib)
        self._openings: dict[int, BorderOpen] = {}
        self._pim_families: defaultdict[int, set[Family]] = defaultdict(set)  # with a neighbour
        self._connected: PrefixMap[int] = PrefixMap()
        self._silent: frozenset[Address] = frozenset()  # routers of our domain

    @property
    def qualities(self) -> dict[int, LinkQuality]:
        return self.neighborhood.qualities if self.neighborhood else {}

    def configure(
        self, asn: int, coslsp: CoslspSettings, wanted: Mapping[int, tuple[Border, LinkSettings]]
    ) -> None:
        """Call when the configuration has changed, or the interfaces have."""
        context = self._context
        self._connected = PrefixMap(
            connected_subnets(context.router_id, context.interfaces.values())
        )
        for index, old in list(self.configured.items()):
            if index not in wanted or old[:4] != wanted[index][0][:4]:  # another peer, or protocol
                self.remove(index, still_works=True)
        for index, (new, link) in wanted.items():
            is_changed, self.configured[index] = new != self.configured.get(index), new
            context.publish(api.BorderConfigured(new))
            if not new.speaks_pim:
                if self.neighborhood is None:
                    self.neighborhood = Neighborhood(context, coslsp, self._encode, self, True)
                self.neighborhood.adjacencies.settings = coslsp
                self.neighborhood.set_interface(index, link)
            classes = tuple(context.classes.of_dscp[ours] for ours in new.markings)
            if (opening := BorderOpen(asn, classes)) != self._openings.get(index):
                self._openings[index] = opening
                self.to_peer(index, opening)
            if is_changed and index in self.up and new.speaks_pim:
                self._follow_pim(index)
            elif is_changed and index in self.up:
                self._set_up(index, new._replace(their_classes=self.up[index].their_classes))
        self.paths_changed()

    def remove(self, index: int, still_works: bool) -> None:
        if index not in self.configured:
            return
        self._context.publish(api.BorderRemoved(index, still_works))
        if self.neighborhood and not self.configured[index].speaks_pim:
            self.neighborhood.remove_interface(index, still_works)
        for table in (self.configured, self.errors, self._openings, self._pim_families):
            table.pop(index, None)

    def handle(self, event: ProtocolEvent) -> None:
        match event:
            case NeighborUp(peer):
                self.database.flood.catch_up(peer)
            case TopologyChanged(topology):
                self.database.flood.review()
                if topology.silent != self._silent:
                    self._silent = topology.silent
                    self._peers_changed()
                self.paths_changed()
            case api.BgpUpdateReceived(update):
                self.rib.apply(update)
            case api.BgpSessionLost(stale_time):
                self.rib.make_stale(stale_time)
            case api.PimNeighborChanged(index, is_up, family):
                self.errors.pop(index, None)
                families = self._pim_families[index]
                (families.add if is_up else families.discard)(family)
                self._follow_pim(index)

    def receive(self, index: int, header: Header, message: Message, waited: float) -> None:
        border = self.configured[index]
        if border.speaks_pim or self.neighborhood is None:
            raise RejectedError(Reason.PASSIVE_INTERFACE, "this border speaks only PIM")
        if isinstance(message, Hello) and border.address not in (
            message.address,
            *message.addresses,
        ):
            detail = f"{message.address} is not this border's peer, {border.address}"
            raise RejectedError(Reason.UNKNOWN_SENDER, detail)
        self.neighborhood.receive(index, header, message, waited)

    def flush(self) -> None:
        if self.neighborhood:
            self.neighborhood.adjacencies.flush()

    def paths_changed(self) -> None:
        self.next_hops.forget()
        self._context.publish(api.PathsChanged())

    # What the protocols use

    def to_peer(self, interface: int, message: BorderMessage) -> None:
        if self.neighborhood and interface in self.neighbors:
            self.neighborhood.adjacencies.write(self.neighbors[interface], message)

    def is_peer_silent(self, interface: int) -> bool:
        neighbor = self.neighbors.get(interface)
        return neighbor is not None and (neighbor.grace.is_set or not neighbor.synchronized)

    def has_peer_let_expire(self, interface: int, expires: float) -> bool:
        neighbor = self.neighbors.get(interface)
        return neighbor is None or neighbor.has_let_expire(expires)

    def metrics(self, interface: int, klass: int) -> Metrics:
        return self.qualities[interface].advertised[klass].with_hops(1)

    def room_bps(self, interface: int, klass: int) -> int:
        return self.qualities[interface].room_bps(klass, self._context.classes)

    def border_to(self, peer: Address | None) -> Border | None:
        return next((each for each in self.up.values() if peer and each.has_address(peer)), None)

    def qos_exits(self, address: Address) -> list[Exit]:
        return [each for each in self.next_hops.exits(address) if not each.peer.speaks_pim]

    def all_qos_exits(self, family: Family) -> list[Exit]:
        peers = (each for each in self.database.peers if each[1].address.family is family)
        return [Exit(router, peer) for router, peer in peers if not peer.speaks_pim]

    def is_root_domain(self, group: Address) -> bool:
        return self.rib.is_rooted_here(group, self._is_ours)

    def hold(self, interface: int, channel: Channel) -> bool:
        """Count a channel as crossing this border, until `release`. Say whether there was room."""
        context, there = self._context, self.channels[interface]
        if channel not in there and len(there) >= context.limits.border_channels:
            where = context.interface_name(interface)
            context.hit_limit("border_channels", f"no further channels cross {where}")
            return False
        there[channel] += 1
        return True

    def release(self, interface: int, channel: Channel) -> None:
        there = self.channels[interface]
        there[channel] -= 1
        if not there[channel]:
            del there[channel]

    # The owner of the `Neighborhood`

    def session_opened(self, neighbor: Neighbor, restarted: bool) -> None:
        index = neighbor.peer.interface
        if not restarted:
            self._set_up(index, None)
        self.neighbors[index] = neighbor
        if self.next_hops.silent_peers:
            self.silence_changed()
        self.to_peer(index, self._openings[index])

    def neighbor_lost(self, neighbor: Neighbor) -> None:
        index = neighbor.peer.interface
        if self.neighbors.get(index) is neighbor:
            del self.neighbors[index]
            self._context.counts["peer_losses", "paqosidmr"] += 1
            self._set_up(index, None)

    def record_came(self, neighbor: Neighbor, message: Message) -> None:
        index = neighbor.peer.interface
        if self.neighbors.get(index) is not neighbor:
            return
        if isinstance(message, BorderOpen):
            self._open(neighbor, self.configured[index], message)
        elif neighbor.synchronized:
            self._context.publish(api.FromPeer(index, message))
        elif isinstance(message, Summary):
            self.errors[index] = "it has no [[border]] for this link, and takes us for its own AS"

    def quality_changed(self) -> None:
        self.paths_changed()

    def silence_changed(self) -> None:
        neighbors = self.neighbors.items()
        silent = [self.configured[index] for index, each in neighbors if each.is_silent]
        self.next_hops.silent_peers = {e.address_in(f) for e in silent for f in e.families}
        self.paths_changed()

    def is_on_a_tree(self) -> bool:
        return any(self.channels.values()) or self._context.ask(HasTargets())

    def _open(self, neighbor: Neighbor, border: Border, opening: BorderOpen) -> None:
        context, index = self._context, border.interface
        if opening.asn != border.asn:
            neighbor.synchronized = neighbor.adjacent = False
            self._set_up(index, None)
            self.errors[index] = f"it is in AS {opening.asn}, and not in AS {border.asn}"
            raise malformed(self.errors[index])
        self._set_up(index, border._replace(their_classes=opening.classes))
        if not neighbor.synchronized:
            context.info("border", f"{context.describe_peer(neighbor.peer)}: up, AS {border.asn}")
            neighbor.synchronized = neighbor.adjacent = True
            self.errors.pop(index, None)
            context.publish(api.PeerSynchronized(index))

    def _follow_pim(self, index: int) -> None:
        families = tuple(sorted(self._pim_families[index]))
        self._set_up(
            index, self.configured[index]._replace(families=families) if families else None
        )

    def _set_up(self, index: int, border: Border | None) -> None:
        """With none, the peer is down."""
        was_up = self.up.pop(index, None) is not None
        if border is not None:
            self.up[index] = border
        elif not was_up:
            return
        self._context.publish(api.BorderChanged(index, border))
        peers = (
            BorderPeer(b.address_in(family), b.asn, b.speaks_pim, b.marking)
            for b in self.up.values()
            for family in b.families
        )
        self.database.set_peers(tuple(sorted(peers)))

    def _peers_changed(self) -> None:
        self.next_hops.forget()
        self._context.publish(api.BorderPeersChanged(self.database.designated_borders))

    def _can_reach(self, next_hop: Address) -> bool:
        """It is on one of our links, or on one that a router of the domain advertises."""
        routes = self._transport.topology.source_routes
        return bool(self._connected.lookup(next_hop) or routes.on_subnet(next_hop))

    def _is_ours(self, address: Address) -> bool:
        """A border's subnet is advertised by the domains at both its ends."""
        is_a_peers = any(peer.address == address for _, peer in self.database.peers)
        return not is_a_peers and bool(self._transport.topology.source_routes.on_subnet(address))

"""Joins the protocols that face other domains to each other, and to those within this one."""

from collections.abc import Callable, Iterator

from mcmrpd.config.schema import Config
from mcmrpd.model.address import Address
from mcmrpd.model.events import TcpEvent
from mcmrpd.model.exterior import Announcement
from mcmrpd.model.forwarding import Key
from mcmrpd.model.network import Peer
from mcmrpd.protocols.bgmp.protocol import Bgmp
from mcmrpd.protocols.bgp.protocol import Feed
from mcmrpd.protocols.bgp.rib import Rib
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.coslsp.protocol import Coslsp
from mcmrpd.protocols.mcmrp.protocol import Mcmrp
from mcmrpd.protocols.msdp.protocol import Msdp, Way
from mcmrpd.protocols.msdp.settings import PeerSettings
from mcmrpd.protocols.paqosidmr.protocol import Paqosidmr
from mcmrpd.router.exterior import settings
from mcmrpd.router.exterior.borders import Borders
from mcmrpd.router.exterior.interior import Interior
from mcmrpd.router.exterior.surroundings import Surroundings
from mcmrpd.wire.bgmp import Presence
from mcmrpd.wire.paqosidmr import Bulletin

_FIRST_LOOK = 2.0  # after a restart, until we know again whether we are the RP


class Exterior:
    def __init__(
        self,
        context: Context,
        config: Config,
        coslsp: Coslsp,
        mcmrp: Mcmrp,
        seal: Callable[[int, object], bytes],
        to_router: Callable[[Address, object], None],
    ) -> None:
        self._context = context
        self._coslsp = coslsp
        self._mcmrp = mcmrp
        self.rib = Rib(context, self._can_reach, lambda: self.borders.ways_changed())
        self.borders = Borders(context, seal)
        self.interior = Interior(coslsp, mcmrp, self.rib, to_router)
        self.paqosidmr: Paqosidmr = Paqosidmr(
            context,
            settings.for_paqosidmr(config, context.router_id),
            self.interior,
            self.borders,
        )
        self.borders.paqosidmr = self.paqosidmr
        surroundings = Surroundings(coslsp, mcmrp, self.rib, to_router, self.borders)
        self.bgmp = Bgmp(context, settings.for_bgmp(config, context.router_id), surroundings)
        self.borders.bgmp = self.bgmp
        self.feed: Feed | None = None
        self.msdp = Msdp(context, settings.for_msdp(config, context.router_id), self)
        self.configure(config)

    @property
    def is_busy(self) -> bool:
        frontier = self._mcmrp.frontier
        news = frontier.demands or frontier.reconciled or self._mcmrp.junctions.changed
        return self.paqosidmr.is_busy or self.bgmp.is_busy or bool(news)

    def configure(self, config: Config) -> None:
        context, rib = self._context, self.rib
        self._borders = config.borders
        rib.static = settings.static_paths(config)
        rib.root_domains = {each.groups: each.address for each in config.root_domains}
        wanted = settings.for_feed(config, context.router_id)
        if wanted != (self.feed and self.feed.settings):
            if self.feed is not None:
                self.feed.close()
            self.feed = Feed(context, wanted, rib) if wanted else None
        self.msdp.configure(settings.for_msdp(config, context.router_id))
        self.paqosidmr.configure(settings.for_paqosidmr(config, context.router_id))
        self.bgmp.configure(settings.for_bgmp(config, context.router_id))
        self.bgmp.ways_changed()

    def work(self) -> None:
        if self.is_busy:
            frontier = self._mcmrp.frontier
            demands, frontier.demands = frontier.demands, []
            reconciled, frontier.reconciled = frontier.reconciled, {}
            self.paqosidmr.on_demands(demands)
            self.paqosidmr.work(reconciled)
            changed, self._mcmrp.junctions.changed = self._mcmrp.junctions.changed, {}
            self.bgmp.work(changed)

    def peer_up(self, peer: Peer) -> None:
        self.paqosidmr.board.flood.catch_up(peer)
        self.bgmp.roster.flood.catch_up(peer)

    def on_page(self, peer: Peer, page: Bulletin | Presence) -> None:
        if isinstance(page, Presence):
            self.bgmp.roster.flood.receive(peer, page)
            return
        self.paqosidmr.board.on_bulletin(peer, page)
        if page.page == 0:  # the borders' peers
            self.bgmp.ways_changed()

    def topology_changed(self) -> None:
        self.paqosidmr.board.flood.review()
        self.bgmp.roster.flood.review()
        self.borders.ways_changed()

    def withdraw(self) -> None:
        self.borders.withdraw()
        if self.feed is not None:
            self.feed.close()

    def handle(self, event: TcpEvent) -> None:
        if self.feed is not None and event.endpoint == self.feed.settings.endpoint:
            self.feed.connection.handle(event)
        elif peer := self.msdp.peers.get(event.endpoint):
            peer.connection.handle(event)

    def source_seen(self, key: Key) -> None:
        """On one of our links, or in a Register."""
        if self.msdp.peers:
            self.msdp.sources_seen(self._announcements(key))

    def entries_adopted(self) -> None:
        self._context.after(_FIRST_LOOK, self.msdp.look_for_sources)

    # What MSDP asks

    def way_to(self, rp: Address) -> Way:
        topology, default = self._coslsp.topology, self._context.classes.default
        if (owner := topology.owner(rp)) and owner != self._context.router_id:
            branch = topology.branch(self._context.router_id, default, owner)
            subnets = topology.routers[branch.route[0].router].subnets if branch else ()
            return Way([subnet.address for subnet in subnets], None)
        for _, path, _, _ in self.rib.lookup(rp):
            first = path.as_path[0] if path.as_path else None
            return Way([path.next_hop], first if isinstance(first, int) else None)
        return Way([], None)

    def is_active(self, announcement: Announcement) -> bool:
        """Whether it is a source that we are the RP of."""
        source, group, dscp = announcement
        entry = self._mcmrp.table.find(Key(self._context.classes.of_announced(dscp), source, group))
        is_rp = self._mcmrp.roots.root(None, group) == self._context.router_id
        is_announced = is_rp and not self._mcmrp.roots.settings.is_bidirectional(group)
        return bool(is_announced and entry and (entry.flow or entry.registration))

    def local_sources(self) -> Iterator[Announcement]:
        for entry in self._mcmrp.sources.sending:
            yield from self._announcements(entry.key)

    def in_our_terms(self, announcement: Announcement, peer: PeerSettings) -> Announcement:
        """Marked as its packets will be, if they enter by our border with that peer's domain."""
        classes, theirs = self._context.classes, announcement.dscp or 0
        borders = [each for each in self._borders if each.address == peer.endpoint.remote]
        for border in borders or [each for each in self._borders if each.asn == peer.asn]:
            if (ours := border.marking(theirs, classes)) != theirs:
                is_plain = ours == classes.marking(classes.default)
                return announcement._replace(dscp=None if is_plain else ours)
        return announcement

    def cache_changed(self, announcement: Announcement, is_there: bool) -> None:
        self._mcmrp.frontier.announce(announcement, is_there)

    def _announcements(self, key: Key) -> list[Announcement]:
        classes, entry = self._context.classes, self._mcmrp.table.find(key)
        known = entry and (entry.flow or entry.registration)
        if not (key.source and known):
            return []
        is_plain = known.dscp == classes.marking(classes.default)
        return [Announcement(key.source, key.group, None if is_plain else known.dscp)]

    def _can_reach(self, next_hop: Address) -> bool:
        """It is on one of our links, or on one that a router of the domain advertises."""
        return bool(self._mcmrp.roots.home(next_hop) or self._coslsp.topology.first_hop(next_hop))

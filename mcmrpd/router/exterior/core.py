"""Joins the protocols that face other domains to each other, and to those within this one."""

from collections.abc import Iterator

from mcmrpd.config.schema import Config
from mcmrpd.model.address import Address
from mcmrpd.model.events import TcpEvent
from mcmrpd.model.exterior import Announcement
from mcmrpd.model.forwarding import Key
from mcmrpd.protocols.bgp.protocol import Feed
from mcmrpd.protocols.bgp.rib import Rib
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.coslsp.protocol import Coslsp
from mcmrpd.protocols.mcmrp.protocol import Mcmrp
from mcmrpd.protocols.msdp.protocol import Msdp, Way
from mcmrpd.router.exterior import settings

_FIRST_LOOK = 2.0  # after a restart, until we know again whether we are the RP


class Exterior:
    def __init__(self, context: Context, config: Config, coslsp: Coslsp, mcmrp: Mcmrp) -> None:
        self._context = context
        self._coslsp = coslsp
        self._mcmrp = mcmrp
        self.rib = Rib(context, self._can_reach)
        self.feed: Feed | None = None
        self.msdp = Msdp(context, settings.for_msdp(config, context.router_id), self)
        self.configure(config)

    def configure(self, config: Config) -> None:
        context, rib = self._context, self.rib
        rib.static = settings.static_paths(config)
        rib.root_domains = {each.groups: each.address for each in config.root_domains}
        wanted = settings.for_feed(config, context.router_id)
        if wanted != (self.feed and self.feed.settings):
            if self.feed is not None:
                self.feed.close()
            self.feed = Feed(context, wanted, rib) if wanted else None
        self.msdp.configure(settings.for_msdp(config, context.router_id))

    def withdraw(self) -> None:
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

    def class_of(self, announcement: Announcement) -> int:
        classes = self._context.classes
        return classes.default if announcement.dscp is None else classes.of_dscp[announcement.dscp]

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
        source, group, _ = announcement
        entry = self._mcmrp.table.find(Key(self.class_of(announcement), source, group))
        is_rp = self._mcmrp.roots.root(None, group) == self._context.router_id
        return bool(is_rp and entry and (entry.flow or entry.registration))

    def local_sources(self) -> Iterator[Announcement]:
        for entry in self._mcmrp.sources.sending:
            yield from self._announcements(entry.key)

    def _announcements(self, key: Key) -> list[Announcement]:
        classes = self._context.classes
        dscp = None if key.klass == classes.default else classes.marking(key.klass)
        return [Announcement(key.source, key.group, dscp)] if key.source else []

    def _can_reach(self, next_hop: Address) -> bool:
        """It is on one of our links, or on one that a router of the domain advertises."""
        return bool(self._mcmrp.roots.home(next_hop) or self._coslsp.topology.first_hop(next_hop))

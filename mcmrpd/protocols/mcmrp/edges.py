"""What PIM-SM and the IGMP proxy are told of our trees, and what they ask about them."""

from mcmrpd.api import edges as api
from mcmrpd.model.address import Address
from mcmrpd.model.edges import RouteKind
from mcmrpd.model.exterior import ActiveSource
from mcmrpd.model.forwarding import Key
from mcmrpd.model.network import NOWHERE
from mcmrpd.protocols.mcmrp.roots import Component, Roots
from mcmrpd.protocols.mcmrp.state import Channel
from mcmrpd.wire.mcmrp import ChannelId


class EdgeState(Component):
    def __init__(self, roots: Roots) -> None:
        super().__init__(roots)
        self._joins: dict[ChannelId, tuple[int, Address | None]] = {}  # with the RP's address
        self._prunes: set[ChannelId] = set()
        self._wanted: dict[Address, frozenset[Address]] = {}
        self._registered: dict[Key, ActiveSource] = {}  # by PIM routers

    @property
    def is_in_use(self) -> bool:
        """Whether this router has an edge, or has had one until just now."""
        roots = self._roots
        own = roots.topology.routers[self._context.router_id]
        return bool(self._joins or own.routes or any(roots.foreign_drs.values()))

    def set_join(self, channel: Channel, interface: int, rp: Address | None = None) -> None:
        before = self._joins.pop(channel.id, (NOWHERE, None))
        if interface:
            self._joins[channel.id] = interface, rp
        if before != (interface, rp if interface else None):
            self._context.publish(api.JoinDesiredChanged(*channel.id, interface, rp))

    def set_prune(self, source: Address, group: Address, is_desired: bool) -> None:
        if is_desired != ((source, group) in self._prunes):
            self._prunes ^= {(source, group)}
            self._context.publish(api.PruneDesiredChanged(source, group, is_desired))

    def set_wanted(self, group: Address, blocked: frozenset[Address] | None) -> None:
        if RouteKind.UPSTREAM not in self._roots.topology.edges:
            blocked = None
        before = self._wanted.pop(group, None)
        if blocked is not None:
            self._wanted[group] = blocked
        if blocked != before:
            self._context.publish(api.AnySourceWanted(group, blocked))

    def forget(self, channel: Channel) -> None:
        """It is about to be closed."""
        if self._joins or self._prunes:
            self.set_join(channel, NOWHERE)
            if channel.source:
                self.set_prune(channel.source, channel.group, False)

    def set_registered(self, event: api.SourceRegistered) -> None:
        key = self._key_of(event.announcement)
        self._registered.pop(key, None)
        if event.is_active:
            self._registered[key] = event.announcement

    def registered(self, key: Key | None) -> list[ActiveSource]:
        return [self._registered[key]] if key in self._registered else []

    def is_registered(self, announcement: ActiveSource) -> bool:
        return self._key_of(announcement) in self._registered

    def is_ours_to_register(self, asked: api.IsOursToRegister) -> bool:
        channel, rp = self._table.get(asked.source, asked.group), self._roots.rps.of(asked.group)
        if channel is None or rp is None or not rp.link or rp.router != self._context.router_id:
            return False
        is_sending = any(entry.flow or entry.registration for entry in channel.entries)
        return is_sending and not self._roots.info(channel).is_announced

    def needs_registers(self, asked: api.NeedsRegisters) -> bool:
        channel = self._table.get(asked.source, asked.group)
        entries = [e for e in channel.entries if not e.remarked] if channel else []
        is_wanted = any(entry.joined or entry.request for entry in entries)
        return is_wanted and not any(entry.active for entry in entries)

    def assert_cost(self, asked: api.GetAssertCost) -> int | None:
        """A source's tree counts once it brings the packets: the RFC's SPTbit."""
        channel = self._table.get(asked.source, asked.group)
        for entry in channel.entries if channel else ():
            is_switching = entry.move is not None and entry.move.awaits_flow
            is_output = entry.forwarding and asked.interface in entry.forwarding.oifs
            if is_output and not is_switching and (branch := self._roots.branch(entry)):
                return self._metric_beyond_root(asked.source, asked.group) + branch.cost
        return None

    def _metric_beyond_root(self, source: Address | None, group: Address) -> int:
        """Without it, an edge could win the Assert against the router that it is fed by."""
        routes = self._roots.topology.zone(group).source_routes
        if source is not None:
            return routes.metric_beyond(source)
        rp = self._roots.rps.of(group)
        return routes.metric_beyond(rp.address) if rp else 0

    def _key_of(self, announcement: ActiveSource) -> Key:
        source, group, dscp = announcement
        return Key(self._context.classes.of_announced(dscp), source, group)

"""CoSLSP: every router learns the whole directed, per-class graph of the domain.

The `Neighborhood` (`services.adjacency`) finds the neighbours, keeps a reliable stream to each, and
measures our outgoing links. Over the streams the `Database` floods one link-state advertisement
(LSA) for each router. This module writes our own, and turns the database into a `Topology` and
unicast routes.

A daemon that restarts gets its last advertisement back from its neighbours. For one hold time
it goes on advertising those adjacencies, so the rest of the domain sees no change.
"""

import zlib
from collections.abc import Callable, Iterable
from typing import Any

from mcmrpd.api.border import BorderPeersChanged
from mcmrpd.api.domain import FromNeighbor, HasTrees, NeighborDown, NeighborUp, TopologyChanged
from mcmrpd.api.edges import BootstrapRpsChanged, PimRoutesChanged
from mcmrpd.model.actions import RoutesComplete
from mcmrpd.model.address import IPV4, IPV6, Address, Prefix
from mcmrpd.model.edges import Announcements
from mcmrpd.model.network import Advertisement, Link, LinkEnd, Peer, SilentNeighbor, Subnet
from mcmrpd.model.qos import UNLIMITED
from mcmrpd.paths.topology import Topology
from mcmrpd.protocols.coslsp.announcer import Announcer
from mcmrpd.protocols.coslsp.database import Database
from mcmrpd.protocols.coslsp.routes import Routes
from mcmrpd.runtime.bus import ProtocolEvent
from mcmrpd.runtime.context import Context
from mcmrpd.runtime.timers import AFTER_REPAIR, NEVER
from mcmrpd.services.adjacency.neighbor import Neighbor
from mcmrpd.services.adjacency.neighborhood import Neighborhood
from mcmrpd.services.adjacency.settings import CoslspSettings, LinkSettings
from mcmrpd.wire import coslsp as wire
from mcmrpd.wire.errors import Reason, RejectedError
from mcmrpd.wire.packet import Header
from mcmrpd.wire.records import Message

_ORIGINATION_SPACING = 0.05
_COMPUTATION_SPACING = 0.01
# While changes keep coming, the spacing doubles, up to this for each router (compare RFC 8405).
_SPACING_PER_ROUTER = 0.001
_QUIET_TIME = 1.0  # after which it starts over
_METRICS_SPACING = 0.5  # on a full network measurements change all the time, and links do not
_MAX_ADVERTISEMENT = 65000
_MOST_RPS, _MOST_BOUNDARIES = 512, 1024  # these alone always fit
_AGREED = {"classes": "classes or bounds", "rps": "RPs or source-specific ranges"}


class Coslsp:
    def __init__(
        self, context: Context, settings: CoslspSettings, encode: Callable[[int, Message], bytes]
    ) -> None:
        self._context = context
        self.neighborhood = Neighborhood(context, settings, encode, self)
        self.adjacencies = self.neighborhood.adjacencies
        self.qualities = self.neighborhood.qualities
        self.database = Database(context, self.adjacencies)
        self.routes = Routes(context)
        self.topology = Topology(context.router_id, {}, context.classes, settings.path_candidates)
        self._own_addresses = [context.router_id]
        self.announcer = Announcer(context, self._advertise_soon)
        self._inherited: dict[int, tuple[LinkEnd, ...]] = {}
        self._must_advertise = True
        self._spacing = _COMPUTATION_SPACING
        self._advertised_at = self._computed_at = -NEVER
        self._advertise = context.after(0, self._originate)
        self._compare = context.alarm(self._warn_of_dissenters)
        self._compute = context.alarm(self._recompute)
        self._refresh = context.alarm(self._advertise_anyway)
        self._starting = context.after(settings.hold_time, self._finish_starting)

    def configure(
        self, settings: CoslspSettings, own_addresses: Iterable[Address], announced: Announcements
    ) -> None:
        """`own_addresses` are advertised besides the router id and the interfaces' subnets."""
        self.adjacencies.settings, self.announcer.configured = settings, announced
        self._own_addresses = sorted({*self._context.addresses.values(), *own_addresses})
        self._refresh.set_by(self._advertised_at + settings.lifetime / 3)
        self.database.changed = True
        self._advertise_soon()

    def set_interface(self, index: int, settings: LinkSettings) -> None:
        self.neighborhood.set_interface(index, settings)
        self._advertise_soon()

    def remove_interface(self, index: int, still_works: bool) -> None:
        self.neighborhood.remove_interface(index, still_works)
        self._advertise_soon()

    def handle(self, event: ProtocolEvent) -> None:
        match event:
            case PimRoutesChanged(routes, family):
                self.announcer.pim_routes[family] = routes
            case BootstrapRpsChanged(rps, family):
                self.announcer.bootstrap_rps[family] = rps
            case BorderPeersChanged(designated_borders):
                self.announcer.has_borders = set(designated_borders)
        self._advertise_soon()

    def withdraw(self) -> None:
        """Leave the domain: an empty advertisement, then the end of every session."""
        context = self._context
        empty = Advertisement(
            context.router_id, context.epoch, self._class_digest(), name=context.name
        )
        self.database.originate(empty, self.adjacencies.settings.hold_time + 1)
        self.neighborhood.say_goodbye()

    def receive(self, index: int, header: Header, message: Message, waited: float) -> None:
        before = self._gateways(index) if isinstance(message, wire.Hello) else None
        self.neighborhood.receive(index, header, message, waited)
        self.database.changed |= before is not None and self._gateways(index) != before

    def send(self, peer: Peer, message: Message) -> None:
        if neighbor := self.adjacencies.neighbors.get(peer):
            self.adjacencies.write(neighbor, message)

    def epoch_of(self, router: Address) -> int | None:
        stored = self.database.stored.get(router)
        return stored.advertisement.epoch if stored else None

    def dissenters(self) -> dict[str, list[Address]]:
        """The routers that differ from us in what must be alike: `classes`, and `rps`."""
        # One that has withdrawn, or has not spoken yet, has no subnet.
        us, routers = self._context.router_id, self.topology.routers.values()
        others = [each for each in routers if each.subnets and each.origin != us]
        classes = self._class_digest()
        return {
            "classes": [each.origin for each in others if each.classes != classes],
            "rps": [e.origin for e in others if not self.announcer.agrees_with(e, self.topology)],
        }

    def catch_up(self) -> None:
        """Schedule what the last events call for."""
        if previous := self.database.foreign_self:
            self.database.foreign_self = None
            self._outbid(previous)
        if self.database.changed:
            self._compute.set_by(self._computed_at + self._spacing)
        elif self.database.failure_confirmed:
            self._compute.set_by(self._computed_at + AFTER_REPAIR)
        elif self.database.metrics_changed:
            self._compute.set_by(self._computed_at + _METRICS_SPACING)

    def session_opened(self, neighbor: Neighbor, restarted: bool) -> None:
        self.database.begin_exchange(neighbor)
        self._context.publish(NeighborUp(neighbor.peer, restarted))

    def neighbor_lost(self, neighbor: Neighbor) -> None:
        self.database.end_exchange(neighbor)
        self._inherited.pop(neighbor.peer.interface, None)
        self._advertise_soon()
        self._context.publish(NeighborDown(neighbor.peer))

    def record_came(self, neighbor: Neighbor, message: Message) -> None:
        if isinstance(message, wire.Update):
            self.database.receive_update(neighbor, message)
        elif isinstance(message, wire.Summary):
            self.database.receive_summary(neighbor, message)
        elif isinstance(message, wire.Synchronized):
            neighbor.synchronized = neighbor.adjacent = True
            self._context.info("neighbor", f"{self._context.describe_peer(neighbor.peer)}: up")
            self._advertise_soon()
        else:
            self._context.publish(FromNeighbor(neighbor.peer, message))

    def quality_changed(self) -> None:
        self._advertise_soon()

    def silence_changed(self) -> None:
        self._advertise_soon()

    def is_on_a_tree(self) -> bool:
        return self._context.ask(HasTrees())

    def _gateways(self, index: int) -> list[tuple[Address, ...]]:
        sessions, bound = self.adjacencies.sessions[index].values(), self.adjacencies.by_token
        return [session.addresses for session in sessions if session.token in bound]

    def _outbid(self, previous: Advertisement) -> None:
        """Answer an advertisement in our name with a newer one."""
        context = self._context
        if self._starting.is_set:
            self.announcer.inherit(previous)
            for link in previous.links:
                if link.link in self.adjacencies.sessions:
                    self._inherited[link.link] = link.neighbors
                    if self.adjacencies.settings.measure:
                        self.qualities[link.link].resume(link.metrics)
        elif previous.epoch != context.epoch:
            error = RejectedError(Reason.DUPLICATE_ROUTER_ID, "an advertisement in our name")
            context.reject(error, "the domain")
        self._advertise_anyway()

    def _finish_starting(self) -> None:
        self._inherited.clear()
        self._advertise_soon()
        self._context.actions.append(RoutesComplete())

    def _advertise_anyway(self) -> None:
        self._must_advertise = True
        self._advertise_soon()

    def _advertise_soon(self) -> None:
        self._advertise.set_by(self._advertised_at + _ORIGINATION_SPACING)

    def _originate(self) -> None:
        context, lifetime = self._context, self.adjacencies.settings.lifetime
        advertisement = self._describe_self()
        is_stored = context.router_id in self.database.stored
        if self._must_advertise or not is_stored or self.database.originated != advertisement:
            self._must_advertise, self._advertised_at = False, context.now
            self.database.originate(advertisement, lifetime)
            self._refresh.set(context.now + lifetime / 3)

    def _describe_self(self) -> Advertisement:
        context = self._context
        ends = {index: set(inherited) for index, inherited in self._inherited.items()}
        for peer, neighbor in self.adjacencies.neighbors.items():
            if neighbor.adjacent:
                end = LinkEnd(peer.router, neighbor.session.speaker.link)
                ends.setdefault(peer.interface, set()).add(end)
        links, unnumbered = [], set[Address]()
        subnets = [Subnet(address, Prefix.of(address), 0, False) for address in self._own_addresses]
        for index, quality in sorted(self.qualities.items()):
            cost, passive = quality.settings.cost, quality.settings.passive
            interface = context.interfaces[index]
            if index in ends and not passive and interface.families:
                neighbors = tuple(sorted(ends[index]))
                metrics, labels = quality.advertised, quality.settings.labels
                links.append(
                    Link(
                        index,
                        cost,
                        metrics,
                        neighbors,
                        quality.steering,
                        labels,
                        interface.families,
                    )
                )
            for address, prefix in interface.attachments:
                subnets.append(Subnet(address, prefix, cost, passive))
            if passive and not interface.attachments_in(IPV6):
                unnumbered.update(interface.link_locals[:1])
        # Each list is in the order in which the others will read it, so that ties break alike.
        links.sort(key=lambda link: min(link.families))
        subnets.sort(key=lambda subnet: subnet.prefix.family)
        announcer, configured = self.announcer, self.announcer.configured
        routes = list(announcer.routes())
        boundaries = sorted(configured.boundaries, key=lambda each: each.groups.family)
        link_locals = {a for each in context.interfaces.values() for a in each.link_locals[:1]}
        silent = {
            SilentNeighbor(peer.router, neighbor.silent_epoch)
            for peer, neighbor in self.adjacencies.neighbors.items()
            if neighbor.silent_epoch is not None
        }
        while True:
            advertisement = Advertisement(
                *(context.router_id, context.epoch, self._class_digest()),
                links=tuple(links),
                subnets=tuple(subnets),
                rps=announcer.digest(configured.rps, IPV4),
                routes=tuple(routes),
                rp_set=announcer.rp_set()[:_MOST_RPS],
                boundaries=tuple(boundaries[:_MOST_BOUNDARIES]),
                addresses=tuple(a for a in context.addresses.values() if a != context.router_id),
                link_locals=tuple(sorted(link_locals)),
                unnumbered=tuple(sorted(unnumbered)),
                ipv6_rps=announcer.digest(configured.rps, IPV6),
                silent=tuple(sorted(silent)),
                name=context.name,
            )
            if len(wire.ADVERTISEMENT.write(advertisement)) <= _MAX_ADVERTISEMENT:
                return advertisement
            context.hit_limit(
                "advertisement_size", "some subnets, routes or links are not advertised"
            )
            lists: tuple[list[Any], ...] = subnets, routes, links
            longer = max(lists, key=len)
            del longer[len(longer) * 9 // 10 :]

    def _class_digest(self) -> int:
        """Without bounds on jitter and hops, it is as routers that know none compute it."""
        described: list[tuple[object, ...]] = []
        for each in self._context.classes.classes:
            bounds = each.bounds
            limits = [bounds.max_delay_us, bounds.max_loss_ppm, bounds.min_bandwidth_bps]
            if min(bounds.max_jitter_us, bounds.max_hops) != UNLIMITED:
                limits += [bounds.max_jitter_us, bounds.max_hops]
            described.append((each.name, sorted(each.dscps), *limits))
        return zlib.crc32(repr((described, self.adjacencies.settings.path_candidates)).encode())

    def _recompute(self) -> None:
        context = self._context
        self._back_off()
        self.database.changed = self.database.metrics_changed = False
        self.database.failure_confirmed = False
        self._computed_at = context.now
        advertisements = {origin: s.advertisement for origin, s in self.database.stored.items()}
        candidates = self.adjacencies.settings.path_candidates
        before = self.topology.silent
        self.topology = Topology(context.router_id, advertisements, context.classes, candidates)
        for router in sorted(self.topology.silent - before):
            context.info(
                "silent", f"{router}: its daemon is silent; others take over what they can"
            )
        self.routes.update(self.topology, self.adjacencies.neighbors)
        context.publish(TopologyChanged(self.topology))
        self._compare.set_by(context.now + AFTER_REPAIR)

    def _back_off(self) -> None:
        """One failure brings the advertisements of two ends, and neither must wait."""
        if not self.database.changed or self._context.now - self._computed_at > _QUIET_TIME:
            self._spacing = _COMPUTATION_SPACING
        else:
            longest = max(_COMPUTATION_SPACING, _SPACING_PER_ROUTER * len(self.database.stored))
            self._spacing = min(2 * self._spacing, longest)

    def _warn_of_dissenters(self) -> None:
        for about, routers in self.dissenters().items():
            if routers:
                self._context.warn(about, f"{routers[0]} has other {_AGREED[about]} than we have")

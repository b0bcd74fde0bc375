"""Where each tree is rooted, and where we belong on it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from mcmrpd.api.edges import RpsChanged
from mcmrpd.model.actions import SetSourceLinks
from mcmrpd.model.address import IPV4, IPV6, Address, Family, PrefixMap
from mcmrpd.model.edges import RouteKind, SourceLink
from mcmrpd.model.exterior import Ingress
from mcmrpd.model.forwarding import Key
from mcmrpd.model.network import LOOPBACK, NOWHERE, connected_subnets
from mcmrpd.model.placement import TreeLinks
from mcmrpd.paths.topology import Branch, Topology
from mcmrpd.protocols.mcmrp.lans import Lans
from mcmrpd.protocols.mcmrp.rps import Rps
from mcmrpd.protocols.mcmrp.settings import McmrpSettings
from mcmrpd.protocols.mcmrp.state import EMPTY, Channel, Entry
from mcmrpd.protocols.mcmrp.table import Table
from mcmrpd.runtime.context import Context
from mcmrpd.wire.mcmrp import ChannelId


@dataclass(slots=True, eq=False)
class RootInfo:
    """What all channels of one source, or all shared trees of one RP, have in common."""

    root: Address | None
    branches: tuple[Branch, ...]  # from the root to us, by class; none without a root
    source_iif: int  # the interface that the source is on or behind, or a PIM network's RP
    kind: RouteKind = RouteKind.NONE  # of the edge that the source is behind
    channels: dict[Channel, None] = field(default_factory=dict)
    is_sought: bool = False  # the stream is not in the domain yet; `root` is who looks for it
    is_beyond_boundary: bool = False  # so it has no root for us
    detours: tuple[Branch, ...] = ()  # as `branches`, while some router is unavailable
    unavailable: frozenset[Address] = frozenset()

    def detour(self, klass: int) -> Branch | None:
        """If a Join-Ack would have to pass an unavailable router, and there is a way round."""
        if not self.detours or not self._is_blocked(self.branches[klass]):
            return None
        return None if self._is_blocked(self.detours[klass]) else self.detours[klass]

    def _is_blocked(self, branch: Branch) -> bool:
        return any(hop.router in self.unavailable for hop in branch.route[:-1])

    @property
    def outline(self) -> object:
        upstreams: list[object] = [each.upstream for each in self.branches]
        for klass in range(len(self.detours)):
            upstreams.append((detour := self.detour(klass)) and detour.upstream)
        return self.root, self.source_iif, self.kind, upstreams

    @property
    def source_lan(self) -> int:
        """The link whose hosts and routers hear the source without us."""
        return NOWHERE if self.kind is RouteKind.PIM else self.source_iif

    @property
    def is_announced(self) -> bool:
        """Whether the RP hears of the source from outside the domain, by MSDP or by PIM."""
        return self.root is None or self.kind.is_registered_by_pim


class Roots:
    def __init__(
        self, context: Context, settings: McmrpSettings, table: Table, topology: Topology
    ) -> None:
        self.context = context
        self.settings = settings
        self.table = table
        self.topology = topology
        self.lans = Lans(context)
        self.rps = Rps(context, settings, topology)
        # By family: the interfaces whose hosts we serve, and those whose hosts a PIM router serves
        self.designated: dict[int, set[int]] = {family: {LOOPBACK} for family in Family}
        self.foreign_drs: dict[int, set[int]] = {family: set() for family in Family}
        self._connected: PrefixMap[int] = PrefixMap()
        self._source_links: tuple[SourceLink, ...] = ()
        self._source_links_basis: object = None
        self._by_source: dict[Address, RootInfo] = {}
        self._by_rp: dict[tuple[Family, Address | None, int], RootInfo] = {}
        self._by_border: dict[tuple[Family, Address | None, bool], RootInfo] = {}
        self._scoped: dict[Address, None] = {}  # the groups that some link is a boundary for
        self.designated_borders: Mapping[Family, Address] = {}  # they look for foreign streams
        self.ingresses: dict[Key, Ingress] = {}
        # The streams that have a tree of their own: its links, by class and root
        self.placements: dict[ChannelId, dict[tuple[int, Address], TreeLinks]] = {}

    def configure(self, settings: McmrpSettings) -> None:
        self.settings = settings
        self._by_rp.clear()
        self.table.touch_all()
        self.update(self.topology)

    def update(self, topology: Topology) -> None:
        """Take in a new topology or interfaces, and touch the channels that care."""
        context, before, self.topology = self.context, self.topology, topology
        self._follow_source_links()
        has_other_silence = (topology.silent, topology.unavailable) != (
            before.silent,
            before.unavailable,
        )
        if self.lans.update() or topology.boundaries != before.boundaries or has_other_silence:
            self.table.touch_all()
        has_other_rps = self.rps.update(self.settings, topology, self.designated_borders)
        has_other_drs = [self._elect(family) for family in context.families]
        if has_other_rps or any(has_other_drs):
            self._by_rp.clear()
            self.table.touch_all()
        for source, info in self._by_source.items():
            self._refresh(info, self._locate_source(topology, source))
        for (family, rp, link), info in self._by_rp.items():
            self._refresh(info, self._locate(topology.of(family), rp, link))
        known, self._by_border = self._by_border, {}
        if any(info.outline != self._at_border(*slot).outline for slot, info in known.items()):
            self._touch_foreign()
        for placed in self.placements:
            if channel := self.table.get(*placed):
                self.table.touch(channel)
        scoped, self._scoped = self._scoped, {}
        for group in scoped:
            self.table.touch_group(group)
        if has_other_rps:
            context.publish(RpsChanged())

    def set_placement(self, key: Key, root: Address, links: TreeLinks) -> None:
        name = key.source, key.group
        placed = self.placements.setdefault(name, {})
        placed.pop((key.klass, root), None)
        if links:
            placed[key.klass, root] = links
        if not placed:
            del self.placements[name]
        if channel := self.table.get(*name):
            self.table.touch(channel)

    def own_branch(
        self, name: ChannelId, klass: int, root: Address, router: Address
    ) -> Branch | None:
        """None unless the stream has a tree of its own, or must keep within a boundary."""
        if self.is_scoped(name[1]):
            return self.topology.zone(name[1]).branch(root, klass, router)
        links = self.placements.get(name, EMPTY).get((klass, root))
        topology = self.topology.of(name[1].family)
        return topology.placed_branch(root, klass, links, router) if links else None

    def is_scoped(self, group: Address) -> bool:
        topology = self.topology
        return bool(topology.boundaries) and topology.zone(group) is not topology.of(group.family)

    def set_designated_borders(self, routers: Mapping[Family, Address]) -> None:
        before, self.designated_borders = self.designated_borders, routers
        self._touch_foreign()
        if routers.get(IPV6) != before.get(IPV6):  # it may stand in for embedded RPs
            self.update(self.topology)

    def set_ingress(self, key: Key, ingress: Ingress | None) -> None:
        self.ingresses.pop(key, None)
        if ingress is not None:
            self.ingresses[key] = ingress
        if channel := self.table.get(key.source, key.group):
            self.table.touch(channel)

    def source_iif(self, source: Address) -> int:
        return self._connected.lookup(source) or NOWHERE

    def root(self, source: Address | None, group: Address) -> Address | None:
        if source is None:
            return (rp := self.rps.of(group)) and rp.router
        if self.topology.boundaries:
            return self.topology.zone(group).first_hop(source)
        info = self._by_source.get(source)
        return info.root if info else self.topology.first_hop(source)

    def info(self, channel: Channel) -> RootInfo:
        """The channel is touched whenever this changes, until `release`."""
        source = channel.source
        if source is None:
            rp = self.rps.of(channel.group)
            is_ours = rp is not None and rp.router == self.context.router_id
            family = channel.group.family
            slot = family, rp.router if rp else None, rp.link if rp and is_ours else NOWHERE
            if slot not in self._by_rp:
                self._by_rp[slot] = self._locate(self.topology.of(family), *slot[1:])
            info = self._by_rp[slot]
        else:
            if source not in self._by_source:
                self._by_source[source] = self._locate_source(self.topology, source)
            info = self._by_source[source]
        info.channels[channel] = None
        if self.topology.boundaries and self.is_scoped(channel.group):
            return self._within_zone(channel, info)
        return self._as_placed(channel, info) if self.placements else info

    def info_of(self, entry: Entry) -> RootInfo:
        """Each class of a foreign stream has a root of its own: the border that it enters by.

        A silent one answers nobody. So for a new branch, the stream is sought anew.
        """
        info = self.info(entry.channel)
        if info.root or entry.channel.source is None or info.is_beyond_boundary:
            return info
        ingress = self.ingresses.get(entry.key)
        if ingress and ingress.router in self.topology.silent and entry.joined is None:
            ingress = None
        family = entry.channel.group.family
        border = ingress.router if ingress else self.designated_borders.get(family)
        info = self._at_border(family, border, ingress is None)
        if self.is_scoped(entry.channel.group):
            inside = self._locate(self.topology.zone(entry.channel.group), info.root, NOWHERE)
            return replace(inside, is_sought=info.is_sought and inside.root is not None)
        return self._as_placed(entry.channel, info)

    def branch(self, entry: Entry) -> Branch | None:
        """The way that the entry should hang by, judged all the way from the source."""
        info = self.info_of(entry)
        if info.root is None or info.is_sought or entry.joined is None:
            return None
        branch = info.branches[entry.klass]
        if self.ingresses and not self.info(entry.channel).root:
            metrics = self.ingresses[entry.key].metrics.then(branch.metrics)
            feasible = self.context.classes[entry.klass].bounds.admit(metrics)
            return branch._replace(metrics=metrics, feasible=feasible)
        return branch

    def release(self, channel: Channel) -> None:
        info = self.info(channel)
        del info.channels[channel]
        if not info.channels and channel.source is not None:
            del self._by_source[channel.source]

    def designated_router(self, index: int, family: Family) -> Address:
        return self.lans.designated_router(self.topology, index, family)

    def _follow_source_links(self) -> None:
        context, us = self.context, self.context.router_id
        families = context.families if self.topology.routers[us].routes else ()
        routes = {family: self.topology.of(family).source_routes for family in families}
        if (basis := [each.basis for each in routes.values()]) != self._source_links_basis:
            self._source_links_basis = basis
            links = tuple(
                link
                for family, each in routes.items()
                for link in each.links_of(us)
                if link.prefix.family is family
            )
            if links != self._source_links:
                self._source_links = links
                context.actions.append(SetSourceLinks(links))
        external = [(each.prefix, each.interface) for each in self._source_links]
        self._connected = PrefixMap(
            [
                *external,
                *connected_subnets(us, context.interfaces.values(), context.addresses.values()),
            ]
        )

    def _within_zone(self, channel: Channel, info: RootInfo) -> RootInfo:
        zone, self._scoped[channel.group] = self.topology.zone(channel.group), None
        if channel.source is None:
            inside = self._locate(zone, info.root, info.source_iif)
        else:
            inside = self._locate_source(zone, channel.source)
        is_beyond = inside.root is None and info.root is not None
        return replace(inside, channels=info.channels, is_beyond_boundary=is_beyond)

    def _as_placed(self, channel: Channel, info: RootInfo) -> RootInfo:
        if info.root is None or channel.id not in self.placements:
            return info
        branches = tuple(
            self.own_branch(channel.id, klass, info.root, self.context.router_id) or usual
            for klass, usual in enumerate(info.branches)
        )
        return replace(info, branches=branches)

    def _locate_source(self, topology: Topology, source: Address) -> RootInfo:
        route, source_iif = topology.source_route(source), self.source_iif(source)
        if route is None:
            return RootInfo(None, (), source_iif)
        if route.link and route.router == self.context.router_id:
            source_iif = route.link
        return self._locate(topology.of(source.family), route.router, source_iif, route.kind)

    def _locate(
        self,
        topology: Topology,
        root: Address | None,
        source_iif: int,
        kind: RouteKind = RouteKind.NONE,
    ) -> RootInfo:
        if root is None or root not in topology.routers:
            return RootInfo(None, (), source_iif)
        us, classes = self.context.router_id, self.context.classes.numbers
        found = (topology.branch(root, klass, us) for klass in classes)
        info = RootInfo(root, tuple(branch for branch in found if branch), source_iif, kind)
        if topology.unavailable:
            detours = (topology.detour(root, klass, us) for klass in classes)
            info.detours = tuple(branch for branch in detours if branch)
            info.unavailable = topology.unavailable
        return info

    def _at_border(self, family: Family, router: Address | None, is_sought: bool) -> RootInfo:
        info = self._by_border.get((family, router, is_sought))
        if info is None:
            info = self._locate(self.topology.of(family), router, NOWHERE)
            self._by_border[family, router, is_sought] = info
            info.is_sought = is_sought and info.root is not None
        return info

    def _touch_foreign(self) -> None:
        for info in self._by_source.values():
            if info.root is None:
                self._touch(info)

    def _touch(self, info: RootInfo) -> None:
        self.table.dirty.update(info.channels)

    def _refresh(self, info: RootInfo, now: RootInfo) -> None:
        if info.outline != now.outline:
            self._touch(info)
        info.root, info.branches = now.root, now.branches
        info.detours, info.unavailable = now.detours, now.unavailable
        info.source_iif, info.kind = now.source_iif, now.kind

    def _elect(self, family: Family) -> bool:
        """Say whether we serve other links now."""
        context, before = self.context, self.designated[family]
        indexes = (index for index, each in context.interfaces.items() if family in each.families)
        elected = {index: self.designated_router(index, family) for index in indexes}
        ours = {index for index, router in elected.items() if router == context.router_id}
        self.designated[family] = now = {LOOPBACK, *ours} - self.foreign_drs[family]
        for index in sorted((now ^ before) & elected.keys()):
            which = "" if family is IPV4 else " for IPv6"
            name = context.interface_name(index)
            context.info("dr", f"{name}: the designated router{which} is {elected[index]}")
        return now != before


class Component:
    """A part of MCMRP that works on the table, and asks where its trees are rooted."""

    def __init__(self, roots: Roots) -> None:
        self._context, self._table, self._roots = roots.context, roots.table, roots

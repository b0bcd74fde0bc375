"""A bidirectional group in this domain (QoS-BGMP's interior): one shared tree, used both ways.

Every link of the tree is an input and an output, and so is each border that QoS-BGMP names. A link
that has only hosts is an output alone: a sender there gets in by an entry of its own, once it is
admitted. Nobody registers, and nobody switches to a source's tree.

While a branch moves it has two links to the rest of the tree, which makes a loop. Any router may be
on that loop, so all of them drop duplicates for a while after the tree's shape has changed.
"""

from collections.abc import Collection, Iterator, Mapping
from functools import partial
from typing import NamedTuple

from mcmrpd.api import bidir as api
from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import GUARD_TIME, Forwarding, Key, Notify, Origin, SourceFilter
from mcmrpd.model.network import LOOPBACK, NOWHERE, Peer
from mcmrpd.paths.topology import Topology
from mcmrpd.protocols.mcmrp.instance import Instance
from mcmrpd.protocols.mcmrp.roots import RootInfo
from mcmrpd.protocols.mcmrp.rules import olist, prune, upstream
from mcmrpd.protocols.mcmrp.state import EMPTY, Channel, Entry
from mcmrpd.wire.mcmrp import Purpose, Rank

_COUNTING_TIME = 3.0


class _Shape(NamedTuple):
    """The tree that would reach every router of the domain."""

    klass: int
    upstreams: tuple[Peer | None, ...]
    unavailable: frozenset[Address]  # whose old links are kept besides


class _Layout(NamedTuple):
    """One group on this router."""

    bidir: api.BidirState
    trunk: Entry
    way: Forwarding | None  # as MCMRP would forward down the tree; none while off it
    links: frozenset[int]  # of the tree
    members: Mapping[int, SourceFilter]  # on the links that we serve

    def forwarding(self, klass: int, source: Address | None) -> Forwarding | None:
        if self.way is None:
            return None
        borders, admitted = self.bidir.borders, self.bidir.admitted
        iifs = {*self.links, *(v.interface for v in borders if klass not in v.barred_in)}
        oifs = {
            v.interface for v in borders if klass not in v.barred_out and v.wanted.wants(source)
        }
        if api.EVERY_SOURCE in admitted or api.Party(False, source) in admitted:
            oifs.update(
                i for i in self.way.oifs if i in self.members and self.members[i].wants(source)
            )
        return self.way._replace(
            oifs=tuple(sorted(oifs | self.links)),
            more_iifs=tuple(sorted(iifs - {self.way.iif})),
            origin=Origin.DERIVED if source else Origin.TREE,
        )

    def is_shared(self, index: int) -> bool:
        """Whether the tree takes whatever is sent on that link, here or at another router."""
        claims = self.trunk.claims.items()
        return (
            index in self.links
            or any(border.interface == index for border in self.bidir.borders)
            or any(peer.interface == index and rank is Rank.SHARED_BRANCH for peer, rank in claims)
        )


class BidirTrees:
    def __init__(self, mcmrp: Instance) -> None:
        self._mcmrp, self._context = mcmrp, mcmrp.context
        self._table, self._roots, self._receivers = mcmrp.table, mcmrp.roots, mcmrp.receivers
        self._sources, self._restart, self._outputs = mcmrp.sources, mcmrp.restart, mcmrp.outputs
        self._states: dict[Address, api.BidirState] = {}
        self._hosts: dict[Address, api.LocalHosts] = {}  # but for the empty ones
        self._counted: dict[Address, Collection[Address]] = {}  # by group
        self._shapes: dict[Address, _Shape] = {}  # of the groups whose trees we are on
        self._changing_until: dict[Address, float] = {}
        self._shape_of: dict[tuple[Topology, Address, int], _Shape] = {}  # by root and class

    def topology_changed(self) -> None:
        self._shape_of.clear()
        for group, shape in self._shapes.items():
            shared = self._table.get(None, group)
            if shared and self._shape(shared.entries[shape.klass]) != shape:
                self._table.touch(shared)

    def set(self, group: Address, bidir: api.BidirState) -> None:
        """Each refresh comes here, so what a full table has turned away gets in when it can."""
        named = (source for border in bidir.borders for source in border.wanted.sources)
        needed = [None, *named] if bidir.is_open else []
        was_turned_away = not all(self._table.get(source, group) for source in needed)
        if bidir != self._states.pop(group, api.CLOSED) or was_turned_away:
            self._table.open(None, group)
        if bidir != api.CLOSED:
            self._states[group] = bidir

    def count_apart(self, group: Address, sources: Collection[Address]) -> None:
        """Give these sources entries of their own for a moment. They forward as the shared one
        does, and their counters tell `explain` what each source sends."""
        self._counted.pop(group, None)
        if sources:
            self._counted[group] = sources
            self._context.after(_COUNTING_TIME, partial(self._stop_counting, group, sources))
        self._table.touch_group(group)

    def _stop_counting(self, group: Address, sources: Collection[Address]) -> None:
        if self._counted.get(group) is sources:
            self.count_apart(group, ())

    def was_on_tree(self, asked: api.WasOnTree) -> bool:
        shared, index = self._table.get(None, asked.group), asked.interface
        entries = shared.entries if shared and self._restart.is_frozen(shared) else ()
        return any(each.forwarding and index in each.forwarding.more_iifs for each in entries)

    def forget_others(self) -> None:
        """Call when the ranges have changed."""
        for group in list(self._hosts):
            if not self._roots.settings.is_bidirectional(group):
                self._note(group, api.NO_HOSTS)
        for group in list(self._shapes):
            if not self._roots.settings.is_bidirectional(group):
                del self._shapes[group]
                self._changing_until.pop(group, None)

    def reconcile(self, group: Address, klass: int) -> None:
        """The whole group at once, since each source's entries follow from the shared one."""
        table, shared = self._table, self._table.open(None, group)
        layout = self._lay_out(shared.entries[klass]) if shared else None
        filters = [*self._receivers.members(group).values()]
        filters += [border.wanted for border in layout.bidir.borders] if layout else []
        named = {source for each in filters for source in each.sources}
        named.update(self._counted.get(group, ()))
        for source in sorted(named):
            table.open(source, group)
        channels = list(table.of_group(group).values())
        if shared and layout:
            parties = dict(self._parties(layout, channels))
            exempt = frozenset(party for party, is_exempt in parties.items() if is_exempt)
            is_frozen = self._restart.is_frozen(shared)
            self._note(
                group, api.LocalHosts(tuple(parties), exempt, layout.trunk.attached, is_frozen)
            )
        for channel in channels:
            table.dirty.pop(channel, None)
        for channel in channels:
            if layout:
                self._write(channel, layout, channel.source in named)
        for channel in channels:
            is_wanted = channel.source in named if channel.source else bool(filters)
            if not is_wanted:
                self._mcmrp.close_if_unused(channel)

    def _lay_out(self, trunk: Entry) -> _Layout:
        group, mcmrp, info = trunk.channel.group, self._mcmrp, self._roots.info(trunk.channel)
        bidir, everyone = self._states.get(group, api.CLOSED), self._receivers.members(group)
        members = {i: each for i, each in everyone.items() if self._receivers.serves(i, group)}
        if not bidir.is_open:
            trunk.refusals = EMPTY
        prune.keep_or_leave(mcmrp, trunk, info, bidir.is_open)
        upstream.request(
            mcmrp, trunk, info, Purpose.AS_MARKED if bidir.is_open or trunk.downstream else None
        )
        listens = trunk.joined and any(not party.sends for party in bidir.admitted)
        ranks = dict.fromkeys(members if listens else (), Rank.SHARED_FOR_MEMBERS)
        ranks.update((peer.interface, Rank.SHARED_BRANCH) for peer in trunk.downstream)
        way = olist.forwarding(mcmrp, trunk, info, ranks, everyone)
        is_changing = self._is_changing(trunk)
        links = {peer.interface for peer in trunk.downstream}.intersection(way.oifs if way else ())
        if trunk.move:
            links.add(trunk.move.old_iif)
        if trunk.upstream and (trunk.move is None or trunk.move.both):
            links.add(trunk.upstream.interface)
        if way is not None:
            way = way._replace(deduplicate=way.deduplicate or is_changing, also_iif=NOWHERE)
        return _Layout(bidir, trunk, way, frozenset(links - {NOWHERE}), members)

    def _is_changing(self, trunk: Entry) -> bool:
        group, now = trunk.channel.group, self._context.now
        before = self._shapes.pop(group, None)
        if trunk.joined is None:
            self._changing_until.pop(group, None)
            return False
        self._shapes[group] = shape = self._shape(trunk)
        if before is not None and shape != before:
            self._changing_until[group] = now + GUARD_TIME
            self._context.after(GUARD_TIME, partial(self._table.touch_group, group))
        return bool(shape.unavailable) or now < self._changing_until.get(group, now)

    def _shape(self, trunk: Entry) -> _Shape:
        zone, root = (
            self._roots.topology.zone(trunk.channel.group),
            self._roots.info(trunk.channel).root,
        )
        if root is None:
            return _Shape(trunk.klass, (), zone.unavailable)
        if (zone, root, trunk.klass) not in self._shape_of:
            branches = (zone.branch(root, trunk.klass, router) for router in zone.routers)
            upstreams = tuple(each.upstream for each in branches if each)
            self._shape_of[zone, root, trunk.klass] = _Shape(
                trunk.klass, upstreams, zone.unavailable
            )
        return self._shape_of[zone, root, trunk.klass]

    def _parties(
        self, layout: _Layout, channels: list[Channel]
    ) -> Iterator[tuple[api.Party, bool]]:
        """Each with whether it is exempt."""
        klass, group = layout.trunk.klass, layout.trunk.channel.group
        is_frozen = self._restart.is_frozen(layout.trunk.channel)

        def adopted(source: Address | None) -> tuple[int, ...]:
            entry = self._table.find(Key(klass, source, group)) if is_frozen else None
            return entry.forwarding.oifs if entry and entry.forwarding else ()

        links: dict[Address | None, list[int]] = {}
        for index, wanted in layout.members.items():
            for source in [None] if wanted.exclude else sorted(wanted.sources):
                links.setdefault(source, []).append(index)
        for source, indexes in links.items():
            outputs = adopted(source)
            is_exempt = any(i in outputs or (outputs and i == LOOPBACK) for i in indexes)
            yield api.Party(False, source), is_exempt
        for channel in (each for each in channels if any(entry.flow for entry in each.entries)):
            info = self._roots.info(channel)
            if info.source_iif and info.root == self._context.router_id:
                is_exempt = layout.is_shared(info.source_iif) or bool(adopted(channel.source))
                yield api.Party(True, channel.source), is_exempt

    def _write(self, channel: Channel, layout: _Layout, is_named: bool) -> None:
        source, info = channel.source, self._roots.info(channel)
        channel.heard = False
        for entry in channel.entries:
            if entry is not layout.trunk:
                self._strip(entry)
            if entry.flow and not info.source_iif:
                self._sources.end(entry)
        is_needed = source is None or is_named or any(entry.flow for entry in channel.entries)
        for entry in channel.entries:
            forwarding = layout.forwarding(entry.klass, source) if is_needed else None
            if is_needed and info.source_iif:
                forwarding = self._at_first_hop(entry, layout, forwarding)
            self._outputs.install(entry, forwarding)
            if entry.flow and entry.flow.waiting and forwarding:
                if layout.is_shared(info.source_iif):  # other routers have forwarded them
                    entry.flow.waiting = ()
                self._sources.release(entry, entry.flow)

    def _at_first_hop(
        self, entry: Entry, layout: _Layout, usual: Forwarding | None
    ) -> Forwarding | None:
        """For a source on one of our links. Without an entry, its packets wait in the daemon."""
        info, party = self._roots.info(entry.channel), api.Party(True, entry.channel.source)
        source_iif, notify = info.source_iif, Notify.NOTHING if entry.flow else Notify.FLOW
        is_ours = info.root == self._context.router_id and not layout.is_shared(source_iif)
        if usual and (is_ours or source_iif in (usual.iif, *usual.more_iifs)):
            usual = usual._replace(iif=source_iif, more_iifs=())
        if is_ours and party in layout.bidir.refused:
            usual = None
        elif is_ours and not (usual and party in layout.bidir.admitted):
            return None
        if usual is None:
            return Forwarding(source_iif, notify=notify)
        return usual._replace(oifs=tuple(i for i in usual.oifs if i != source_iif), notify=notify)

    def _strip(self, entry: Entry) -> None:
        """Take away what it had before the range became bidirectional."""
        if entry.joined or entry.request or entry.is_special:
            nowhere = RootInfo(None, (), NOWHERE)
            prune.keep_or_leave(self._mcmrp, entry, nowhere, is_wanted=False)
            upstream.request(self._mcmrp, entry, nowhere, None)
            self._outputs.claim(entry, EMPTY, EMPTY)
            self._outputs.prune_from_shared_tree(entry, None)
            entry.refusals, entry.switching = EMPTY, False
        if entry.flow:
            self._sources.keep_registered(entry, entry.flow, is_root=False)

    def _note(self, group: Address, found: api.LocalHosts) -> None:
        if found != self._hosts.pop(group, api.NO_HOSTS):
            self._context.publish(api.LocalHostsChanged(group, found))
        if found != api.NO_HOSTS:
            self._hosts[group] = found

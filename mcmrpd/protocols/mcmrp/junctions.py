"""A bidirectional group in this domain: its shared tree in one class, used both ways by all.

Every link of the tree is an input and an output, and so is each border that QoS-BGMP names. A link
that has only hosts is an output alone: a sender there gets in by an entry of its own, once it is
admitted. Nobody registers, and nobody switches to a source's tree.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Forwarding, Key, Notify, Origin, SourceFilter
from mcmrpd.model.network import LOOPBACK
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.junction import CLOSED, EVERY_SOURCE, NO_LOCALS, Junction, Locals, Party
from mcmrpd.protocols.mcmrp.adoption import Adoption
from mcmrpd.protocols.mcmrp.footing import Footing
from mcmrpd.protocols.mcmrp.outputs import Outputs
from mcmrpd.protocols.mcmrp.receivers import Receivers
from mcmrpd.protocols.mcmrp.roots import Roots
from mcmrpd.protocols.mcmrp.sources import Sources
from mcmrpd.protocols.mcmrp.state import EMPTY, Channel, Entry, Table
from mcmrpd.wire.mcmrp import Purpose, Rank


class _Layout(NamedTuple):
    """One group on this router."""

    junction: Junction
    trunk: Entry
    way: Forwarding | None  # as MCMRP would forward down the tree; none while off it
    links: frozenset[int]  # of the tree
    members: Mapping[int, SourceFilter]  # on the links that we serve

    def forwarding(self, klass: int, source: Address | None) -> Forwarding | None:
        if self.way is None:
            return None
        valves, admitted = self.junction.valves, self.junction.admitted
        iifs = {*self.links, *(v.interface for v in valves if klass not in v.barred_in)}
        oifs = {v.interface for v in valves if klass not in v.barred_out and v.wanted.wants(source)}
        if EVERY_SOURCE in admitted or Party(False, source) in admitted:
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
            or any(valve.interface == index for valve in self.junction.valves)
            or any(peer.interface == index and rank is Rank.SHARED_BRANCH for peer, rank in claims)
        )


class Junctions:
    def __init__(
        self,
        context: Context,
        table: Table,
        roots: Roots,
        receivers: Receivers,
        sources: Sources,
        adoption: Adoption,
        outputs: Outputs,
        footing: Footing,
    ) -> None:
        self._context = context
        self._table = table
        self._roots = roots
        self._receivers = receivers
        self._sources = sources
        self._adoption = adoption
        self._outputs = outputs
        self._footing = footing
        self._junctions: dict[Address, Junction] = {}
        self.locals: dict[Address, Locals] = {}  # but for the empty ones
        self.changed: dict[Address, None] = {}  # emptied by whoever acts on it

    def set(self, group: Address, junction: Junction) -> None:
        """Each refresh comes here, so what a full table has turned away gets in when it can."""
        named = (source for valve in junction.valves for source in valve.wanted.sources)
        needed = [None, *named] if junction.is_open else []
        was_turned_away = not all(self._table.get(source, group) for source in needed)
        if junction != self._junctions.pop(group, CLOSED) or was_turned_away:
            self._table.open(None, group)
        if junction != CLOSED:
            self._junctions[group] = junction

    def was_on_tree(self, group: Address, index: int) -> bool:
        """Whether an earlier daemon had that border on the tree, and we are still relearning."""
        shared = self._table.get(None, group)
        entries = shared.entries if shared and self._adoption.is_frozen(shared) else ()
        return any(each.forwarding and index in each.forwarding.more_iifs for each in entries)

    def forget_others(self) -> None:
        """Call when the ranges have changed."""
        for group in list(self.locals):
            if not self._roots.settings.is_bidirectional(group):
                self._note(group, NO_LOCALS)

    def reconcile(self, group: Address, klass: int) -> None:
        """The whole group at once, since each source's entries follow from the shared one."""
        table, shared = self._table, self._table.open(None, group)
        layout = self._lay_out(shared.entries[klass]) if shared else None
        filters = [*self._receivers.members(group).values()]
        filters += [valve.wanted for valve in layout.junction.valves] if layout else []
        named = {source for each in filters for source in each.sources}
        for source in sorted(named):
            table.open(source, group)
        channels = list(table.groups[group].values())
        if shared and layout:
            parties = dict(self._parties(layout, channels))
            exempt = frozenset(party for party, is_exempt in parties.items() if is_exempt)
            is_frozen = self._adoption.is_frozen(shared)
            self._note(group, Locals(tuple(parties), exempt, layout.trunk.attached, is_frozen))
        for channel in channels:
            table.dirty.pop(channel, None)
        for channel in channels:
            if layout:
                self._write(channel, layout, channel.source in named)
        for channel in channels:
            is_wanted = channel.source in named if channel.source else bool(filters)
            if not is_wanted and all(entry.is_blank for entry in channel.entries):
                self._roots.release(channel)
                table.close(channel)

    def _lay_out(self, trunk: Entry) -> _Layout:
        group, footing, place = trunk.channel.group, self._footing, self._roots.place(trunk.channel)
        junction, everyone = self._junctions.get(group, CLOSED), self._receivers.members(group)
        members = {i: each for i, each in everyone.items() if self._receivers.serves(i, group)}
        if not junction.is_open:
            trunk.refusals = EMPTY
        footing.keep_or_leave(trunk, place, junction.is_open)
        footing.request(
            trunk, place, Purpose.AS_MARKED if junction.is_open or trunk.downstream else None
        )
        listens = trunk.graft and any(not party.sends for party in junction.admitted)
        ranks = dict.fromkeys(members if listens else (), Rank.SHARED_FOR_MEMBERS)
        ranks.update((peer.interface, Rank.SHARED_BRANCH) for peer in trunk.downstream)
        way = footing.forwarding(trunk, place, ranks, everyone)
        links = {peer.interface for peer in trunk.downstream}.intersection(way.oifs if way else ())
        links.update([trunk.upstream.interface] if trunk.upstream else [])
        return _Layout(junction, trunk, way, frozenset(links), members)

    def _parties(self, layout: _Layout, channels: list[Channel]) -> Iterator[tuple[Party, bool]]:
        """Each with whether it is exempt."""
        klass, group = layout.trunk.klass, layout.trunk.channel.group
        is_frozen = self._adoption.is_frozen(layout.trunk.channel)

        def adopted(source: Address | None) -> tuple[int, ...]:
            entry = self._table.find(Key(klass, source, group)) if is_frozen else None
            return entry.forwarding.oifs if entry and entry.forwarding else ()

        links: dict[Address | None, list[int]] = {}
        for index, wanted in layout.members.items():
            for source in [None] if wanted.exclude else sorted(wanted.sources):
                links.setdefault(source, []).append(index)
        for source, indexes in links.items():
            outputs = adopted(source)
            yield (
                Party(False, source),
                any(i in outputs or (outputs and i == LOOPBACK) for i in indexes),
            )
        for channel in (each for each in channels if any(entry.flow for entry in each.entries)):
            place = self._roots.place(channel)
            if place.home and place.root == self._context.router_id:
                is_exempt = layout.is_shared(place.home) or bool(adopted(channel.source))
                yield Party(True, channel.source), is_exempt

    def _write(self, channel: Channel, layout: _Layout, is_named: bool) -> None:
        source, place = channel.source, self._roots.place(channel)
        channel.heard = False
        for entry in channel.entries:
            if entry is not layout.trunk:
                self._strip(entry)
            if entry.flow and not place.home:
                self._sources.end(entry)
        is_needed = source is None or is_named or any(entry.flow for entry in channel.entries)
        for entry in channel.entries:
            forwarding = layout.forwarding(entry.klass, source) if is_needed else None
            if is_needed and place.home:
                forwarding = self._at_home(entry, layout, forwarding)
            self._outputs.install(entry, forwarding)
            if entry.flow and entry.flow.waiting and forwarding:
                if layout.is_shared(place.home):  # other routers have forwarded them
                    entry.flow.waiting.clear()
                self._sources.release(entry, entry.flow)

    def _at_home(
        self, entry: Entry, layout: _Layout, usual: Forwarding | None
    ) -> Forwarding | None:
        """For a source on one of our links. Without an entry, its packets wait in the daemon."""
        place, party = self._roots.place(entry.channel), Party(True, entry.channel.source)
        home, notify = place.home, Notify.NOTHING if entry.flow else Notify.FLOW
        is_ours = place.root == self._context.router_id and not layout.is_shared(home)
        if usual and (is_ours or home in (usual.iif, *usual.more_iifs)):
            usual = usual._replace(iif=home, more_iifs=())
        if is_ours and party in layout.junction.refused:
            usual = None
        elif is_ours and not (usual and party in layout.junction.admitted):
            return None
        if usual is None:
            return Forwarding(home, notify=notify)
        return usual._replace(oifs=tuple(i for i in usual.oifs if i != home), notify=notify)

    def _strip(self, entry: Entry) -> None:
        """Take away what it had before the range became bidirectional."""
        if entry.graft or entry.request or entry.is_special:
            nowhere = self._roots.nowhere
            self._footing.keep_or_leave(entry, nowhere, is_wanted=False)
            self._footing.request(entry, nowhere, None)
            self._outputs.claim(entry, EMPTY, EMPTY)
            self._outputs.prune_from_shared_tree(entry, None)
            entry.refusals, entry.switching = EMPTY, False
        if entry.flow:
            self._sources.keep_registered(entry, entry.flow, is_root=False)

    def _note(self, group: Address, found: Locals) -> None:
        if found != self.locals.pop(group, NO_LOCALS):
            self.changed[group] = None
        if found != NO_LOCALS:
            self.locals[group] = found

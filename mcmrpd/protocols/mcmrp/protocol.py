"""MCMRP: a directed tree for each class, built from the root towards the receivers.

A receiver's router sends a Join-Request to the root (the RP, or a source's router) as plain
unicast. The root answers with a Join-Ack for each class. That carries its route, and builds the
branch hop by hop in the direction that the data will flow. Prunes and refreshes go back up the
branch. docs/protocol.md has the rules, and `rules` has their code. The other parts record facts:

    table, state      a `Channel` for each (S,G) and (*,G), with an `Entry` for each class
    roots             the DR, each tree's root, and what our upstream on it should be
    rps               each group's RP
    lans              who is on each link, for the election of the DR
    receivers         members and their class requests
    register          new sources, and registering them with the RP
    border            where a stream enters or leaves the domain
    edges             what PIM-SM and the IGMP proxy have been asked to bring
    aggregation       where it goes by aggregated trees instead
    admission         which branches placement has let in
    protection        which further links a protected stream takes
    refresh           soft state; neighbours that come, go and restart
    graceful_restart  relearning after our own restart
    heartbeat         letting the data plane know that we are here

`rules.reconcile` derives from the facts what must be. `branches`, `requests` and `outputs` send the
difference, and `tracing` and `streams` only look on.
"""

from collections.abc import Mapping
from itertools import islice

from mcmrpd.api import aggregation, bidir, border, domain, edges, placement, sources, transit
from mcmrpd.model.address import Address
from mcmrpd.model.events import SourceSeen
from mcmrpd.model.exterior import ActiveSource
from mcmrpd.model.forwarding import Forwarding, Key
from mcmrpd.model.network import Peer
from mcmrpd.protocols.mcmrp.instance import Instance
from mcmrpd.protocols.mcmrp.rules import join_ack, prune, root_answer
from mcmrpd.protocols.mcmrp.rules.bidir import BidirTrees
from mcmrpd.protocols.mcmrp.rules.interest import Interest
from mcmrpd.protocols.mcmrp.rules.reconcile import reconcile
from mcmrpd.protocols.mcmrp.rules.ssm_fastpath import SsmFastPath
from mcmrpd.protocols.mcmrp.settings import McmrpSettings
from mcmrpd.protocols.mcmrp.state import Entry
from mcmrpd.protocols.mcmrp.streams import Streams
from mcmrpd.protocols.mcmrp.tracing import Tracing
from mcmrpd.runtime.bus import ProtocolEvent
from mcmrpd.runtime.context import Context
from mcmrpd.wire import mcmrp as wire
from mcmrpd.wire.errors import Reason, RejectedError

_CHANNELS_PER_TURN = 300
_UPCALL_LIFETIME = 3.0  # while a source stays on the shared tree, its upcall repeats each second


class Mcmrp(Instance):
    def __init__(
        self, context: Context, settings: McmrpSettings, transport: domain.Transport
    ) -> None:
        super().__init__(context, settings, transport)
        self.tracing = Tracing(self)
        self.streams = Streams(self)
        self.bidir_trees = BidirTrees(self)
        self._fast_path = SsmFastPath(self)

    @property
    def is_busy(self) -> bool:
        return bool(self.table.dirty) or self.deferred.is_waiting

    def configure(self, settings: McmrpSettings) -> None:
        if settings != self.roots.settings:
            self.roots.configure(settings)
            self.soft_state.settings_changed()
            self.bidir_trees.forget_others()

    def interfaces_changed(self) -> None:
        self.roots.update(self.roots.topology)
        self.receivers.interfaces_changed()
        self.protections.review_classes()

    def adopt(self, entries: Mapping[Key, Forwarding]) -> None:
        self.heartbeat.was_away()
        for entry in self.restart.adopt(entries):
            self.sources.adopt(entry)

    def threshold_passed(self, key: Key) -> None:
        if entry := self.table.open_entry(key):
            may_switch = (
                self.roots.settings.spt_threshold or self.context.classes[key.klass].protect
            )
            entry.switching = entry.joined is None and bool(may_switch)
            entry.channel.heard = True
            self.context.after(_UPCALL_LIFETIME, lambda: self._forget_upcall(entry))

    def source_seen(self, seen: SourceSeen) -> None:
        self.sources.on_seen(seen)

    def active_sources(self, key: Key | None) -> list[ActiveSource]:
        return self.edges.registered(key) or self.sources.active(key)

    def is_our_source(self, announcement: ActiveSource) -> bool:
        return self.edges.is_registered(announcement) or self.sources.is_ours(announcement)

    def handle(self, event: ProtocolEvent) -> None:
        match event:
            case domain.MembershipChanged():
                self.receivers.learn(event.interface, event.group, event.filter, event.local)
            case domain.TopologyChanged(topology):
                self.roots.update(topology)
                self.protections.topology_changed()
                self.bidir_trees.topology_changed()
            case domain.RoutersHeard():
                self.roots.lans.hear(event)
                self.roots.update(self.roots.topology)
            case sources.PacketEnclosed():
                self._on_enclosed(event)
            case domain.NeighborUp(peer, restarted):
                self.soft_state.peer_up(peer, restarted)
            case domain.NeighborDown(peer):
                self.soft_state.peer_down(peer)
            case border.BorderPeersChanged(designated_borders):
                self.border.set_designated_borders(designated_borders)
            case border.IngressChanged(key, ingress):
                self.roots.set_ingress(key, ingress)
            case transit.BorderIifsChanged():
                self.border.set_iifs(event)
            case transit.BorderOifsChanged():
                self.border.set_oifs(event)
            case transit.JoinRefused(join, cause):
                self._refuse(join, cause)
            case sources.SaCacheChanged(announcement, is_cached):
                self.border.announce(announcement, is_cached)
            case edges.SourceRegistered(announcement, is_active):
                self.edges.set_registered(event)
                self.border.announce(announcement, is_active)
            case edges.PimMembersChanged(interface, group, members):
                self.receivers.learn_from_pim(interface, group, members)
            case edges.PimDrChanged(interface, is_foreign, family):
                drs = self.roots.foreign_drs[family]
                (drs.add if is_foreign else drs.discard)(interface)
                self.roots.update(self.roots.topology)
                self.receivers.dr_changed(interface)
            case aggregation.LabelsChanged(key, labels):
                self.aggregation.set_labels(key, labels)
            case aggregation.BindingChanged(key, binding):
                self.aggregation.set_binding(key, binding)
            case placement.TreePlaced(key, root, links):
                self.roots.set_placement(key, root, links)
            case placement.ProtectionChanged():
                self.protections.set(event)
            case placement.MergersChanged(mergers):
                self.protections.set_mergers(mergers)
            case placement.AdmittedChanged():
                self.admission.set_admitted(event)
            case placement.AdmittingChanged():
                self.admission.set_admitting(event)
            case placement.FoundLight(key):
                self.admission.found_light(key)
            case bidir.BidirStateChanged(group, state):
                self.bidir_trees.set(group, state)

    def receive_from_neighbor(self, peer: Peer, message: wire.HopMessage) -> None:
        self._check_classes(message)
        match message:
            case wire.JoinAck():
                join_ack.receive(self, peer, message)
            case wire.Prune():
                prune.receive(self, peer, message)
            case wire.Refresh():
                self.branches.on_refresh(peer, message)
            case wire.Revoke():
                self.branches.on_revoke(peer, message)
            case wire.Status():
                self.branches.on_status(peer, message)
            case wire.RptPrune():
                self.soft_state.on_rpt_prune(peer, message)
            case wire.Claim():
                self.soft_state.on_claim(peer, message)

    def receive_routed(self, sender: Address, message: wire.RoutedMessage) -> None:
        self._check_classes(message)
        match message:
            case wire.JoinRequest():
                root_answer.answer(self, sender, message)
            case wire.JoinNack():
                self.branches.on_nack(message)
            case wire.Register():
                self._on_register(sender, message)
            case wire.RegisterStop():
                self.sources.on_stop(sender, message)
            case wire.TraceRequest():
                self.tracing.on_request(sender, message)
            case wire.DropsRequest():
                self.tracing.on_drops_request(sender, message)
            case wire.DropsReply():
                self.tracing.on_drops_reply(sender, message)
            case wire.TraceInputs():
                self.tracing.on_inputs(sender, message)
            case wire.TraceReply():
                self.tracing.on_reply(sender, message)

    def work(self) -> None:
        """Reconcile some of the touched channels. While `is_busy`, there are more.

        The latest go first, so that an answer or a single join does not wait for a whole table.
        Only those that a Join-Ack or a move is waiting for go before them.
        """
        dirty, budget = self.table.dirty, _CHANNELS_PER_TURN
        bidir_class = self.roots.settings.bidirectional.lookup
        if len(dirty) > budget:
            for channel in self.deferred.awaited(budget):
                dirty[channel] = dirty.pop(channel)
        while dirty and budget > 0:
            channels = list(islice(reversed(dirty), budget))[::-1]
            budget -= len(channels)
            self._fast_path.reconcile(channels)
            for channel in channels:
                if channel not in dirty:
                    continue
                if (klass := bidir_class(channel.group)) is None:
                    reconcile(self, channel)
                else:
                    self.bidir_trees.reconcile(channel.group, klass)
        if not dirty:
            dirty.clear()  # frees the space of the removed keys, which iteration would crawl over
        self.deferred.release()
        self.branches.flush()
        self.requests.flush()

    def _on_register(self, sender: Address, register: wire.Register) -> None:
        entry, source = self.sources.on_register(sender, register), register.key.source
        shared = self.table.find(register.key._replace(source=None))
        if entry is not None and source is not None and shared is not None:
            oifs, _ = Interest(self, source, entry.channel).by_shared_tree(entry)
            self.sources.relay(register.packet, shared, oifs=tuple(oifs))

    def _on_enclosed(self, enclosed: sources.PacketEnclosed) -> None:
        """A foreign source's first packets. Our branch may be bringing them too, by now."""
        key = enclosed.key
        entry, shared = self.table.find(key), self.table.find(key._replace(source=None))
        if entry is None or shared is None or key.source is None or entry.remarked:
            return
        info = self.roots.info(entry.channel)
        if self.roots.root(None, key.group) != self.us or not info.is_announced:
            return
        oifs = set(Interest(self, key.source, entry.channel).by_shared_tree(entry)[0])
        if entry.joined and entry.forwarding:
            # Only the routers below a PIM source's root still take it from the shared tree.
            oifs = {*entry.forwarding.oifs, *(oifs if info.root else ())}
        self.sources.relay(enclosed.packet, shared, oifs=tuple(sorted(oifs)), unless_forwarded=key)

    def _refuse(self, join: transit.PendingJoin, cause: wire.NackReason) -> None:
        """Not what an earlier daemon still forwards: its branch may yet be relearned."""
        if not self.border.interior_state(join.key).adopted:
            nack = wire.JoinNack(join.purpose, cause, join.key.klass, (join.key[1:],))
            self.branches.nack(join.requester, nack)

    def _forget_upcall(self, entry: Entry) -> None:
        if not self.restart.is_frozen(entry.channel):
            entry.switching = entry.channel.heard = False
            self.table.touch(entry.channel)
        else:
            self.context.after(_UPCALL_LIFETIME, lambda: self._forget_upcall(entry))

    def _check_classes(self, message: wire.HopMessage | wire.RoutedMessage) -> None:
        named = getattr(message, "key", message)
        for klass in getattr(message, "classes", [getattr(named, "klass", 0)]):
            if klass not in self.context.classes.numbers:
                raise RejectedError(Reason.UNKNOWN_CLASS, f"we have no class number {klass}")

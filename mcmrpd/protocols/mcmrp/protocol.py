"""MCMRP: a directed tree for each class, built from the root towards the receivers.

A receiver's router sends a Join-Request to the root (the RP, or a source's router) as plain
unicast. The root answers with a Join-Ack for each class. That carries its route, and builds the
branch hop by hop in the direction that the data will flow. Prunes and refreshes go back up the
branch. docs/protocol.md has the rules; here they are divided so:

    state       the table: a `Channel` for each (S,G) and (*,G), an `Entry` for each class
    roots       who each tree's root is, and what our upstream on it should be
    receivers   members and their wishes
    sources     new sources, and registering them with the RP
    branches    what Join-Acks, prunes and refusals do to an entry
    frontier    where a stream enters or leaves the domain
    rides       where it goes by aggregated trees instead
    junctions   groups whose shared tree is used both ways
    upkeep      refresh and expiry; neighbours that come, go and restart
    adoption    relearning after our own restart
    attendance  letting the data plane know that we are here

Those only record facts. `reconcile`, with `interest` and `footing`, derives from the facts what
must be, and `requests` and `outputs` send the difference. `tracing` only looks on.
"""

from collections.abc import Mapping
from itertools import islice

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Forwarding, Key
from mcmrpd.model.network import Peer
from mcmrpd.paths.topology import Topology
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.crossing import Demand
from mcmrpd.protocols.mcmrp.adoption import Adoption
from mcmrpd.protocols.mcmrp.attendance import Attendance
from mcmrpd.protocols.mcmrp.branches import Branches
from mcmrpd.protocols.mcmrp.footing import Footing
from mcmrpd.protocols.mcmrp.frontier import Frontier
from mcmrpd.protocols.mcmrp.junctions import Junctions
from mcmrpd.protocols.mcmrp.outputs import Outputs
from mcmrpd.protocols.mcmrp.post import Post
from mcmrpd.protocols.mcmrp.receivers import Receivers
from mcmrpd.protocols.mcmrp.reconcile import Reconciler
from mcmrpd.protocols.mcmrp.requests import Requests
from mcmrpd.protocols.mcmrp.rides import Rides
from mcmrpd.protocols.mcmrp.roots import Roots
from mcmrpd.protocols.mcmrp.settings import McmrpSettings
from mcmrpd.protocols.mcmrp.sources import Sources
from mcmrpd.protocols.mcmrp.state import Entry, Table
from mcmrpd.protocols.mcmrp.tracing import Tracing
from mcmrpd.protocols.mcmrp.upkeep import Upkeep
from mcmrpd.wire import mcmrp as wire
from mcmrpd.wire.errors import Reason, RejectedError, malformed

_CHANNELS_PER_TURN = 300
_NOTICE_LIFETIME = 3.0  # while a source stays on the shared tree, its notice repeats each second


class Mcmrp:
    def __init__(
        self, context: Context, settings: McmrpSettings, topology: Topology, post: Post
    ) -> None:
        self._context = context
        self.table = table = Table(context)
        self.roots = roots = Roots(context, settings, table, topology)
        self.receivers = Receivers(context, table, roots)
        self.adoption = Adoption(context, table)
        self._attendance = Attendance(context)
        self.frontier = Frontier(context, table, roots, self.receivers, self.adoption)
        self._branches = branches = Branches(context, table, roots, self.frontier, post)
        self.rides = Rides(context, table, roots, self.receivers, self.adoption, branches.peers)
        self.requests = Requests(context, post)
        self.sources = Sources(context, table, roots, branches, post)
        self.upkeep = Upkeep(context, table, roots, branches, post)
        self.tracing = Tracing(context, table, self.receivers, post)
        outputs = Outputs(context, branches.peers, self.adoption, post)
        footing = Footing(context, self.receivers, branches, self.requests, self.adoption, outputs)
        self.junctions = Junctions(
            context, table, roots, self.receivers, self.sources, self.adoption, outputs, footing
        )
        self.reconciler = Reconciler(
            context,
            table,
            roots,
            self.receivers,
            branches,
            self.requests,
            self.sources,
            self.adoption,
            self.frontier,
            self.rides,
            outputs,
            footing,
        )

    @property
    def is_busy(self) -> bool:
        return bool(self.table.dirty)

    def configure(self, settings: McmrpSettings) -> None:
        if settings != self.roots.settings:
            self.roots.configure(settings)
            self.upkeep.settings_changed()
            self.junctions.forget_others()

    def interfaces_changed(self) -> None:
        self.roots.update(self.roots.topology)
        self.receivers.interfaces_changed()

    def adopt(self, entries: Mapping[Key, Forwarding]) -> None:
        self._attendance.was_away()
        for entry in self.adoption.adopt(entries):
            self.sources.adopt(entry)

    def threshold_passed(self, key: Key) -> None:
        if entry := self.table.open_entry(key):
            entry.switching = entry.graft is None and self.roots.settings.switch_after > 0
            entry.channel.heard = True
            self._context.after(_NOTICE_LIFETIME, lambda: self._forget_notice(entry))

    def turn_down(self, demand: Demand, cause: wire.Cause) -> None:
        """Not what an earlier daemon still forwards: its branch may yet be relearned."""
        requester, (klass, source, group), purpose = demand
        if not self.frontier.supply(demand.key).adopted:
            self._branches.nack(requester, wire.JoinNack(purpose, cause, klass, ((source, group),)))

    def receive_from_neighbor(self, peer: Peer, message: object) -> None:
        self._check_classes(message)
        match message:
            case wire.JoinAck():
                self._branches.on_ack(peer, message)
            case wire.Prune():
                self._branches.on_prune(peer, message)
            case wire.Refresh():
                self._branches.on_refresh(peer, message)
            case wire.Revoke():
                self._branches.on_revoke(peer, message)
            case wire.Status():
                self._branches.on_status(peer, message)
            case wire.RptPrune():
                self.upkeep.on_rpt_prune(peer, message)
            case wire.Claim():
                self.upkeep.on_claim(peer, message)
            case _:
                raise malformed(f"{type(message).__name__} has no place in a neighbour's stream")

    def receive_routed(self, sender: Address, message: object) -> None:
        self._check_classes(message)
        match message:
            case wire.JoinRequest():
                self._branches.on_request(sender, message)
            case wire.JoinNack():
                self._branches.on_nack(message)
            case wire.Register():
                self._on_register(sender, message)
            case wire.RegisterStop():
                self.sources.on_stop(sender, message)
            case wire.TraceRequest():
                self.tracing.on_request(sender, message)
            case wire.TraceReply():
                self.tracing.on_reply(sender, message)
            case _:
                raise malformed(f"{type(message).__name__} is not a message that is routed")

    def work(self) -> None:
        """Reconcile some of the touched channels. While `is_busy`, there are more.

        The latest go first, so that an answer or a single join does not wait for a whole table.
        """
        dirty, budget = self.table.dirty, _CHANNELS_PER_TURN
        two_way = self.roots.settings.bidirectional.lookup
        while dirty and budget > 0:
            for channel in reversed(list(islice(reversed(dirty), budget))):
                budget -= 1
                if channel not in dirty:
                    continue
                if (klass := two_way(channel.group)) is None:
                    self.reconciler.reconcile(channel)
                else:
                    self.junctions.reconcile(channel.group, klass)
        if not dirty:
            dirty.clear()  # frees the space of the removed keys, which iteration would crawl over
        self._branches.flush()
        self.requests.flush()

    def _on_register(self, sender: Address, register: wire.Register) -> None:
        entry, source = self.sources.on_register(sender, register), register.key.source
        shared = self.table.find(register.key._replace(source=None))
        if entry is not None and source is not None and shared is not None:
            oifs, _ = self.reconciler.interest(source, entry.channel).by_shared_tree(entry)
            self.sources.relay(register.packet, shared, oifs=tuple(oifs))

    def _forget_notice(self, entry: Entry) -> None:
        if not self.adoption.is_frozen(entry.channel):
            entry.switching = entry.channel.heard = False
            self.table.touch(entry.channel)
        else:
            self._context.after(_NOTICE_LIFETIME, lambda: self._forget_notice(entry))

    def _check_classes(self, message: object) -> None:
        named = getattr(message, "key", message)
        for klass in getattr(message, "classes", [getattr(named, "klass", 0)]):
            if klass not in self._context.classes.numbers:
                raise RejectedError(Reason.UNKNOWN_CLASS, f"we have no class number {klass}")

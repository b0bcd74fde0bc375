"""PAQoSIDMR: a branch from another domain, over a path that policy allows and the class can use.

A Join-Request goes towards the root, and leaves no state. The first domain on the tree whose own
branch is good enough sends a Join-Answer down each of its paths to the domain that asked. The
answers gather metrics, and one that breaks a bound is NAcked. The asker picks one, and its Ack
builds the branch backwards. If all are NAcked, the request goes on up the tree.

The paper's nodes are whole domains. Here they have many routers, so a message crosses a domain
from one border router to another, and the border service's database tells all of them where each
stream enters. MCMRP takes it from there. docs/paqosidmr.md has the rules; here they are divided so:

    searches       the domain that asks; `qos_violation` sets it off again
    probing        the request's way, and the domains that answer
    answers        an answer's way, and the Ack's
    record_route   the route that a message records, and the replies that follow it
    state          the ends of branches at our borders; `upstream` and `downstream` keep them
    former_run     what we advertised before a restart, and must withdraw
    askers         which domains a branch serves now
    history, tracing   for the operator
"""

from itertools import islice

from mcmrpd.api import border as api
from mcmrpd.api import transit
from mcmrpd.api.border import Border
from mcmrpd.api.domain import Transport
from mcmrpd.model.address import Address
from mcmrpd.model.network import NOWHERE
from mcmrpd.protocols.paqosidmr.answers import Answers
from mcmrpd.protocols.paqosidmr.askers import AskerReports
from mcmrpd.protocols.paqosidmr.downstream import Downstreams
from mcmrpd.protocols.paqosidmr.former_run import FormerRun
from mcmrpd.protocols.paqosidmr.instance import Instance
from mcmrpd.protocols.paqosidmr.probing import Probing
from mcmrpd.protocols.paqosidmr.qos_violation import QosViolations
from mcmrpd.protocols.paqosidmr.record_route import RouteRecorder
from mcmrpd.protocols.paqosidmr.searches import Searches
from mcmrpd.protocols.paqosidmr.settings import PaqosidmrSettings
from mcmrpd.protocols.paqosidmr.state import BorderEntry
from mcmrpd.protocols.paqosidmr.tracing import Tracing
from mcmrpd.protocols.paqosidmr.upstream import Upstreams
from mcmrpd.runtime.bus import ProtocolEvent
from mcmrpd.runtime.context import Context
from mcmrpd.runtime.rounds import Round
from mcmrpd.services.borders.service import Borders
from mcmrpd.wire import paqosidmr as wire
from mcmrpd.wire.errors import malformed

_CHANNELS_PER_TURN = 100
_REVIEW_DELAY = 0.1  # routes and metrics change in bursts, and each review looks at every branch


class Paqosidmr(Instance):
    def __init__(
        self, context: Context, settings: PaqosidmrSettings, transport: Transport, borders: Borders
    ) -> None:
        super().__init__(context, settings, transport, borders)
        self._recorder = recorder = RouteRecorder(self)
        self.upstreams, self.downstreams = Upstreams(self), Downstreams(self)
        self.probing = Probing(self, recorder, self.upstreams)
        self.searches = Searches(self, recorder, self.probing)
        self._answers = Answers(self, recorder, self.probing, self.upstreams, self.downstreams)
        self._violations = QosViolations(self)
        self._asker_reports = AskerReports(self)
        self._former_run = FormerRun(self, self.upstreams)
        self.tracing = Tracing(self, recorder, self.upstreams, self.downstreams)
        self._pending_joins: list[transit.PendingJoin] = []
        self._interior_changes: dict[tuple[Address, Address], None] = {}
        self._review = context.alarm(self._look_at_all)
        self._round = Round(context, self._say_again)
        self._next_round = context.alarm(lambda: self._round.begin(self.entries))

    @property
    def is_busy(self) -> bool:
        return bool(self.entries.dirty or self._pending_joins or self._interior_changes)

    def configure(self, settings: PaqosidmrSettings) -> None:
        self.settings = settings
        self._review_searches()

    def handle(self, event: ProtocolEvent) -> None:
        match event:
            case transit.InteriorChanged(source, group):
                self._interior_changes[source, group] = None
            case transit.PendingJoin():
                self._pending_joins.append(event)
            case transit.KeepaliveChecked():
                self.upstreams.on_keepalive(event)
            case api.IngressChanged(key):
                self.entries.touch(key.source, key.group)
                self.searches.review(key)
                self._violations.review([key])
                self._asker_reports.ingress_changed(key)
            case api.FormerLsaReceived(lsa):
                self._former_run.on_lsa(lsa)
            case api.BorderChanged(interface, border):
                if border is None:
                    self._drop_branches(interface)
                self._review.set_by(self.context.now + _REVIEW_DELAY)
            case api.PeerSynchronized(interface):
                self._say_again(list(self.entries.by_interface.get(interface, ())))
            case api.BorderPeersChanged():
                self._review_soon()
                self._review_searches()
            case api.PathsChanged():
                self._review_soon()

    def receive_from_peer(self, interface: int, message: wire.PeerMessage) -> None:
        border, record = self.borders.up[interface], self._recorder.record
        match message:
            case wire.BorderJoinRequest():
                self.probing.on_request(record(message, interface), interface)
            case wire.JoinAnswer():
                self._answers.enter(record(message, interface), border)
            case wire.BorderTrace():
                self.tracing.on_trace(record(message, interface), border)
            case wire.QosState():
                if message.as_path[-1:] != (border.asn,):
                    raise malformed("a QoS-state's AS path does not end in its sender's domain")
                self.upstreams.on_state(message, border)
            case wire.BorderRevoke():
                self.upstreams.on_revoke(message, border)
            case wire.BorderRefresh():
                self.downstreams.on_refresh(message, border)
            case wire.BorderPrune():
                self.downstreams.on_prune(message, border)
            case _:
                self._receive_reply(message, border)

    def receive_routed(self, sender: Address, message: wire.Routed) -> None:
        record = self._recorder.record
        match message:
            case wire.BorderJoinRequest():
                self.probing.on_request(record(message, NOWHERE), NOWHERE)
            case wire.QosViolation():
                self.searches.on_qos_violation(sender, message.key)
            case wire.AskerReport():
                self.upstreams.on_asker_report(sender, message)
            case wire.JoinAnswer(peer=None):
                self.searches.on_answer(record(message, NOWHERE))
            case wire.JoinAnswer():
                self._answers.leave(record(message, NOWHERE))
            case wire.BorderTrace():
                self.tracing.on_trace(record(message, NOWHERE), None)
            case _:
                self._receive_reply(message, None)

    def _receive_reply(self, message: wire.Backward, came_by: Border | None) -> None:
        self._recorder.check(message)
        match message:
            case wire.AnswerAck():
                self._answers.on_ack(message, came_by)
            case _ if len(message.trail) > 1:
                self._recorder.send_back(message)
            case wire.AnswerNack():
                self.probing.on_nack(message)
            case wire.JoinReport():
                self.searches.on_report(message)
            case wire.BorderTraceReply():
                self.tracing.on_reply(message)

    def work(self) -> None:
        """While `is_busy`, call again."""
        entries, budget, database = self.entries, _CHANNELS_PER_TURN, self.borders.database
        joins, self._pending_joins = self._pending_joins, []
        for join in joins:
            self.upstreams.on_pending_join(join)
            if self.borders.up:
                self.searches.on_pending_join(join)
        changes, self._interior_changes = self._interior_changes, {}
        for channel in changes:
            entries.touch(*channel)
        database.flush()
        while entries.dirty and budget > 0:
            for each in list(islice(entries.dirty, budget)):
                budget -= 1
                del entries.dirty[each]
                if entry := entries.get(*each):
                    self._reconcile(entry)
            database.flush()  # a new ingress touches its entry again
        if not entries.dirty:
            entries.dirty.clear()  # frees the space of the removed keys

    def _reconcile(self, entry: BorderEntry) -> None:
        iifs, oifs = self.upstreams.reconcile(entry), self.downstreams.reconcile(entry)
        self.context.publish(transit.BorderIifsChanged(entry.source, entry.group, iifs))
        self.context.publish(
            transit.BorderOifsChanged("paqosidmr", entry.source, entry.group, oifs)
        )
        self.entries.tidy(entry)
        self._next_round.set_by(self.context.now + self.settings.state_interval)

    def _drop_branches(self, interface: int) -> None:
        """At once, since the peer may be back at once."""
        for entry in self.entries.by_interface.get(interface, ()):
            self.upstreams.drop(entry, interface)
            self.downstreams.drop(entry, interface)
            self.entries.touch(entry.source, entry.group)

    def _review_soon(self) -> None:
        if self.borders.database.peers:
            self._review.set_by(self.context.now + _REVIEW_DELAY)

    def _review_searches(self) -> None:
        for key in [*self.borders.database.ingresses, *self.searches.by_key]:
            self.searches.review(key)

    def _look_at_all(self) -> None:
        self.entries.touch_all()
        self.searches.routes_changed()
        self._violations.review(self.borders.database.ingresses)

    def _say_again(self, entries: list[BorderEntry]) -> None:
        for entry in entries:
            self.entries.touch(entry.source, entry.group)
            for end in (*entry.upstreams.values(), *entry.downstreams.values()):
                end.said = None

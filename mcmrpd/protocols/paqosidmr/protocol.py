"""PAQoSIDMR: a branch from another domain, over a path that policy allows and the class can use.

A Join-Request goes towards the root, and leaves no state. The first domain on the tree whose own
branch is good enough sends a Join-Answer down each of its paths to the domain that asked. The
answers gather metrics, and one that breaks a bound is NAcked. The asker picks one, and its Ack
builds the branch backwards. If all are NAcked, the request goes on up the tree.

The paper's nodes are whole domains. Here they have many routers, so a message crosses a domain
from one border router to another, and the `Board` tells all of them where each stream enters.
MCMRP takes it from there. docs/protocol.md has the rules; here they are divided so:

    board       what the border routers tell their own domain
    compass     where a stream starts out here, and the ways to other domains
    courier     trails, and the replies that follow them
    searches    the domain that asks; `complaints` sets it off again
    probing     the request's way, and the domains that answer
    answers     an answer's way, and the Ack's
    state       the ends of branches at our borders; `inlets` and `outlets` keep them
    history, tracing    for the operator
"""

from collections.abc import Iterable, Mapping
from itertools import islice

from mcmrpd.model.actions import ReadCounters
from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Counters, Key
from mcmrpd.model.network import NOWHERE
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.crossing import Demand
from mcmrpd.protocols.paqosidmr.answers import Answers
from mcmrpd.protocols.paqosidmr.board import Board
from mcmrpd.protocols.paqosidmr.compass import Compass
from mcmrpd.protocols.paqosidmr.complaints import Complaints
from mcmrpd.protocols.paqosidmr.courier import Courier
from mcmrpd.protocols.paqosidmr.domain import Interior, Links
from mcmrpd.protocols.paqosidmr.history import History
from mcmrpd.protocols.paqosidmr.inlets import Inlets
from mcmrpd.protocols.paqosidmr.outlets import Outlets
from mcmrpd.protocols.paqosidmr.probing import Probing
from mcmrpd.protocols.paqosidmr.searches import Searches
from mcmrpd.protocols.paqosidmr.settings import Border, PaqosidmrSettings
from mcmrpd.protocols.paqosidmr.state import Crossing, Crossings
from mcmrpd.protocols.paqosidmr.tracing import Tracing
from mcmrpd.protocols.rounds import Round
from mcmrpd.wire import paqosidmr as wire
from mcmrpd.wire.errors import malformed

_CHANNELS_PER_TURN = 100
_REVIEW_DELAY = 0.1  # routes and metrics change in bursts, and each review looks at every branch


class Paqosidmr:
    def __init__(
        self, context: Context, settings: PaqosidmrSettings, interior: Interior, links: Links
    ) -> None:
        self._context = context
        self._interior = interior
        self.crossings = crossings = Crossings(context)
        self.history = history = History()
        self.board = board = Board(context, interior, self._entrance_changed, self._peers_changed)
        self.compass = compass = Compass(context, settings, interior, board)
        self._courier = courier = Courier(context, compass, interior, links)
        self.inlets = inlets = Inlets(context, compass, crossings, board, interior, links)
        self.outlets = outlets = Outlets(context, compass, crossings, interior, links)
        self.searches = Searches(context, compass, courier, board, interior, history)
        self.probing = probing = Probing(context, compass, courier, inlets, history)
        self._answers = Answers(context, compass, courier, links, probing, inlets, outlets)
        self._complaints = Complaints(context, compass, board, interior)
        self.tracing = Tracing(context, compass, courier, inlets, outlets)
        self._review = context.alarm(self._look_at_all)
        self._round = Round(context, self._say_again)
        self._next_round = context.alarm(self._begin_round)

    @property
    def is_busy(self) -> bool:
        return bool(self.crossings.dirty) or self.board.is_busy

    def configure(self, settings: PaqosidmrSettings) -> None:
        self.compass.settings = settings
        self._peers_changed()

    def set_border(self, interface: int, border: Border | None) -> None:
        """None when its peer is down. Its branches go at once, since it may be back at once."""
        borders = self.compass.borders
        if border == borders.pop(interface, None) is None:
            return
        if border is not None:
            borders[interface] = border
        for crossing in self.crossings.by_interface.get(interface, ()) if border is None else ():
            self.inlets.drop(crossing, interface)
            self.outlets.drop(crossing, interface)
            self.crossings.touch(crossing.source, crossing.group)
        peers = (
            wire.BorderPeer(b.address, b.asn, b.speaks_pim, b.marking) for b in borders.values()
        )
        self.board.set_peers(tuple(sorted(peers)))
        self._review.set_by(self._context.now + _REVIEW_DELAY)

    def tell_peer_again(self, interface: int) -> None:
        """It may have restarted."""
        self._say_again(list(self.crossings.by_interface.get(interface, ())))

    def ways_changed(self) -> None:
        """The routes to other domains, the paths within this one, or a border's metrics."""
        self.compass.forget()
        if self.board.peers:
            self._review.set_by(self._context.now + _REVIEW_DELAY)

    def on_demands(self, demands: Iterable[Demand]) -> None:
        for demand in demands:
            self.inlets.on_demand(demand)
            if self.compass.borders:
                self.searches.on_demand(demand)

    def on_counters(self, counters: Mapping[Key, Counters]) -> None:
        if self.compass.borders:
            self.inlets.on_counters(counters)
        self.tracing.on_counters(counters)

    def receive_from_peer(self, interface: int, message: object) -> None:
        border, stamp = self.compass.borders[interface], self._courier.stamp
        match message:
            case wire.BorderJoinRequest():
                self.probing.on_request(stamp(message, interface), interface)
            case wire.JoinAnswer():
                self._answers.enter(stamp(message, interface), border)
            case wire.BorderTrace():
                self.tracing.on_trace(stamp(message, interface), border)
            case wire.QosState():
                if message.as_path[-1:] != (border.asn,):
                    raise malformed("a QoS-state's AS path does not end in its sender's domain")
                self.inlets.on_state(message, border)
            case wire.BorderRevoke():
                self.inlets.on_revoke(message, border)
            case wire.BorderRefresh():
                self.outlets.on_refresh(message, border)
            case wire.BorderPrune():
                self.outlets.on_prune(message, border)
            case _:
                self._receive_reply(message, border)

    def receive_routed(self, sender: Address, message: object) -> None:
        stamp = self._courier.stamp
        match message:
            case wire.BorderJoinRequest():
                self.probing.on_request(stamp(message, NOWHERE), NOWHERE)
            case wire.Complaint():
                self.searches.on_complaint(sender, message.key)
            case wire.JoinAnswer(peer=None):
                self.searches.on_answer(stamp(message, NOWHERE))
            case wire.JoinAnswer():
                self._answers.leave(stamp(message, NOWHERE))
            case wire.BorderTrace():
                self.tracing.on_trace(stamp(message, NOWHERE), None)
            case _:
                self._receive_reply(message, None)

    def _receive_reply(self, message: object, came_by: Border | None) -> None:
        if not isinstance(message, wire.Backward):
            raise malformed(f"{type(message).__name__} has no place there")
        self._courier.check(message)
        match message:
            case wire.AnswerAck():
                self._answers.on_ack(message, came_by)
            case _ if len(message.trail) > 1:
                self._courier.send_back(message)
            case wire.AnswerNack():
                self.probing.on_nack(message)
            case wire.JoinReport():
                self.searches.on_report(message)
            case wire.BorderTraceReply():
                self.tracing.on_reply(message)

    def work(self, reconciled: Iterable[tuple[Address, Address]]) -> None:
        """`reconciled` are the channels that MCMRP has worked on. While `is_busy`, call again."""
        crossings, budget = self.crossings, _CHANNELS_PER_TURN
        for name in reconciled:
            crossings.touch(*name)
        self.board.flush()
        while crossings.dirty and budget > 0:
            for each in list(islice(crossings.dirty, budget)):
                budget -= 1
                del crossings.dirty[each]
                if crossing := crossings.get(*each):
                    self._reconcile(crossing)
            self.board.flush()
        if not crossings.dirty:
            crossings.dirty.clear()  # frees the space of the removed keys

    def _reconcile(self, crossing: Crossing) -> None:
        inlets, outlets = self.inlets.reconcile(crossing), self.outlets.reconcile(crossing)
        self._interior.connect(crossing.source, crossing.group, inlets, outlets)
        self.crossings.tidy(crossing)
        self._next_round.set_by(self._context.now + self.compass.settings.state_interval)

    def _entrance_changed(self, key: Key) -> None:
        self._interior.set_entrance(key, self.board.entrances.get(key))
        self.crossings.touch(key.source, key.group)
        self.searches.review(key)
        self._complaints.review([key])

    def _peers_changed(self) -> None:
        self._interior.set_seeker(self.board.seeker)
        self.ways_changed()
        for key in [*self.board.entrances, *self.searches.by_key]:
            self.searches.review(key)

    def _look_at_all(self) -> None:
        self.crossings.touch_all()
        self.searches.routes_changed()
        self._complaints.review(self.board.entrances)

    def _begin_round(self) -> None:
        self._round.begin(self.crossings)

    def _say_again(self, crossings: list[Crossing]) -> None:
        for crossing in crossings:
            self.crossings.touch(crossing.source, crossing.group)
            for end in (*crossing.intakes.values(), *crossing.outlets.values()):
                end.said = None
            if crossing.pim_joined:
                self._context.actions.append(
                    ReadCounters(tuple(map(crossing.key, crossing.intakes)))
                )

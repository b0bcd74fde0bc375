"""Messages that cross domains note each router on the way, and replies retrace those steps.

So the way keeps no state, and no domain needs a unicast route to another's routers. An Ack builds
state as it goes, so each router puts a cookie in its hop of an answer: no peer can make one up.
"""

from dataclasses import replace
from typing import TypeVar

from mcmrpd.model.network import NOWHERE
from mcmrpd.protocols.paqosidmr.instance import Component, Instance
from mcmrpd.runtime.cookie import Cookies
from mcmrpd.wire import paqosidmr as wire
from mcmrpd.wire.errors import Reason, RejectedError, malformed

F = TypeVar("F", wire.BorderJoinRequest, wire.JoinAnswer, wire.BorderTrace)


class RouteRecorder(Component):
    def __init__(self, instance: Instance) -> None:
        super().__init__(instance)
        self._cookies = Cookies(self._context)

    def begin(self, dscp: int) -> wire.RecordRoute:
        return (self._step(NOWHERE, dscp),)

    def record(self, message: F, came_by: int) -> F:
        if not came_by and self._is_ours(message.trail[-1]):
            return message
        if len(message.trail) >= wire.MAX_STEPS:
            raise malformed(f"a message has passed {wire.MAX_STEPS} routers")
        return replace(message, trail=(*message.trail, self._step(came_by, message.tree.dscp)))

    def add_cookie(self, answer: wire.JoinAnswer, leaves_by: int) -> wire.JoinAnswer:
        *earlier, own = answer.trail
        about = answer.tree, answer.probe, answer.quest.asn, answer.quest.address, leaves_by
        cookie = self._cookies.make((about, own.link, own.dscp))
        return replace(answer, trail=(*earlier, own._replace(seal=cookie)))

    def check_cookie(self, ack: wire.AnswerAck, came_by: int) -> None:
        about, own = (ack.tree, ack.probe, ack.asn, ack.address, came_by), ack.trail[-1]
        if not self._cookies.holds(own.seal, (about, own.link, own.dscp)):
            raise RejectedError(Reason.REPLAY, "an Ack of no answer that we have lately passed on")

    def check(self, message: wire.Backward) -> None:
        if not self._is_ours(message.trail[-1]):
            raise malformed("a reply is off its recorded route")

    def send_back(self, message: wire.Backward) -> None:
        """The last hop of its route is ours. If that is the only one, we read it ourselves."""
        *earlier, own = message.trail
        if not earlier:
            self._transport.to_router(own.router, message)
        elif not own.link:
            self._transport.to_router(earlier[-1].router, replace(message, trail=tuple(earlier)))
        elif own.link in self._borders.up:
            self._borders.to_peer(own.link, replace(message, trail=tuple(earlier)))

    def nack(self, answer: wire.JoinAnswer, result: wire.ProbeResult) -> None:
        asn = self._settings.asn
        self.send_back(wire.AnswerNack(answer.probe, result, asn, answer.metrics, answer.trail))

    def _step(self, link: int, dscp: int) -> wire.RecordedHop:
        return wire.RecordedHop(self._settings.asn, self._context.router_id, link, dscp)

    def _is_ours(self, step: wire.RecordedHop) -> bool:
        return step[:2] == (self._settings.asn, self._context.router_id)

"""Messages that cross domains note each router on the way, and replies retrace those steps.

So the way keeps no state, and no domain needs a unicast route to another's routers. An Ack builds
state as it goes, so each router seals its step of an answer: no peer can then make one up.
"""

from dataclasses import replace
from typing import TypeVar

from mcmrpd.model.network import NOWHERE
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.paqosidmr.compass import Compass
from mcmrpd.protocols.paqosidmr.domain import Interior, Links
from mcmrpd.protocols.seals import Seals
from mcmrpd.wire.errors import Reason, RejectedError, malformed
from mcmrpd.wire.paqosidmr import (
    MAX_STEPS,
    AnswerAck,
    AnswerNack,
    Backward,
    BorderJoinRequest,
    BorderTrace,
    Fate,
    JoinAnswer,
    Step,
    Trail,
)

F = TypeVar("F", BorderJoinRequest, JoinAnswer, BorderTrace)


class Courier:
    def __init__(
        self, context: Context, compass: Compass, interior: Interior, links: Links
    ) -> None:
        self._context = context
        self._compass = compass
        self._seals = Seals(context)
        self.to_router = interior.to_router
        self.to_peer = links.to_peer

    def new_trail(self, dscp: int) -> Trail:
        return (self._step(NOWHERE, dscp),)

    def stamp(self, message: F, came_by: int) -> F:
        if not came_by and self._is_ours(message.trail[-1]):
            return message
        if len(message.trail) >= MAX_STEPS:
            raise malformed(f"a message has passed {MAX_STEPS} routers")
        return replace(message, trail=(*message.trail, self._step(came_by, message.tree.dscp)))

    def seal(self, answer: JoinAnswer, leaves_by: int) -> JoinAnswer:
        *earlier, own = answer.trail
        about = answer.tree, answer.probe, answer.quest.asn, answer.quest.address, leaves_by
        seal = self._seals.make((about, own.link, own.dscp))
        return replace(answer, trail=(*earlier, own._replace(seal=seal)))

    def check_seal(self, ack: AnswerAck, came_by: int) -> None:
        about, own = (ack.tree, ack.probe, ack.asn, ack.address, came_by), ack.trail[-1]
        if not self._seals.holds(own.seal, (about, own.link, own.dscp)):
            raise RejectedError(Reason.REPLAY, "an Ack of no answer that we have lately passed on")

    def check(self, message: Backward) -> None:
        if not self._is_ours(message.trail[-1]):
            raise malformed("a reply is off its trail")

    def send_back(self, message: Backward) -> None:
        """The last step of its trail is ours. If that is the only one, we read it ourselves."""
        *earlier, own = message.trail
        if not earlier:
            self.to_router(own.router, message)
        elif not own.link:
            self.to_router(earlier[-1].router, replace(message, trail=tuple(earlier)))
        elif own.link in self._compass.borders:
            self.to_peer(own.link, replace(message, trail=tuple(earlier)))

    def nack(self, answer: JoinAnswer, fate: Fate) -> None:
        asn = self._compass.settings.asn
        self.send_back(AnswerNack(answer.probe, fate, asn, answer.metrics, answer.trail))

    def _step(self, link: int, dscp: int) -> Step:
        return Step(self._compass.settings.asn, self._context.router_id, link, dscp)

    def _is_ours(self, step: Step) -> bool:
        return step[:2] == (self._compass.settings.asn, self._context.router_id)

"""Following a branch up through other domains, for `mcmrpctl trace`.

Each domain answers once, from the border that the stream leaves it by, and shows nothing within.
"""

from collections.abc import Mapping
from dataclasses import replace

from mcmrpd.model.actions import ReadCounters
from mcmrpd.model.forwarding import Counters, Key
from mcmrpd.model.qos import PERFECT
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.paqosidmr.compass import Compass
from mcmrpd.protocols.paqosidmr.courier import Courier
from mcmrpd.protocols.paqosidmr.inlets import Inlets
from mcmrpd.protocols.paqosidmr.outlets import Outlets
from mcmrpd.protocols.paqosidmr.settings import Border
from mcmrpd.wire.paqosidmr import MAX_DOMAINS, BorderTrace, BorderTraceReply, Tree


class Tracing:
    def __init__(
        self, context: Context, compass: Compass, courier: Courier, inlets: Inlets, outlets: Outlets
    ) -> None:
        self._context = context
        self._compass = compass
        self._courier = courier
        self._inlets = inlets
        self._outlets = outlets
        self.replies: dict[int, dict[int, BorderTraceReply]] = {}  # by number, then by AS
        self._owed: dict[Key, list[BorderTraceReply]] = {}  # until the counters are read

    def open(self) -> int:
        """The number of a new question. Delete its `replies` afterwards."""
        while (number := self._context.random.getrandbits(32)) in self.replies:
            pass
        self.replies[number] = {}
        return number

    def ask(self, number: int, key: Key) -> None:
        """May be repeated."""
        if key.source is not None:
            tree = Tree(self._context.classes.marking(key.klass), key.source, key.group)
            self.on_trace(BorderTrace(tree, number, self._courier.new_trail(tree.dscp)), None)

    def on_trace(self, trace: BorderTrace, came_by: Border | None) -> None:
        compass, us, key = self._compass, self._context.router_id, self._compass.key_of(trace.tree)
        entrance = compass.entrance(key)
        if came_by is not None:
            outlet = self._outlets.find(trace.tree, came_by)
            entrance = entrance if outlet else None
            reply = BorderTraceReply(
                number=trace.number,
                asn=compass.settings.asn,
                router=us,
                has_branch=entrance is not None,
                is_root=entrance is not None and not entrance.as_path,
                by_pim=entrance is not None and compass.is_by_pim(entrance),
                metrics=self._outlets.metrics(outlet, entrance) if outlet and entrance else PERFECT,
                packets=0,
                trail=trace.trail,
            )
            self._owed.setdefault(key, []).append(reply)
            self._context.actions.append(ReadCounters((key,)))
        if entrance is None or not entrance.as_path:
            return
        if entrance.router != us and (came_by or len(trace.trail) == 1):
            self._courier.to_router(entrance.router, trace)
        elif intake := self._inlets.find(key):
            self._courier.to_peer(intake.interface, replace(trace, tree=intake.tree))

    def on_counters(self, counters: Mapping[Key, Counters]) -> None:
        for key in [key for key in self._owed if key in counters]:
            for reply in self._owed.pop(key):
                self._courier.send_back(
                    replace(reply, packets=counters[key].packets * reply.has_branch)
                )

    def on_reply(self, reply: BorderTraceReply) -> None:
        replies = self.replies.get(reply.number)
        if replies is not None and len(replies) < MAX_DOMAINS:
            replies[reply.asn] = reply

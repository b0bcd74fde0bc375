"""Following a branch up through other domains, for `mcmrpctl trace`.

Each domain answers once, from the border that the stream leaves it by, and shows nothing within.
"""

from collections.abc import Mapping
from dataclasses import replace

from mcmrpd.api.border import Border
from mcmrpd.model.actions import ReadCounters
from mcmrpd.model.forwarding import Counters, Key
from mcmrpd.model.qos import PERFECT
from mcmrpd.protocols.paqosidmr.downstream import Downstreams
from mcmrpd.protocols.paqosidmr.instance import Component, Instance
from mcmrpd.protocols.paqosidmr.record_route import RouteRecorder
from mcmrpd.protocols.paqosidmr.upstream import Upstreams
from mcmrpd.wire.paqosidmr import MAX_DOMAINS, BorderTrace, BorderTraceReply, Tree


class Tracing(Component):
    def __init__(
        self,
        instance: Instance,
        recorder: RouteRecorder,
        upstreams: Upstreams,
        downstreams: Downstreams,
    ) -> None:
        super().__init__(instance)
        self._recorder = recorder
        self._upstreams = upstreams
        self._downstreams = downstreams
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
            self.on_trace(BorderTrace(tree, number, self._recorder.begin(tree.dscp)), None)

    def on_trace(self, trace: BorderTrace, came_by: Border | None) -> None:
        us, key = self._context.router_id, self._instance.key_of(trace.tree)
        ingress = self._database.ingress(key)
        if came_by is not None:
            downstream = self._downstreams.find(trace.tree, came_by)
            ingress = ingress if downstream else None
            reply = BorderTraceReply(
                number=trace.number,
                asn=self._settings.asn,
                router=us,
                has_branch=ingress is not None,
                is_root=ingress is not None and not ingress.as_path,
                by_pim=ingress is not None and self._database.is_by_pim(ingress),
                metrics=self._downstreams.metrics(downstream, ingress)
                if downstream and ingress
                else PERFECT,
                packets=0,
                trail=trace.trail,
            )
            self._owed.setdefault(key, []).append(reply)
            self._context.actions.append(ReadCounters((key,)))
        if ingress is None or not ingress.as_path:
            return
        if ingress.router != us and (came_by or len(trace.trail) == 1):
            self._transport.to_router(ingress.router, trace)
        elif upstream := self._upstreams.find(key):
            self._borders.to_peer(upstream.interface, replace(trace, tree=upstream.tree))

    def on_counters(self, counters: Mapping[Key, Counters]) -> None:
        for key in [key for key in self._owed if key in counters]:
            for reply in self._owed.pop(key):
                self._recorder.send_back(
                    replace(reply, packets=counters[key].packets if reply.has_branch else 0)
                )

    def on_reply(self, reply: BorderTraceReply) -> None:
        replies = self.replies.get(reply.number)
        if replies is not None and len(replies) < MAX_DOMAINS:
            replies[reply.asn] = reply

"""The neighbours on some of our interfaces: sessions, streams, and the quality of the links.

A router has one for its own domain, and another for its borders. So no link state can cross one.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from mcmrpd.model.qos import MAX_CLASSES
from mcmrpd.runtime.context import Context
from mcmrpd.services.adjacency import adjacency
from mcmrpd.services.adjacency.monitor import Monitor
from mcmrpd.services.adjacency.neighbor import Neighbor
from mcmrpd.services.adjacency.quality import LinkQuality
from mcmrpd.services.adjacency.settings import CoslspSettings, LinkSettings
from mcmrpd.wire import records
from mcmrpd.wire.coslsp import Hello, Probe, ProbeReport, Segment
from mcmrpd.wire.errors import Reason, RejectedError, malformed
from mcmrpd.wire.packet import Header
from mcmrpd.wire.records import Message


class Listener(adjacency.Listener, Protocol):
    def record_came(self, neighbor: Neighbor, message: Message) -> None: ...
    def quality_changed(self) -> None: ...
    def is_on_a_tree(self) -> bool: ...


class Neighborhood:
    def __init__(
        self,
        context: Context,
        settings: CoslspSettings,
        encode: Callable[[int, Message], bytes],
        listener: Listener,
        is_foreign: bool = False,
    ) -> None:
        """Foreign neighbours probe in classes of their own, which may be more than ours."""
        self._context = context
        self._listener = listener
        self._their_classes = MAX_CLASSES if is_foreign else len(context.classes)
        self.adjacencies = adjacency.Adjacencies(
            context, settings, encode, listener, self._their_classes
        )
        self.qualities: dict[int, LinkQuality] = {}
        on_change, is_on_a_tree = listener.quality_changed, listener.is_on_a_tree
        self.monitor = Monitor(context, self.adjacencies, self.qualities, on_change, is_on_a_tree)

    def set_interface(self, index: int, settings: LinkSettings) -> None:
        old = self.qualities.get(index)
        if old is None or replace(old.settings, labels=settings.labels) != settings:
            self.qualities[index] = LinkQuality(settings)
        self.qualities[index].settings = settings
        if settings.passive:
            self.adjacencies.say_goodbye(index)
            self.adjacencies.remove_interface(index, "the interface is passive")
        else:
            self.adjacencies.add_interface(index)

    def remove_interface(self, index: int, still_works: bool) -> None:
        if still_works:
            self.adjacencies.say_goodbye(index)
        self.adjacencies.remove_interface(index, "the interface is down or no longer listed")
        del self.qualities[index]

    def say_goodbye(self) -> None:
        self.adjacencies.flush()
        for index in self.qualities:
            self.adjacencies.say_goodbye(index)

    def receive(self, index: int, header: Header, message: Message, waited: float) -> None:
        if isinstance(message, Hello):
            self.adjacencies.receive_hello(index, header, message)
            return
        if not isinstance(message, Segment | Probe | ProbeReport):
            raise malformed(f"{records.NAMES[type(message)]} outside its stream or envelope")
        neighbor = self.adjacencies.by_token.get(message.token)
        if neighbor is None or neighbor.peer != (index, header.sender):
            # Routine while a session opens or after one has closed, so not worth a log line.
            self._context.counts["rejected", Reason.UNKNOWN_SENDER] += 1
            return
        arrived = neighbor.active_at = self._context.now - waited
        if isinstance(message, Segment):
            for code, body in self.adjacencies.receive_segment(neighbor, message):
                self._receive_record(neighbor, code, body)
        elif isinstance(message, ProbeReport):
            neighbor.prober.hear(message, arrived)
        elif message.klass < self._their_classes:
            neighbor.probe_counter.count(message, round(arrived * 1e6))

    def echo_returned(self, token: int, number: int, waited: float) -> None:
        if neighbor := self.adjacencies.by_token.get(token):
            neighbor.liveness.returned(number, self._context.now - waited)

    def _receive_record(self, neighbor: Neighbor, code: int, body: bytes) -> None:
        """A bad record is skipped; the stream goes on."""
        context = self._context
        try:
            if (message := records.decode(code, body)) is not None:
                context.counts["received", records.NAMES[type(message)]] += 1
                self._listener.record_came(neighbor, message)
        except RejectedError as error:
            context.reject(error, context.describe_peer(neighbor.peer))

"""One end of the stream between a router and the manager."""

import zlib
from collections.abc import Iterator

from mcmrpd.api.domain import Transport
from mcmrpd.model.address import Address
from mcmrpd.model.network import Route
from mcmrpd.runtime.context import Context
from mcmrpd.runtime.stream import Stream
from mcmrpd.wire import records
from mcmrpd.wire.coslsp import Segment
from mcmrpd.wire.errors import Reason, RejectedError
from mcmrpd.wire.mqma import FromManager, InSession, ToManager

_SEGMENT_SIZE = 1100  # so that a routed packet stays under 1,280 bytes
_MAX_BACKLOG = 32 << 20


class Session:
    """It lasts as long as the runs of both daemons, also while they are cut off from each other."""

    def __init__(
        self,
        context: Context,
        transport: Transport,
        router: Address,
        token: int,
        kind: type[ToManager | FromManager],
    ) -> None:
        self._context = context
        self._transport = transport
        self._kind = kind
        self.router, self.epoch, self.token = router, transport.epoch_of(router), token
        self._stream = Stream(token, _SEGMENT_SIZE)
        self._retransmit = context.alarm(self.flush)
        self.is_synchronized = False  # the other end has said all that it had at the start

    @property
    def is_stuck(self) -> bool:
        return self._stream.backlog > _MAX_BACKLOG

    def write(self, message: InSession) -> None:
        self._context.counts["sent", records.NAMES[type(message)]] += 1
        self._stream.write(records.encode(message))

    def read(self, segment: Segment) -> Iterator[records.Message]:
        """A bad record is skipped; the stream goes on."""
        context = self._context
        for code, body in self._stream.receive(segment, context.now):
            try:
                message = records.decode(code, body)
                klass = getattr(getattr(message, "key", message), "klass", 0)
                if klass not in context.classes.numbers:
                    raise RejectedError(Reason.UNKNOWN_CLASS, f"we have no class number {klass}")
            except RejectedError as error:
                context.reject(error, f"the aggregation stream from {self.router}")
                continue
            if message is not None:
                context.counts["received", records.NAMES[type(message)]] += 1
                yield message

    def show_life(self) -> None:
        self._stream.acknowledge_again()
        self.flush()

    def flush(self) -> None:
        for each in self._stream.flush(self._context.now):
            self._transport.to_router(
                self.router, self._kind(self.token, each.number, each.expected, each.data)
            )
        self._retransmit.set(self._stream.deadline)

    def close(self) -> None:
        self._retransmit.cancel()


def stamp(transport: Transport, root: Address, route: Route) -> int:
    """It changes when a router on the route restarts, and so may have lost its part of the tree."""
    epochs = [transport.epoch_of(router) for router in (root, *(hop.router for hop in route))]
    return zlib.crc32(b"".join((epoch or 0).to_bytes(8) for epoch in epochs)) or 1

"""One end of the stream between a router and the manager, and what both ask of their router."""

import zlib
from collections.abc import Callable, Iterator
from typing import Protocol

from mcmrpd.model.address import Address
from mcmrpd.model.network import Route
from mcmrpd.paths.topology import Topology
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.stream import Stream
from mcmrpd.wire import records
from mcmrpd.wire.coslsp import Segment
from mcmrpd.wire.errors import Reason, RejectedError

_SEGMENT_SIZE = 1100  # so that a routed packet stays under 1,280 bytes
_MAX_BACKLOG = 32 << 20


class Domain(Protocol):
    @property
    def topology(self) -> Topology: ...
    def epoch_of(self, router: Address) -> int | None: ...

    def to_router(self, router: Address, message: object, /) -> None:
        """Plain unicast, which may be lost. It may be for ourselves, and is never read at once."""


class Session:
    """It lasts as long as the runs of both daemons, also while they are cut off from each other."""

    def __init__(
        self,
        context: Context,
        domain: Domain,
        router: Address,
        token: int,
        kind: Callable[[int, int, int, bytes], Segment],
    ) -> None:
        self._context = context
        self._domain = domain
        self._kind = kind
        self.router, self.epoch, self.token = router, domain.epoch_of(router), token
        self._stream = Stream(token, _SEGMENT_SIZE)
        self._retransmit = context.alarm(self.flush)
        self.is_synchronized = False  # the other end has said all that it had at the start

    @property
    def is_stuck(self) -> bool:
        return self._stream.backlog > _MAX_BACKLOG

    def write(self, message: object) -> None:
        self._context.counts["sent", records.NAMES[type(message)]] += 1
        self._stream.write(records.encode(message))

    def read(self, segment: Segment) -> Iterator[object]:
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
            self._domain.to_router(
                self.router, self._kind(self.token, each.number, each.expected, each.data)
            )
        self._retransmit.set(self._stream.deadline)

    def close(self) -> None:
        self._retransmit.cancel()


def stamp(domain: Domain, root: Address, route: Route) -> int:
    """It changes when a router on the route restarts, and so may have lost its part of the tree."""
    epochs = [domain.epoch_of(router) for router in (root, *(hop.router for hop in route))]
    return zlib.crc32(b"".join((epoch or 0).to_bytes(8) for epoch in epochs)) or 1

"""Sealing the control packets that go out, and checking those that come in."""

from bisect import bisect_left
from collections.abc import Sequence

from mcmrpd.model.address import Address
from mcmrpd.protocols.context import Context
from mcmrpd.wire import packet, records
from mcmrpd.wire.errors import Reason, RejectedError
from mcmrpd.wire.mcmrp import Envelope
from mcmrpd.wire.packet import Header

_REPLAY_WINDOW = 128  # routed packets of one sender that may overtake each other


class Gate:
    def __init__(self, context: Context, keys: Sequence[bytes]) -> None:
        self._context = context
        self.keys = keys
        self._counter = 0
        self._seen: dict[tuple[Address, int], list[int]] = {}

    def seal(self, *messages: object) -> bytes:
        context = self._context
        self._counter += 1
        context.counts["sent", records.NAMES[type(messages[-1])]] += 1
        header = Header(context.router_id, context.epoch, self._counter)
        return packet.encode(header, b"".join(map(records.encode, messages)), self.keys)

    def admit_routed(self, header: Header, envelope: Envelope, sender_epoch: int | None) -> bool:
        """Take a routed packet once, and only between the two runs that it was written in.

        Epochs are random, so this needs no clock and nothing on disk. One-hop packets are
        guarded by their session's token instead.
        """
        context = self._context
        if (envelope.recipient_epoch, header.epoch) != (context.epoch, sender_epoch):
            # Routine just after a start, until the new epoch has been flooded.
            context.counts["rejected", Reason.UNKNOWN_SENDER] += 1
            return False
        seen = self._seen.pop((header.sender, header.epoch), [])
        self._seen[header.sender, header.epoch] = seen
        if len(self._seen) > 2 * context.limits.routers:
            del self._seen[next(iter(self._seen))]
        at = bisect_left(seen, header.counter)
        if header.counter in seen[at : at + 1] or (at == 0 and len(seen) == _REPLAY_WINDOW):
            raise RejectedError(Reason.REPLAY, f"an old packet from {header.sender}")
        seen.insert(at, header.counter)
        del seen[:-_REPLAY_WINDOW]
        return True

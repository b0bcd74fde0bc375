"""Signing the control packets that go out, and checking those that come in."""

from bisect import bisect_left

from mcmrpd.config.files import Keyring
from mcmrpd.config.schema import Config
from mcmrpd.model.address import Address
from mcmrpd.model.network import NOWHERE
from mcmrpd.runtime.context import Context
from mcmrpd.wire import packet, records
from mcmrpd.wire.errors import Reason, RejectedError
from mcmrpd.wire.mcmrp import Envelope
from mcmrpd.wire.packet import Header

_REPLAY_WINDOW = 128  # routed packets of one sender that may overtake each other


class Authenticator:
    def __init__(self, context: Context, config: Config, keyring: Keyring) -> None:
        self._context = context
        self.configure(config, keyring)
        self._counter = 0
        self._seen: dict[tuple[Address, int], list[int]] = {}

    def configure(self, config: Config, keyring: Keyring) -> None:
        """A border has its own keys or none, and never the domain's."""
        self._own = keyring[config.key_file] if config.key_file else ()
        self._borders = {
            b.interface: keyring[b.key_file] if b.key_file else () for b in config.borders
        }

    def keys(self, index: int) -> tuple[bytes, ...]:
        interface = self._context.interfaces.get(index)
        return self._borders.get(interface.name, self._own) if interface else self._own

    def encode_routed(self, epoch: int, message: records.RoutedMessage) -> bytes:
        return self.encode(NOWHERE, Envelope(epoch), message)

    def encode(self, index: int, *messages: records.Message) -> bytes:
        context = self._context
        self._counter += 1
        context.counts["sent", records.NAMES[type(messages[-1])]] += 1
        header = Header(context.router_id, context.epoch, self._counter)
        return packet.encode(header, b"".join(map(records.encode, messages)), self.keys(index))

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

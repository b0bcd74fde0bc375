"""MCMRP's two ways of sending, and the neighbours that it can send to."""

from collections.abc import Iterator, Sequence
from typing import Protocol, TypeVar

from mcmrpd.model.address import Address
from mcmrpd.model.network import Peer
from mcmrpd.wire.mcmrp import HopMessage, RoutedMessage

T = TypeVar("T")

_CHANNELS_PER_MESSAGE = 100  # so that a routed packet stays under 1,280 bytes


class Post(Protocol):
    def to_neighbor(self, peer: Peer, message: HopMessage) -> None:
        """Reliable and in order, for as long as the neighbour is up."""

    def to_router(self, router: Address, message: RoutedMessage) -> None:
        """Plain unicast, which may be lost."""


def batches(items: Sequence[T]) -> Iterator[tuple[T, ...]]:
    for start in range(0, len(items), _CHANNELS_PER_MESSAGE):
        yield tuple(items[start : start + _CHANNELS_PER_MESSAGE])

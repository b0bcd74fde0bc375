"""MCMRP's two ways of sending, and the neighbours that it can send to."""

from collections.abc import Iterator, Sequence
from typing import Protocol, TypeVar

from mcmrpd.model.address import Address
from mcmrpd.model.network import Peer
from mcmrpd.wire.mcmrp import MAX_CHANNELS, HopMessage, RoutedMessage

T = TypeVar("T")


class Post(Protocol):
    def to_neighbor(self, peer: Peer, message: HopMessage) -> None:
        """Reliable and in order, for as long as the neighbour is up."""

    def is_silent(self, peer: Peer) -> bool:
        """Whether the neighbour's kernel forwards without its daemon, for now."""

    def to_router(self, router: Address, message: RoutedMessage) -> None:
        """Plain unicast, which may be lost."""


def batches(items: Sequence[T]) -> Iterator[tuple[T, ...]]:
    for start in range(0, len(items), MAX_CHANNELS):
        yield tuple(items[start : start + MAX_CHANNELS])

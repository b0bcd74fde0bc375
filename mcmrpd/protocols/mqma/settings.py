"""mQMA's settings."""

from typing import NamedTuple

from mcmrpd.model.address import Address, Prefix
from mcmrpd.model.forwarding import Key
from mcmrpd.model.qos import Bounds

_Ranges = tuple[tuple[Prefix, Bounds], ...]  # the longest first


class MqmaSettings(NamedTuple):
    manager: Address
    waste: float
    by_class: tuple[tuple[Bounds, _Ranges], ...]  # its own bounds, and tighter ones

    def bounds(self, key: Key) -> Bounds:
        own, ranges = self.by_class[key.klass]
        return next((bounds for groups, bounds in ranges if groups.covers(key.group)), own)

    def all_bounds(self, klass: int) -> list[Bounds]:
        own, ranges = self.by_class[klass]
        return [own, *(bounds for _, bounds in ranges)]

"""Which slot of the `counters` map each entry counts in."""

from collections.abc import Iterator, Mapping

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Key
from mcmrpd.model.qos import MAX_CLASSES

_BITS = 25  # `limits.entries` and the aggregated trees stay below this
_MASK = (1 << _BITS) - 1


class Slots:
    """A channel's slots are kept in one number, which has `_BITS` for each class.

    Those hold the slot plus one, or zero for no entry. A mapping by whole keys would take three
    times the memory.
    """

    def __init__(self, adopted: Mapping[Key, int], is_inherited: bool) -> None:
        self._is_inherited = is_inherited  # so any slot may hold an earlier daemon's counts
        self._by_source: dict[Address | None, dict[Address, int]] = {}  # then by group
        for (klass, source, group), slot in adopted.items():
            groups = self._by_source.setdefault(source, {})
            groups[group] = groups.get(group, 0) | slot + 1 << _BITS * klass
        self._reused: list[int] = []
        self._fresh = max(adopted.values(), default=-1) + 1
        self._free = sorted(set(range(self._fresh)) - set(adopted.values()))

    def __iter__(self) -> Iterator[Key]:
        """The entries may change meanwhile."""
        for source, groups in list(self._by_source.items()):
            for group in list(groups):
                packed = groups.get(group, 0)
                for klass in range(MAX_CLASSES):
                    if packed >> _BITS * klass & _MASK:
                        yield Key(klass, source, group)

    def get(self, key: Key) -> int | None:
        packed = self._by_source.get(key.source, {}).get(key.group, 0)
        held = packed >> _BITS * key.klass & _MASK
        return held - 1 if held else None

    def take(self, klass: int, source: Address | None, groups: list[Address]) -> list[int]:
        """The slots of these entries. Those that have none get one."""
        known, shift, slots = self._by_source.setdefault(source, {}), _BITS * klass, []
        for group in groups:
            packed = known.get(group, 0)
            held = packed >> shift & _MASK
            if not held:
                if self._free:
                    held = self._free.pop() + 1
                    self._reused.append(held - 1)
                else:
                    held = self._fresh = self._fresh + 1
                    if self._is_inherited:
                        self._reused.append(held - 1)
                known[group] = packed | held << shift
            slots.append(held - 1)
        return slots

    def take_reused(self) -> list[int]:
        """Those given out since the last call that may still hold another entry's counts."""
        reused, self._reused = self._reused, []
        return reused

    def release(self, key: Key) -> bool:
        """Say whether the entry had one."""
        slot = self.get(key)
        if slot is None:
            return False
        groups = self._by_source[key.source]
        groups[key.group] &= ~(_MASK << _BITS * key.klass)
        if not groups[key.group]:
            del groups[key.group]
        if not groups:
            del self._by_source[key.source]
        self._free.append(slot)
        return True

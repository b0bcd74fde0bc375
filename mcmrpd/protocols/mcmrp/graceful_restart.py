"""Graceful restart: leave the kernel's entries alone until we know at least as much as they do.

What we learn arrives piece by piece, and acting on a part would cut off the rest. So an adopted
channel is frozen: its entries may only gain outputs, and we tell the neighbours nothing about
it. Where there is a shared tree the whole group is frozen, as its sources depend on that tree.
"""

from collections.abc import Mapping

from mcmrpd.api.domain import RELEARNING_TIME
from mcmrpd.model.forwarding import Forwarding, Key, Origin
from mcmrpd.model.protection import Protection
from mcmrpd.protocols.mcmrp.state import Channel, Entry
from mcmrpd.protocols.mcmrp.table import Table
from mcmrpd.runtime.context import Context
from mcmrpd.wire.mcmrp import ChannelId

_SHORTEST_RELEARNING = 2.0  # every neighbour has spoken by now, and every v2 or v3 host
_LISTS = ("oifs", "more_iifs", "copy_to")


def _widened(has: Protection | None, wanted: Protection | None) -> Protection | None:
    """Merging makes any further input or output safe."""
    if has is None or wanted is None or has.merge != wanted.merge:
        return has
    iifs, oifs = (tuple(sorted({*a, *b})) for a, b in zip(has[1:3], wanted[1:3], strict=True))
    return wanted._replace(iifs=iifs, oifs=oifs)


class GracefulRestart:
    def __init__(self, context: Context, table: Table) -> None:
        self._context = context
        self._table = table
        self.frozen: dict[ChannelId, set[Key]] = {}  # with the entries not yet relearned
        self._may_thaw = False

    def adopt(self, entries: Mapping[Key, Forwarding]) -> list[Entry]:
        shared = {key.group for key in entries if key.source is None}
        adopted = []
        for key, forwarding in entries.items():
            if entry := self._table.open_entry(key):
                entry.forwarding = forwarding
                entry.switching = key.source is not None and forwarding.origin is Origin.TREE
                entry.channel.heard |= forwarding.origin is Origin.REMARKED
                unit = (None if key.group in shared else key.source, key.group)
                self.frozen.setdefault(unit, set()).add(key)
                adopted.append(entry)
        self._context.after(_SHORTEST_RELEARNING, self._allow_thawing)
        self._context.after(RELEARNING_TIME, lambda: self._give_up(adopted))
        return adopted

    def is_frozen(self, channel: Channel) -> bool:
        return bool(self.frozen) and self._unit(channel) in self.frozen

    def widen(self, entry: Entry, wanted: Forwarding | None) -> Forwarding | None:
        """What a frozen entry may become, given what it would be by what we know so far."""
        has, unit = entry.forwarding, self._unit(entry.channel)
        if has is None or unit not in self.frozen:
            return has
        same_way = wanted is not None and (wanted.iif, wanted.origin) == (has.iif, has.origin)
        covered = not (has.oifs or has.copy_to or has.more_iifs)
        if wanted and same_way:
            covered = all(set(getattr(wanted, each)) >= set(getattr(has, each)) for each in _LISTS)
        protection = _widened(has.protection, wanted.protection if wanted else None)
        if has.protection and not (wanted and wanted.protection == protection):
            covered = False
        has = has._replace(protection=protection)
        if covered:
            self.frozen[unit].discard(entry.key)
            self._thaw_if_ready(unit)
        else:
            self.frozen[unit].add(entry.key)
        # Until its copies are relearned, a member would seem to want the marked stream as well.
        adopted = (each.forwarding for each in entry.channel.entries if each.forwarding)
        has_copies = any(each.origin is Origin.REMARKED for each in adopted)
        # On a bidirectional tree, a further link could close a loop with one that is stale.
        if wanted is None or not same_way or has_copies or wanted.more_iifs or has.more_iifs:
            return has
        return has._replace(oifs=tuple(sorted({*has.oifs, *wanted.oifs})))

    def _unit(self, channel: Channel) -> ChannelId:
        whole_group = (None, channel.group)
        return whole_group if whole_group in self.frozen else channel.id

    def _thaw_if_ready(self, unit: ChannelId) -> None:
        if self._may_thaw and not self.frozen[unit]:
            del self.frozen[unit]
            source, group = unit
            if source is None:
                self._table.touch_group(group)
            elif channel := self._table.get(source, group):
                self._table.touch(channel)

    def _allow_thawing(self) -> None:
        self._may_thaw = True
        for unit in list(self.frozen):
            self._thaw_if_ready(unit)

    def _give_up(self, adopted: list[Entry]) -> None:
        for missing in self.frozen.values():
            missing.clear()
        self._allow_thawing()
        for entry in adopted:
            if entry.switching or entry.channel.heard:
                entry.switching = entry.channel.heard = False
                self._table.touch(entry.channel)

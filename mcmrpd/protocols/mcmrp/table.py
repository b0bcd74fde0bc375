"""The multicast routing table: all channels, found by source and group."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, starmap

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Key
from mcmrpd.model.network import NOWHERE
from mcmrpd.protocols.mcmrp.state import EMPTY, Channel, Entry
from mcmrpd.runtime.context import Context
from mcmrpd.wire.mcmrp import ChannelId

_HOSTS_SHARE = 4  # one link's hosts get at most this many times the room that is left


class Table:
    """The channels, and which of them an event has touched since they were last reconciled."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._class_count = len(context.classes)
        # Each group is in one of these two. Most have one channel, and need no mapping for it.
        self._single: dict[Address, Channel] = {}
        self._several: dict[Address, dict[Address | None, Channel]] = {}
        self.size = self.shared_count = 0
        self._last_opened: tuple[Sequence[ChannelId], list[Channel]] = (), []
        self._asked_for: defaultdict[int, int] = defaultdict(int)  # channels, by their `asker`
        self.dirty: dict[Channel, None] = {}

    def __iter__(self) -> Iterator[Channel]:
        return chain(self._single.values(), *map(dict.values, self._several.values()))

    def groups(self) -> list[Address]:
        return [*self._single, *self._several]

    def of_group(self, group: Address) -> Mapping[Address | None, Channel]:
        """Its channels, by source."""
        channel = self._single.get(group)
        return {channel.source: channel} if channel else self._several.get(group, EMPTY)

    def get(self, source: Address | None, group: Address) -> Channel | None:
        if channel := self._single.get(group):
            return channel if channel.source == source else None
        channels = self._several.get(group)
        return channels.get(source) if channels else None

    def find(self, key: Key) -> Entry | None:
        channel = self.get(key.source, key.group)
        return channel.entries[key.klass] if channel else None

    def open(self, source: Address | None, group: Address, asker: int = NOWHERE) -> Channel | None:
        """Made if need be, and marked dirty. None if the table is full or we lack its family."""
        channel = self.get(source, group)
        if channel is None:
            context = self._context
            if len(group) not in context.families or len(source or group) != len(group):
                return None
            room = context.limits.entries // self._class_count - self.size
            if room <= 0:
                context.hit_limit("entries", "no further channels are set up")
                return None
            if asker and self._asked_for[asker] >= _HOSTS_SHARE * room:
                where = context.interface_name(asker)
                context.hit_limit("entries", f"the hosts on {where} have used up their share")
                return None
            channel = Channel(source, group, self._class_count, asker)
            self._asked_for[asker] += 1
            if group in self._several:
                self._several[group][source] = channel
            elif first := self._single.pop(group, None):
                self._several[group] = {first.source: first, source: channel}
            else:
                self._single[group] = channel
            self.size += 1
            self.shared_count += source is None
        self.dirty[channel] = None
        return channel

    def open_all(self, names: Sequence[ChannelId]) -> Sequence[Channel | None]:
        """The same list comes once for each class, so the last answer is kept."""
        if names is self._last_opened[0]:
            self.dirty.update(dict.fromkeys(self._last_opened[1]))
            return self._last_opened[1]
        found = list(starmap(self.open, names))
        channels = list(filter(None, found))
        if len(channels) == len(names):
            self._last_opened = names, channels
        return found

    def open_entry(self, key: Key, asker: int = NOWHERE) -> Entry | None:
        channel = self.open(key.source, key.group, asker)
        return channel.entries[key.klass] if channel else None

    def close(self, channel: Channel) -> None:
        if not self._single.pop(channel.group, None):
            channels = self._several[channel.group]
            del channels[channel.source]
            if not channels:
                del self._several[channel.group]
        self.size -= 1
        self.shared_count -= channel.source is None
        self._last_opened = (), []
        self._asked_for[channel.asker] -= 1
        self.dirty.pop(channel, None)
        channel.entries = ()  # no cycle is left for the garbage collector

    def touch(self, channel: Channel) -> None:
        """Safe for a channel that has been closed since: a timer may still hold one."""
        if self.get(channel.source, channel.group) is channel:
            self.dirty[channel] = None

    def touch_group(self, group: Address) -> None:
        for channel in self.of_group(group).values():
            self.dirty[channel] = None

    def touch_all(self) -> None:
        self.dirty.update(dict.fromkeys(self))

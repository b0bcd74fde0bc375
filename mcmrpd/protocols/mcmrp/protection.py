"""This router's part in the branches of protected streams, and how that changes without loss.

A root floods a stream's links, and each router on them adds its own to the stream's entry. So the
stream's own tree is built, moved and repaired as ever, and merging hides whatever that would cost.
"""

from dataclasses import dataclass, field
from functools import partial

from mcmrpd.api.placement import ProtectionChanged
from mcmrpd.model.address import Address
from mcmrpd.model.network import LinkEnd
from mcmrpd.model.protection import Merge, Protection
from mcmrpd.protocols.mcmrp.roots import Component, Roots
from mcmrpd.protocols.mcmrp.state import Channel, Entry
from mcmrpd.runtime.timers import NEVER, Alarm

# Seconds. A router notes its packets before it takes a second branch, which may be that much later.
_NOTING = 0.5
# What the root no longer lists goes on: each of these for longer than the one before.
_OUTPUTS_LINGER, _INPUTS_LINGER, _MERGING_LINGERS, _ROOT_LINGERS = 1.0, 2.0, 3.0, 4.0


@dataclass(slots=True)
class _Part:
    alarm: Alarm
    merges_from: float
    ends: float = NEVER
    mtu: int = 0
    iifs: dict[int, float] = field(default_factory=dict)  # until when
    oifs: dict[int, float] = field(default_factory=dict)


class Protections(Component):
    def __init__(self, roots: Roots) -> None:
        super().__init__(roots)
        self._told: dict[Entry, dict[Address, ProtectionChanged]] = {}  # by root
        self._parts: dict[Entry, _Part] = {}
        self._classes = roots.context.classes.protected
        self.mergers = frozenset[Address]()

    def set(self, changed: ProtectionChanged) -> None:
        us = self._context.router_id
        is_ours = any(us in (link.sender, link.receiver) for link in changed.links)
        entry = self._table.open_entry(changed.key) if is_ours else self._table.find(changed.key)
        if entry is None:
            return
        by_root = self._told.setdefault(entry, {})
        if by_root.pop(changed.root, None):
            self._table.touch(entry.channel)
        if is_ours:
            by_root[changed.root] = changed
        if not by_root:
            del self._told[entry]

    def topology_changed(self) -> None:
        for entry in self._told:
            self._table.touch(entry.channel)

    @property
    def holds_any(self) -> bool:
        return bool(self._told or self._parts)

    def holds(self, channel: Channel) -> bool:
        if not self.holds_any:
            return False
        return any(entry in self._told or entry in self._parts for entry in channel.entries)

    def may_start(self, channel: Channel) -> bool:
        """Whether one of our sources sends in a protected class."""
        return any(channel.entries[klass].flow for klass in self._context.classes.protected)

    def told(self, entry: Entry, root: Address | None) -> ProtectionChanged | None:
        return self._told.get(entry, {}).get(root) if root else None

    def kept_links(self, entry: Entry, root: Address | None, wanting: list[int]) -> list[int]:
        """Of the links with members, those that we go on forwarding to wherever our tree moves.

        Another forwarder could not take over between one packet and the next.
        """
        told, has, us = self.told(entry, root), entry.forwarding, self._context.router_id
        if told is None or has is None or has.protection is None or entry.joined is None:
            return []
        is_fed = has.protection.merge is Merge.ON and any(e.receiver == us for e in told.links)
        if entry.remarked or not (is_fed or root == us):
            return []
        return [i for i in wanting if i in has.oifs and self._has_only_mergers(i)]

    def _has_only_mergers(self, index: int) -> bool:
        """Whether there are other routers on the link, and all know the claim."""
        link = self._roots.topology.link(LinkEnd(self._context.router_id, index))
        return link is not None and all(end.router in self.mergers for end in link.neighbors)

    def set_mergers(self, mergers: frozenset[Address]) -> None:
        self.mergers = mergers
        self.topology_changed()

    def review_classes(self) -> None:
        """Call when the configuration has changed."""
        if self._classes != self._context.classes.protected:
            self._classes = self._context.classes.protected
            self._table.touch_all()

    def work_out(
        self, entry: Entry, root: Address | None, has_forwarded: bool
    ) -> Protection | None:
        """`has_forwarded`: packets may have gone out by the stream's own tree."""
        now, us = self._context.now, self._context.router_id
        told, part = self.told(entry, root), self._parts.get(entry)
        if part is None and told is None:
            return None
        if part is None:
            adopted = entry.forwarding.protection if entry.forwarding else None
            must_note = has_forwarded and not (adopted and adopted.merge is Merge.ON)
            alarm = self._context.alarm(partial(self._table.touch, entry.channel))
            part = self._parts[entry] = _Part(alarm, now + _NOTING if must_note else now)
        links = told.links if told else ()
        iifs = (self._roots.topology.arrival(link) for link in links if link.receiver == us)
        oifs = (link.link for link in links if link.sender == us)
        part.iifs = _lingering(part.iifs, set(filter(None, iifs)), now, _INPUTS_LINGER)
        part.oifs = _lingering(
            part.oifs, self._context.interfaces.keys() & oifs, now, _OUTPUTS_LINGER
        )
        if told:
            part.ends, part.mtu = NEVER, told.mtu
        else:
            part.ends = min(part.ends, now + (_ROOT_LINGERS if root == us else _MERGING_LINGERS))
        if now >= part.ends:
            del self._parts[entry]
            return None
        moments = [part.merges_from, part.ends, *part.iifs.values(), *part.oifs.values()]
        part.alarm.set(min((each for each in moments if each > now), default=NEVER))
        outputs = tuple(sorted(part.oifs))
        if root == us:
            return Protection(Merge.ROOT, (), outputs, part.mtu)
        if now < part.merges_from:
            return Protection(Merge.NOTE, (), outputs)
        return Protection(Merge.ON, tuple(sorted(part.iifs)), outputs)


def _lingering(
    before: dict[int, float], listed: set[int], now: float, seconds: float
) -> dict[int, float]:
    until = {index: min(moment, now + seconds) for index, moment in before.items() if moment > now}
    return until | dict.fromkeys(listed, NEVER)

"""What placement asks about the table: which streams start here, and which end here."""

from collections import deque
from collections.abc import Sequence
from itertools import islice

from mcmrpd.api.placement import Standing
from mcmrpd.model.forwarding import Key
from mcmrpd.model.network import NOWHERE
from mcmrpd.protocols.mcmrp.instance import Instance
from mcmrpd.protocols.mcmrp.state import Channel, Entry

_NEWEST = 100


class Streams:
    def __init__(self, mcmrp: Instance) -> None:
        self._mcmrp = mcmrp
        self._round: deque[Channel] = deque()

    def next_rooted(self, count: int) -> list[Key]:
        if not self._round or count >= self._mcmrp.table.size:
            self._round.clear()
            self._round.extend(self._mcmrp.table)
        channels = [self._round.popleft() for _ in range(min(count, len(self._round)))]
        newest = islice(reversed(self._mcmrp.sources.sending), _NEWEST)
        entries = [
            e for channel in (*channels, *(e.channel for e in newest)) for e in channel.entries
        ]
        return [entry.key for entry in entries if self._starts_here(entry)]

    def counted(self, key: Key) -> list[Key]:
        """Copies are counted where they are made. At the RP, a known source goes down the shared
        tree by an entry of its own."""
        table = self._mcmrp.table
        entry = table.find(key)
        if entry is None or not self._starts_here(entry):
            return []
        if entry.remarked and not self._mcmrp.border.iif(entry):
            return [each.key for each in entry.channel.entries if each.flow]
        found = [key]
        for channel in table.of_group(key.group).values() if key.source is None else ():
            own = channel.entries[key.klass]
            is_known = own.registration or (own.forwarding and not own.remarked)
            if channel.source and is_known:
                found.append(own.key)
        return found

    def standing(self, key: Key) -> Standing:
        entry = self._mcmrp.table.find(key)
        if entry is None:
            return Standing()
        is_forwarded = bool(self._mcmrp.admission.flowing(entry))
        needs_admission = self._mcmrp.admission.is_ours_to_judge(entry)
        return Standing(bool(entry.downstream), is_forwarded, needs_admission, entry.remarked)

    def needed(self, keys: Sequence[Key]) -> list[Key] | None:
        entries = list(filter(None, map(self._mcmrp.table.find, keys)))
        if any(self._mcmrp.restart.is_frozen(entry.channel) for entry in entries):
            return None
        sources: dict[Key, list[Key]] = {}
        for key in (each for each in keys if each.source):
            sources.setdefault(key._replace(source=None), []).append(key)
        ending = (entry.key for entry in entries if entry.upstream and self.ends_here(entry))
        return [key for key in ending if not self._has_left_all(sources.get(key, ()))]

    def _has_left_all(self, sources: Sequence[Key]) -> bool:
        """Whether none of a shared tree's heavy sources still comes here by that tree."""
        entries = [self._mcmrp.table.find(key) for key in sources]
        marked = [each for each in entries if not (each and each.remarked)]
        return bool(marked) and all(each and each.pruned_at for each in marked)

    def _starts_here(self, entry: Entry) -> bool:
        """Aggregated, bidirectional and scoped trees have their own rules, and count as load."""
        mcmrp, group = self._mcmrp, entry.channel.group
        if entry.forwarding is None or entry.upstream is not None:
            return False
        is_fed = entry.remarked or entry.channel.source is None or mcmrp.border.iif(entry)
        if not (entry.flow or (entry.joined and is_fed)):
            return False
        settings = mcmrp.roots.settings
        is_aggregated = (
            settings.is_aggregated(group) and not mcmrp.context.classes[entry.klass].protect
        )
        is_other_kind = (
            is_aggregated or settings.is_bidirectional(group) or mcmrp.roots.is_scoped(group)
        )
        return not is_other_kind and mcmrp.roots.info_of(entry).root == mcmrp.us

    def ends_here(self, entry: Entry) -> bool:
        """A router of an older version cannot say what it needs, so the one above it does."""
        below = {p.interface for p in entry.downstream if p.router in self._mcmrp.admission.capable}
        oifs = entry.forwarding.oifs if entry.forwarding else ()
        members = self._mcmrp.receivers.members(entry.channel.group)
        way_in = entry.upstream.interface if entry.upstream else NOWHERE
        if way_in in members and members[way_in].wants(entry.channel.source):
            return True  # they hear it from our upstream neighbour, and need no output of ours
        return not below or any(index not in below or index in members for index in oifs)

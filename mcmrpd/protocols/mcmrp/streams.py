"""What placement asks about the table: which streams start here, and which end here."""

from collections import deque
from collections.abc import Sequence

from mcmrpd.api.placement import Standing
from mcmrpd.model.forwarding import Key
from mcmrpd.protocols.mcmrp.instance import Instance
from mcmrpd.protocols.mcmrp.state import Channel, Entry


class Streams:
    def __init__(self, mcmrp: Instance) -> None:
        self._mcmrp = mcmrp
        self._round: deque[Channel] = deque()

    def next_rooted(self, count: int) -> list[Key]:
        if not self._round:
            self._round.extend(self._mcmrp.table)
        channels = [self._round.popleft() for _ in range(min(count, len(self._round)))]
        return [e.key for channel in channels for e in channel.entries if self._starts_here(e)]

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
        for channel in table.groups[key.group].values() if key.source is None else ():
            own = channel.entries[key.klass]
            is_passed_on = any(peer not in own.pruned_by for peer in entry.downstream)
            if channel.source and own.forwarding and not own.remarked and is_passed_on:
                found.append(own.key)
        return found

    def standing(self, key: Key) -> Standing:
        entry = self._mcmrp.table.find(key)
        if entry is None:
            return Standing()
        oifs = entry.forwarding.oifs if entry.forwarding else ()
        is_forwarded = any(peer.interface in oifs for peer in entry.downstream)
        needs_admission = self._mcmrp.admission.is_ours_to_judge(entry)
        return Standing(bool(entry.downstream), is_forwarded, needs_admission)

    def needed(self, keys: Sequence[Key]) -> list[Key] | None:
        entries = list(filter(None, map(self._mcmrp.table.find, keys)))
        if any(self._mcmrp.restart.is_frozen(entry.channel) for entry in entries):
            return None
        return [entry.key for entry in entries if entry.upstream and self._ends_here(entry)]

    def _starts_here(self, entry: Entry) -> bool:
        """Aggregated and bidirectional trees have rules of their own, and only count as load."""
        mcmrp, group = self._mcmrp, entry.channel.group
        if entry.forwarding is None or entry.upstream is not None:
            return False
        is_fed = entry.remarked or entry.channel.source is None or mcmrp.border.iif(entry)
        if not (entry.flow or (entry.joined and is_fed)):
            return False
        settings = mcmrp.roots.settings
        is_other_kind = settings.is_aggregated(group) or settings.is_bidirectional(group)
        return not is_other_kind and mcmrp.roots.info_of(entry).root == mcmrp.us

    def _ends_here(self, entry: Entry) -> bool:
        """A router of an older version cannot say what it needs, so the one above it does."""
        below = {p.interface for p in entry.downstream if p.router in self._mcmrp.admission.capable}
        oifs = entry.forwarding.oifs if entry.forwarding else ()
        members = self._mcmrp.receivers.members(entry.channel.group)
        return not below or any(index not in below or index in members for index in oifs)

"""Telling the data plane and the neighbours what an entry has become. Only changes go out."""

from collections.abc import Mapping

from mcmrpd.api.domain import Transport
from mcmrpd.model.actions import SetEntries, SetEntry
from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Forwarding
from mcmrpd.model.network import Peer
from mcmrpd.protocols.mcmrp.graceful_restart import GracefulRestart
from mcmrpd.protocols.mcmrp.lans import Lans
from mcmrpd.protocols.mcmrp.state import EMPTY, Entry
from mcmrpd.runtime.context import Context
from mcmrpd.wire.mcmrp import Claim, Rank, RptPrune

_MAX_INTERNED = 4096


class Outputs:
    def __init__(
        self,
        context: Context,
        peers: Mapping[int, list[Peer]],
        restart: GracefulRestart,
        transport: Transport,
        lans: Lans,
    ) -> None:
        self._context = context
        self._peers = peers
        self._lans = lans
        self._restart = restart
        self._transport = transport
        self._interned: dict[Forwarding, Forwarding] = {}  # most entries are alike

    def install(self, entry: Entry, forwarding: Forwarding | None) -> None:
        if forwarding and self._lans.shared:
            forwarding = self._lans.once_to_each(forwarding)
        if self._restart.is_frozen(entry.channel):
            forwarding = self._restart.widen(entry, forwarding)
        if forwarding != entry.forwarding:
            entry.forwarding = forwarding and self.intern(forwarding)
            self._context.actions.append(SetEntry(entry.key, entry.forwarding))

    def intern(self, forwarding: Forwarding) -> Forwarding:
        if len(self._interned) >= _MAX_INTERNED:
            self._interned.clear()
        return self._interned.setdefault(forwarding, forwarding)

    def write_all(
        self, source: Address, entries: list[Entry], forwarding: Forwarding | None
    ) -> None:
        """They are of one source and class, and need none of the care that `install` takes."""
        actions = self._context.actions
        for entry in entries:
            entry.forwarding = forwarding
        if forwarding is None:
            actions += [SetEntry(entry.key, None) for entry in entries]
        else:
            groups = [entry.channel.group for entry in entries]
            actions.append(SetEntries(entries[0].klass, source, groups, forwarding))

    def claim(self, entry: Entry, ranks: Mapping[int, Rank], members: Mapping[int, object]) -> None:
        """On a link between two routers and no members, there is never a second forwarder."""
        claimed = {
            index: rank
            for index, rank in ranks.items()
            if len(self._peers.get(index, ())) > (index not in members)
        }
        if claimed == entry.claimed or self._restart.is_frozen(entry.channel):
            return
        for index in sorted({*claimed, *entry.claimed}):
            if claimed.get(index) != entry.claimed.get(index):
                for peer in self._peers.get(index, ()):
                    self._transport.to_neighbor(
                        peer, Claim(entry.key, claimed.get(index, Rank.NONE))
                    )
        entry.claimed = claimed or EMPTY

    def prune_from_shared_tree(self, entry: Entry, at: Peer | None) -> None:
        if at == entry.pruned_at or self._restart.is_frozen(entry.channel):
            return
        if entry.pruned_at is not None:
            self._transport.to_neighbor(entry.pruned_at, RptPrune(entry.key, pruned=False))
        if at is not None:
            self._transport.to_neighbor(at, RptPrune(entry.key, pruned=True))
        entry.pruned_at = at
        if self._context.may_log("prune"):
            what = "pruned from the shared tree" if at else "no longer pruned from the shared tree"
            self._context.info("prune", f"{self._context.describe_key(entry.key)}: {what}")

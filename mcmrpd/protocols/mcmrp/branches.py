"""What the rules do to a branch: announcing its status, refusing, revoking and pruning it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from mcmrpd.api.domain import Transport
from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Key
from mcmrpd.model.network import Peer
from mcmrpd.protocols.mcmrp.roots import Component, Roots
from mcmrpd.protocols.mcmrp.state import (
    EMPTY,
    NO_EXTRAS,
    Downstream,
    Entry,
    Refusal,
    Upstream,
    once_for_alike,
    without,
)
from mcmrpd.wire import mcmrp as wire

UNWANTED = "nobody here or downstream wants it"


class Branches(Component):
    def __init__(self, roots: Roots, transport: Transport) -> None:
        super().__init__(roots)
        self._transport = transport
        self.peers: dict[int, list[Peer]] = {}  # by interface
        self.hold_times: dict[Peer, int] = {}  # each neighbour's own, from its last Refresh
        self._prunes: defaultdict[tuple[Peer, int, int], list[wire.ChannelId]] = defaultdict(list)
        self._serial = self._context.random.getrandbits(32)

    def next_serial(self) -> int:
        self._serial = (self._serial + 1) & 0xFFFFFFFF
        return self._serial

    # News from upstream

    def announce(self, entry: Entry, remarked: bool, active: bool) -> None:
        if entry.remarked and not remarked:
            entry.committed = False
            entry.downstream = {p: d._replace(pending=False) for p, d in entry.downstream.items()}
        entry.remarked, entry.active = remarked, active
        for peer in entry.downstream:
            self._transport.to_neighbor(peer, wire.Status(entry.key, remarked, active))

    def on_status(self, peer: Peer, status: wire.Status) -> None:
        entry = self._table.find(status.key)
        if entry is not None and entry.upstream == peer:
            # A tree can stop carrying copies as it stands. To start, it needs a Join-Ack.
            self.announce(entry, entry.remarked and status.remarked, status.active)
            self.reconsider(entry)

    def reconsider(self, entry: Entry) -> None:
        """Something changed at the root: a class that carried copies may be open again."""
        self._table.touch(entry.channel)
        for each in entry.channel.entries:
            if False in each.refusals:
                each.refusals = without(each.refusals, False)

    def on_revoke(self, peer: Peer, revoke: wire.Revoke) -> None:
        entry = self._table.find(revoke.key)
        if entry is not None and entry.upstream == peer:
            entry.attached = False
            self._table.touch(entry.channel)
            if revoke.cause is not wire.NackReason.UNKNOWN_BRANCH:
                self.refuse(entry, entry.remarked, revoke.cause)

    def on_nack(self, nack: wire.JoinNack) -> None:
        for name in nack.channels:
            if channel := self._table.get(*name):
                entry = channel.entries[nack.klass]
                if nack.cause.is_about_search and not self._roots.info_of(entry).is_sought:
                    continue
                if entry.request and entry.request.purpose.remarked == nack.purpose.remarked:
                    self.refuse(entry, nack.purpose.remarked, nack.cause)

    def nack(self, requester: Address, nack: wire.JoinNack) -> None:
        if requester != self._context.router_id:
            self._transport.to_router(requester, nack)
            return
        for name in nack.channels:
            if channel := self._table.get(*name):
                self.refuse(channel.entries[nack.klass], nack.purpose.remarked, nack.cause)

    def refuse(self, entry: Entry, remarked: bool, cause: wire.NackReason) -> None:
        """Do without this branch, and ask for it again after a refresh interval."""
        context, refusal = self._context, Refusal(cause)
        before = entry.refusals.get(remarked)
        if (
            before is None or before.cause != cause
        ) and cause is not wire.NackReason.CLASS_CARRIES_COPIES:
            context.info("refused", f"{context.describe_key(entry.key)}: {cause.name.lower()}")
        entry.refusals = {**entry.refusals, remarked: refusal}
        if entry.joined and entry.remarked == remarked:
            self.leave(entry, cause, f"it is refused ({cause.name.lower()})")
        self._table.touch(entry.channel)

        def expire() -> None:
            refusal.holds = False
            self._table.touch(entry.channel)

        context.after(self._roots.settings.refresh_interval, expire)

    # Taking branches away

    def leave(
        self,
        entry: Entry,
        cause: wire.NackReason = wire.NackReason.UNKNOWN_BRANCH,
        why: str = UNWANTED,
    ) -> None:
        if self._context.may_log("prune"):
            self._context.info("prune", f"{self._context.describe_key(entry.key)}: left, as {why}")
        self.end_move(entry)
        self.revoke(entry, list(entry.downstream), cause)
        self.prune(entry, entry.joined)
        was_root_of_copies = entry.remarked and entry.upstream is None
        entry.joined, entry.downstream = None, EMPTY
        entry.attached = entry.flowing = False
        if entry.extras is not NO_EXTRAS:
            entry.active = entry.remarked = entry.committed = False
        if was_root_of_copies:
            self.reopen_class(entry)

    def end_move(self, entry: Entry) -> None:
        if entry.move is not None:
            old, entry.move = entry.move.old, None
            if old is not None and old.neighbor != entry.upstream:
                self.prune(entry, old)

    def reopen_class(self, entry: Entry) -> None:
        """Reach those who were refused this class, by way of their branches in the others."""
        self.reconsider(entry)
        for other in entry.channel.entries:
            if other is not entry and other.joined and not other.remarked:
                self.announce(other, other.remarked, other.active)

    def revoke(self, entry: Entry, peers: Sequence[Peer], cause: wire.NackReason) -> None:
        for peer in peers:
            entry.downstream = without(entry.downstream, peer)
            self._transport.to_neighbor(peer, wire.Revoke(entry.key, cause))

    def prune(self, entry: Entry, joined: Upstream | None) -> None:
        if joined and joined.neighbor and joined.neighbor.interface in self.peers:
            self._prunes[joined.neighbor, entry.klass, joined.serial].append(entry.channel.id)

    def flush(self) -> None:
        """What one Join-Ack built mostly goes together, and so can go in one Prune."""
        for (peer, klass, serial), names in self._prunes.items():
            for batch in wire.batches(names):
                self._transport.to_neighbor(peer, wire.Prune(klass, serial, batch))
        self._prunes.clear()

    def on_refresh(self, peer: Peer, refresh: wire.Refresh) -> None:
        self.hold_times[peer] = refresh.hold_s
        expires = self._context.now + refresh.hold_s

        @once_for_alike
        def renewed(below: Mapping[Peer, Downstream]) -> Mapping[Peer, Downstream]:
            return {**below, peer: below[peer]._replace(expires=expires)}

        for source, group in refresh.channels:
            channel = self._table.get(source, group)
            entry = channel.entries[refresh.klass] if channel else None
            if entry is not None and peer in entry.downstream:
                entry.downstream = renewed(entry.downstream)
            else:
                key = Key(refresh.klass, source, group)
                self._transport.to_neighbor(peer, wire.Revoke(key, wire.NackReason.UNKNOWN_BRANCH))

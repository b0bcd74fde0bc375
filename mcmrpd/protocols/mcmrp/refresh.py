"""Refreshing our branches, expiring others', and following neighbours as they come and go."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from mcmrpd.api.domain import STALE_TIME, Transport
from mcmrpd.model.network import Peer
from mcmrpd.protocols.mcmrp.branches import Branches
from mcmrpd.protocols.mcmrp.roots import Component, Roots
from mcmrpd.protocols.mcmrp.settings import hold_for
from mcmrpd.protocols.mcmrp.state import NO_EXTRAS, Channel, Entry, Extras, cutting_off, without
from mcmrpd.runtime.rounds import Round
from mcmrpd.wire.mcmrp import ChannelId, Claim, NackReason, Rank, Refresh, RptPrune, batches

_LINGER, _LINGER_PER_BRANCH = 0.5, 0.0001
_CHANNELS_PER_SECOND = 3000
# Of the interval, from one round to the next. A branch that was given the old hold time just as a
# round began is refreshed only by the next, and must last until then.
_MOST_GROWTH = 1.3


@dataclass(slots=True)
class _Stale:
    """What a neighbour told us before it restarted or went, and has not said again."""

    branches: dict[Entry, int] = field(default_factory=dict)  # with their serials
    claims: dict[Entry, None] = field(default_factory=dict)
    prunes: dict[Entry, None] = field(default_factory=dict)


class SoftState(Component):
    def __init__(self, roots: Roots, branches: Branches, transport: Transport) -> None:
        super().__init__(roots)
        self._branches = branches
        self._transport = transport
        self._stale: dict[Peer, _Stale] = {}
        self._interval = roots.settings.refresh_interval
        self._round = Round(self._context, self._refresh)
        self._next_round = self._context.after(roots.settings.refresh_interval, self._begin_round)

    def settings_changed(self) -> None:
        """Refresh at once, so that no branch is held by a time that we no longer keep to."""
        self._interval = self._roots.settings.refresh_interval
        self._state_hold_times()
        self._next_round.set(self._context.now)

    def _state_hold_times(self) -> None:
        for peers in self._branches.peers.values():
            for peer in peers:
                self._state_hold_time(peer)

    def _state_hold_time(self, peer: Peer) -> None:
        self._transport.to_neighbor(peer, Refresh(0, hold_for(self._interval), ()))

    def on_claim(self, peer: Peer, claim: Claim) -> None:
        if entry := self._table.open_entry(claim.key):
            if claim.rank and peer not in entry.claims and peer.interface in entry.claimed:
                # It may have had no room for our claim when we made it.
                self._transport.to_neighbor(peer, Claim(claim.key, entry.claimed[peer.interface]))
            entry.claims = without(entry.claims, peer)
            if claim.rank is not Rank.NONE:
                entry.claims = {**entry.claims, peer: claim.rank}
            if peer in self._stale:
                self._stale[peer].claims.pop(entry, None)

    def is_unattended(self, entry: Entry, peer: Peer) -> bool:
        """Whether the claim is a silent daemon's, or one that its successor has not repeated."""
        is_stale = peer in self._stale and entry in self._stale[peer].claims
        return is_stale or peer.router in self._roots.topology.silent

    def on_rpt_prune(self, peer: Peer, prune: RptPrune) -> None:
        if entry := self._table.open_entry(prune.key):
            entry.pruned_by = entry.pruned_by | {peer} if prune.pruned else entry.pruned_by - {peer}
            if peer in self._stale:
                self._stale[peer].prunes.pop(entry, None)

    def peer_up(self, peer: Peer, restarted: bool) -> None:
        """A restarted neighbour has forgotten us, and its kernel has not. So traffic goes on as
        it was, while we say everything again and wait for it to do the same."""
        peers = self._branches.peers.setdefault(peer.interface, [])
        if peer not in peers:
            peers.append(peer)
        self._state_hold_time(peer)
        for entry in self._entries_on(peer.interface):
            self._forget_what_we_said(entry, peer)
            if peer.interface in entry.claimed:
                self._transport.to_neighbor(peer, Claim(entry.key, entry.claimed[peer.interface]))
        if restarted:
            self._discard_later(peer, self._said_by(peer), STALE_TIME)
        elif peer in self._stale:
            self._discard(peer, self._stale.pop(peer))

    def peer_down(self, peer: Peer) -> None:
        """Its branches linger for a moment. The routers above us are about to attach them
        somewhere else, and should not be kept busy taking those trees apart."""
        peers = self._branches.peers[peer.interface]
        peers.remove(peer)
        if not peers:
            del self._branches.peers[peer.interface]
        self._branches.hold_times.pop(peer, None)
        said = self._said_by(peer)
        self._discard(peer, _Stale(claims=said.claims))
        self._discard_later(peer, said, _LINGER + _LINGER_PER_BRANCH * len(said.branches))
        for entry in self._entries_on(peer.interface, with_outputs=False):
            self._forget_what_we_said(entry, peer)

    def _discard_later(self, peer: Peer, stale: _Stale, delay: float) -> None:
        def expire() -> None:
            if self._stale.get(peer) is stale:
                self._discard(peer, self._stale.pop(peer))

        self._stale[peer] = stale
        self._context.after(delay, expire)

    def _entries_on(self, index: int, with_outputs: bool = True) -> Iterator[Entry]:
        """The entries that may have to do with this interface; their channels are touched."""
        for channel in self._table:
            for entry in channel.entries:
                joined, forwarding, extras = entry.joined, entry.forwarding, entry.extras
                if (
                    (joined and joined.neighbor and joined.neighbor.interface == index)
                    or (with_outputs and forwarding and index in forwarding.oifs)
                    or (extras is not NO_EXTRAS and _was_said_on(extras, index))
                ):
                    self._table.dirty[channel] = None
                    yield entry

    def _forget_what_we_said(self, entry: Entry, peer: Peer) -> None:
        if entry.joined and entry.joined.neighbor == peer:
            entry.attached = False
        if entry.extras.pruned_at == peer:
            entry.pruned_at = None

    def _said_by(self, peer: Peer) -> _Stale:
        said = _Stale()
        for channel in self._table:
            for entry in channel.entries:
                if peer in entry.downstream:
                    said.branches[entry] = entry.downstream[peer].serial
                if entry.extras is NO_EXTRAS:
                    continue
                if peer in entry.claims:
                    said.claims[entry] = None
                if peer in entry.pruned_by:
                    said.prunes[entry] = None
        return said

    def _discard(self, peer: Peer, stale: _Stale) -> None:
        gone, cut = [], cutting_off(peer)
        for entry, serial in stale.branches.items():
            if peer in entry.downstream and entry.downstream[peer].serial == serial:
                entry.downstream = cut(entry.downstream)
                self._table.touch(entry.channel)
                gone.append(entry)
        self._log_prunes(gone, peer, "is gone, or has restarted without it")
        for entry in stale.claims:
            entry.claims = without(entry.claims, peer)
            self._table.touch(entry.channel)
        for entry in stale.prunes:
            entry.pruned_by -= {peer}
            self._table.touch(entry.channel)

    def _log_prunes(self, entries: list[Entry], peer: Peer, why: str) -> None:
        text = f"downstream {self._context.describe_peer(peer)} {why}"
        self._context.log_entries("prune", entries, text)

    def _has_expired(self, peer: Peer, expires: float) -> bool:
        return peer not in self._stale and self._transport.has_let_expire(peer, expires)

    def _say_again(self, entry: Entry) -> None:
        """A neighbour whose table was full has not kept these."""
        if entry.pruned_at:
            self._transport.to_neighbor(entry.pruned_at, RptPrune(entry.key, pruned=True))
        for index, rank in entry.claimed.items():
            for peer in self._branches.peers.get(index, ()):
                self._transport.to_neighbor(peer, Claim(entry.key, rank))

    def _begin_round(self) -> None:
        """A larger table is refreshed less often, and evenly. Its hold time says so."""
        configured = self._roots.settings.refresh_interval
        wanted = min(self._table.size / _CHANNELS_PER_SECOND, _MOST_GROWTH * self._interval)
        before, self._interval = self._interval, max(configured, wanted)
        if self._interval != before:
            self._state_hold_times()
        self._next_round.set(self._context.now + self._interval)
        self._round.begin(self._table, over=self._interval / 2 if wanted > configured else 0)

    def _refresh(self, some: list[Channel]) -> None:
        now = self._context.now
        refreshes: defaultdict[tuple[Peer, int], list[ChannelId]] = defaultdict(list)
        for channel in some:
            name = channel.id
            for entry in channel.entries:
                if entry.attached and entry.joined and (upstream := entry.joined.neighbor):
                    refreshes[upstream, entry.klass].append(name)
                if entry.extras is not NO_EXTRAS:
                    self._say_again(entry)
                for peer, branch in entry.downstream.items():
                    if branch.expires < now and self._has_expired(peer, branch.expires):
                        self._branches.revoke(entry, [peer], NackReason.UNKNOWN_BRANCH)
                        self._table.touch(channel)
                        self._log_prunes([entry], peer, "has not refreshed it")
        for (peer, klass), channels in refreshes.items():
            for batch in batches(channels):
                self._transport.to_neighbor(peer, Refresh(klass, hold_for(self._interval), batch))


def _was_said_on(extras: Extras, index: int) -> bool:
    return index in extras.claimed or bool(extras.pruned_at and extras.pruned_at.interface == index)

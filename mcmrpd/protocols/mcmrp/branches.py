"""Building, moving and removing the branches of trees."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Key, Origin
from mcmrpd.model.network import Peer
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.filters import best_rule
from mcmrpd.protocols.mcmrp.frontier import Frontier
from mcmrpd.protocols.mcmrp.post import Post, batches
from mcmrpd.protocols.mcmrp.roots import Roots
from mcmrpd.protocols.mcmrp.state import (
    EMPTY,
    Downstream,
    Entry,
    Graft,
    Handover,
    Refusal,
    Table,
    without,
)
from mcmrpd.protocols.riding import HANDOVER_STEP
from mcmrpd.wire.errors import malformed
from mcmrpd.wire.mcmrp import (
    Cause,
    ChannelId,
    JoinAck,
    JoinNack,
    JoinRequest,
    Prune,
    Purpose,
    Refresh,
    Revoke,
    Status,
)


class Branches:
    def __init__(
        self, context: Context, table: Table, roots: Roots, frontier: Frontier, post: Post
    ) -> None:
        self._context = context
        self._table = table
        self._roots = roots
        self._frontier = frontier
        self._post = post
        self.peers: dict[int, list[Peer]] = {}  # by interface
        self.hold_times: dict[Peer, int] = {}  # each neighbour's own, from its last Refresh
        self._prunes: defaultdict[tuple[Peer, int, int], list[ChannelId]] = defaultdict(list)
        self._serial = context.random.getrandbits(32)

    # At the root

    def on_request(self, requester: Address, request: JoinRequest) -> None:
        """Answer with a Join-Ack for each class, along that class's path to the requester."""
        us, purpose, remarked = self._context.router_id, request.purpose, request.purpose.remarked
        root_of, open_channel = self._roots.root, self._table.open
        roots = [(name, root_of(*name)) for name in request.channels]
        channels = [(name, open_channel(*name)) for name, root in roots if root == us]
        foreign = [name for name, root in roots if root is None and name[0]]
        for klass in request.classes:
            branch = self._roots.topology.branch(us, klass, requester)
            if branch is None:
                return
            can_answer = partial(self._frontier.can_answer, requester, purpose=purpose)
            entering = [(n, open_channel(*n)) for n in foreign if can_answer(Key(klass, *n))]
            granted: dict[tuple[bool, bool], list[Entry]] = {}
            refused: dict[Cause, list[ChannelId]] = {}
            for name, channel in (*channels, *entering):
                if channel is None:
                    refused.setdefault(Cause.LIMIT, []).append(name)
                elif cause := self.objection(entry := channel.entries[klass], remarked):
                    refused.setdefault(cause, []).append(name)
                else:
                    flowing = not (remarked and entry.inlet) or entry.inlet.flowing
                    granted.setdefault((self.is_active(entry, remarked), flowing), []).append(entry)
            for (active, flowing), entries in granted.items():
                ack = JoinAck(purpose, klass, active, flowing, 0, us, branch.route, ())
                self._graft(entries, ack, Graft(us, None, (), 0))
            for cause, names in refused.items():
                self.nack(requester, JoinNack(purpose, cause, klass, tuple(names)))

    def objection(self, entry: Entry, remarked: bool) -> Cause | None:
        """One tree cannot carry both copies and a source's own packets: nobody could part them."""
        if not remarked:
            adopted = not entry.graft and entry.forwarding and entry.forwarding.origin
            still_come = entry.inlet and entry.inlet.flowing
            carries_copies = entry.remarked or adopted is Origin.REMARKED or still_come
            return Cause.CLASS_CARRIES_COPIES if carries_copies and not entry.flow else None
        if entry.inlet:  # the source's own router has the say
            return None if entry.inlet.remarked else entry.inlet.refusal or Cause.SOURCE_USES_CLASS
        # One class stays open to the source, for the branches by which news reaches the others.
        if entry.flow or all(each.remarked for each in entry.channel.entries if each is not entry):
            return Cause.SOURCE_USES_CLASS
        source, group = entry.channel.id
        rule = source and best_rule(self._roots.settings.grants, source, group)
        return Cause.POLICY if not source or (rule and entry.klass not in rule.classes) else None

    def is_active(self, entry: Entry, remarked: bool) -> bool:
        """Members that name their source stay whether it sends or not, so they are not told."""
        flows = entry.flow or (remarked and any(each.flow for each in entry.channel.entries))
        is_sending = entry.inlet.active if entry.inlet else bool(flows)
        return is_sending and not self._roots.settings.is_source_specific(entry.channel.group)

    # On the way down

    def on_ack(self, peer: Peer, ack: JoinAck) -> None:
        routers = [ack.root, *(hop.router for hop in ack.route)]
        us = self._context.router_id
        if ack.root == us or us not in routers or routers[routers.index(us) - 1] != peer.router:
            raise malformed("a Join-Ack is off its route")
        if ack.purpose.remarked and any(source is None for source, _ in ack.channels):
            raise malformed("a shared tree carries no copies")
        entries, turned_away = [], []
        for source, group in ack.channels:
            if channel := self._table.open(source, group):
                entries.append(channel.entries[ack.klass])
            else:
                turned_away.append((source, group))
        self._graft(entries, ack, Graft(ack.root, peer, ack.route[: routers.index(us)], ack.serial))
        # The upstream router's branch to us is never refreshed, and so expires.
        for batch in batches(turned_away):
            self.nack(routers[-1], JoinNack(ack.purpose, Cause.LIMIT, ack.klass, batch))

    def _graft(self, entries: Sequence[Entry], ack: JoinAck, graft: Graft) -> None:
        remarked = ack.purpose.remarked
        if moves := sum(e.graft.upstream != graft.upstream for e in entries if e.graft):
            self._context.counts["moves", self._context.classes[ack.klass].name] += moves
        moving = [entry for entry in entries if self._attach(entry, ack, graft, remarked)]
        if moving:
            handovers = [(entry, entry.handover) for entry in moving]
            self._context.after(HANDOVER_STEP, partial(self._advance_handovers, handovers))
        if len(graft.route) < len(ack.route):
            peer = Peer(*ack.route[len(graft.route)])
            if peer in self.peers.get(peer.interface, ()):
                self._extend(entries, ack, peer)

    def _attach(self, entry: Entry, ack: JoinAck, graft: Graft, remarked: bool) -> bool:
        """Make the Join-Ack's sender our one upstream. Say whether a handover has begun."""
        old, handover = entry.graft, None
        if remarked and not entry.remarked:
            self.revoke(entry, list(entry.downstream), Cause.CLASS_CARRIES_COPIES)
        is_move = old is not None and old.upstream != graft.upstream
        if graft.upstream and (entry.attached if is_move else old is None):
            handover = self._plan_handover(entry, ack, graft.upstream)
        entry.graft, entry.attached = graft, True
        if entry.handover and (is_move or ack.purpose is Purpose.FOR_RP):
            self._end_handover(entry)
        if handover:
            entry.handover = handover
        elif is_move:
            self._prune(entry, old)

        if entry.remarked != remarked or entry.active != ack.active:
            self.announce(entry, remarked, ack.active)
        entry.flowing = ack.flowing
        entry.committed = remarked and (entry.committed or ack.flowing)
        entry.switching = False
        if remarked:
            entry.channel.heard = False
        if entry.refusals:
            entry.refusals = without(entry.refusals, remarked)
        return handover is not None

    def _extend(self, entries: Sequence[Entry], ack: JoinAck, peer: Peer) -> None:
        """Add the next router as a branch, and pass the Join-Ack on.

        Copies go only to a router that an earlier Join-Ack has prepared. One that had not heard
        yet would take them for the source's own packets, and send them to everybody.
        """
        self._serial = (self._serial + 1) & 0xFFFFFFFF
        expires = self._context.now + self.hold_times.get(peer, self._roots.settings.hold_s)
        alone = [{peer: Downstream(self._serial, expires, pending)} for pending in (False, True)]
        commits = ack.purpose is Purpose.COMMIT_COPY and ack.flowing
        onward: tuple[list[ChannelId], ...] = ([], [])  # by whether the branch is pending
        for entry in entries:
            below = entry.downstream
            pending = entry.remarked and (
                peer not in below or (below[peer].pending and not commits)
            )
            is_alone = not below or (len(below) == 1 and peer in below)
            entry.downstream = alone[pending] if is_alone else {**below, **alone[pending]}
            onward[pending].append(entry.channel.id)
        for flowing, names in zip((ack.flowing, False), onward, strict=True):
            if names:
                passed = replace(ack, flowing=flowing, serial=self._serial, channels=tuple(names))
                self._post.to_neighbor(peer, passed)

    # Moving without loss

    def _plan_handover(self, entry: Entry, ack: JoinAck, upstream: Peer) -> Handover | None:
        """None where the old way brings nothing that is worth waiting for."""
        feed: Entry | None = entry
        if entry.graft is None:
            shared = entry.channel.source and self._table.get(None, entry.channel.group)
            feed = shared.entries[entry.klass] if shared and not entry.pruned_at else None
        if feed is None or feed.graft is None or feed.upstream is None or not feed.attached:
            return None
        if (
            ack.purpose is Purpose.FOR_RP
            or self._roots.settings.is_bidirectional(entry.channel.group)  # two ways make a loop
            or feed.remarked != ack.purpose.remarked
            or feed.upstream.interface == upstream.interface
            or not self._roots.topology.is_intact(feed.graft.root, feed.graft.route)
        ):
            return None
        return Handover(feed.upstream.interface, entry.graft)

    def _advance_handovers(self, handovers: list[tuple[Entry, Handover | None]]) -> None:
        going_on: list[tuple[Entry, Handover | None]] = []
        for entry, handover in handovers:
            if handover is not None and entry.handover is handover:
                self._table.touch(entry.channel)
                if handover.both:
                    self._end_handover(entry)
                else:
                    entry.handover = handover._replace(both=True)
                    going_on.append((entry, entry.handover))
        if going_on:
            self._context.after(HANDOVER_STEP, partial(self._advance_handovers, going_on))

    def _end_handover(self, entry: Entry) -> None:
        if entry.handover is not None:
            old, entry.handover = entry.handover.old, None
            if old is not None and old.upstream != entry.upstream:
                self._prune(entry, old)

    # News from upstream

    def announce(self, entry: Entry, remarked: bool, active: bool) -> None:
        if entry.remarked and not remarked:
            entry.committed = False
            entry.downstream = {p: d._replace(pending=False) for p, d in entry.downstream.items()}
        entry.remarked, entry.active = remarked, active
        for peer in entry.downstream:
            self._post.to_neighbor(peer, Status(entry.key, remarked, active))

    def on_status(self, peer: Peer, status: Status) -> None:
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

    def on_revoke(self, peer: Peer, revoke: Revoke) -> None:
        entry = self._table.find(revoke.key)
        if entry is not None and entry.upstream == peer:
            entry.attached = False
            self._table.touch(entry.channel)
            if revoke.cause is not Cause.UNKNOWN_BRANCH:
                self.refuse(entry, entry.remarked, revoke.cause)

    def on_nack(self, nack: JoinNack) -> None:
        for name in nack.channels:
            if channel := self._table.get(*name):
                entry = channel.entries[nack.klass]
                if nack.cause.is_about_search and not self._roots.place_of(entry).is_sought:
                    continue
                if entry.request and entry.request.purpose.remarked == nack.purpose.remarked:
                    self.refuse(entry, nack.purpose.remarked, nack.cause)

    def nack(self, requester: Address, nack: JoinNack) -> None:
        if requester != self._context.router_id:
            self._post.to_router(requester, nack)
            return
        for name in nack.channels:
            if channel := self._table.get(*name):
                self.refuse(channel.entries[nack.klass], nack.purpose.remarked, nack.cause)

    def refuse(self, entry: Entry, remarked: bool, cause: Cause) -> None:
        """Do without this branch, and ask for it again after a refresh interval."""
        context, refusal = self._context, Refusal(cause)
        before = entry.refusals.get(remarked)
        if (before is None or before.cause != cause) and cause is not Cause.CLASS_CARRIES_COPIES:
            context.info("refused", f"{context.describe_key(entry.key)}: {cause.name.lower()}")
        entry.refusals = {**entry.refusals, remarked: refusal}
        if entry.graft and entry.remarked == remarked:
            self.leave(entry, cause)
        self._table.touch(entry.channel)

        def expire() -> None:
            refusal.holds = False
            self._table.touch(entry.channel)

        context.after(self._roots.settings.refresh_interval, expire)

    # Taking branches away

    def leave(self, entry: Entry, cause: Cause = Cause.UNKNOWN_BRANCH) -> None:
        self._end_handover(entry)
        self.revoke(entry, list(entry.downstream), cause)
        self._prune(entry, entry.graft)
        was_root_of_copies = entry.remarked and entry.upstream is None
        entry.graft, entry.downstream = None, EMPTY
        entry.attached = entry.active = entry.remarked = entry.flowing = entry.committed = False
        if was_root_of_copies:
            self.reopen_class(entry)

    def reopen_class(self, entry: Entry) -> None:
        """Reach those who were refused this class, by way of their branches in the others."""
        self.reconsider(entry)
        for other in entry.channel.entries:
            if other is not entry and other.graft and not other.remarked:
                self.announce(other, other.remarked, other.active)

    def revoke(self, entry: Entry, peers: Sequence[Peer], cause: Cause) -> None:
        for peer in peers:
            entry.downstream = without(entry.downstream, peer)
            self._post.to_neighbor(peer, Revoke(entry.key, cause))

    def _prune(self, entry: Entry, graft: Graft | None) -> None:
        if graft and graft.upstream and graft.upstream.interface in self.peers:
            self._prunes[graft.upstream, entry.klass, graft.serial].append(entry.channel.id)

    def flush(self) -> None:
        """What one Join-Ack built mostly goes together, and so can go in one Prune."""
        for (peer, klass, serial), names in self._prunes.items():
            for batch in batches(names):
                self._post.to_neighbor(peer, Prune(klass, serial, batch))
        self._prunes.clear()

    def on_prune(self, peer: Peer, prune: Prune) -> None:
        for source, group in prune.channels:
            if channel := self._table.get(source, group):
                entry = channel.entries[prune.klass]
                if (branch := entry.downstream.get(peer)) and branch.serial == prune.serial:
                    entry.downstream = without(entry.downstream, peer)
                    self._table.dirty[channel] = None

    def on_refresh(self, peer: Peer, refresh: Refresh) -> None:
        self.hold_times[peer] = refresh.hold_s
        expires = self._context.now + refresh.hold_s
        renewed: dict[Downstream, dict[Peer, Downstream]] = {}
        for source, group in refresh.channels:
            channel = self._table.get(source, group)
            branch = channel and channel.entries[refresh.klass].downstream.get(peer)
            if channel is None or not branch:
                key = Key(refresh.klass, source, group)
                self._post.to_neighbor(peer, Revoke(key, Cause.UNKNOWN_BRANCH))
                continue
            if branch not in renewed:
                renewed[branch] = {peer: branch._replace(expires=expires)}
            entry, alone = channel.entries[refresh.klass], renewed[branch]
            entry.downstream = {**entry.downstream, **alone} if len(entry.downstream) > 1 else alone

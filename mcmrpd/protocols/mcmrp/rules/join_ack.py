"""A Join-Ack builds the branch, from the root down (the paper, section 3.3; the article, 3.1).

Each router on its route takes the sender as its upstream neighbour, and the next router as a
downstream one. So the branch follows the path that the data takes, and not the reverse path.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from mcmrpd.model.network import Peer
from mcmrpd.protocols.mcmrp.instance import Instance
from mcmrpd.protocols.mcmrp.rules import make_before_break
from mcmrpd.protocols.mcmrp.state import (
    NO_EXTRAS,
    Downstream,
    Entry,
    Upstream,
    once_for_alike,
    without,
)
from mcmrpd.wire.errors import malformed
from mcmrpd.wire.mcmrp import ChannelId, JoinAck, JoinNack, NackReason, Purpose, batches


def receive(mcmrp: Instance, peer: Peer, ack: JoinAck) -> None:
    routers = [ack.root, *(hop.router for hop in ack.route)]
    us = mcmrp.us
    if ack.root == us or us not in routers or routers[routers.index(us) - 1] != peer.router:
        raise malformed("a Join-Ack is off its route")
    if ack.purpose.remarked and any(source is None for source, _ in ack.channels):
        raise malformed("a shared tree carries no copies")
    channels = mcmrp.table.open_all(ack.channels)
    entries = [channel.entries[ack.klass] for channel in channels if channel]
    build_branch(
        mcmrp, entries, ack, Upstream(ack.root, peer, ack.route[: routers.index(us)], ack.serial)
    )
    # The upstream router's branch to us is never refreshed, and so expires.
    if len(entries) == len(channels):
        return
    turned_away = [
        name for name, channel in zip(ack.channels, channels, strict=True) if not channel
    ]
    for batch in batches(turned_away):
        mcmrp.branches.nack(routers[-1], JoinNack(ack.purpose, NackReason.LIMIT, ack.klass, batch))


def build_branch(mcmrp: Instance, entries: Sequence[Entry], ack: JoinAck, joined: Upstream) -> None:
    context, remarked = mcmrp.context, ack.purpose.remarked
    if new := [entry for entry in entries if entry.joined is None]:
        where = "this router is the root"
        if joined.neighbor:
            where = f"upstream {context.describe_peer(joined.neighbor)}, root {joined.root}"
        context.log_entries("join", new, where)
    if len(new) < len(entries):
        make_before_break.note_moves(mcmrp, entries, joined)
    changing = entries
    if not (remarked or ack.active or mcmrp.roots.topology.edges):
        changing = _attach_plain(mcmrp, entries, ack, joined)
    if moving := [e for e in changing if _set_upstream(mcmrp, e, ack, joined, remarked)]:
        make_before_break.schedule(mcmrp, moving)
    if len(joined.route) < len(ack.route):
        peer = Peer(*ack.route[len(joined.route)])
        if peer in mcmrp.branches.peers.get(peer.interface, ()):
            _add_downstream(mcmrp, entries, ack, peer)


def _attach_plain(
    mcmrp: Instance, entries: Sequence[Entry], ack: JoinAck, joined: Upstream
) -> list[Entry]:
    """Most entries have no old way to move from, and no status to change. Give the others."""
    others, table = [], mcmrp.table
    for entry in entries:
        old = entry.joined
        is_elsewhere = old is not None and old.neighbor != joined.neighbor
        if old is None:
            may_move = table.shared_count > 0 and bool(table.get(None, entry.channel.group))
        else:
            may_move = is_elsewhere and entry.attached
        if may_move or entry.extras is not NO_EXTRAS:
            others.append(entry)
            continue
        entry.joined, entry.attached, entry.flowing = joined, True, ack.flowing
        if is_elsewhere:
            mcmrp.branches.prune(entry, old)
    return others


def _set_upstream(
    mcmrp: Instance, entry: Entry, ack: JoinAck, joined: Upstream, remarked: bool
) -> bool:
    """Make the Join-Ack's sender our one upstream. Say whether a move has begun."""
    old, move = entry.joined, None
    if remarked and not entry.remarked:
        mcmrp.branches.revoke(entry, list(entry.downstream), NackReason.CLASS_CARRIES_COPIES)
    is_move = old is not None and old.neighbor != joined.neighbor
    is_by_pim = _is_behind_pim(mcmrp, entry)
    if is_by_pim and old is None:
        move = make_before_break.plan_for_pim_source(mcmrp, entry, ack, joined)
    elif joined.neighbor and (entry.attached if is_move else old is None):
        move = make_before_break.plan(mcmrp, entry, ack, joined.neighbor)
    elif is_move and entry.channel.source is None:
        move = make_before_break.plan(mcmrp, entry, ack, None)
    entry.joined, entry.attached = joined, True
    if entry.move and (is_move or (ack.purpose is Purpose.FOR_RP and not is_by_pim)):
        mcmrp.branches.end_move(entry)
    if move:
        entry.move = move
    elif is_move:
        mcmrp.branches.prune(entry, old)

    if entry.remarked != remarked or entry.active != ack.active:
        mcmrp.branches.announce(entry, remarked, ack.active)
    entry.flowing = ack.flowing
    entry.committed = remarked and (entry.committed or ack.flowing)
    entry.switching &= is_by_pim and not ack.active  # its packets may be on their way
    if remarked:
        entry.channel.heard = False
    if entry.refusals:
        entry.refusals = without(entry.refusals, remarked)
    return move is not None


def _is_behind_pim(mcmrp: Instance, entry: Entry) -> bool:
    roots = mcmrp.roots
    return bool(roots.topology.edges) and roots.info(entry.channel).kind.is_registered_by_pim


def _add_downstream(mcmrp: Instance, entries: Sequence[Entry], ack: JoinAck, peer: Peer) -> None:
    """Add the next router as a branch, and pass the Join-Ack on once the kernel has that.

    Copies go only to a router that an earlier Join-Ack has prepared. One that had not heard
    yet would take them for the source's own packets, and send them to everybody.
    """
    serial = mcmrp.branches.next_serial()
    expires = mcmrp.context.now + mcmrp.branches.hold_times.get(peer, mcmrp.roots.settings.hold_s)
    alone = [{peer: Downstream(serial, expires, pending)} for pending in (False, True)]
    commits = ack.purpose is Purpose.COMMIT_COPY and ack.flowing
    onward: tuple[list[ChannelId], ...] = ([], [])  # by whether the branch is pending
    if new := [entry for entry in entries if peer not in entry.downstream]:
        mcmrp.context.log_entries("join", new, f"downstream {mcmrp.context.describe_peer(peer)}")
    add = [once_for_alike(partial(_with, branch)) for branch in alone]
    for entry in entries:
        below, channel, pending = entry.downstream, entry.channel, False
        if entry.extras.remarked:
            pending = peer not in below or (below[peer].pending and not commits)
        entry.downstream = add[pending](below) if below else alone[pending]
        onward[pending].append((channel.source, channel.group))
    mcmrp.deferred.wait_for([entry.channel for entry in entries])
    for flowing, names in zip((ack.flowing, False), onward, strict=True):
        if names:
            passed = replace(ack, flowing=flowing, serial=serial, channels=tuple(names))
            mcmrp.transport.to_neighbor(peer, passed)


def _with(
    branch: Mapping[Peer, Downstream], below: Mapping[Peer, Downstream]
) -> Mapping[Peer, Downstream]:
    return {**below, **branch}

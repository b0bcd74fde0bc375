"""Moving a branch without loss. The papers do not say how a branch moves.

For one step an entry takes only its old input, and remembers each packet. For another it takes
both, and drops what it has seen. Then it prunes the old branch. The switch from the shared tree to
a source's tree goes the same way, and so does a shared tree's change of root.

On a bidirectional tree the two ways make a loop for a moment. `rules.bidir` has every router on the
tree drop duplicates meanwhile.

A source behind a PIM router takes an unknown time to come by its own tree. So that switch takes
both inputs until the root has seen its packets, which is PIM's SPTbit (RFC 7761 section 4.2.2).
"""

from collections.abc import Sequence
from functools import partial
from itertools import groupby
from operator import attrgetter

from mcmrpd.api.aggregation import MOVE_STEP
from mcmrpd.model.network import NOWHERE, LinkEnd, Peer
from mcmrpd.model.qos import PERFECT
from mcmrpd.protocols.mcmrp.instance import Instance
from mcmrpd.protocols.mcmrp.state import Entry, Move, Upstream
from mcmrpd.wire.mcmrp import JoinAck, Purpose

_REGISTERS_IN_FLIGHT = 0.5  # the shared tree's packets may have come through the RP's daemon
_RECHECK_INTERVAL = 0.5
_ROOT_CHANGE_TIME = 5.0  # a daemon that has just died is known to be silent by then


def plan(mcmrp: Instance, entry: Entry, ack: JoinAck, upstream: Peer | None) -> Move | None:
    """None where the old way brings nothing that is worth waiting for.

    With no `upstream`, we have become the root.
    """
    feed: Entry | None = entry
    if entry.joined is None:
        shared = entry.channel.source and mcmrp.table.get(None, entry.channel.group)
        feed = shared.entries[entry.klass] if shared and not entry.pruned_at else None
    if feed is None or feed.joined is None or not feed.attached:
        return None
    old = feed.joined
    if feed is not entry and feed.move and feed.move.old:
        old = feed.move.old  # the shared tree is itself moving, and has not left that way yet
    is_bidirectional = mcmrp.roots.settings.is_bidirectional(entry.channel.group)
    if is_bidirectional and not mcmrp.roots.topology.is_watched:
        return None  # a router of the first release would not drop what comes round the loop
    if old.neighbor is None:
        # The last root of a bidirectional tree waits, as others do, before it closes the loop.
        return Move(NOWHERE, entry.joined) if is_bidirectional else None
    topology = mcmrp.roots.topology.of(entry.channel.group.family)
    if (
        ack.purpose is Purpose.FOR_RP
        or feed.remarked != ack.purpose.remarked
        or (upstream and old.neighbor.interface == upstream.interface)
        or not topology.is_intact(old.root, old.route)
    ):
        return None
    if entry.joined and entry.channel.source is None and old.root != ack.root:
        return Move(old.neighbor.interface, old, not_before=mcmrp.context.now + _ROOT_CHANGE_TIME)
    return Move(old.neighbor.interface, entry.joined)


def plan_for_pim_source(mcmrp: Instance, entry: Entry, ack: JoinAck, new: Upstream) -> Move | None:
    """For an entry that is not on the source's tree yet."""
    shared = mcmrp.table.find(entry.key._replace(source=None))
    if shared is None or shared.joined is None or entry.pruned_at or ack.purpose.remarked:
        return None
    old_iif = shared.upstream.interface if shared.upstream else NOWHERE
    old_iif = old_iif or mcmrp.roots.info(shared.channel).source_iif
    iif = new.neighbor.interface if new.neighbor else mcmrp.roots.info(entry.channel).source_iif
    if old_iif in (NOWHERE, iif):
        return None
    return Move(old_iif, None, awaits_flow=new.neighbor is None or not ack.active)


def review(mcmrp: Instance, entry: Entry) -> None:
    if entry.move and entry.move.awaits_flow and entry.active:
        entry.move = entry.move._replace(both=True, awaits_flow=False)
        mcmrp.context.after(_REGISTERS_IN_FLIGHT, partial(_advance, mcmrp, [(entry, entry.move)]))


def schedule(mcmrp: Instance, entries: Sequence[Entry]) -> None:
    """A step counts from when the kernel has it, which takes a while if thousands move."""
    moves = [(entry, entry.move) for entry in entries if entry.move and not entry.move.awaits_flow]
    mcmrp.deferred.wait_for([entry.channel for entry, _ in moves])
    mcmrp.deferred.do(partial(mcmrp.context.after, MOVE_STEP, partial(_advance, mcmrp, moves)))


def _advance(mcmrp: Instance, moves: Sequence[tuple[Entry, Move | None]]) -> None:
    going_on = []
    for entry, move in moves:
        if move is not None and entry.move is move:
            if move.both and _must_keep_old_link(mcmrp, entry, move):
                mcmrp.context.after(_RECHECK_INTERVAL, partial(_advance, mcmrp, [(entry, move)]))
                continue
            mcmrp.table.touch(entry.channel)
            if move.both:
                mcmrp.branches.end_move(entry)
            else:
                entry.move = move._replace(both=True)
                going_on.append(entry)
    if going_on:
        schedule(mcmrp, going_on)


def _must_keep_old_link(mcmrp: Instance, entry: Entry, move: Move) -> bool:
    """A router without a daemon cannot follow a shared tree to a new root.

    It registers no source with the new RP, so its sources' packets come by the old tree alone. On
    a bidirectional tree, it and whatever is behind it stay on by their old links.
    """
    old, unavailable = move.old, mcmrp.roots.topology.unavailable
    if old is None or old.neighbor is None or entry.joined is None or entry.channel.source:
        return False
    if mcmrp.roots.settings.is_bidirectional(entry.channel.group):
        return old.neighbor.router in unavailable
    has_new_root = old.root != entry.joined.root
    return has_new_root and (bool(unavailable) or mcmrp.context.now < move.not_before)


def note_moves(mcmrp: Instance, entries: Sequence[Entry], new: Upstream) -> None:
    """Count and log those of one Join-Ack's entries that it gives another upstream neighbour."""
    context, klass = mcmrp.context, entries[0].klass
    by_old: dict[Upstream, list[Entry]] = {}
    for old, alike in groupby(entries, attrgetter("joined")):
        if old and old.neighbor != new.neighbor:
            by_old.setdefault(old, []).extend(alike)
    for old, moved in by_old.items():
        context.counts["moves", context.classes[klass].name] += len(moved)
        was, now = (
            context.describe_peer(e.neighbor) if e.neighbor else "the root" for e in (old, new)
        )
        context.log_entries("move", moved, f"from {was} to {now}: {_why(mcmrp, klass, old, new)}")


def _why(mcmrp: Instance, klass: int, old: Upstream, new: Upstream) -> str:
    topology = mcmrp.roots.topology
    if old.root != new.root:
        return f"the root is now {new.root}"
    # The root's answer to the loss of our neighbour can come before our own new computation.
    peer = old.neighbor
    is_lost = peer is not None and peer not in mcmrp.branches.peers.get(peer.interface, ())
    if is_lost or not topology.is_intact(old.root, old.route):
        return "a link of the old path is down"
    metrics = PERFECT
    for sender, hop in zip([old.root, *(h.router for h in old.route)], old.route, strict=False):
        link = topology.link(LinkEnd(sender, hop.link))
        if link and klass < len(link.metrics):
            metrics = metrics.then(link.metrics[klass])
    if breaches := mcmrp.context.classes[klass].bounds.breaches(metrics):
        return f"the old path breaks the class's bounds ({'; '.join(breaches)})"
    return "the root has found a better path"

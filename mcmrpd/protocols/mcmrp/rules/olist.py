"""The outgoing list of an entry that is on a tree, and the forwarder election on a LAN.

The papers have only point-to-point links. Where several routers would forward onto one link, each
claims it with its reason, and the best claim wins. PIM's Assert (RFC 7761 section 4.6) waits for a
duplicate packet. Claims are made with the entry, so the winner is known before any packet flows.
"""

from collections.abc import Mapping

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Forwarding, Origin
from mcmrpd.model.network import LOOPBACK, NOWHERE
from mcmrpd.protocols.mcmrp.instance import Instance
from mcmrpd.protocols.mcmrp.roots import RootInfo
from mcmrpd.protocols.mcmrp.state import Entry, without
from mcmrpd.wire.mcmrp import Rank


def forwarding(
    mcmrp: Instance,
    entry: Entry,
    info: RootInfo,
    ranks: dict[int, Rank],
    members: Mapping[int, object],
) -> Forwarding | None:
    """Claim the links in `ranks`, and forward to those that we win. None if off the tree."""
    upstream, move = entry.upstream, entry.move
    way_in = upstream or mcmrp.border.iif(entry)
    iif = way_in.interface if way_in else info.source_iif
    if LOOPBACK in ranks and not mcmrp.receivers.listens_on_lo(entry.channel.group):
        del ranks[LOOPBACK]  # the operator has joined, and the branch ends here
    # Copies do go back onto the source's link, and during a move either input may be an output.
    # A protected stream also comes by other ways.
    is_kept = ranks.get(iif) is Rank.PROTECTED_MEMBERS
    if move is None and not (is_kept or (entry.remarked and upstream is None)):
        ranks.pop(iif, None)
    if ranks or entry.claimed:
        claimed = ranks if move is None or is_kept else without(ranks, iif)
        mcmrp.outputs.claim(entry, claimed, members)
    if entry.joined is None:
        return None
    oifs = _winners(mcmrp, entry, ranks) if entry.claims else tuple(sorted(ranks))
    local = mcmrp.receivers.listens_locally(entry.channel.group)
    if move is None:
        return Forwarding(iif, oifs, Origin.TREE, local=local)
    if move.both:
        iif, also_iif = iif, move.old_iif
    else:
        iif, also_iif = move.old_iif, iif if move.awaits_flow else NOWHERE
    return Forwarding(iif, oifs, Origin.TREE, local=local, deduplicate=True, also_iif=also_iif)


def _winners(mcmrp: Instance, entry: Entry, ranks: Mapping[int, Rank]) -> tuple[int, ...]:
    """A router without a daemon cannot give way, so it keeps the links that we do not serve yet.

    But an RP that another has taken over from has nothing to send, and gives way to all.
    """
    group, is_shared = entry.channel.group, entry.channel.source is None
    displaced = mcmrp.roots.rps.displaced(group) if is_shared else None
    serving = entry.forwarding.oifs if entry.forwarding else ()
    kept = set()
    for peer in entry.claims:
        may_keep = peer.router != displaced and peer.interface not in serving
        if displaced == mcmrp.us or (may_keep and mcmrp.soft_state.is_unattended(entry, peer)):
            kept.add(peer.interface)
    open_links = {index: rank for index, rank in ranks.items() if index not in kept}
    return election_winners(entry, open_links, mcmrp.us, displaced)


def election_winners(
    entry: Entry, ranks: Mapping[int, Rank], us: Address, ignored: Address | None = None
) -> tuple[int, ...]:
    """The links among `ranks` where no other router has a better claim."""
    claims = entry.claims.items()
    rivals = [(p, rank) for p, rank in claims if p.interface in ranks and p.router != ignored]
    lost = [p.interface for p, rank in rivals if (rank, us) > (ranks[p.interface], p.router)]
    return tuple(sorted(index for index in ranks if index not in lost))

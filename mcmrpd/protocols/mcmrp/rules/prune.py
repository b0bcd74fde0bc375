"""Leaving a tree (the paper, the last paragraph of section 3.3).

A router that has no member and no downstream neighbour left sends a Prune upstream.
That removes the branch to the router that sent it, which may leave it with none in turn.
"""

from mcmrpd.model.network import Peer
from mcmrpd.protocols.mcmrp.branches import UNWANTED
from mcmrpd.protocols.mcmrp.instance import Instance
from mcmrpd.protocols.mcmrp.roots import RootInfo
from mcmrpd.protocols.mcmrp.state import Entry, cutting_off
from mcmrpd.wire.mcmrp import Prune


def keep_or_leave(mcmrp: Instance, entry: Entry, info: RootInfo, is_wanted: bool) -> None:
    if entry.joined is None or (info.root and (is_wanted or entry.downstream)):
        return
    if not mcmrp.restart.is_frozen(entry.channel):
        mcmrp.branches.leave(entry, why=UNWANTED if info.root else "the tree has no root")


def receive(mcmrp: Instance, peer: Peer, prune: Prune) -> None:
    pruned, cut = [], cutting_off(peer)
    for source, group in prune.channels:
        if channel := mcmrp.table.get(source, group):
            entry = channel.entries[prune.klass]
            if (branch := entry.downstream.get(peer)) and branch.serial == prune.serial:
                entry.downstream = cut(entry.downstream)
                mcmrp.table.dirty[channel] = None
                pruned.append(entry)
    mcmrp.context.log_entries(
        "prune", pruned, f"downstream {mcmrp.context.describe_peer(peer)} has left"
    )

"""What a root at the domain's edge asks of the network beyond (RFC 7761 sections 4.5.4 to 4.5.7).

To MCMRP a source behind an edge is on that router's link, and an RP there is that router itself.
But their packets come only if they are asked for, by a PIM join or by the proxy's report.
"""

from collections.abc import Sequence

from mcmrpd.model.address import Address
from mcmrpd.model.edges import RouteKind
from mcmrpd.model.forwarding import SourceFilter
from mcmrpd.model.network import NOWHERE
from mcmrpd.protocols.mcmrp.instance import Instance
from mcmrpd.protocols.mcmrp.roots import RootInfo
from mcmrpd.protocols.mcmrp.rules.interest import Interest
from mcmrpd.protocols.mcmrp.state import Channel, Entry


def for_shared_tree(
    mcmrp: Instance, channel: Channel, info: RootInfo, served: Sequence[SourceFilter]
) -> None:
    blocked = frozenset.intersection(*(each.sources for each in served)) if served else None
    mcmrp.edges.set_wanted(channel.group, blocked)
    rp = mcmrp.roots.rps.of(channel.group) if _is_root(channel) else None
    mcmrp.edges.set_join(channel, info.source_iif if rp else NOWHERE, rp and rp.address)


def for_source(
    mcmrp: Instance, source: Address, channel: Channel, info: RootInfo, interest: Interest
) -> None:
    is_behind_edge = info.kind in (RouteKind.PIM, RouteKind.UPSTREAM) and info.root == mcmrp.us
    is_desired = is_behind_edge and _is_root(channel)
    mcmrp.edges.set_join(channel, info.source_iif if is_desired else NOWHERE)
    is_pruned = bool(interest.rp_iif) and not _needs_rp(channel, info, interest)
    mcmrp.edges.set_prune(source, channel.group, is_pruned)


def _is_root(channel: Channel) -> bool:
    return any(entry.joined and entry.upstream is None for entry in channel.entries)


def _needs_rp(channel: Channel, info: RootInfo, interest: Interest) -> bool:
    """PIM has one shared tree for all classes, so those that the source is known to use decide.

    Should it begin to use another, the root of its own tree sees that and registers it with us.
    """
    if not info.is_announced:
        # A source of our own. Its tree may be here only because the RP has joined it. To prune it
        # while it is silent would make the RP leave, and so end the prune, again and again.
        return all(e.joined and not (e.flow or e.active) for e in channel.entries)
    marked = [entry for entry in channel.entries if not entry.remarked]
    in_use = [e for e in marked if e.flow or e.active or e.registration or e.pruned_by]
    return any(_comes_from_rp(entry, info, interest) for entry in in_use or marked)


def _comes_from_rp(entry: Entry, info: RootInfo, interest: Interest) -> bool:
    if entry.joined is None or not entry.active:
        return interest.by_shared_tree(entry)[1]
    return entry.move is not None or info.source_iif == interest.rp_iif

"""A source's tree in the class that the source uses (the paper, section 3.3; the article, 3.2.1).

A router joins it for a member that names the source, after the SPT threshold, or as the RP. The
(i,S,G) entry inherits the outgoing list of (i,*,G), since the source's packets now go by it alone.
"""

from mcmrpd.model.forwarding import Forwarding
from mcmrpd.protocols.mcmrp.instance import Instance
from mcmrpd.protocols.mcmrp.roots import RootInfo
from mcmrpd.protocols.mcmrp.rules import first_hop, olist, prune, remarking, upstream
from mcmrpd.protocols.mcmrp.rules.interest import Interest
from mcmrpd.protocols.mcmrp.state import Entry, without
from mcmrpd.wire.mcmrp import Purpose, Rank


def join_or_leave(mcmrp: Instance, entry: Entry, info: RootInfo, interest: Interest) -> None:
    marked = interest.marked()
    insisting = interest.insisting()
    inherited = interest.inherited(entry)
    if (binding := mcmrp.aggregation.binding(entry)) and not binding.needs_own_tree:
        marked = insisting = []
    is_needed = bool(marked or inherited)
    is_labelled = info.root == mcmrp.us and mcmrp.aggregation.labels(entry)
    is_switching = entry.switching and (insisting or inherited)
    join_desired = bool(mcmrp.border.oifs(entry) or is_labelled or is_switching)
    join_desired |= interest.names_source(insisting)
    own = mcmrp.roots.info(entry.channel)
    for_rp = bool(
        (entry.registration or (own.is_announced and _is_announced(mcmrp, entry, interest)))
        and mcmrp.roots.root(None, entry.channel.group) == mcmrp.us
        and interest.by_shared_tree(entry)[1]
    )
    if own.root == mcmrp.us and is_needed:
        join_desired |= first_hop.is_joined_at_once(entry, own, interest)
    stays = join_desired or for_rp or interest.names_source(marked) or (entry.active and is_needed)
    stays = stays or bool(mcmrp.protections.kept_links(entry, info.root, interest.wanting_marked()))
    prune.keep_or_leave(mcmrp, entry, info, stays)
    if False in entry.refusals and not (join_desired or for_rp):
        entry.refusals = without(entry.refusals, False)

    awaits_copies = entry.request and entry.request.purpose.remarked
    if awaits_copies and remarking.is_requested(mcmrp, entry, interest):
        return  # this class has been asked for as copies, and the answer is still to come
    purpose = None
    if for_rp and entry.joined is None:
        # Packets that still come by the last RP must be switched over, as at any other router.
        purpose = Purpose.AS_MARKED if mcmrp.roots.rps.have_just_changed else Purpose.FOR_RP
    elif join_desired or (entry.joined and (stays or not info.is_sought)):
        purpose = Purpose.AS_MARKED
    upstream.request(mcmrp, entry, info, purpose)


def _is_announced(mcmrp: Instance, entry: Entry, interest: Interest) -> bool:
    """The announcer may not tell apart the DSCPs that we do, so the source may use any class.

    A class that it has not named is left to the copies, if members here have asked for some.
    """
    classes = mcmrp.border.announced_classes(entry.channel)
    if entry.klass in classes:
        return True
    return bool(classes) and not remarking.is_requested(mcmrp, entry, interest)


def forwarding(
    mcmrp: Instance, entry: Entry, info: RootInfo, interest: Interest
) -> Forwarding | None:
    """None while it is off the source's tree."""
    ranks: dict[int, Rank] = {}
    if entry.joined:
        inherited = [i for i in interest.inherited(entry) if i not in interest.withheld(entry)]
        others = [*interest.marked(), *inherited, *mcmrp.border.oifs(entry)]
        ranks = dict.fromkeys(others, Rank.SOURCE_FOR_OTHERS)
        ranks.update(
            (peer.interface, Rank.SOURCE_BRANCH) for peer in mcmrp.admission.downstream(entry)
        )
        kept = mcmrp.protections.kept_links(entry, info.root, interest.wanting_marked())
        ranks.update(dict.fromkeys(kept, Rank.PROTECTED_MEMBERS))
        ranks.pop(info.source_iif, None)
        for index in interest.lost_asserts:  # the routers below us hear the winner
            ranks.pop(index, None)
    return olist.forwarding(mcmrp, entry, info, ranks, interest.members)

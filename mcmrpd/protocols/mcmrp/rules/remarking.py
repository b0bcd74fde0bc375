"""A source's tree in a class that receivers ask for (the paper, section 3.3; the article, 3.2).

The source's router re-marks a copy of each packet. This entry does not inherit the shared tree's
outgoing list, as the other members still want the source's own class. A branch is first prepared,
and only then committed to carrying the copies.
"""

from functools import partial

from mcmrpd.model.forwarding import Forwarding, Origin
from mcmrpd.protocols.mcmrp.instance import Instance
from mcmrpd.protocols.mcmrp.roots import RootInfo
from mcmrpd.protocols.mcmrp.rules import olist, prune, root_answer, upstream
from mcmrpd.protocols.mcmrp.rules.interest import Interest
from mcmrpd.protocols.mcmrp.state import Entry, without
from mcmrpd.wire.mcmrp import NackReason, Purpose, Rank


def is_requested(mcmrp: Instance, entry: Entry, interest: Interest) -> bool:
    return entry.klass in interest.class_requests.values() or bool(mcmrp.border.copy_oifs(entry))


def join_or_leave(mcmrp: Instance, entry: Entry, info: RootInfo, interest: Interest) -> None:
    channel, requesting = entry.channel, interest.requesting(entry.klass)
    is_root = info.root == mcmrp.us
    is_sending = channel.heard or any(e.active or (is_root and e.flow) for e in channel.entries)
    is_wanted_here = interest.names_source(requesting) or bool(requesting and is_sending)
    wanted = is_wanted_here or bool(mcmrp.border.copy_oifs(entry))
    if entry.remarked:
        admits = partial(interest.admits_copies, klass=entry.klass, is_root=is_root)
        barred = [peer for peer in entry.downstream if not admits(peer.interface)]
        mcmrp.branches.revoke(entry, barred, NackReason.SHARED_LINK)
        prune.keep_or_leave(mcmrp, entry, info, wanted)
    if not wanted and True in entry.refusals and not entry.refusals[True].holds:
        entry.refusals = without(entry.refusals, True)
    purpose = None
    if entry.remarked and not upstream.is_misplaced(entry, info):
        is_awaited = (
            is_wanted_here
            or any(not branch.pending for branch in entry.downstream.values())
            or Purpose.COMMIT_COPY in mcmrp.border.oifs(entry).values()
        )
        purpose = Purpose.COMMIT_COPY if is_awaited and not entry.flowing else None
    elif wanted or (entry.remarked and entry.downstream and not info.is_sought):
        purpose = Purpose.PREPARE_COPY
    if entry.remarked or (purpose and not upstream.is_refused(entry, purpose)):
        upstream.request(mcmrp, entry, info, purpose)
    elif entry.request and entry.request.purpose.remarked:
        mcmrp.requests.drop([entry])


def forwarding(
    mcmrp: Instance, entry: Entry, info: RootInfo, interest: Interest
) -> Forwarding | None:
    """It claims all the links that have asked, and forwards to those that are committed."""
    requesting, borders = interest.requesting(entry.klass), mcmrp.border.oifs(entry)
    links = [*requesting, *mcmrp.border.copy_oifs(entry), *(p.interface for p in entry.downstream)]
    found = olist.forwarding(mcmrp, entry, info, dict.fromkeys(links, Rank.COPY), interest.members)
    if found is None:
        return None
    ready = {peer.interface for peer, each in entry.downstream.items() if not each.pending}
    ready -= mcmrp.admission.withheld(entry)
    if entry.committed:
        ready.update(requesting)
        ready.update(index for index, each in borders.items() if each is Purpose.COMMIT_COPY)
    return found._replace(oifs=tuple(i for i in found.oifs if i in ready), origin=Origin.REMARKED)


def review_at_root(mcmrp: Instance, entry: Entry) -> None:
    """Tell the tree whether the source is sending, and whether the copies are still granted."""
    branches = mcmrp.branches
    objection = root_answer.objection(mcmrp, entry, remarked=True) if entry.remarked else None
    if objection is NackReason.POLICY:
        branches.refuse(entry, True, objection)
        return
    # Once the source itself sends in the class, the tree goes on as an ordinary one.
    remarked = entry.remarked and objection is None
    active = root_answer.is_active(mcmrp, entry, remarked)
    if (remarked, active) != (entry.remarked, entry.active):
        branches.announce(entry, remarked, active)
    if objection is not None:
        branches.reopen_class(entry)

"""From what we know about a channel to what must be: branches, requests and forwarding.

Events only record facts and touch channels. The rules are applied to the facts as they stand, so
the outcome does not depend on the order in which those came.
"""

from mcmrpd.api.transit import InteriorChanged
from mcmrpd.model.address import Address
from mcmrpd.protocols.mcmrp.instance import Instance
from mcmrpd.protocols.mcmrp.roots import RootInfo
from mcmrpd.protocols.mcmrp.rules import (
    aggregated,
    edge,
    first_hop,
    make_before_break,
    protected,
    remarking,
    rpt_prune,
    shared_tree,
    source_tree,
)
from mcmrpd.protocols.mcmrp.rules.interest import Interest
from mcmrpd.protocols.mcmrp.state import Channel, Entry, without
from mcmrpd.wire.mcmrp import NackReason


def reconcile(mcmrp: Instance, channel: Channel) -> None:
    table, source = mcmrp.table, channel.source
    shared = table.get(None, channel.group)
    if source and shared and shared in table.dirty:
        reconcile(mcmrp, shared)
    del table.dirty[channel]
    if source is None:
        is_wanted = shared_tree.reconcile(mcmrp, channel)
    else:
        is_wanted = reconcile_source(mcmrp, source, channel)
    if not (is_wanted or channel.heard or channel.entries[0].joined):
        mcmrp.close_if_unused(channel)


def reconcile_source(mcmrp: Instance, source: Address, channel: Channel) -> bool:
    """Say whether a member names the source."""
    info, interest = mcmrp.roots.info(channel), Interest(mcmrp, source, channel)
    rooted = [(e, info if info.root else mcmrp.roots.info_of(e)) for e in channel.entries]
    if mcmrp.border.holds(channel):
        mcmrp.context.publish(InteriorChanged(source, channel.group))
    for entry, own in rooted:
        _drop_moot_refusals(entry, own)
        mcmrp.sources.review(entry, info)
        starts_here = info.root == mcmrp.us or mcmrp.border.iif(entry)
        if starts_here and entry.joined and not entry.upstream:
            remarking.review_at_root(mcmrp, entry)
        make_before_break.review(mcmrp, entry)

    # Copies first: whether they flow decides who still needs the stream as marked.
    for entry, own in rooted:
        if entry.remarked or remarking.is_requested(mcmrp, entry, interest):
            remarking.join_or_leave(mcmrp, entry, own, interest)
        elif True in entry.refusals:
            entry.refusals = without(entry.refusals, True)
    for entry, own in rooted:
        if not entry.remarked:
            source_tree.join_or_leave(mcmrp, entry, own, interest)

    forwardings = []
    for entry, own in rooted:
        if entry.remarked:
            forwarding = remarking.forwarding(mcmrp, entry, own, interest)
        else:
            forwarding = source_tree.forwarding(mcmrp, entry, own, interest)
        forwardings.append(rpt_prune.apply(mcmrp, entry, own, interest, forwarding))
    if info.root == mcmrp.us:
        forwardings = first_hop.forwardings(mcmrp, channel, info, interest, forwardings)
    is_protected = mcmrp.context.classes.protected or mcmrp.protections.holds(channel)
    for (entry, own), forwarding in zip(rooted, forwardings, strict=True):
        if mcmrp.aggregation.binding(entry) or mcmrp.aggregation.labels(entry):
            forwarding = aggregated.forwarding(mcmrp, entry, forwarding, info, interest)
        elif is_protected:
            forwarding = protected.forwarding(mcmrp, entry, forwarding, own, interest)
        mcmrp.outputs.install(entry, forwarding)

    aggregated.publish_native_state(mcmrp, channel, info, interest)
    edge.for_source(mcmrp, source, channel, info, interest)
    for entry in channel.entries:
        mcmrp.sources.conclude(entry)
    return interest.is_listed


def _drop_moot_refusals(entry: Entry, info: RootInfo) -> None:
    """A refusal ends when a foreign stream enters the domain, or ceases to."""
    for remarked, refusal in entry.refusals.items():
        is_about_copies = refusal.cause is NackReason.CLASS_CARRIES_COPIES
        if is_about_copies if info.is_sought else refusal.cause.is_about_search:
            entry.refusals = without(entry.refusals, remarked)

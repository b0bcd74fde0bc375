"""The shared trees, (i,*,G) (the paper, sections 2 and 3.3; the article, section 3.1).

A member that does not name its sources is joined to the RP's tree in every class, so that a source
may start to send in any of them.
"""

from mcmrpd.protocols.mcmrp.instance import Instance
from mcmrpd.protocols.mcmrp.rules import edge, olist, prune, upstream
from mcmrpd.protocols.mcmrp.state import EMPTY, Channel, Entry
from mcmrpd.wire.mcmrp import Purpose, Rank


def reconcile(mcmrp: Instance, channel: Channel) -> bool:
    """Say whether a member wants all sources."""
    group, receivers, info = channel.group, mcmrp.receivers, mcmrp.roots.info(channel)
    members = receivers.members(group)
    any_source = [index for index, wanted in members.items() if wanted.exclude]
    served = [index for index in any_source if receivers.serves(index, group)]
    for entry in channel.entries:
        if not served:
            entry.refusals = EMPTY
        prune.keep_or_leave(mcmrp, entry, info, bool(served))
        upstream.request(
            mcmrp, entry, info, Purpose.AS_MARKED if served or entry.downstream else None
        )
        ranks = dict.fromkeys(served if entry.joined else (), Rank.SHARED_FOR_MEMBERS)
        ranks.update((peer.interface, Rank.SHARED_BRANCH) for peer in entry.downstream)
        forwarding = olist.forwarding(mcmrp, entry, info, ranks, members)
        entry.won = forwarding.oifs if forwarding else ()
        if forwarding and (withheld := mcmrp.admission.withheld(entry).difference(served)):
            oifs = tuple(index for index in forwarding.oifs if index not in withheld)
            forwarding = forwarding._replace(oifs=oifs)
        if forwarding and served:
            forwarding = forwarding._replace(watch_after=_spt_threshold(mcmrp, entry))
        mcmrp.outputs.install(entry, forwarding)
    edge.for_shared_tree(mcmrp, channel, info, [members[index] for index in served])
    mcmrp.border.open_announced(channel)
    sources = mcmrp.table.of_group(group).values()
    mcmrp.table.dirty.update((each, None) for each in sources if each is not channel)
    return bool(any_source)


def _spt_threshold(mcmrp: Instance, entry: Entry) -> int:
    """Only a source's own tree is protected. And a source can be asked for a class only once we
    know of it. In both cases its first packet counts."""
    is_protected = mcmrp.context.classes[entry.klass].protect
    if is_protected or mcmrp.receivers.may_request_class(entry.channel.group):
        return 1
    return mcmrp.roots.settings.spt_threshold

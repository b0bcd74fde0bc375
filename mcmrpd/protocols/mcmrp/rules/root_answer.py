"""The root answers a Join-Request (the paper, section 2; the article, sections 3.1 and 3.2).

The request has come as plain unicast, and left no state on its way. The RP, or the source's router,
sends a Join-Ack for each class along that class's path to the requester, or along the stream's own
if it has been placed. A request for a class that the source does not use is the source's to grant
or to refuse.
"""

from collections import defaultdict
from functools import partial

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Key, Origin
from mcmrpd.model.network import Route
from mcmrpd.paths.topology import Topology
from mcmrpd.protocols.mcmrp.instance import Instance
from mcmrpd.protocols.mcmrp.rules import join_ack
from mcmrpd.protocols.mcmrp.state import NO_EXTRAS, Entry, Upstream
from mcmrpd.runtime.filters import best_rule
from mcmrpd.wire.mcmrp import ChannelId, JoinAck, JoinNack, JoinRequest, NackReason


def answer(mcmrp: Instance, requester: Address, request: JoinRequest) -> None:
    for family in mcmrp.context.families:
        if names := [name for name in request.channels if len(name[1]) == family]:
            _answer(mcmrp, requester, request, names, mcmrp.roots.topology.of(family))


def _answer(
    mcmrp: Instance,
    requester: Address,
    request: JoinRequest,
    asked: list[ChannelId],
    topology: Topology,
) -> None:
    us, purpose, remarked = mcmrp.us, request.purpose, request.purpose.remarked
    root_of, open_channel = mcmrp.roots.root, mcmrp.table.open
    has_own_trees = mcmrp.roots.placements or mcmrp.roots.topology.boundaries
    roots = [(name, root_of(*name)) for name in asked]
    if mcmrp.roots.topology.boundaries:  # a router of an older version knows of none
        zone_of = mcmrp.roots.topology.zone
        roots = [(name, root) for name, root in roots if requester in zone_of(name[1]).routers]
    channels = [(name, open_channel(*name)) for name, root in roots if root == us]
    foreign = [name for name, root in roots if root is None and name[0]]
    for klass in request.classes:
        branch = topology.branch(us, klass, requester)
        if branch is None:
            return
        can_answer = partial(mcmrp.border.can_answer, requester, purpose=purpose)
        entering = [(n, open_channel(*n)) for n in foreign if can_answer(Key(klass, *n))]
        granted: defaultdict[tuple[bool, bool, Route | None], list[Entry]] = defaultdict(list)
        refused: dict[NackReason, list[ChannelId]] = {}
        is_plain = not (remarked or has_own_trees or request.detour or mcmrp.border.holds_any)
        for name, channel in (*channels, *entering):
            if channel is None:
                refused.setdefault(NackReason.LIMIT, []).append(name)
                continue
            entry = channel.entries[klass]
            if is_plain and _is_plain(mcmrp, entry):
                granted[False, True, None].append(entry)
            elif cause := objection(mcmrp, entry, remarked):
                refused.setdefault(cause, []).append(name)
            else:
                iif = mcmrp.border.iif(entry) if remarked else None
                flowing = iif is None or iif.flowing
                own = mcmrp.roots.own_branch(name, klass, us, requester) if has_own_trees else None
                if request.detour:
                    own = mcmrp.roots.topology.zone(name[1]).detour(us, klass, requester) or own
                alike = is_active(mcmrp, entry, remarked), flowing, own.route if own else None
                granted[alike].append(entry)
        for (active, flowing, route), entries in granted.items():
            ack = JoinAck(purpose, klass, active, flowing, 0, us, route or branch.route, ())
            join_ack.build_branch(mcmrp, entries, ack, Upstream(us, None, (), 0))
        for cause, names in refused.items():
            mcmrp.branches.nack(requester, JoinNack(purpose, cause, klass, tuple(names)))


def _is_plain(mcmrp: Instance, entry: Entry) -> bool:
    """Whether it can carry no copies, and has no source that anybody is told of."""
    if entry.flow:
        return mcmrp.roots.settings.is_source_specific(entry.channel.group)
    return entry.extras is NO_EXTRAS and (entry.joined is not None or entry.forwarding is None)


def objection(mcmrp: Instance, entry: Entry, remarked: bool) -> NackReason | None:
    """One tree cannot carry both copies and a source's own packets: nobody could part them."""
    iif = mcmrp.border.iif(entry)
    if not remarked:
        adopted = not entry.joined and entry.forwarding and entry.forwarding.origin
        still_come = iif and iif.flowing
        carries_copies = entry.remarked or adopted is Origin.REMARKED or still_come
        return NackReason.CLASS_CARRIES_COPIES if carries_copies and not entry.flow else None
    if iif:  # the source's own router has the say
        return None if iif.remarked else iif.refusal or NackReason.SOURCE_USES_CLASS
    # One class stays open to the source, for the branches by which news reaches the others.
    if entry.flow or all(each.remarked for each in entry.channel.entries if each is not entry):
        return NackReason.SOURCE_USES_CLASS
    source, group = entry.channel.id
    rule = source and best_rule(mcmrp.roots.settings.grants, source, group)
    return NackReason.POLICY if not source or (rule and entry.klass not in rule.classes) else None


def is_active(mcmrp: Instance, entry: Entry, remarked: bool) -> bool:
    """Members that name their source stay whether it sends or not, so they are not told."""
    flows = entry.flow or (remarked and any(each.flow for each in entry.channel.entries))
    iif = mcmrp.border.iif(entry)
    is_sending = iif.active if iif else bool(flows)
    return is_sending and not mcmrp.roots.settings.is_source_specific(entry.channel.group)

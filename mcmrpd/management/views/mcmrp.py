"""Views of the domain's own trees, their members, their sources and their RPs."""

from collections.abc import Callable, Iterator

from mcmrpd.management.catalog import view
from mcmrpd.management.rows import CAUSES, KernelState, Row, Selection, identity, path_of
from mcmrpd.management.views import protection
from mcmrpd.management.views.placement import advertised, link_rows, overloads
from mcmrpd.model.address import Address, Prefix
from mcmrpd.model.forwarding import Counters, Origin
from mcmrpd.model.ipv6_groups import embedded_rp
from mcmrpd.model.network import NOWHERE
from mcmrpd.paths.rp_set import RpSet
from mcmrpd.protocols.mcmrp.rules.interest import Interest
from mcmrpd.protocols.mcmrp.state import Channel, Entry, Phase
from mcmrpd.router.core import Router
from mcmrpd.wire.mcmrp import NackReason

_MOST_SORTED = 20_000  # sorting cannot pause, and more would hold up the protocols


@view("group source interface class", "class source group")
def joins(router: Router, kernel: KernelState, selection: Selection) -> Iterator[Row]:
    """Show what `mcmrpctl join` has joined."""
    classes = router.context.classes
    for member in [m for each in router.mcmrp.receivers.static.values() for m in each]:
        has_source = selection.source is None or member.source in (None, selection.source)
        has_group = selection.group in (None, member.group)
        if has_source and has_group and selection.klass in (None, member.klass):
            yield {
                "group": str(member.group),
                "source": str(member.source or "*"),
                "interface": member.interface,
                "class": None if member.klass is None else classes[member.klass].name,
            }


@view("source group interface class state reason", "class source group")
def class_requests(router: Router, kernel: KernelState, selection: Selection) -> Iterator[Row]:
    """Show the classes that members ask for, and the answers."""
    for channel in _channels(router, selection):
        if channel.source is None or router.mcmrp.roots.settings.is_bidirectional(channel.group):
            continue
        interest = Interest(router.mcmrp, channel.source, channel)
        for index, klass in {**interest.class_requests, **interest.blocked_requests}.items():
            entry = channel.entries[klass]
            refusal = entry.refusals.get(True)
            cause = refusal.cause if refusal else None
            cause = NackReason.SHARED_LINK if index in interest.blocked_requests else cause
            state = "granted" if entry.committed else "asking"
            if klass in selection.classes(router):
                yield {
                    **identity(router, entry.key),
                    "interface": router.context.interface_name(index),
                    "state": state if cause is None else "refused",
                    "reason": None if cause is None else CAUSES.get(cause, "none given"),
                }


@view("class source group iif oifs upstream flags packets rate_bps breaches", "class source group")
def mroute(router: Router, kernel: KernelState, selection: Selection) -> Iterator[Row]:
    """Show forwarding entries."""
    for entry in _entries(
        router, selection, lambda entry: entry.forwarding or entry.joined or entry.request
    ):
        yield _mroute(router, kernel, entry)


@view("class source group state first_hop rp", "class source group")
def sources(router: Router, kernel: KernelState, selection: Selection) -> Iterator[Row]:
    """Show sending and registered sources.

    The sources on our own links, and those registered with us as their RP.
    """
    for entry in _entries(router, selection, lambda entry: entry.flow or entry.registration):
        roots = router.mcmrp.roots
        first_hop, rp = roots.root(*entry.channel.id), roots.root(None, entry.channel.group)
        yield {
            **identity(router, entry.key),
            "state": "sending" if entry.flow else "registered",
            "first_hop": first_hop and str(first_hop),
            "rp": rp and str(rp),
        }


@view("groups address router_id state local priority origin", "group")
def rp(router: Router, kernel: KernelState, selection: Selection) -> Iterator[Row]:
    """Show rendezvous points.

    With a group, an RP is active only if that group is its share of the range.
    """
    group, rps = selection.group, router.mcmrp.roots.rps
    if group is None:
        for family in router.context.families:
            yield from _candidates(router, rps.whole_set(family), None)
    elif address := embedded_rp(group):
        found, owner = rps.of(group), router.topology.owner(address)
        yield {
            "groups": str(Prefix.of(group, 96)),
            "address": str(address),
            "router_id": found and str(found.router),
            "state": "active" if found else "unreachable",
            "local": owner == router.context.router_id,
            "priority": 0,
            "origin": "embedded",
            "external": found is not None and owner is None,
        }
    else:
        yield from _candidates(router, rps.set_for(group), group)


def _candidates(router: Router, rp_set: RpSet, group: Address | None) -> Iterator[Row]:
    shown = set()
    chosen = rp_set.of(group) if group else None
    for candidate in rp_set.candidates:
        groups, address, found = candidate.groups, candidate.address, rp_set.locate(candidate)
        is_active = candidate in rp_set.active and (chosen is None or chosen.address == address)
        if (groups, address) not in shown and (group is None or groups.covers(group)):
            shown.add((groups, address))
            state = "active" if is_active else "backup"
            is_silent = router.topology.owner(address) in router.topology.silent
            if found is None or (is_silent and not is_active):
                state = "unreachable"
            yield {
                "groups": str(groups),
                "address": str(address),
                "router_id": found and str(found.router),
                "state": state,
                "local": router.topology.owner(address) == router.context.router_id,
                "priority": candidate.priority,
                "origin": candidate.origin.name.lower(),
                "external": bool(found and found.link),
            }


def _mroute(router: Router, kernel: KernelState, entry: Entry) -> Row:
    mcmrp, classes = router.mcmrp, router.context.classes
    info, forwarding, upstream = mcmrp.roots.info_of(entry), entry.forwarding, entry.upstream
    binding, is_aggregated = mcmrp.aggregation.binding(entry), mcmrp.aggregation.in_use(entry)
    branch = mcmrp.aggregation.branch(entry)
    breaches = mcmrp.aggregation.bounds(entry).breaches(branch.metrics) if branch else []
    is_derived = bool(forwarding and forwarding.origin is Origin.DERIVED)
    shared = mcmrp.table.find(entry.key._replace(source=None))
    is_first_hop = mcmrp.roots.root(*entry.channel.id) == router.context.router_id
    is_bidir = mcmrp.roots.settings.is_bidirectional(entry.channel.group)
    is_rpt = is_derived and not (is_first_hop or is_bidir) and shared is not None
    if is_rpt and shared is not None:
        upstream = shared.upstream
    upstream = None if is_aggregated else upstream
    stream = advertised(router, entry)
    is_refused = stream and any(e.member == router.context.router_id for e in stream.refused)
    merged = forwarding.protection if forwarding else None
    branches = protection.protected(router, kernel, entry)
    awaits_flow = entry.move and entry.move.awaits_flow
    flags = {
        "root": entry.joined and entry.upstream is None,
        "entering": mcmrp.border.iif(entry),
        "leaving": mcmrp.border.oifs(entry),
        "aggregated": is_aggregated or mcmrp.aggregation.is_labelling(entry),
        "matching": router.mqma.edge.awaits_order(entry.key),
        "bidirectional": is_bidir,
        "rpt": is_rpt,
        "sending": entry.flow,
        "registering": entry.flow and entry.flow.phase is not Phase.SETTLED,
        "remarked": entry.remarked,
        "placed": stream and stream.is_placed and entry.joined,
        "overloaded": not is_refused and overloads(router, entry),
        "not_admitted": is_refused,
        "protected": merged and (branches is None or branches.state is protection.State.PROTECTED),
        "unprotected": branches and branches.state is not protection.State.PROTECTED,
        "degraded": breaches,
        "joining": entry.request,
        "spt_pending": awaits_flow,
        "moving": (entry.move and not awaits_flow)
        or (binding and (binding.is_leaving or binding.old is not None)),
        "adopted": mcmrp.restart.is_frozen(entry.channel),
    }
    return {
        **identity(router, entry.key),
        "iif": router.context.interface_name(forwarding.iif)
        if forwarding and forwarding.iif != NOWHERE
        else None,
        "oifs": [router.context.interface_name(index) for index in forwarding.oifs]
        if forwarding
        else [],
        "more_iifs": [router.context.interface_name(i) for i in forwarding.more_iifs]
        if forwarding
        else [],
        "upstream": upstream and str(upstream.router),
        "flags": [flag for flag, is_set in flags.items() if is_set],
        **(kernel.counters(entry.key) if forwarding else Counters())._asdict(),
        "rate_bps": router.placement.rate_bps(entry.key),
        "placed_on": link_rows(stream.links) if stream and stream.is_placed else [],
        "protection_iifs": [router.context.interface_name(i) for i in merged.iifs]
        if merged
        else [],
        "protection_oifs": [router.context.interface_name(i) for i in merged.oifs]
        if merged
        else [],
        "protection": branches and protection.as_row(router, branches),
        "root": None if info.is_sought or not info.root else str(info.root),
        "path": path_of(info.root, branch.route) if info.root and branch else [],
        "downstream": [str(peer.router) for peer in entry.downstream],
        "copy_to": [classes[klass].name for klass in forwarding.copy_to] if forwarding else [],
        "breaches": breaches,
    }


def _channels(router: Router, selection: Selection) -> Iterator[Channel]:
    """With a source selected, shared trees count too: they may carry it."""
    table = router.mcmrp.table
    groups = [selection.group] if selection.group else table.groups()
    for group in sorted(groups) if len(groups) <= _MOST_SORTED else groups:
        for source in sorted(table.of_group(group), key=lambda each: each or b""):
            channel = table.get(source, group)
            if channel and (selection.source is None or source in (None, selection.source)):
                yield channel


def _entries(
    router: Router, selection: Selection, is_shown: Callable[[Entry], object]
) -> Iterator[Entry]:
    table, classes = router.mcmrp.table, selection.classes(router)
    for channel in _channels(router, selection):
        for klass in classes:
            if is_shown(channel.entries[klass]) and table.get(*channel.id) is channel:
                yield channel.entries[klass]

"""Views of the domain's edges: PIM's neighbours and state, external routes, and the IGMP proxy."""

from collections.abc import Iterator

from mcmrpd.management.catalog import view
from mcmrpd.management.rows import Answer, KernelState, Row, Selection, yield_point
from mcmrpd.model.address import Address
from mcmrpd.protocols.pim_sm.downstream import Tree
from mcmrpd.protocols.pim_sm.link import Link
from mcmrpd.router.core import Router
from mcmrpd.runtime.timers import Alarm


@view("interface address dr_priority dr uptime_s expires_s")
def pim_neighbors(router: Router, kernel: KernelState, selection: Selection) -> Iterator[Row]:
    """Show the PIM routers on the interfaces with `pim`."""
    context = router.context
    for index, link in _links(router):
        for address, neighbor in list(link.neighbors.by_address.items()):
            yield {
                "interface": context.interface_name(index),
                "address": str(address),
                "dr_priority": neighbor.hello.dr_priority,
                "dr": address == link.neighbors.dr,
                "uptime_s": round(context.now - neighbor.since),
                "expires_s": _left(router, neighbor.liveness),
            }


@view("source group direction state interface neighbor expires_s", "source group")
def pim_joins(router: Router, kernel: KernelState, selection: Selection) -> Answer:
    """Show what PIM neighbours have joined or pruned here, and what we have there."""
    name, upstreams = router.context.interface_name, [e.upstream for e in router.pim_sms.values()]
    rows: list[tuple[Tree, Row]] = []
    for index, link in _links(router):
        for tree, state in link.downstream:
            said = "rpt-prune" if tree.is_rpt else "join"
            said = "prune-pending" if state.prune_pending.is_set else said
            row = {"direction": "downstream", "state": said, "interface": name(index)}
            rows.append((tree, {**row, "neighbor": None, "expires_s": _left(router, state.expiry)}))
    for upstream, tree, join in ((e, *each) for e in upstreams for each in e.joins.items()):
        rpf = join.rpf
        way: Row = {"interface": rpf and name(rpf.interface), "neighbor": rpf and str(rpf.neighbor)}
        way = {
            "direction": "upstream",
            "state": "join" if rpf else "no-rpf",
            **way,
            "expires_s": None,
        }
        rows.append((tree, way))
        for source in () if tree.source else sorted(upstream.rpt_prunes.get(tree.group, ())):
            rows.append((Tree(source, tree.group), {**way, "state": "rpt-prune"}))
    for number, (tree, rest) in enumerate(rows):
        yield from yield_point(number)
        if _is_selected(selection, tree.source, tree.group):
            yield {**_named(tree.source, tree.group), **rest}


@view("source group interface winner state preference metric expires_s", "source group")
def pim_asserts(router: Router, kernel: KernelState, selection: Selection) -> Iterator[Row]:
    """Show who forwards onto a link that several PIM routers share."""
    for index, link in _links(router):
        for tree, state in link.asserts:
            if _is_selected(selection, tree.source, tree.group):
                yield {
                    **_named(tree.source, tree.group),
                    "interface": router.context.interface_name(index),
                    "winner": str(state.winner),
                    "state": "loser" if link.asserts.lost_to(tree) else "winner",
                    "preference": state.metric.preference,
                    "metric": state.metric.metric,
                    "expires_s": _left(router, state.timer),
                }


@view("source group direction peer state", "source group")
def pim_registers(router: Router, kernel: KernelState, selection: Selection) -> Iterator[Row]:
    """Show the sources that PIM routers have registered here, and ours with their RP."""
    rows = []
    for pim_sm in router.pim_sms.values():
        rows += [(e, "in", dr, "registered") for e, (_, dr, _) in pim_sm.at_our_rp.channels.items()]
        for channel, state in pim_sm.to_their_rp.channels.items():
            rows.append(
                (channel, "out", state.rp, "stopped" if state.is_stopped else "registering")
            )
    for channel, direction, peer, said in rows:
        if _is_selected(selection, *channel):
            yield {**_named(*channel), "direction": direction, "peer": str(peer), "state": said}


@view("prefix kind router_id interface metric cost", "source")
def external_routes(router: Router, kernel: KernelState, selection: Selection) -> Answer:
    """Show the sources that the domain's edges lead to."""
    us, source = router.context.router_id, selection.source
    routes = [(r, route) for r, each in router.topology.routers.items() for route in each.routes]
    for number, (owner, (prefix, kind, link, metric, cost)) in enumerate(routes):
        yield from yield_point(number)
        if source is None or prefix.covers(source):
            yield {
                "prefix": str(prefix),
                "kind": kind.name.lower(),
                "router_id": str(owner),
                "link": link,
                "interface": router.context.interface_name(link) if link and owner == us else None,
                "metric": metric,
                "cost": cost,
            }


@view("interface group mode sources version querier", "source group")
def proxy(router: Router, kernel: KernelState, selection: Selection) -> Answer:
    """Show what the IGMP and MLD proxy reports upstream."""
    for (index, _), host in list(router.proxy.hosts.items()):
        for number, (group, wanted) in enumerate(list(host.filters.items())):
            yield from yield_point(number)
            has_source = selection.source is None or wanted.wants(selection.source)
            if has_source and selection.group in (None, group):
                yield {
                    "interface": router.context.interface_name(index),
                    "group": str(group),
                    "mode": "exclude" if wanted.exclude else "include",
                    "sources": [str(source) for source in sorted(wanted.sources)],
                    "version": host.version - host.codec.VERSION_OFFSET,
                    "querier": host.querier and str(host.querier),
                }


def _links(router: Router) -> list[tuple[int, Link]]:
    return [each for pim_sm in router.pim_sms.values() for each in pim_sm.links.items()]


def _named(source: Address | None, group: Address) -> Row:
    return {"source": str(source or "*"), "group": str(group)}


def _is_selected(selection: Selection, source: Address | None, group: Address) -> bool:
    has_source = selection.source is None or source in (None, selection.source)
    return has_source and selection.group in (None, group)


def _left(router: Router, alarm: Alarm) -> int | None:
    return max(0, round(alarm.when - router.context.now)) if alarm.is_set else None

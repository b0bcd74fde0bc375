"""Views of neighbours, interfaces, classes, link state and unicast routes."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import product

from mcmrpd.config import schema
from mcmrpd.management.catalog import view
from mcmrpd.management.rows import KernelState, Row, Selection, describe_metrics, judged, path_of
from mcmrpd.model.address import Family
from mcmrpd.model.network import LOOPBACK
from mcmrpd.model.qos import UNBOUNDED, format_dscp
from mcmrpd.protocols.coslsp.database import Body
from mcmrpd.router.core import Router
from mcmrpd.services.adjacency.neighbor import State


@view("router_id interface state address uptime_s")
def neighbors(router: Router, kernel: KernelState, selection: Selection) -> Iterator[Row]:
    """Show adjacent routers."""
    adjacencies, now = router.coslsp.adjacencies, router.context.now
    for session in [s for each in adjacencies.sessions.values() for s in each.values()]:
        neighbor = adjacencies.by_token.get(session.token)
        if neighbor is not None or session.peer not in adjacencies.neighbors:
            yield {
                "router_id": str(session.peer.router),
                "interface": router.context.interface_name(session.peer.interface),
                "state": str(neighbor.state if neighbor else State.INIT),
                "address": str(session.address),
                "addresses": [str(address) for address in session.addresses],
                "uptime_s": round(now - neighbor.since) if neighbor else 0,
                "echo": bool(neighbor and neighbor.liveness.works),
                "retransmissions": neighbor.stream.retransmissions if neighbor else 0,
            }


@view("name state addresses passive cost neighbors designated_router querier groups queues")
def interfaces(router: Router, kernel: KernelState, selection: Selection) -> Iterator[Row]:
    """Show the listed interfaces.

    With both families, the DR and the querier are those of IPv4, and `by_family` has each.
    """
    context = router.context
    rows = []
    for index, interface in context.interfaces.items():
        settings = router.coslsp.qualities[index].settings
        by_family = {str(each): _in_family(router, index, each) for each in interface.families}
        peers = [p for p in router.coslsp.adjacencies.neighbors if p.interface == index]
        rows.append(
            {
                "name": interface.name,
                "state": "up",
                "addresses": [f"{a}/{subnet.length}" for a, subnet in interface.attachments],
                "passive": settings.passive,
                "border": index in router.exterior.borders.configured,
                "cost": settings.cost,
                "mtu": interface.mtu,
                "neighbors": len(peers),
                **dict.fromkeys(("designated_router", "querier", "pim_dr")),
                **next(iter(by_family.values()), {}),
                "groups": sum(each["groups"] for each in by_family.values()),
                "upstream": bool(
                    (table := router.config.interface(interface.name)) and table.upstream
                ),
                "families": list(by_family),
                "by_family": by_family,
                "link_local": next(map(str, interface.link_locals), None),
                "queues": kernel.queueing(index),
            }
        )
    yield from rows
    for name, table in _down(router, kernel).items():
        yield {"name": name, "state": "down", "passive": table.passive, "cost": table.cost}


def _down(router: Router, kernel: KernelState) -> dict[str, schema.Interface]:
    """Those with an address, as a pattern may match unused ones. Then tables that match none."""
    config, found = router.config, {}
    for each in kernel.dead_interfaces():
        if each.attachments and each.index != LOOPBACK and (table := config.interface(each.name)):
            found[each.name] = table
    matched = [config.interface(each.name) for each in router.context.interfaces.values()]
    matched += found.values()
    return found | {table.name: table for table in config.interfaces if table not in matched}


def _in_family(router: Router, index: int, family: Family) -> Row:
    link, host = router.gmps[family].links.get(index), router.proxy.hosts.get((index, family))
    pim, querier = router.pim_sms[family].links.get(index), host and host.querier
    if link is not None:
        querier = link.querier.other or router.context.address_on(index, family)
    return {
        "designated_router": str(router.mcmrp.roots.designated_router(index, family)),
        "querier": querier and str(querier),
        "groups": len(link.groups if link else host.filters if host else ()),
        "pim_dr": pim and str(pim.neighbors.dr),
    }


@view("name dscp max_loss_ppm max_delay_us min_bandwidth_bps max_jitter_us max_hops share_ppm")
def classes(router: Router, kernel: KernelState, selection: Selection) -> Iterator[Row]:
    """Show the classes and their bounds."""
    for each in router.context.classes.classes:
        names = "max_delay_us", "max_loss_ppm", "min_bandwidth_bps", "max_jitter_us", "max_hops"
        bounds = ((name, getattr(each.bounds, name), getattr(UNBOUNDED, name)) for name in names)
        yield {
            "name": each.name,
            "dscp": [format_dscp(dscp) for dscp in each.dscps],
            **{name: None if bound == none else bound for name, bound, none in bounds},
            "share_ppm": each.share_ppm,
        }


@view(
    "from to interface class cost delay_us loss_ppm bandwidth_bps jitter_us breaches",
    "class source",
)
def links(router: Router, kernel: KernelState, selection: Selection) -> Iterator[Row]:
    """Show every link of the domain, by class.

    Every direction of every link, as advertised; for our own, also as measured. A source selects
    the links of the router that has that address.
    """
    coslsp, classes = router.coslsp, router.context.classes
    owner = selection.source and coslsp.topology.owner(selection.source)
    for origin, advertisement in coslsp.topology.routers.items():
        if selection.source and origin != owner:
            continue
        for link in advertisement.links:
            quality = (
                coslsp.qualities.get(link.link) if origin == router.context.router_id else None
            )
            for klass in (k for k in selection.classes(router) if k < len(link.metrics)):
                yield {
                    "from": str(origin),
                    "to": [str(end.router) for end in link.neighbors],
                    "interface": router.context.interface_name(link.link) if quality else None,
                    "class": classes[klass].name,
                    "cost": link.cost,
                    "families": [str(family) for family in link.families],
                    **judged(router, link.metrics[klass], klass),
                    "steering": describe_metrics(link.steering[klass])
                    if klass < len(link.steering)
                    else None,
                    "measured": describe_metrics(quality.measured[klass].likely)
                    if quality
                    else None,
                }


@view("router_id sequence expires_s reachable neighbors prefixes")
def lsdb(router: Router, kernel: KernelState, selection: Selection) -> Iterator[Row]:
    """Show the link-state database."""
    coslsp = router.coslsp
    for origin, stored in sorted(coslsp.database.stored.items(), key=lambda item: item[0]):
        if stored.expiry.is_set:
            neighbors, prefixes = _listed_in(stored.body)
            yield {
                "router_id": str(origin),
                "sequence": stored.version.sequence,
                "expires_s": round(stored.expiry.when - router.context.now),
                "reachable": origin in coslsp.topology.routers,
                "neighbors": list(neighbors),
                "prefixes": list(prefixes),
            }


@lru_cache(maxsize=1024)  # the routers of a simulated domain all have the same
def _listed_in(body: Body) -> tuple[list[str], list[str]]:
    links, subnets = body.advertisement.links, body.advertisement.subnets
    neighbors = [str(end.router) for link in links for end in link.neighbors]
    return neighbors, [str(subnet.prefix) for subnet in subnets]


@view("class prefix next_hop interface cost delay_us loss_ppm bandwidth_bps breaches", "class")
def routes(router: Router, kernel: KernelState, selection: Selection) -> Iterator[Row]:
    """Show unicast routes, by class."""
    routes, topology = router.coslsp.routes, router.coslsp.topology
    for klass, family in product(selection.classes(router), router.context.families):
        for prefix, branch, cost in topology.of(family).unicast_routes(klass):
            next_hop = routes.next_hops[klass].get(prefix)
            if next_hop and next_hop.gateway and prefix.family is family:
                yield {
                    "class": router.context.classes[klass].name,
                    "prefix": str(prefix),
                    "next_hop": str(next_hop.gateway),
                    "interface": router.context.interface_name(next_hop.interface),
                    "cost": cost,
                    "path": path_of(router.context.router_id, branch.route),
                    **judged(router, branch.metrics, klass),
                }

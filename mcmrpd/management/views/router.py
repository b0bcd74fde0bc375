"""Views of the router as a whole, and of the domain's routers by name."""

import logging
from collections import Counter
from collections.abc import Iterator

from mcmrpd import __version__
from mcmrpd.config.writing import as_written
from mcmrpd.management.catalog import view
from mcmrpd.management.metrics import Census
from mcmrpd.management.rows import Answer, KernelState, Row, Selection, yield_point
from mcmrpd.management.views import coslsp
from mcmrpd.management.views.placement import waiting
from mcmrpd.router.core import Router
from mcmrpd.services.adjacency.neighbor import State

_LONGEST_NAME = 64


@view("")
def summary(router: Router, kernel: KernelState, selection: Selection) -> Answer:
    """Show this router on one screen."""
    context, census = router.context, Census(router, kernel)
    for number, _ in enumerate(census.take()):
        yield from yield_point(number)
    interfaces = Counter(row["state"] for row in coslsp.interfaces(router, kernel, selection))
    neighbors = Counter(row["state"] for row in coslsp.neighbors(router, kernel, selection))
    streams = (e for each in router.placement.database.streams.values() for e in each.values())
    yield {
        "name": context.name or None,
        "router_id": str(context.router_id),
        "version": __version__,
        "uptime_s": round(context.now - context.started),
        "dataplane": kernel.plane_name(),
        "asn": router.config.asn,
        "routers": len(router.topology.routers),
        "interfaces_up": interfaces.total() - interfaces["down"],
        "interfaces_down": interfaces["down"],
        "neighbors_up": neighbors[State.UP],
        "neighbors_not_up": neighbors.total() - neighbors[State.UP],
        "groups": sum(len(e.groups) for gmp in router.gmps.values() for e in gmp.links.values()),
        "sources": census.sources.total(),
        "entries": census.entries.total(),
        "degraded": census.degraded.total(),
        "joining": census.joining.total(),
        "unprotected": census.unprotected.total(),
        "not_admitted": sum(bool(waiting(router, each)) for each in streams),
        "links_out_of_bounds": _count_bad_links(router),
        "silent_routers": len(router.topology.silent),
        "disagreeing_routers": len(set().union(*router.coslsp.dissenters().values())),
    }


def _count_bad_links(router: Router) -> int:
    """In the whole domain, each direction apart."""
    count, classes = 0, router.context.classes.classes
    for advertisement in router.topology.routers.values():
        for link in advertisement.links:
            judged = zip(classes, link.metrics, strict=False)
            count += not all(each.bounds.admit(metrics) for each, metrics in judged)
    return count


@view("")
def config(router: Router, kernel: KernelState, selection: Selection) -> Iterator[Row]:
    """Show the settings in force, with their defaults."""
    context = router.context
    name = {"name": context.name} if context.name else {}
    yield {**name, "router_id": str(context.router_id), **as_written(router.config)}


@view("")
def events(router: Router, kernel: KernelState, selection: Selection) -> Iterator[Row]:
    """Show recent changes of state."""
    now, offset = router.context.now, router.context.events.unix_offset
    for each in list(router.context.events.recent):
        yield {
            "number": each.number,
            "time_s": round(each.at + offset, 3),
            "age_s": max(0, round(now - each.at)),
            "level": logging.getLevelName(each.level).lower(),
            "topic": each.topic,
            "text": each.text,
        }


@view("name router_id reachable silent")
def routers(router: Router, kernel: KernelState, selection: Selection) -> Iterator[Row]:
    """Show the domain's routers and their names."""
    for origin, stored in sorted(router.coslsp.database.stored.items(), key=lambda item: item[0]):
        yield {
            "router_id": str(origin),
            "name": stored.advertisement.name[:_LONGEST_NAME] or None,
            "reachable": origin in router.topology.routers,
            "silent": origin in router.topology.silent,
        }

"""What `mcmrpctl show` prints about other domains: peers, routes and sources."""

from collections.abc import Callable, Iterator

from mcmrpd.model.address import Address, Prefix
from mcmrpd.model.forwarding import Key
from mcmrpd.model.qos import format_dscp
from mcmrpd.protocols.bgp.rib import Learned
from mcmrpd.protocols.connection import Connection
from mcmrpd.protocols.paqosidmr.settings import Border
from mcmrpd.router.core import Router
from mcmrpd.router.diagnosis.subject import Answer, breath
from mcmrpd.router.exterior import bidirectional
from mcmrpd.router.exterior.branches import branches, entrances, probes, searches
from mcmrpd.router.views import Row, Selection, identity


def peers(router: Router, _: Selection | None = None) -> Iterator[Row]:
    exterior = router.exterior

    def describe(connection: Connection) -> Row:
        endpoint, since = connection.request.endpoint, connection.since
        return {
            "address": str(endpoint.remote),
            "local_address": str(endpoint.local),
            "uptime_s": None if since is None else round(router.context.now - since),
            "last_error": connection.last_error,
            "interface": None,
        }

    if feed := exterior.feed:
        about = {"protocol": "bgp", "state": str(feed.state), "asn": feed.settings.asn}
        yield {**about, **describe(feed.connection), "learned": exterior.rib.counts[Learned.BGP]}
    for peer in list(exterior.msdp.peers.values()):
        waiting = "listening" if peer.connection.request.listens else "down"
        about = {"protocol": "msdp", "state": "up" if peer.is_up else waiting}
        yield {
            **about,
            "asn": peer.settings.asn,
            **describe(peer.connection),
            "learned": peer.cached,
        }
    for border in list(exterior.borders.configured.values()):
        yield _border_peer(router, border)


def _border_peer(router: Router, border: Border) -> Row:
    context, borders, index = router.context, router.exterior.borders, border.interface
    session = borders.pim.get(index) or borders.neighbors.get(index)
    is_up = index in router.exterior.paqosidmr.compass.borders
    since = session.since if session and is_up else None
    last_error = borders.pim[index].last_error if border.speaks_pim else None
    return {
        "protocol": "pim" if border.speaks_pim else "paqosidmr",
        "state": ("restarting" if borders.is_silent(index) else "up") if is_up else "down",
        "asn": border.asn,
        "address": str(border.address),
        "local_address": str(context.address_on(index)),
        "uptime_s": None if since is None else round(context.now - since),
        "last_error": borders.errors.get(index) or last_error,
        "learned": len(router.exterior.paqosidmr.crossings.by_interface.get(index, ()))
        + len(router.exterior.bgmp.targets.by_interface.get(index, ())),
        "interface": context.interface_name(index),
    }


def mrib(router: Router, selection: Selection) -> Answer:
    return _routes(router, selection.source, of_groups=False)


def grib(router: Router, selection: Selection) -> Answer:
    return _routes(router, selection.group, of_groups=True)


def announcements(router: Router, selection: Selection) -> Answer:
    context, exterior, msdp = router.context, router.exterior, router.exterior.msdp
    own = dict(msdp.own)
    for number, announcement in enumerate([*own, *msdp.cache]):
        yield from breath(number)
        if number >= len(own) and announcement in own:
            continue
        source, group, dscp = announcement
        klass, is_own = context.classes.of_announced(dscp), number < len(own)
        cached = None if is_own else msdp.cached(announcement)
        if selection.covers(Key(klass, source, group)) and (
            cached or (is_own and exterior.is_active(announcement))
        ):
            yield {
                **identity(router, Key(klass, source, group)),
                "dscp": None if dscp is None else format_dscp(dscp),
                "rp": str(cached.rp if cached else msdp.settings.originator),
                "peer": cached and str(cached.peer.address),
                "expires_s": cached
                and round(cached.heard + msdp.settings.cache_time - context.now),
            }


def _routes(router: Router, address: Address | None, of_groups: bool) -> Answer:
    """For an address, those of every prefix that covers it, the longest first."""
    rib = router.exterior.rib
    covering = (Prefix.of(address, n) for n in range(address.bits, -1, -1)) if address else None
    for number, prefix in enumerate(covering or rib.prefixes()):
        yield from breath(number)
        for route in rib.routes(prefix) if prefix.network.is_multicast == of_groups else ():
            path = route.path
            yield {
                "prefix": str(prefix),
                "next_hop": str(path.next_hop),
                "as_path": [e if isinstance(e, int) else sorted(e) for e in path.as_path],
                "local_pref": path.local_pref,
                "med": path.med,
                "learned": str(route.learned),
                "usable": route.is_usable,
            }


VIEWS: dict[str, Callable[[Router, Selection], Answer]] = {
    view.__name__: view
    for view in (peers, mrib, grib, announcements, branches, entrances, searches, probes)
} | bidirectional.VIEWS

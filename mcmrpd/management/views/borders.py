"""Views of other domains: peers, routes and sources."""

from collections.abc import Iterator

from mcmrpd.api.border import Border
from mcmrpd.api.sources import IsOurSource
from mcmrpd.management.catalog import view
from mcmrpd.management.rows import Answer, KernelState, Row, Selection, identity, yield_point
from mcmrpd.model.address import IPV4, IPV6, Address
from mcmrpd.model.exterior import ActiveSource
from mcmrpd.model.forwarding import Key
from mcmrpd.model.ipv6_groups import embedded_rp
from mcmrpd.model.qos import format_dscp
from mcmrpd.protocols.msdp.protocol import Cached
from mcmrpd.router.core import Router
from mcmrpd.runtime.tcp_session import TcpSession
from mcmrpd.services.borders.rib import Learned


@view("protocol address asn state uptime_s learned last_error")
def peers(router: Router, kernel: KernelState, selection: Selection) -> Iterator[Row]:
    """Show the BGP feed, MSDP peers and border peers."""
    exterior = router.exterior

    def describe(connection: TcpSession) -> Row:
        endpoint, since = connection.request.endpoint, connection.since
        return {
            "address": str(endpoint.remote),
            "local_address": str(endpoint.local),
            "uptime_s": None if since is None else round(router.context.now - since),
            "last_error": connection.last_error,
            "interface": None,
            "families": [str(IPV4)] if since is not None else [],
        }

    if feed := exterior.feed:
        about = {"protocol": "bgp", "state": str(feed.state), "asn": feed.settings.asn}
        row = {**about, **describe(feed.connection), "learned": exterior.rib.counts[Learned.BGP]}
        row["families"] = [str(family) for family in feed.families if feed.state == "up"]
        yield {**row, "last_error": feed.asn_mismatch or row["last_error"]}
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
    pim = router.exterior.pim.links.get((index, border.address.family))
    session = pim or borders.neighbors.get(index)
    is_up = index in borders.up
    since = session.since if session and is_up else None
    last_error = pim.last_error if pim else None
    return {
        "protocol": "pim" if border.speaks_pim else "paqosidmr",
        "state": ("restarting" if borders.is_peer_silent(index) else "up") if is_up else "down",
        "asn": border.asn,
        "address": str(border.address),
        "local_address": str(context.routable_address_on(index, border.address.family)),
        "families": [str(family) for family in borders.up[index].families] if is_up else [],
        "uptime_s": None if since is None else round(context.now - since),
        "last_error": borders.errors.get(index) or last_error,
        "learned": len(borders.channels.get(index, ()))
        + len(router.exterior.bgmp.targets.by_interface.get(index, ())),
        "interface": context.interface_name(index),
    }


@view("prefix next_hop as_path local_pref learned usable", "source")
def mrib(router: Router, kernel: KernelState, selection: Selection) -> Answer:
    """Show paths to other domains' sources."""
    return _routes(router, selection.source, of_groups=False)


@view("prefix next_hop as_path local_pref learned usable", "group")
def grib(router: Router, kernel: KernelState, selection: Selection) -> Answer:
    """Show paths to groups' root domains."""
    return _routes(router, selection.group, of_groups=True)


@view("class source group dscp rp peer expires_s", "class source group")
def sa_cache(router: Router, kernel: KernelState, selection: Selection) -> Answer:
    """Show other domains' sources, by MSDP or an embedded RP, and our own."""
    context, msdp = router.context, router.exterior.msdp
    own = dict(msdp.own)
    for number, announcement in enumerate([*own, *msdp.cache]):
        yield from yield_point(number)
        if number >= len(own) and announcement in own:
            continue
        if not selection.covers(_key_of(router, announcement)):
            continue
        if number >= len(own):
            yield from (_announced(router, announcement, e) for e in msdp.cached(announcement))
        elif context.ask(IsOurSource(announcement)):
            yield _announced(router, announcement, None)
    yield from _by_embedded_rp(router, selection)


@view("group rp root direction expires_s", "group")
def rp_joins(router: Router, kernel: KernelState, selection: Selection) -> Answer:
    """Show which domains have joined an embedded RP."""
    protocol, context = router.exterior.embedded_rp, router.context
    joins: list[tuple[Address, Address, float | None]] = [
        (group, context.address_in(IPV6), None) for group in protocol.joins
    ]
    for group, roots in protocol.joined.items():
        joins += [(group, root, expiry.when) for root, expiry in roots.items()]
    for number, (group, root, until) in enumerate(joins):
        yield from yield_point(number)
        if selection.group in (None, group):
            yield {
                "group": str(group),
                "rp": str(embedded_rp(group)),
                "root": str(root),
                "direction": "out" if until is None else "in",
                "expires_s": None if until is None else round(until - context.now),
            }


def _by_embedded_rp(router: Router, selection: Selection) -> Answer:
    """In place of a peer, it has the root of the source's domain."""
    protocol = router.exterior.embedded_rp
    cached = [each for sources in protocol.cache.values() for each in sources.items()]
    for number, (announcement, heard) in enumerate([*((e, None) for e in protocol.own), *cached]):
        yield from yield_point(number)
        if selection.covers(_key_of(router, announcement)):
            row = _announced(router, announcement, None) | {
                "rp": str(embedded_rp(announcement.group))
            }
            if heard is not None:
                row["peer"] = str(heard.message.origin)
                row["expires_s"] = round(
                    min(heard.expiry.when - router.context.now, heard.message.hold_s)
                )
            yield row


@view("class source group rp peer reason", "class source group")
def sa_rejected(router: Router, kernel: KernelState, selection: Selection) -> Answer:
    """Show the sources whose announcements have failed MSDP's peer-RPF check."""
    msdp = router.exterior.msdp
    for number, (announcement, heard) in enumerate(msdp.rejected()):
        yield from yield_point(number)
        if selection.covers(_key_of(router, announcement)):
            reason = "no peer is on a path to its RP"
            if rpf_peer := msdp.rpf_peer(heard.rp):
                reason = f"the peer towards its RP is {rpf_peer.address}"
            yield {**_announced(router, announcement, heard), "reason": reason}


def _key_of(router: Router, announcement: ActiveSource) -> Key:
    source, group, dscp = announcement
    return Key(router.context.classes.of_announced(dscp), source, group)


def _announced(router: Router, announcement: ActiveSource, cached: Cached | None) -> Row:
    """Without `cached`, it is our own."""
    settings, dscp = router.exterior.msdp.settings, announcement.dscp
    return {
        **identity(router, _key_of(router, announcement)),
        "dscp": None if dscp is None else format_dscp(dscp),
        "rp": str(cached.rp if cached else settings.originator),
        "peer": cached and str(cached.peer.address),
        "expires_s": cached and round(cached.heard + settings.cache_time - router.context.now),
    }


def _routes(router: Router, address: Address | None, of_groups: bool) -> Answer:
    """For an address, those of every prefix that covers it, the longest first."""
    rib = router.exterior.rib
    for number, prefix in enumerate(rib.covering(address) if address else rib.prefixes()):
        yield from yield_point(number)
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

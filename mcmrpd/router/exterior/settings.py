"""The configuration, as the BGP feed, the RIB and MSDP want it."""

from mcmrpd.config.exterior import MsdpPeer
from mcmrpd.config.schema import Config
from mcmrpd.model.address import Address, Prefix
from mcmrpd.model.exterior import Endpoint, Path
from mcmrpd.protocols.bgp.protocol import FeedSettings
from mcmrpd.protocols.msdp.settings import Filter, MsdpSettings, PeerSettings
from mcmrpd.wire import msdp


def for_feed(config: Config, router_id: Address) -> FeedSettings | None:
    if (bgp := config.bgp) is None:
        return None
    endpoint = Endpoint(bgp.local_address, bgp.address or router_id, bgp.port)
    return FeedSettings(bgp.asn, endpoint, round(bgp.hold_time), bgp.stale_time)


def static_paths(config: Config) -> dict[Prefix, list[Path]]:
    paths: dict[Prefix, list[Path]] = {}
    for route in config.routes:
        path = Path(route.next_hop, tuple(route.as_path), route.local_pref)
        paths.setdefault(route.prefix, []).append(path)
    return paths


def for_msdp(config: Config, router_id: Address) -> MsdpSettings:
    table = config.msdp
    return MsdpSettings(
        originator=table.originator or router_id,
        peers=tuple(_for_peer(config, peer, router_id) for peer in table.peers),
        keepalive_interval=table.keepalive_interval,
        hold_time=table.hold_time,
        announce_interval=table.announce_interval,
        cache_time=table.cache_time,
    )


def _for_peer(config: Config, peer: MsdpPeer, router_id: Address) -> PeerSettings:
    def filters(way: str) -> tuple[Filter, ...]:
        """Source-specific groups are never announced."""
        fixed = [Filter(groups, None, False) for groups in config.mcmrp.source_specific]
        own = [Filter(e.groups, e.sources, e.allow) for e in peer.filters if e.way in (way, "both")]
        return (*fixed, *own)

    return PeerSettings(
        endpoint=Endpoint(peer.local_address or router_id, peer.address, msdp.PORT),
        password=peer.password.encode(),
        asn=peer.asn,
        mesh_group=peer.mesh_group,
        is_default=peer.default,
        send_classes=peer.send_classes,
        max_announcements=peer.max_announcements,
        incoming=filters("in"),
        outgoing=filters("out"),
    )

"""MSDP's settings. Times are in seconds."""

from typing import NamedTuple

from mcmrpd.model.address import Address, Prefix
from mcmrpd.model.exterior import Announcement, Endpoint


class Filter(NamedTuple):
    groups: Prefix
    sources: Prefix | None
    allows: bool


def passes(filters: tuple[Filter, ...], announcement: Announcement) -> bool:
    """The first that matches decides."""
    for groups, sources, allows in filters:
        if groups.covers(announcement.group) and (
            not sources or sources.covers(announcement.source)
        ):
            return allows
    return True


class PeerSettings(NamedTuple):
    endpoint: Endpoint
    password: bytes
    asn: int | None
    mesh_group: str | None
    is_default: bool
    send_classes: bool
    max_announcements: int
    incoming: tuple[Filter, ...]
    outgoing: tuple[Filter, ...]


class MsdpSettings(NamedTuple):
    originator: Address
    peers: tuple[PeerSettings, ...]
    keepalive_interval: float
    hold_time: float
    announce_interval: float
    cache_time: float

"""The opaque LSAs by which streams are placed. docs/protocol.md specifies them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from mcmrpd.model.address import IPV6, Address
from mcmrpd.model.forwarding import Key
from mcmrpd.model.network import LinkEnd
from mcmrpd.model.placement import LinkLoad, LinkMtu, Shortfall, TreeLink, TreeLinks
from mcmrpd.model.qos import MAX_CLASSES
from mcmrpd.wire.fields import (
    BOOL,
    U8,
    U16,
    U32,
    U64,
    UNICAST,
    Field,
    checked,
    sequence,
    structure,
)
from mcmrpd.wire.mcmrp import KEY

MAX_TREE_LINKS = 2048  # these keep a record under 64 KiB
MAX_REFUSED = 256
MAX_KEYS = 4096
_MAX_LINKS_BETWEEN_IPV6_IDS, _MAX_IPV6_KEYS = 640, 1792


def most_keys(keys: Iterable[Key]) -> int:
    return _MAX_IPV6_KEYS if any(len(key.group) == IPV6 for key in keys) else MAX_KEYS


def most_tree_links(routers: Iterable[Address]) -> int:
    has_long_ids = any(len(router) == IPV6 for router in routers)
    return _MAX_LINKS_BETWEEN_IPV6_IDS if has_long_ids else MAX_TREE_LINKS


@dataclass(frozen=True, slots=True)
class LoadLsa:
    """A router's links. By sending one, it says that it follows the trees that roots place."""

    origin: Address
    epoch: int
    page: int
    sequence: int
    links: tuple[LinkLoad, ...]
    protected: tuple[int, ...] = ()  # the classes whose branches it merges
    mtus: tuple[LinkMtu, ...] = ()  # if there are any such


@dataclass(frozen=True, slots=True)
class StreamLsa:
    """A root's heavy stream, and the links that it loads."""

    origin: Address
    epoch: int
    page: int
    sequence: int
    key: Key
    rate_bps: int = 0  # 0 withdraws it
    is_declared: bool = False
    is_placed: bool = False  # `links` are a tree of its own; otherwise, a part of its class's
    links: TreeLinks = ()
    needs_admission: bool = False  # it is forwarded only on `links`
    refused: tuple[Shortfall, ...] = ()
    sent_bps: int = 0  # the measured rate, if that is well above the declared one
    protection: TreeLinks = ()  # the links of both branches, to every member
    is_remarked: bool = False

    @property
    def ends(self) -> set[LinkEnd]:
        """The interfaces that send it. Each does so once, whichever branches it is on."""
        return {link.end for link in (*self.links, *self.protection)}


@dataclass(frozen=True, slots=True)
class MemberLsa:
    """Advertised streams that a router needs for itself, and not only for the routers below."""

    origin: Address
    epoch: int
    page: int
    sequence: int
    keys: tuple[Key, ...]


Lsa = LoadLsa | StreamLsa | MemberLsa

_HEADING = UNICAST, U64, U16, U64
_CAPACITY = checked(U64, lambda bps: bps > 0, "a capacity")
_LOADS = sequence(structure(LinkLoad, U32, _CAPACITY, sequence(U64, most=MAX_CLASSES)))
_MTUS = sequence(structure(LinkMtu, U32, checked(U16, lambda mtu: mtu >= 68, "an MTU")))
_LINK = structure(TreeLink, UNICAST, U32, UNICAST)
_LINKS = sequence(_LINK, most=MAX_TREE_LINKS)
_REFUSED = sequence(structure(Shortfall, UNICAST, _LINK, U64), most=MAX_REFUSED)

MESSAGES: dict[int, tuple[type, tuple[Field[Any], ...]]] = {
    112: (LoadLsa, (*_HEADING, _LOADS, sequence(U8, most=MAX_CLASSES), _MTUS)),
    113: (StreamLsa, (*_HEADING, KEY, U64, BOOL, BOOL, _LINKS, BOOL, _REFUSED, U64, _LINKS, BOOL)),
    114: (MemberLsa, (*_HEADING, sequence(KEY, most=MAX_KEYS))),
}

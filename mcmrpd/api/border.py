"""What the border service tells PAQoSIDMR, QoS-BGMP and PIM, and what it hears of BGP and PIM."""

import zlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from mcmrpd.model.address import IPV4, IPV6, Address, Family, Prefix
from mcmrpd.model.exterior import AsPath, Ingress
from mcmrpd.model.forwarding import Key
from mcmrpd.model.qos import UNLIMITED, ClassTable, Metrics
from mcmrpd.runtime.bus import ProtocolEvent
from mcmrpd.runtime.filters import Filter, is_barred, passes
from mcmrpd.wire.bgp import Update
from mcmrpd.wire.paqosidmr import BorderLsa, BorderPeer
from mcmrpd.wire.records import BorderMessage, Message


class Border(NamedTuple):
    """An interface to another domain, and the one peer there."""

    interface: int
    address: Address
    asn: int
    speaks_pim: bool = False
    rpf: bool = False
    markings: tuple[int, ...] = ()  # for each DSCP that comes in: ours
    incoming: tuple[Filter, ...] = ()
    outgoing: tuple[Filter, ...] = ()
    bidirectional: tuple[Prefix, ...] = ()  # no source tree of these groups crosses it
    multicast_bps: int = UNLIMITED  # outwards, for all bidirectional groups together
    group_bps: int = UNLIMITED
    their_classes: tuple[int, ...] = ()  # for each DSCP that goes out, as the peer has told us
    ipv6_address: Address | None = None  # of a peer whose `address` is IPv4
    families: tuple[Family, ...] = (IPV4,)  # that cross it now

    def address_in(self, family: Family) -> Address:
        """The peer's."""
        return self.ipv6_address if self.ipv6_address and family is IPV6 else self.address

    def has_address(self, address: Address) -> bool:
        return address.family in self.families and address == self.address_in(address.family)

    @property
    def marking(self) -> int:
        return zlib.crc32(bytes(self.markings))

    def before_mapping(self, dscp: int, classes: ClassTable) -> int:
        """What the peer must send, for us to get `dscp`."""
        mapped = [d for d, ours in enumerate(self.markings) if ours == dscp != d]
        is_plain = classes.of_dscp[dscp] == classes.default and self.markings[dscp] == dscp
        return mapped[0] if mapped and not is_plain else dscp

    def classes_like(self, dscp: int, classes: ClassTable) -> set[int]:
        """Ours that the peer puts in one class with `dscp`. Its one tree needs them all."""
        theirs = self.their_classes
        return {classes.of_dscp[d] for d in range(64) if theirs[d] == theirs[dscp]}

    def lets_in(self, key: Key) -> bool:
        return self._passes(self.incoming, key)

    def lets_out(self, key: Key) -> bool:
        return self._passes(self.outgoing, key)

    def bars(self, group: Address, klass: int) -> bool:
        """Whether a bidirectional tree may not cross it."""
        if group.family not in self.families:
            return True
        return is_barred(self.incoming, group, klass) or is_barred(self.outgoing, group, klass)

    def _passes(self, filters: tuple[Filter, ...], key: Key) -> bool:
        if key.source is None or key.group.family not in self.families:
            return False
        if any(each.covers(key.group) for each in self.bidirectional):
            return False
        return passes(filters, key.source, key.group, key.klass)


class Exit(NamedTuple):
    """A border of any of the domain's routers, whose peer is up."""

    router: Address
    peer: BorderPeer
    domains: AsPath = ()  # of a path that policy has left, if one was looked up


class BorderService(Protocol):
    """The part of the service that QoS-BGMP uses. An experiment provides it from a graph."""

    def qos_exits(self, address: Address) -> Sequence[Exit]:
        """Without the peers that speak only PIM. The best to `address` comes first."""

    def all_qos_exits(self, family: Family) -> Sequence[Exit]: ...

    def is_root_domain(self, group: Address) -> bool: ...

    def to_peer(self, interface: int, message: BorderMessage) -> None:
        """Reliable and in order, for as long as the peer is up. One that speaks PIM gets none."""

    def has_peer_let_expire(self, interface: int, expires: float) -> bool:
        """Whether soft state has ended at `expires` although the peer's daemon was running."""

    def metrics(self, interface: int, klass: int) -> Metrics:
        """Outwards."""


class BorderConfigured(ProtocolEvent):
    border: Border


class BorderRemoved(ProtocolEvent):
    interface: int
    still_works: bool  # so a goodbye can be sent


class BorderChanged(ProtocolEvent):
    interface: int
    border: Border | None  # none when its peer is down


class PeerSynchronized(ProtocolEvent):
    """A session has opened. The peer may have restarted, and must be told everything again."""

    interface: int


class FromPeer(ProtocolEvent):
    interface: int
    message: Message


class PathsChanged(ProtocolEvent):
    """The routes to other domains, the paths within this one, or a border's metrics."""


class BorderPeersChanged(ProtocolEvent):
    designated_borders: Mapping[Family, Address]


class IngressChanged(ProtocolEvent):
    key: Key
    ingress: Ingress | None


class FormerLsaReceived(ProtocolEvent):
    """A border LSA of our own, from before our daemon restarted."""

    lsa: BorderLsa


class PimNeighborChanged(ProtocolEvent):
    interface: int
    is_up: bool
    family: Family


class BgpUpdateReceived(ProtocolEvent):
    update: Update


class PathsWanted(ProtocolEvent):
    """Paths were turned away at the limit, and now there is room."""


class BgpSessionLost(ProtocolEvent):
    stale_time: float  # its paths stay for so long

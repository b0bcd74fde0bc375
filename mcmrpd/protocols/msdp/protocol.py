"""MSDP: Source-Active messages flood from each RP, away from it, over a mesh of TCP peers.

An announcement is taken only from the peer that lies towards its RP (peer-RPF), or from a member
of a mesh group. A new one is relayed at once. Refreshes are not: the cache is announced again
periodically instead, and to every peer that comes up, as RFC 3618 section 4 asks.
"""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

from mcmrpd.api.sources import GetSources, IsOurSource, SaCacheChanged, SourceHeard
from mcmrpd.model.address import Address
from mcmrpd.model.exterior import ActiveSource, Endpoint
from mcmrpd.protocols.msdp.settings import MsdpSettings, PeerSettings
from mcmrpd.runtime.context import Context
from mcmrpd.runtime.filters import passes
from mcmrpd.runtime.rounds import Round
from mcmrpd.runtime.tcp_session import SessionHandlers, TcpSession
from mcmrpd.services.borders.nexthop import NextHops
from mcmrpd.wire import msdp
from mcmrpd.wire.errors import Reason, malformed

_SLICE = 120


class Peer:
    def __init__(self, settings: PeerSettings) -> None:
        self.settings = settings
        self.connection: TcpSession
        self.cached = 0

    @property
    def address(self) -> Address:
        return self.settings.endpoint.remote

    @property
    def is_up(self) -> bool:
        return self.connection.since is not None


class Cached(NamedTuple):
    rp: Address
    peer: Peer
    heard: float


class Msdp:
    def __init__(self, context: Context, settings: MsdpSettings, next_hops: NextHops) -> None:
        self._context = context
        self.settings = settings
        self._next_hops = next_hops
        self.peers: dict[Endpoint, Peer] = {}
        self.own: dict[ActiveSource, None] = {}
        self.cache: dict[ActiveSource, Cached] = {}  # each round removes what no longer counts
        self._round = Round(context, self._announce_again, _SLICE)
        self._period = context.alarm(self._begin_round)

    def configure(self, settings: MsdpSettings) -> None:
        """A session goes on unless its addresses or its password change."""
        before, self.settings = self.settings, settings
        wanted = {each.endpoint: each for each in settings.peers}
        for endpoint, peer in list(self.peers.items()):
            if endpoint not in wanted or wanted[endpoint].password != peer.settings.password:
                self.peers.pop(endpoint).connection.close()
        for endpoint, each in wanted.items():
            peer = self.peers[endpoint] = self.peers.get(endpoint) or self._add(each)
            is_changed, peer.settings = peer.settings._replace(markings=each.markings) != each, each
            if peer.is_up and before != settings:
                self._keep_alive(peer)
            if peer.is_up and is_changed:
                self._catch_up(peer)
        if self.peers:
            self._period.set_by(self._context.now + settings.announce_interval)
            self.look_for_sources()

    def cached(self, announcement: ActiveSource) -> Cached | None:
        """Unless it has expired, or a reload has removed its peer or filtered it out."""
        found = self.cache.get(announcement)
        if found is None or self._context.now > found.heard + self.settings.cache_time:
            return None
        settings = found.peer.settings
        is_peer = self.peers.get(settings.endpoint) is found.peer
        return found if is_peer and passes(settings.incoming, *announcement[:2]) else None

    def look_for_sources(self) -> None:
        """Those on our own links are noticed only once. Others register again and again."""
        if self.peers:
            self._originate(self._context.ask(GetSources(None)))

    def handle(self, event: SourceHeard) -> None:
        if self.peers:
            self._originate(self._context.ask(GetSources(event.key)))

    def _originate(self, announcements: Iterable[ActiveSource]) -> None:
        """They may be known already, or not be ours to announce."""
        new = [a for a in announcements if a not in self.own and self._is_ours(a)]
        self.own.update(dict.fromkeys(new))
        self._send(self.peers.values(), new)

    def _is_ours(self, announcement: ActiveSource) -> bool:
        return self._context.ask(IsOurSource(announcement))

    def _add(self, settings: PeerSettings) -> Peer:
        peer, endpoint = Peer(settings), settings.endpoint
        handlers = SessionHandlers(
            *("msdp", msdp.KEEPALIVE, msdp.measure),
            opened=partial(self._came_up, peer),
            heard=partial(self._heard, peer),
            farewell=lambda _: b"",
            lost=lambda: None,
        )
        listens = endpoint.local > endpoint.remote  # section 11
        peer.connection = TcpSession(self._context, handlers, endpoint, listens, settings.password)
        return peer

    def _came_up(self, peer: Peer) -> None:
        self._context.info("msdp", f"{peer.address}: up")
        self._keep_alive(peer)
        self._catch_up(peer)

    def _keep_alive(self, peer: Peer) -> None:
        peer.connection.keep_alive(self.settings.hold_time, self.settings.keepalive_interval)
        peer.connection.send(msdp.KEEPALIVE)

    def _catch_up(self, peer: Peer) -> None:
        Round(self._context, partial(self._send, [peer])).begin([*self.own, *self.cache])

    def _heard(self, peer: Peer, data: bytes) -> None:
        context, message = self._context, msdp.decode(data)
        if message is None:
            return
        context.counts["received", "msdp_source_active"] += 1
        if message.skipped:
            error = malformed(f"{message.skipped} entries lack an RP, a source or a group")
            context.reject(error, f"MSDP from {peer.address}")
        is_ours = message.rp == self.settings.originator
        if is_ours or not (peer.settings.mesh_group or peer is self.rpf_peer(message.rp)):
            context.counts["rejected", Reason.PEER_RPF] += 1  # routine, wherever peers form a ring
            return
        heard = (self._remarked(each, peer.settings) for each in message.announcements)
        new = [each for each in heard if self._keep(each, message.rp, peer)]
        self._send(self.peers.values(), new)

    def _remarked(self, announcement: ActiveSource, peer: PeerSettings) -> ActiveSource:
        """Marked as its packets will be, if they enter by our border with that peer's domain."""
        classes, theirs = self._context.classes, announcement.dscp or 0
        for markings in peer.markings:
            if (ours := markings[theirs]) != theirs:
                is_plain = ours == classes.marking(classes.default)
                return announcement._replace(dscp=None if is_plain else ours)
        return announcement

    def rpf_peer(self, rp: Address) -> Peer | None:
        """By the first of the rules in section 10.1.3 that finds one."""
        rpf = self._next_hops.rpf_info(rp)
        peers = [each for each in self.peers.values() if each.is_up]
        candidates = [each for each in peers if each.address == rp]
        candidates += [each for each in peers if each.address in rpf.next_hop]
        in_first_as = [each for each in peers if rpf.first_as and each.settings.asn == rpf.first_as]
        candidates += sorted(in_first_as, key=lambda each: each.address, reverse=True)
        candidates += [each for each in peers if each.settings.is_default]
        return candidates[0] if candidates else None

    def _keep(self, announcement: ActiveSource, rp: Address, peer: Peer) -> bool:
        """Say whether it is news."""
        context, old = self._context, self.cache.get(announcement)
        if not passes(peer.settings.incoming, *announcement[:2]):
            return False
        if old is None and len(self.cache) >= context.limits.announcements:
            context.hit_limit("announcements", "ignoring further sources from MSDP")
            return False
        if (old is None or old.peer is not peer) and peer.cached >= peer.settings.max_announcements:
            context.hit_limit("max_announcements", f"ignoring further sources from {peer.address}")
            return False
        is_news = self.cached(announcement) is None
        if old is None:
            context.publish(SaCacheChanged(announcement, True))
        else:
            old.peer.cached -= 1
        self.cache[announcement] = Cached(rp, peer, context.now)
        peer.cached += 1
        return is_news

    def _begin_round(self) -> None:
        interval = self.settings.announce_interval
        if self.peers or self.own or self.cache:
            self._period.set(self._context.now + interval)
            self._round.begin([*self.own, *self.cache], over=interval / 2)
            self.look_for_sources()

    def _announce_again(self, announcements: list[ActiveSource]) -> None:
        for each in announcements:
            if each in self.own and not (self.peers and self._is_ours(each)):
                del self.own[each]
            if each in self.cache and not self.cached(each):
                self.cache.pop(each).peer.cached -= 1
                self._context.publish(SaCacheChanged(each, False))
        self._send(self.peers.values(), announcements)

    def _send(self, peers: Iterable[Peer], announcements: list[ActiveSource]) -> None:
        for peer in (each for each in peers if each.is_up):
            by_rp: dict[Address, dict[ActiveSource, None]] = {}
            for each in announcements:
                rp = self._rp_towards(peer, each)
                if rp and passes(peer.settings.outgoing, *each[:2]):
                    said = each if peer.settings.send_classes else each._replace(dscp=None)
                    by_rp.setdefault(rp, {})[said] = None
            for rp, some in by_rp.items():
                for message in msdp.encode(rp, list(some)):
                    self._context.counts["sent", "msdp_source_active"] += 1
                    peer.connection.send(message)

    def _rp_towards(self, peer: Peer, announcement: ActiveSource) -> Address | None:
        """None if it is not for this peer: that is where it came from, or shares its mesh group."""
        if announcement in self.own:
            return self.settings.originator
        cached, mesh_group = self.cached(announcement), peer.settings.mesh_group
        if cached is None or cached.peer is peer:
            return None
        return None if mesh_group and cached.peer.settings.mesh_group == mesh_group else cached.rp

"""Withdrawing what our daemon advertised before it restarted, where that is no longer so.

The domain keeps a former run's border LSAs for a while, so that a restart loses nothing. A
record whose branch is gone would meanwhile keep every router from looking for another.
"""

from dataclasses import replace

from mcmrpd.api.domain import STALE_TIME
from mcmrpd.model.forwarding import Key
from mcmrpd.protocols.paqosidmr.instance import Component, Instance
from mcmrpd.protocols.paqosidmr.upstream import Upstreams
from mcmrpd.wire.paqosidmr import BorderLsa, BorderPeer

_CHECK_INTERVAL = 1.0  # a peer that is up has told us of its branches by then


class FormerRun(Component):
    def __init__(self, instance: Instance, upstreams: Upstreams) -> None:
        super().__init__(instance)
        self._upstreams = upstreams
        self._lsas: dict[tuple[int, int], BorderLsa] = {}  # by epoch and number
        self._missing: set[Key] = set()  # at the last check
        self._until = 0.0
        self._check = self._context.alarm(self._withdraw_missing)

    def on_lsa(self, lsa: BorderLsa) -> None:
        """A neighbour has sent us one that we wrote in another run."""
        known = self._lsas.get((lsa.epoch, lsa.page))
        if known is None or known.sequence < lsa.sequence:
            self._lsas[lsa.epoch, lsa.page] = lsa
            self._until = self._context.now + STALE_TIME
            self._check.set_by(self._context.now + _CHECK_INTERVAL)
        elif known.sequence > lsa.sequence:
            self._flood(known)

    def _withdraw_missing(self) -> None:
        """The streams that are missing at two checks in a row, and the borders that are down."""
        keys = (record.key for lsa in self._lsas.values() for record in lsa.postings)
        missing = set(filter(self._is_missing, keys))
        gone, self._missing = missing & self._missing, missing
        for name, lsa in self._lsas.items():
            shorter = replace(
                lsa,
                postings=tuple(record for record in lsa.postings if record.key not in gone),
                peers=tuple(filter(self._has_border_to, lsa.peers)),
                ipv6_peers=tuple(filter(self._has_border_to, lsa.ipv6_peers)),
            )
            if shorter != lsa:
                self._lsas[name] = replace(shorter, sequence=lsa.sequence + 1)
                self._flood(self._lsas[name])
        if self._context.now < self._until:
            self._check.set(self._context.now + _CHECK_INTERVAL)
        else:
            self._lsas, self._missing = {}, set()

    def _flood(self, lsa: BorderLsa) -> None:
        for peer in self._transport.neighbors():
            self._transport.to_neighbor(peer, lsa)

    def _has_border_to(self, peer: BorderPeer) -> bool:
        return any(each.has_address(peer.address) for each in self._borders.configured.values())

    def _is_missing(self, key: Key) -> bool:
        """Not while the kernel forwards from a peer that cannot yet have told us of the branch."""
        if self._upstreams.find(key):
            return False
        adopted = self._instance.interior(key).adopted
        border = self._borders.configured.get(adopted.iif) if adopted else None
        if border is None:
            return True
        if border.speaks_pim or border.interface not in self._borders.up:
            return False
        return not self._borders.is_peer_silent(border.interface)

"""Group-to-RP mapping (RFC 7761 section 4.7.1), from our own tables and what others announce."""

import struct
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import groupby
from operator import xor
from typing import NamedTuple

from mcmrpd.model.address import IPV4, IPV6, Address, Family, Prefix
from mcmrpd.model.edges import CandidateRp, RouteKind, RpOrigin
from mcmrpd.model.ipv6_groups import EMBEDDED_RP_RANGE, embedded_rp
from mcmrpd.model.network import NOWHERE
from mcmrpd.paths.topology import Topology


class Rp(NamedTuple):
    """A reachable RP. For one in a PIM network, the edge that leads to it is the trees' root."""

    address: Address
    router: Address
    epoch: int
    link: int = NOWHERE  # of that edge
    hash_mask: int = 0


def hash_value(group: Address, mask_length: int, rp: Address) -> int:
    """RFC 7761 section 4.7.2."""
    masked = _digest(Prefix.of(group, min(mask_length, group.bits)).network)
    return (1103515245 * ((1103515245 * masked + 12345) ^ _digest(rp)) + 12345) % 2**31


def _digest(address: Address) -> int:
    return int(reduce(xor, struct.unpack(f"!{len(address) // 4}I", address)))


class RpSet:
    def __init__(
        self,
        topology: Topology,
        router: Address,
        own: Sequence[CandidateRp],
        family: Family = IPV4,
        takes_over: bool = True,
    ) -> None:
        """As `router` sees it, whose `[[rp]]` tables are `own`.

        With `takes_over`, an RP whose daemon is unavailable comes after all others.
        """
        self._unavailable = topology.unavailable if takes_over else frozenset()
        self._family = family
        self._topology = topology
        self._router = router
        gathered = (each for each in self._gather(own) if each.groups.family is family)
        found = {e[:2] + e[4:]: e for e in sorted(gathered, reverse=True)}.values()
        self.candidates = sorted(found, key=lambda each: (*_range_of(each), each.priority))
        self.ranges: list[tuple[Prefix, tuple[Rp, ...]]] = []  # the first that covers a group wins
        self.active: set[CandidateRp] = set()
        available = [each for each in self.candidates if not self._is_unavailable(each)]
        self._add_ranges(available)
        if len(available) < len(self.candidates):
            self._add_ranges(self.candidates)

    def of(self, group: Address) -> Rp | None:
        """An embedded RP comes before all others (RFC 3956 section 7.1)."""
        if self._family is IPV6 and EMBEDDED_RP_RANGE.covers(group):
            address = embedded_rp(group)
            return self.locate(CandidateRp(Prefix.of(group), address)) if address else None
        for groups, rps in self.ranges:
            if groups.covers(group):
                if len(rps) == 1:
                    return rps[0]
                return max(
                    rps, key=lambda e: (hash_value(group, e.hash_mask, e.address), e.address)
                )
        return None

    def proxy(self) -> Rp | None:
        """The router with an `upstream` interface, which is the RP of last resort."""
        proxies = (each for each in self.candidates if each.origin is RpOrigin.PROXY)
        return next(map(self.locate, proxies), None)

    def locate(self, candidate: CandidateRp) -> Rp | None:
        topology, address = self._topology, candidate.address
        router, link = topology.owner(address), NOWHERE
        if router is None:
            route = topology.source_route(address)
            if route is None or route.kind is not RouteKind.PIM:
                return None
            router, link = route.router, route.link
        return Rp(address, router, topology.routers[router].epoch, link, candidate.hash_mask)

    def _add_ranges(self, candidates: list[CandidateRp]) -> None:
        for (*_, groups), alike in groupby(candidates, key=_range_of):
            best = self._best(list(alike))
            if best and all(groups != earlier for earlier, _ in self.ranges):
                self.active.update(best)
                self.ranges.append((groups, tuple(best.values())))

    def _is_unavailable(self, candidate: CandidateRp) -> bool:
        """A BSR's RP stays for as long as the PIM routers keep it."""
        is_ours_to_judge = candidate.origin is not RpOrigin.BOOTSTRAP
        return is_ours_to_judge and self._topology.owner(candidate.address) in self._unavailable

    def _best(self, alike: list[CandidateRp]) -> dict[CandidateRp, Rp]:
        """An edge's default route leads to any address, even that of an RP of ours that has failed.
        So one in the domain goes first. A BSR's must be chosen just as its PIM routers do."""
        located = {each: rp for each in alike if (rp := self.locate(each))}
        ranks = {
            each: (bool(rp.link) and each.origin is not RpOrigin.BOOTSTRAP, each.priority)
            for each, rp in located.items()
        }
        return {each: rp for each, rp in located.items() if ranks[each] == min(ranks.values())}

    def _gather(self, own: Sequence[CandidateRp]) -> Iterator[CandidateRp]:
        """A table that names only ourselves is an announcement, and shares with those of others."""
        topology, proxies = self._topology, []
        others = [each.groups for each in own if topology.owner(each.address) != self._router]
        for each in own:
            is_local = any(groups.includes(each.groups) for groups in others)
            yield each._replace(origin=RpOrigin.LOCAL if is_local else RpOrigin.ANNOUNCED)
        for router, advertisement in topology.routers.items():
            for each in advertisement.rp_set:
                if router != self._router or each.origin is RpOrigin.BOOTSTRAP:
                    yield each
            proxies += [
                (e.cost, router)
                for e in advertisement.routes
                if e.kind is RouteKind.UPSTREAM and e.prefix.family is self._family
            ]
        if proxies:
            yield CandidateRp(self._family.every_group, min(proxies)[1], origin=RpOrigin.PROXY)


def _range_of(candidate: CandidateRp) -> tuple[RpOrigin, int, Prefix]:
    return candidate.origin, -candidate.groups.length, candidate.groups

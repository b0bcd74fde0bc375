"""How PIM-SM and QoSMIC join one domain after another to a source's tree.

Both are taken at their best: no message is lost, and a member waits just until the last bid.
"""

from collections.abc import Mapping
from itertools import pairwise, takewhile
from typing import NamedTuple

from mcmrpd.lab.models.flooding import flood
from mcmrpd.lab.topologies.internet import Internet
from mcmrpd.model.exterior import AsPath

Figures = Mapping[tuple[int, int], float]  # of each link, in each direction


class Effort(NamedTuple):
    messages: float  # one for each hop
    seconds: float  # until data could arrive


class Qosmic(NamedTuple):
    ttl: int = 2  # of the local search; 0 for none
    is_frugal: bool = False  # the tree search is only for when the local one finds nothing


class SourceTree:
    def __init__(self, internet: Internet, root: int, bandwidths: Figures, delays: Figures) -> None:
        self._internet = internet
        self._root = root
        self._bandwidths = bandwidths
        self._delays = delays
        self.branches: dict[int, AsPath] = {root: (root,)}  # from the root, to each on the tree

    def delay(self, way: AsPath) -> float:
        return sum(self._delays[link] for link in pairwise(way))

    def bandwidth(self, way: AsPath) -> float:
        return min(self._bandwidths[link] for link in pairwise(way))

    def join_by_pim(self, member: int) -> Effort:
        route = self._internet.route(member, self._root)
        new = len(list(takewhile(lambda asn: asn not in self.branches, route)))
        return self._graft(route[new::-1], Effort(0, 0))

    def join_by_qosmic(self, member: int, how: Qosmic) -> Effort:
        """The root is the tree's manager, and orders bids by a message down the whole tree.

        A domain bids unless its route to the member begins on the tree. A bid that meets the tree
        ends there. The member takes the widest branch.
        """
        reached, messages = flood(self._internet, self.branches, member, how.ttl)
        asked = {asn: self.delay(way) for asn, way in reached.items()}
        offers, hops = self._bids(member, asked)
        if not (offers and how.is_frugal):
            to_manager = self._internet.route(member, self._root)
            waited = 2 * how.ttl * max(self._delays.values()) if how.is_frugal else 0
            begun = self.delay(to_manager) + waited
            ordered = {
                n: begun + self.delay(way) for n, way in self.branches.items() if n not in asked
            }
            more, more_hops = self._bids(member, ordered)
            offers, hops = offers | more, hops + more_hops
            messages += len(to_manager) - 1 + len(self.branches) - 1
        best = max(
            offers, key=lambda way: (self.bandwidth(self.branches[way[0]] + way[1:]), -len(way))
        )
        return self._graft(best, Effort(messages + hops, max(offers.values())))

    def _bids(self, member: int, asked: Mapping[int, float]) -> tuple[dict[AsPath, float], int]:
        """Those that arrive, each with when; and the hops of all."""
        arrivals, hops = {}, 0
        for asn, moment in asked.items():
            route = self._internet.route(asn, member)
            free = len(list(takewhile(lambda each: each not in self.branches, route[1:])))
            if free == len(route) - 1:
                arrivals[route] = moment + self.delay(route)
            hops += min(free + 1, len(route) - 1) if free else 0
        return arrivals, hops

    def _graft(self, way: AsPath, before: Effort) -> Effort:
        """A Join goes up the way, and data comes down it."""
        for above, below in pairwise(way):
            self.branches[below] = (*self.branches[above], below)
        seconds = self.delay(way) + self.delay(way[::-1])
        return Effort(before.messages + len(way) - 1, before.seconds + seconds)

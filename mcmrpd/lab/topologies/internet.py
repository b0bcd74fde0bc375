"""A graph of domains, one node each, with the paths that BGP would leave them."""

from functools import lru_cache

from mcmrpd.lab.spec.policy import Session, paths_to, preferences
from mcmrpd.lab.topologies.topology import TopologyMap
from mcmrpd.model.exterior import AsPath

_SMALL = 1000  # domains, up to which all paths between them fit in memory


class Internet:
    """The largest connected part, numbered from 1 in the file's order. Parallel links are one."""

    def __init__(self, topo: TopologyMap, is_valley_free: bool = False) -> None:
        kept = set(topo.parts()[0])
        numbers = {node: n for n, node in enumerate((e for e in topo.names if e in kept), start=1)}
        self.numbers = numbers
        self.neighbors: dict[int, list[int]] = {asn: [] for asn in numbers.values()}
        self._sessions: dict[int, list[Session]] = {asn: [] for asn in numbers.values()}
        self.links: dict[tuple[int, int], None] = {}
        for edge in (each for each in topo.edges if each.one in kept):
            one, other = numbers[edge.one], numbers[edge.other]
            if (one, other) not in self.links and (other, one) not in self.links:
                self.links[one, other] = None
                here, there = preferences(edge.relation if is_valley_free else None)
                for sender, hearer, preference in ((one, other, there), (other, one, here)):
                    self.neighbors[sender].append(hearer)
                    self._sessions[sender].append(Session(hearer, preference, sender))
        self._paths_to = lru_cache(maxsize=None if len(kept) <= _SMALL else 4)(self._find_paths)

    def paths(self, start: int, end: int) -> list[AsPath]:
        """One by each neighbour that offers any, the best first. The nearest domain comes first."""
        return [path for path, _ in self._paths_to(end).get(start, ())]

    def every_path(self, start: int, end: int, longer_by: int) -> list[AsPath]:
        """Those without a loop that are at most so much longer than the best, shortest first."""
        most, found = len(self.route(start, end)) + longer_by, list[AsPath]()
        ways: list[AsPath] = [(start,)] if start != end else []
        while ways:
            ways = [
                (*way, onward)
                for way in ways
                for onward in self.neighbors[way[-1]]
                if onward not in way and 0 < len(self.route(onward, end)) <= most - len(way)
            ]
            found += [way[1:] for way in ways if way[-1] == end]
            ways = [way for way in ways if way[-1] != end]
        return found

    def route(self, start: int, end: int) -> AsPath:
        """The best, with `start` in front. Empty if policy leaves none."""
        found = self._paths_to(end).get(start)
        if found:
            return (start, *found[0][0])
        return (start,) if start == end else ()

    def _find_paths(self, end: int) -> dict[int, list[tuple[AsPath, Session]]]:
        return paths_to(end, self._sessions, {})

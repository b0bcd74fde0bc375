"""The M-RIB, which leads to sources, and the G-RIB, which leads to a group's root domain.

A range of groups gets its paths in three ways: as a prefix of its own; from the routes that carry
it in a large community, since BIRD drops such prefixes; or from the configuration, which names an
address in the root domain. A group that has none of these is rooted where its embedded RP is.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from enum import StrEnum
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from mcmrpd.api.border import PathsWanted
from mcmrpd.model.address import Address, Family, Prefix
from mcmrpd.model.exterior import Path
from mcmrpd.model.ipv6_groups import embedded_rp
from mcmrpd.runtime.context import Context
from mcmrpd.wire.bgp import Update

# Stale paths stay for so long after End-of-RIB. FRR may send it just ahead of its routes, and a BGP
# daemon that has restarted sends it before its own neighbours are back.
_AFTER_END_OF_RIB, _AFTER_EMPTY_RIB = 2.0, 15.0
_ROOM_INTERVAL = 5.0  # between looks for room, while paths are missing


class Learned(StrEnum):
    STATIC = "static"
    BGP = "bgp"
    STALE = "stale"  # from a BGP session that has ended


_PRECEDENCE = {learned: number for number, learned in enumerate(Learned)}


class Route(NamedTuple):
    prefix: Prefix
    path: Path
    learned: Learned
    is_usable: bool  # BGP daemons also pass on paths whose next hop they cannot reach


class _Paths:
    """What one session has brought."""

    def __init__(self) -> None:
        self.to: dict[Prefix, dict[int, Path]] = {}
        self.rooted_at: dict[Prefix, set[Prefix]] = {}  # by range of groups
        self.groups: set[Prefix] = set()  # of `to`
        self.count = self.own = 0

    def set(self, prefix: Prefix, number: int, path: Path | None) -> None:
        paths = self.to.setdefault(prefix, {})
        old = paths.pop(number, None)
        self.count += (path is not None) - (old is not None)
        self.own += bool(path and not path.as_path) - bool(old and not old.as_path)
        if prefix.network.is_multicast:
            self.groups.add(prefix)
        if path is not None:
            paths[number] = path
            for groups in path.roots:
                self.rooted_at.setdefault(groups, set()).add(prefix)
        for groups in old.roots if old else ():
            if not any(groups in each.roots for each in paths.values()):
                self.rooted_at[groups].remove(prefix)
                if not self.rooted_at[groups]:
                    del self.rooted_at[groups]
        if not paths:
            del self.to[prefix]
            self.groups.discard(prefix)

    def forget(self, prefix: Prefix) -> None:
        for number in list(self.to.get(prefix, ())):
            self.set(prefix, number, None)


@lru_cache(maxsize=256)
def _around(address: Address) -> tuple[Prefix, ...]:
    shortest = 4 if address.is_multicast else 0
    return tuple(Prefix.of(address, length) for length in range(address.bits, shortest - 1, -1))


class Rib:
    def __init__(
        self, context: Context, can_reach: Callable[[Address], bool], on_change: Callable[[], None]
    ) -> None:
        self._context = context
        self._can_reach = can_reach
        self._on_change = on_change
        self.static: Mapping[Prefix, Sequence[Path]] = {}
        self.root_domains: Mapping[Prefix, Address] = {}
        self._fresh, self._stale = _Paths(), _Paths()
        self._awaited: set[Family] = set()  # those with stale paths, and no End-of-RIB yet
        self._expiry = context.alarm(self._drop_stale)
        self._missing = context.alarm(self._look_for_room)

    @property
    def counts(self) -> dict[Learned, int]:
        static = sum(map(len, self.static.values()))
        return dict(zip(Learned, (static, self._fresh.count, self._stale.count), strict=True))

    def apply(self, update: Update) -> None:
        """Path ids do not outlive a session, so any news of a prefix ends all its stale paths."""
        context, fresh = self._context, self._fresh
        for prefix, number in update.withdrawn:
            self._stale.forget(prefix)
            fresh.set(prefix, number, None)
        for prefix, number in update.announced:
            self._stale.forget(prefix)
            if fresh.count < context.limits.bgp_paths or number in fresh.to.get(prefix, ()):
                fresh.set(prefix, number, update.path)
            else:
                context.hit_limit("bgp_paths", "ignoring further paths from BGP")
                self._missing.set_by(context.now + _ROOM_INTERVAL)
        if update.is_end_of_rib:
            self._awaited.discard(update.family)
            if self._stale.count and not self._awaited:
                delay = _AFTER_END_OF_RIB if fresh.count else _AFTER_EMPTY_RIB
                self._expiry.set_by(context.now + delay)
        self._on_change()

    def make_stale(self, seconds: float) -> None:
        """What is still stale from an earlier session goes now, as in RFC 4724."""
        self._missing.cancel()
        if self._fresh.count:
            self._fresh, self._stale = _Paths(), self._fresh
            self._awaited = {prefix.family for prefix in self._stale.to}
            self._expiry.set(self._context.now + seconds)
            self._on_change()

    def covering(self, address: Address) -> Iterator[Prefix]:
        """The prefixes around it that may have routes, the longest first."""
        fresh, stale = self._fresh, self._stale
        tables = (fresh.to, stale.to, fresh.rooted_at, stale.rooted_at, self.root_domains)
        around = _around(address)
        known = {prefix for table in tables if table for prefix in table.keys() & around}
        return (each for each in around if each in known or self.static.get(each))

    def lookup(self, address: Address) -> list[Route]:
        """The usable routes of the longest prefix that has any, the best first."""
        for prefix in self.covering(address):
            if routes := [each for each in self.routes(prefix) if each.is_usable]:
                return routes
        return self.lookup(rp) if (rp := embedded_rp(address)) else []

    def is_rooted_here(self, group: Address, is_ours: Callable[[Address], bool]) -> bool:
        """Whether the longest range that has the group is our own domain's."""
        for prefix in self.covering(group):
            if prefix in self.root_domains and is_ours(self.root_domains[prefix]):
                return True
            if routes := [each for each in self.routes(prefix) if each.is_usable]:
                return not routes[0].path.as_path
        return bool((rp := embedded_rp(group)) and is_ours(rp))

    @property
    def has_own_paths(self) -> bool:
        """Whether BGP tells us of this domain's own routes too."""
        return self._fresh.own > 0

    def group_ranges(self) -> list[Prefix]:
        return sorted({*self._fresh.groups, *self._fresh.rooted_at, *self.root_domains})

    def prefixes(self) -> Iterator[Prefix]:
        """Of a moment, so the reader may pause. Ranges of groups among them."""
        fresh, stale = self._fresh, self._stale
        learned = (fresh.to, stale.to, fresh.rooted_at, stale.rooted_at)
        tables = (*learned, self.static, self.root_domains)
        seen = set()
        for prefix in list(chain(*tables)):
            if prefix not in seen:
                seen.add(prefix)
                yield prefix

    def routes(self, prefix: Prefix) -> list[Route]:
        """Static routes come first, and stale ones last."""
        found = [(path, Learned.STATIC) for path in self.static.get(prefix, ())]
        for learned, paths in ((Learned.BGP, self._fresh), (Learned.STALE, self._stale)):
            found += [(path, learned) for path in paths.to.get(prefix, {}).values()]
            for carrier in paths.rooted_at.get(prefix, ()):
                found += [(e, learned) for e in paths.to[carrier].values() if prefix in e.roots]
        if root := self.root_domains.get(prefix):
            found += [(route.path, route.learned) for route in self.lookup(root)]
        found = sorted(dict.fromkeys(found), key=lambda e: (_PRECEDENCE[e[1]], e[0].rank))
        can_reach = self._can_reach
        return [Route(prefix, p, how, not p.as_path or can_reach(p.next_hop)) for p, how in found]

    def _look_for_room(self) -> None:
        if self._fresh.count < self._context.limits.bgp_paths:
            self._context.publish(PathsWanted())
        else:
            self._missing.set(self._context.now + _ROOM_INTERVAL)

    def _drop_stale(self) -> None:
        self._stale = _Paths()
        self._on_change()

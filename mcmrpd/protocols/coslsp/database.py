"""The link-state database: exchange with a new neighbour, flooding and ageing."""

import zlib
from dataclasses import dataclass, replace
from weakref import WeakValueDictionary

from mcmrpd.model.address import Address
from mcmrpd.model.network import Advertisement, LinkEnd
from mcmrpd.runtime.context import Context
from mcmrpd.runtime.timers import Alarm
from mcmrpd.services.adjacency.adjacency import Adjacencies
from mcmrpd.services.adjacency.neighbor import Neighbor
from mcmrpd.wire.coslsp import ADVERTISEMENT, Summary, Synchronized, Update, Version
from mcmrpd.wire.errors import RejectedError, malformed

_SUMMARY_SIZE = 1000
_SEQUENCES = 2**64


class Body:
    """An advertisement as it is flooded. Each is decoded once, though it comes from every side."""

    __slots__ = ("__weakref__", "advertisement", "data", "digest")

    def __init__(self, data: bytes, advertisement: Advertisement) -> None:
        self.data, self.advertisement, self.digest = data, advertisement, zlib.crc32(data)


_BODIES = WeakValueDictionary[bytes, Body]()


def _body(data: bytes) -> Body:
    body = _BODIES.get(data)
    if body is None:
        body = _BODIES[data] = Body(data, ADVERTISEMENT.decode(data))
    return body


@dataclass(slots=True)
class Stored:
    advertisement: Advertisement
    version: Version
    body: Body
    expiry: Alarm


class Database:
    def __init__(self, context: Context, adjacencies: Adjacencies) -> None:
        self._context = context
        self._adjacencies = adjacencies
        self.stored: dict[Address, Stored] = {}
        self.changed = False
        self.metrics_changed = False  # and perhaps nothing else
        self.failure_confirmed = False  # likewise
        self.foreign_self: Advertisement | None = None  # one in our name that we did not just make
        self.originated: Advertisement | None = None
        self._own_sequence = 0
        self._summaries: dict[Neighbor, dict[Address, Version]] = {}

    def originate(self, advertisement: Advertisement, lifetime: float) -> None:
        """We take our own as the others read it, so that all compute the same paths."""
        self._own_sequence = (self._own_sequence + 1) % _SEQUENCES
        data = ADVERTISEMENT.write(advertisement)
        try:
            body = _body(data)
        except RejectedError as error:  # as they will
            self._context.warn("advertisement", f"other routers will reject ours: {error}")
            body = Body(data, advertisement)
        self.originated = advertisement
        self._store(body, Update(self._own_sequence, round(lifetime), data), sender=None)

    def begin_exchange(self, neighbor: Neighbor) -> None:
        for gone in [n for n in self._summaries if n.peer == neighbor.peer]:
            self.end_exchange(gone)
        self._summaries[neighbor] = {}
        versions = tuple(stored.version for stored in self.stored.values())
        for start in range(0, max(len(versions), 1), _SUMMARY_SIZE):
            end = start + _SUMMARY_SIZE
            self._adjacencies.write(neighbor, Summary(versions[start:end], end >= len(versions)))

    def end_exchange(self, neighbor: Neighbor) -> None:
        self._summaries.pop(neighbor, None)

    def receive_summary(self, neighbor: Neighbor, summary: Summary) -> None:
        theirs = self._summaries.get(neighbor)
        if theirs is None:
            raise malformed("a summary after the last one")
        theirs.update((v.origin, v) for v in summary.versions if v.origin in self.stored)
        if summary.last:
            for origin, stored in self.stored.items():
                # Even an older one: theirs may have expired since they wrote the summary.
                if theirs.get(origin) != stored.version:
                    self._adjacencies.write(neighbor, self._as_update(stored))
            self._adjacencies.write(neighbor, Synchronized())
            self.end_exchange(neighbor)

    def receive_update(self, neighbor: Neighbor, update: Update) -> None:
        context = self._context
        body = _body(update.body)
        origin = body.advertisement.origin
        known = self.stored.get(origin)
        if known is not None and known.version.sequence == update.sequence and known.body is body:
            return
        version = Version(origin, update.sequence, body.digest)
        if known is not None and not _is_newer(version, known.version):
            # Ours may have expired elsewhere. Its origin must see it to outbid it.
            if _is_newer(known.version, version):
                self._adjacencies.write(neighbor, self._as_update(known))
            return
        if origin == context.router_id:
            if _is_newer(version, Version(origin, self._own_sequence, -1)):
                self._own_sequence = update.sequence
            self.foreign_self = body.advertisement
        elif known is None and len(self.stored) >= context.limits.routers:
            context.hit_limit("routers", "ignoring the advertisements of further routers")
        elif update.lifetime_s:
            self._store(body, update, sender=neighbor)

    def _store(self, body: Body, update: Update, sender: Neighbor | None) -> None:
        advertisement = body.advertisement
        origin = advertisement.origin
        old = self.stored.get(origin)
        expiry = old.expiry if old else self._context.alarm(lambda: self._expire(origin))
        expiry.set(self._context.now + update.lifetime_s)
        stored = Stored(advertisement, Version(origin, update.sequence, body.digest), body, expiry)
        self.stored[origin] = stored
        if old is not None and self._only_confirms_a_failure(old.advertisement, advertisement):
            self.failure_confirmed = True
        elif old is None or _differ_beyond_metrics(old.advertisement, advertisement):
            self.changed = True
        elif old.advertisement != advertisement:
            self.metrics_changed = True
        others = [each for each in self._adjacencies.neighbors.values() if each is not sender]
        self._adjacencies.write_to_each(others, update)

    def _only_confirms_a_failure(self, old: Advertisement, new: Advertisement) -> bool:
        """Whether it only takes back links that their far ends have, and perhaps their subnets."""
        kept = {link.link for link in new.links}
        gone = [link for link in old.links if link.link not in kept]
        if not gone or any(self._lists(end, old.origin) for e in gone for end in e.neighbors):
            return False
        links = tuple(link for link in old.links if link.link in kept)
        subnets = tuple(each for each in old.subnets if each.passive or each in new.subnets)
        return new == replace(old, links=links, subnets=subnets, link_locals=new.link_locals)

    def _lists(self, end: LinkEnd, router: Address) -> bool:
        stored = self.stored.get(end.router)
        links = stored.advertisement.links if stored else ()
        ends = (each for link in links if link.link == end.link for each in link.neighbors)
        return any(each.router == router for each in ends)

    def _as_update(self, stored: Stored) -> Update:
        remaining = max(1, int(stored.expiry.when - self._context.now))
        return Update(stored.version.sequence, remaining, stored.body.data)

    def _expire(self, origin: Address) -> None:
        del self.stored[origin]
        self.changed = True


def _differ_beyond_metrics(old: Advertisement, new: Advertisement) -> bool:
    """A failure shows in the neighbours, which are quick to compare."""
    if [link.neighbors for link in old.links] != [link.neighbors for link in new.links]:
        return True
    return _without_metrics(old) != _without_metrics(new)


def _without_metrics(advertisement: Advertisement) -> Advertisement:
    links = tuple(replace(link, metrics=(), steering=()) for link in advertisement.links)
    return replace(advertisement, links=links)


def _is_newer(one: Version, other: Version) -> bool:
    """Sequence numbers wrap around (RFC 1982), so any can be outbid. The digest settles a tie."""
    ahead = (one.sequence - other.sequence) % _SEQUENCES
    return ahead < _SEQUENCES // 2 if ahead else one.digest > other.digest

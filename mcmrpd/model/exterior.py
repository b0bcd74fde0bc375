"""What we know of other domains: paths to them, their sources, and where their streams enter."""

from itertools import groupby
from typing import NamedTuple

from mcmrpd.model.address import Address, Prefix
from mcmrpd.model.qos import Metrics

AsPath = tuple[int, ...]


class Endpoint(NamedTuple):
    """Names a TCP connection. `port` is the well-known one, at whichever end listens."""

    local: Address
    remote: Address
    port: int


class Path(NamedTuple):
    """One of the ways to a prefix that policy has left."""

    next_hop: Address
    as_path: tuple[int | frozenset[int], ...] = ()  # a set is an aggregate's, and counts as one
    local_pref: int = 100
    origin: int = 0
    med: int = 0
    roots: tuple[Prefix, ...] = ()  # group ranges whose root domain has this prefix

    @property
    def rank(self) -> tuple[int, int, int, int, Address]:
        """Lower is better, much as in RFC 4271 section 9.1."""
        return -self.local_pref, len(self.as_path), self.origin, self.med, self.next_hop

    @property
    def domains(self) -> AsPath:
        """Those that it leads through, each once however often it is prepended."""
        return tuple(asn for asn, _ in groupby(self.as_path) if isinstance(asn, int))


class ActiveSource(NamedTuple):
    """A source that is sending. Domains name a class by a DSCP, and their default one by none."""

    source: Address
    group: Address
    dscp: int | None = None


class Ingress(NamedTuple):
    """Where one class of a stream starts out in this domain, and what it has met by then."""

    router: Address
    as_path: AsPath  # from the source's domain to our neighbour; empty for a source of our own
    metrics: Metrics
    generation: int = 0  # of two ingresses the higher one stays, and then the higher router
    marking: int = 0  # a digest of what its border makes of each DSCP

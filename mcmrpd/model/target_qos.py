"""What lies behind one target of a bidirectional tree: its senders, members and bottlenecks."""

from typing import NamedTuple

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import SourceFilter
from mcmrpd.model.qos import PERFECT, UNLIMITED, Metrics

MAX_NAMED = 64  # senders, and sources that members name, for one target


class Residual(NamedTuple):
    """The bandwidth that is left on the tightest link of some. Below zero it is overloaded."""

    bps: int = UNLIMITED
    asn: int = 0  # these two name the link's sending end
    router: Address | None = None
    to_asn: int = 0  # 0 within a domain
    is_capped: bool = False  # by policy, below what the link could carry

    def less(self, bps: int) -> "Residual":
        return self if self.bps == UNLIMITED else self._replace(bps=max(self.bps - bps, -UNLIMITED))


class WorstPath(NamedTuple):
    """The worst of each metric over the paths to, or from, some hosts, and whose path it is."""

    metrics: Metrics = PERFECT
    farthest: int = 0  # 0 if there is no member
    lossiest: int = 0
    thinnest: int = 0

    @classmethod
    def here(cls, asn: int) -> "WorstPath":
        return cls(PERFECT, asn, asn, asn)

    def then(self, link: Metrics) -> "WorstPath":
        return self._replace(metrics=self.metrics.then(link)) if self.farthest else self


ENDLESS, NOBODY = Residual(), WorstPath()


class Sender(NamedTuple):
    source: Address
    rate_bps: int
    reach: WorstPath
    spare: Residual = ENDLESS  # on its way here, once it comes
    comes: bool = True  # no border on the way holds it back


class SourceMembers(NamedTuple):
    """The members that name one source."""

    source: Address
    reach: WorstPath
    feasible: Residual = ENDLESS  # on the links that lead only to such members


class TargetQos(NamedTuple):
    """The paper's B_recv, B_feasb, D_fr and D_to, and what a newcomer is checked by besides."""

    received_bps: int = 0
    offered_bps: int = 0  # the same, if no border held a sender back
    feasible: Residual = ENDLESS  # what a new sender may add
    spare: Residual = ENDLESS  # on the ways here, once all that is offered comes
    inward: WorstPath = NOBODY  # from every sender, and every member of all sources
    outward: WorstPath = NOBODY  # to every member of all sources
    senders: tuple[Sender, ...] = ()
    askers: tuple[SourceMembers, ...] = ()

    @property
    def wanted(self) -> SourceFilter:
        if self.outward.farthest:
            return SourceFilter(exclude=True)
        return SourceFilter(False, frozenset(each.source for each in self.askers))


BLANK = TargetQos()

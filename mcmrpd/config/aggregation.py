"""The keys under `[aggregation]`. docs/aggregation.md describes each."""

from pydantic import Field

from mcmrpd.config.values import (
    DelayUs,
    FractionPpm,
    Groups,
    Name,
    OneOrMore,
    RateBps,
    Table,
    Unicast,
    written,
)
from mcmrpd.model.qos import UNBOUNDED, Bounds


class Bounded(Table):
    max_loss: FractionPpm | None = None
    max_delay: DelayUs | None = None
    min_bandwidth: RateBps | None = None

    @property
    def bounds(self) -> Bounds:
        given = (self.max_delay, self.max_loss, self.min_bandwidth)
        return Bounds(*(b if a is None else a for a, b in zip(given, UNBOUNDED, strict=True)))


class Range(Bounded):
    groups: Groups
    classes: OneOrMore[Name] | None = Field(None, alias="class")


class Aggregation(Table):
    manager: Unicast
    groups: OneOrMore[Groups]
    waste: FractionPpm = written("20%")
    ranges: list[Range] = Field([], alias="range", max_length=1024)

"""The keys under `[aggregation]`. docs/aggregation.md describes each."""

from pydantic import Field

from mcmrpd.config import values
from mcmrpd.model.qos import UNBOUNDED, Bounds


class Bounded(values.Table):
    max_loss: values.FractionPpm | None = None
    max_delay: values.DelayUs | None = None
    min_bandwidth: values.RateBps | None = None

    @property
    def bounds(self) -> Bounds:
        given = (self.max_delay, self.max_loss, self.min_bandwidth)
        return Bounds(*(b if a is None else a for a, b in zip(given, UNBOUNDED, strict=True)))


class Range(Bounded):
    groups: values.Groups
    classes: values.OneOrMore[values.Name] | None = Field(None, alias="class")


class Aggregation(values.Table):
    manager: values.Unicast
    groups: values.OneOrMore[values.Groups]
    waste: values.FractionPpm = values.written("20%")
    ranges: list[Range] = Field([], alias="range", max_length=1024)

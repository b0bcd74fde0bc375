"""The keys under `[aggregation]`. docs/configuration.md describes each."""

from pydantic import Field

from mcmrpd.config import values
from mcmrpd.model.qos import Bounds


class Bounded(values.Table):
    max_loss: values.FractionPpm | None = None
    max_delay: values.DelayUs | None = None
    min_bandwidth: values.RateBps | None = None
    max_jitter: values.DelayUs | None = None
    max_hops: int | None = Field(None, ge=1, le=255)

    @property
    def bounds(self) -> Bounds:
        given = {
            "max_delay_us": self.max_delay,
            "max_loss_ppm": self.max_loss,
            "min_bandwidth_bps": self.min_bandwidth,
            "max_jitter_us": self.max_jitter,
            "max_hops": self.max_hops,
        }
        return Bounds(**{name: bound for name, bound in given.items() if bound is not None})


class Range(Bounded):
    groups: values.Groups
    classes: values.OneOrMore[values.Name] | None = Field(None, alias="class")


class Aggregation(values.Table):
    manager: values.Unicast
    groups: values.OneOrMore[values.Groups]
    waste: values.FractionPpm = values.written("20%")
    ranges: list[Range] = Field([], alias="range", max_length=1024)

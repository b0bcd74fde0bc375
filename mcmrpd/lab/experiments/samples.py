"""What the runs of an experiment measure, and what can be said from that."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from statistics import fmean, stdev
from typing import NamedTuple

from mcmrpd.lab.topologies.extras import library

MAIN = "main"  # the setting that the claims are judged by; the others vary an open parameter


class Sample(NamedTuple):
    setting: str
    protocol: str
    measure: str
    x: float  # where a measure is a curve
    run: int
    value: float


class Estimate(NamedTuple):
    """A mean with its 95% confidence interval, by Student's t. One run gives no interval."""

    mean: float
    low: float
    high: float
    runs: int

    @classmethod
    def of(cls, values: Sequence[float]) -> "Estimate":
        count, mean = len(values), fmean(values) if values else math.nan
        margin = _student(count - 1) * stdev(values) / math.sqrt(count) if count > 1 else math.inf
        return cls(mean, mean - margin, mean + margin, count)

    def __format__(self, unit: str) -> str:
        if self.runs < 2:
            return f"{self.mean:,.1f}{unit}" if self.runs else "none"
        margin = self.high - self.mean
        digits = 0 if margin >= 10 else 1 if margin >= 0.1 or abs(self.mean) >= 10 else 2
        return f"{self.mean:,.{digits}f} \N{PLUS-MINUS SIGN} {margin:,.{digits}f}{unit}"

    def verdict(self, least: float = -math.inf, most: float = math.inf) -> str:
        """Whether the true mean lies in that range."""
        if least <= self.low and self.high <= most and self.runs > 1:
            return "held"
        return "did not hold" if self.high < least or self.low > most else "unclear"


@cache
def _student(freedom: int) -> float:
    """The t that 97.5% lie below."""
    return float(library("scipy.special").stdtrit(freedom, 0.975))


class Series(dict[int, float]):
    """One figure, by run. Two are combined run by run, since a run draws the same for both."""

    def combine(self, other: "Series", how: Callable[[float, float], float]) -> "Series":
        return Series({run: how(value, other[run]) for run, value in self.items() if run in other})

    def __sub__(self, other: "Series") -> "Series":
        return self.combine(other, lambda a, b: a - b)

    def percent_of(self, other: "Series") -> "Series":
        return self.combine(Series({r: v for r, v in other.items() if v}), lambda a, b: 100 * a / b)

    @property
    def estimate(self) -> Estimate:
        return Estimate.of(list(self.values()))

    def __format__(self, unit: str) -> str:
        return format(self.estimate, unit)


class Samples:
    def __init__(self, samples: Iterable[Sample]) -> None:
        self.all = sorted(samples)
        self.series: dict[tuple[str, str, str, float], Series] = {}
        for each in self.all:
            self.series.setdefault(each[:4], Series())[each.run] = each.value

    def get(self, protocol: str, measure: str, x: float = 0, setting: str = MAIN) -> Series:
        return self.series.get((setting, protocol, measure, x), Series())

    def curve(self, protocol: str, measure: str, setting: str = MAIN) -> dict[float, Estimate]:
        name = setting, protocol, measure
        return {key[3]: each.estimate for key, each in self.series.items() if key[:3] == name}

    @property
    def settings(self) -> list[str]:
        return sorted({each[0] for each in self.series}, key=lambda name: (name != MAIN, name))

"""What an experiment is made of: its runs, and the claims that it judges."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from mcmrpd.lab.experiments.samples import Sample, Samples


class Claim(NamedTuple):
    claim: str
    found: str
    verdict: str


def all_of(*verdicts: str) -> str:
    return next(each for each in ("did not hold", "unclear", "held") if each in verdicts)


Job = Callable[[], list[Sample]]


class Experiment(NamedTuple):
    """`jobs` takes the number of runs, the seed, and the AS graph's file if one is given."""

    title: str
    runs: int  # by default
    jobs: Callable[[int, int, str | None], Iterator[Job]]
    claims: Callable[[Samples], Iterator[Claim]]
    table: Callable[[Samples], Iterator[dict[str, str]]]  # how much depends on the open parameters
    draw: Callable[[Samples, Any], None]  # on a matplotlib figure


def fewer(runs: int, by: int) -> range:
    """The runs of a setting that gets one for every `by` of the main one's. A single one would
    have no interval, and is not worth its time."""
    return range(runs // by if by == 1 or runs >= 2 * by else 0)

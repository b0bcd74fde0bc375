"""What a benchmark finds, and the stage that it runs on."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from statistics import median
from typing import NamedTuple

from mcmrpd.ctl.tables import table
from mcmrpd.lab.netns.network import RealNetwork, running
from mcmrpd.lab.rig import Rig
from mcmrpd.lab.spec.plan import Plan

RealRig = Rig[RealNetwork]


class Figure(NamedTuple):
    """It meets its target if every one of its samples does."""

    work: str
    unit: str
    samples: Sequence[float]
    at_most: float | None = None


@contextmanager
def stage(plan: Plan, patience: float = 60.0) -> Iterator[RealRig]:
    with running(RealNetwork(plan, f"bench-{os.getpid()}")) as network:
        rig = Rig(plan, network, patience)
        rig.settle()
        yield rig


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def tabulate(figures: Sequence[Figure]) -> str:
    rows = [
        {
            "work": figure.work,
            "unit": figure.unit,
            "runs": len(figure.samples),
            "median": number(median(figure.samples)),
            "worst": number(max(figure.samples)),
            "target": None if figure.at_most is None else number(figure.at_most),
            "verdict": _verdict(figure),
        }
        for figure in figures
    ]
    return table(list(rows[0]), rows)


def _verdict(figure: Figure) -> str | None:
    if figure.at_most is None:
        return None
    return "met" if max(figure.samples) <= figure.at_most else "MISSED"

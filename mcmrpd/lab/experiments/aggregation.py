"""mQMA against MAMCRA on Abilene: the trees, the links that they use, and the paths' quality.

The groups go through `Forest`, which is all of the tree manager's matching.
"""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from random import Random
from statistics import fmean
from typing import Any

from mcmrpd.lab.experiments import plots
from mcmrpd.lab.experiments.experiment import Claim, Experiment, Job, all_of, fewer
from mcmrpd.lab.experiments.samples import MAIN, Sample, Samples
from mcmrpd.lab.topologies import abilene
from mcmrpd.paths.aggregation import Forest
from mcmrpd.paths.mamcra import links_used, mamcra
from mcmrpd.paths.samcra import FEASIBLE, Arc, Network, Walk, length, samcra

_GROUPS = 1000
_THRESHOLDS = (0, 10, 15, 20, 30, 40, math.inf)  # per cent
_TIGHT = "limits from 5 to 20"
_LOOSEST = {MAIN: 500, "limits from 5 to 50": 50, _TIGHT: 20}
_NEAR = 10  # per cent above the optimum
OURS = "mQMA"


def _has_cycle(arcs: Iterable[Arc]) -> bool:
    """As the paper has it: the paths together reach some node by two links."""
    distinct = set(arcs)
    return len({arc.head for arc in distinct}) < len(distinct)


def _of_walks(groups: list[abilene.Group], found: list[list[Walk]]) -> dict[str, float]:
    lengths = [
        length(w.weights, limits)
        for (*_, limits), walks in zip(groups, found, strict=True)
        for w in walks
    ]
    return {
        "links": sum(map(links_used, found)),
        "length": fmean(lengths),
        "cycles": sum(_has_cycle(arc for walk in walks for arc in walk.arcs) for walks in found),
    }


def _aggregated(network: Network, groups: list[abilene.Group], waste: float) -> dict[str, float]:
    forest = Forest(network, waste)
    matches = [forest.match(*group) for group in groups]
    lengths = [
        length(tree.weights[member], limits)
        for (*_, limits), match in zip(groups, matches, strict=True)
        for member, tree in match.trees.items()
    ]
    return {
        "trees": len({tree for match in matches for tree in match.trees.values()}),
        "links": sum(match.used for match in matches),
        "length": fmean(lengths),
        "cycles": sum(
            _has_cycle(a for t in each.trees.values() for a in t.arcs.values()) for each in matches
        ),
    }


def _run(setting: str, seed: int, run: int) -> list[Sample]:
    """A member with no feasible path is left out for all, and so is the source itself."""
    random = Random(f"aggregation {seed} {run}")
    network, groups, shortest = abilene.network(random), [], []
    for source, members, limits in abilene.groups(random, _GROUPS, _LOOSEST[setting]):
        best = samcra(network, source, limits)
        members = [
            m for m in members if m != source and length(best[m].weights, limits) <= FEASIBLE
        ]
        groups.append((source, members, limits))
        shortest.append([best[member] for member in members])
    found = {
        ("SAMCRA", 0.0): _of_walks(groups, shortest),
        ("MAMCRA", 0.0): _of_walks(
            groups, [list(mamcra(network, *each).values()) for each in groups]
        ),
        **{(OURS, x): _aggregated(network, groups, min(x / 100, 1e9)) for x in _THRESHOLDS},
    }
    links, optimum = found["MAMCRA", 0]["links"], found["SAMCRA", 0]["length"]
    for each in found.values():
        each["links, of MAMCRA's"] = 100 * each["links"] / links
        each["length, of the optimum"] = 100 * each["length"] / optimum
    return [
        Sample(setting, name, measure, x, run, value)
        for (name, x), measures in found.items()
        for measure, value in measures.items()
    ]


def _jobs(runs: int, seed: int, _: str | None) -> Iterator[Job]:
    for setting in _LOOSEST:
        yield from (
            partial(_run, setting, seed, run) for run in fewer(runs, 1 if setting == MAIN else 10)
        )


def _claims(samples: Samples) -> Iterator[Claim]:
    def at(measure: str, thresholds: tuple[float, ...], unit: str, most: float) -> tuple[str, str]:
        found = {x: samples.get(OURS, measure, x).estimate for x in thresholds}
        text = ", ".join(f"{each:{unit}} at {x}%" for x, each in found.items()).replace(
            "at inf%", "with none"
        )
        return text, all_of(*(each.verdict(most=most) for each in found.values()))

    links, lengths = "links, of MAMCRA's", "length, of the optimum"
    yield Claim("At most about 200 trees for 1,000 groups", *at("trees", (0, 20, 40), "", 220))
    yield Claim(
        "Fewer links than MAMCRA below a threshold of about 17%", *at(links, (0, 10, 15), "%", 100)
    )
    yield Claim("At most 35% more links with no threshold", *at(links, (math.inf,), "%", 135))
    yield Claim("A SAMCRA length near the optimum", *at(lengths, (0, 20, 40), "%", 100 + _NEAR))
    # With the paper's limits MAMCRA leaves no cycle, so none can have fewer.
    for name, setting, where in (("SAMCRA", MAIN, ""), ("MAMCRA", _TIGHT, f", with {_TIGHT}")):
        ours = samples.get(OURS, "cycles", 20, setting)
        theirs = samples.get(name, "cycles", setting=setting)
        yield Claim(
            f"Fewer groups with cycles than {name}{where}",
            f"{ours} at 20%, against {theirs}",
            (ours - theirs).estimate.verdict(most=-1e-9),
        )


def _table(samples: Samples) -> Iterator[dict[str, str]]:
    for setting in samples.settings:
        for name, x in (("MAMCRA", 0), (OURS, 0), (OURS, 20)):
            get = partial(samples.get, name, x=x, setting=setting)
            yield {
                "setting": setting,
                "protocol": f"{name} at {x}%" if name == OURS else name,
                "runs": str(len(get("links"))),
                "trees": f"{get('trees')}" if name == OURS else "",
                **{m: f"{get(m):%}" for m in ("links, of MAMCRA's", "length, of the optimum")},
                "cycles": f"{get('cycles')}",
            }


def _draw(samples: Samples, figure: Any) -> None:
    ups = {
        "trees": "trees for 1,000 groups",
        "links, of MAMCRA's": "links used (% of MAMCRA's)",
        "length, of the optimum": "SAMCRA length (% of the optimum)",
        "cycles": "groups with cycles",
    }
    for axes, (measure, up) in zip(figure.subplots(1, 4), ups.items(), strict=True):
        lines = {OURS: {x: e for x, e in samples.curve(OURS, measure).items() if x < math.inf}}
        for name in ("MAMCRA", "SAMCRA") if measure != "trees" else ():
            lines[name] = dict.fromkeys((0, 40), samples.get(name, measure).estimate)
        plots.curves(axes, lines, "waste threshold (%)", up)
        if ", of " in measure:
            axes.set_ylim(95, 110)


EXPERIMENT = Experiment("mQMA on Abilene", 1000, _jobs, _claims, _table, _draw)

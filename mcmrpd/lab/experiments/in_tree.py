"""The three things that a domain on the tree can do with an answer that meets it."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from random import Random
from statistics import fmean
from typing import Any

from mcmrpd.lab.experiments import plots
from mcmrpd.lab.experiments.domains import Domains
from mcmrpd.lab.experiments.experiment import Claim, Experiment, Job, fewer
from mcmrpd.lab.experiments.probing import GRAPHS, members_of
from mcmrpd.lab.experiments.samples import MAIN, Sample, Samples
from mcmrpd.lab.models.joining import SourceTree
from mcmrpd.lab.topologies.internet import Internet

_CHOICES = ("refuse", "answer", "replace")
_BOUNDS = {MAIN: 5.0, "members need 3 Mbit/s": 3.0}
_AFTERWARDS = 20  # seconds, in which those that are out of bounds search again


def _run(setting: str, seed: int, run: int) -> list[Sample]:
    """The daemon's defaults otherwise, so a member with no good branch gets a degraded one."""
    random, least = Random(f"in-tree {seed} {run}"), _BOUNDS[setting]
    domains = Domains(Internet(GRAPHS[MAIN](random)), random)
    root, order, count = members_of(domains, random)
    width = SourceTree(domains.internet, root, domains.bandwidths, domains.delays).bandwidth
    samples = []
    for choice in _CHOICES:
        domains.begin(root, {"in_tree": choice}, least)
        before, first = domains.messages(), {}
        for member in order[:count]:
            domains.join(member)
            first[member] = domains.branch(member)
        domains.wait(_AFTERWARDS)
        last = {member: domains.branch(member) for member in first}
        measures = {
            "within bounds": 100
            * fmean(bool(each) and width(each) >= least for each in last.values()),
            "moved": 100 * fmean(first[member] != last[member] for member in first),
            "messages": (domains.messages() - before) / count,
        }
        domains.leave(list(first))
        samples += [
            Sample(setting, choice, name, 0, run, value) for name, value in measures.items()
        ]
    return samples


def _jobs(runs: int, seed: int, _: str | None) -> Iterator[Job]:
    for setting in _BOUNDS:
        yield from (
            partial(_run, setting, seed, n) for n in fewer(runs, 1 if setting == MAIN else 2)
        )


def _claims(samples: Samples) -> Iterator[Claim]:
    """The paper makes none. These are ours, each against the choice before."""
    for setting in samples.settings:
        within = partial(samples.get, measure="within bounds", setting=setting)
        for worse, better in pairwise(_CHOICES):
            gain = within(better) - within(worse)
            text = f"At {_BOUNDS[setting]:g} Mbit/s, `{better}` serves more members than `{worse}`"
            yield Claim(text, f"{gain} points more", gain.estimate.verdict(least=1e-9))


def _table(samples: Samples) -> Iterator[dict[str, str]]:
    for setting in samples.settings:
        for choice in _CHOICES:
            get = partial(samples.get, choice, setting=setting)
            yield {
                "setting": setting,
                "choice": choice,
                "runs": str(len(get("moved"))),
                "within bounds": f"{get('within bounds'):%}",
                "moved after joining": f"{get('moved'):%}",
                "messages for a member": f"{get('messages')}",
            }


def _draw(samples: Samples, figure: Any) -> None:
    ups = {
        "within bounds": "members within bounds (%)",
        "moved": "members whose branch moved (%)",
        "messages": "messages for a member",
    }
    for axes, (measure, up) in zip(figure.subplots(1, 3), ups.items(), strict=True):
        groups = {
            choice: {
                f"{_BOUNDS[s]:g} Mbit/s needed": samples.get(choice, measure, setting=s).estimate
                for s in samples.settings
            }
            for choice in _CHOICES
        }
        plots.bars(axes, groups, up)
        axes.get_legend().set_visible(measure == "moved")


EXPERIMENT = Experiment("An answer that meets the tree", 20, _jobs, _claims, _table, _draw)

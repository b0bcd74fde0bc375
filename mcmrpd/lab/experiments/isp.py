"""MCMRP against PIM-SM on an ISP's network: the cost of the trees, and the loss in each class."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import pairwise
from random import Random
from statistics import fmean
from typing import Any

from mcmrpd.lab.checks.ground_truth import GroundTruth
from mcmrpd.lab.checks.walk import Copy
from mcmrpd.lab.experiments import plots
from mcmrpd.lab.experiments import scenario as paper
from mcmrpd.lab.experiments.experiment import Claim, Experiment, Job, all_of, fewer
from mcmrpd.lab.experiments.flows import Flows
from mcmrpd.lab.experiments.samples import MAIN, Sample, Samples
from mcmrpd.lab.models import fluid
from mcmrpd.lab.models.comparison import between_routers, copy_for
from mcmrpd.lab.models.pim import Pim, cost_of
from mcmrpd.lab.run.runner import Runner
from mcmrpd.lab.sim.network import SimulatedNetwork

OURS, PIM = "MCMRP", "PIM-SM"
COPYING = "PIM-SM with copies"  # each class that is asked for goes by a reverse-path tree
END = paper.JOINS + paper.SWITCHES + 1  # as an x: the time that is watched, after the last step
LEFT = END + paper.JOINS  # when the last receiver has left
ALIKE = "nobody asks for another class"  # so both protocols carry the same packets
UNPLACED = "without placement"
NO_DETOURS = "without placement or bounds"
MESHED = "no core router on a single link"
SETTINGS = {
    MAIN: paper.Setting(leaving=True),
    MESHED: paper.Setting(has_single_link=False),
    "a source fills 30% of a link": paper.Setting(load=0.3),
    "a source fills 60% of a link": paper.Setting(load=0.6),
    "bounds of 0, 5 and 20%": paper.Setting(bounds=(0, 5, 20)),
    ALIKE: paper.Setting(class_requests=False),
    "no bounds": paper.Setting(bounds=None),
    NO_DETOURS: paper.Setting(bounds=None, placement=False),
    UNPLACED: paper.Setting(placement=False),
    "watched after a minute": paper.Setting(settling=60),
}
_JOINING = 0.25  # of a step: until the new branches are there
_LEAVING = 0.75  # and until the old ones are gone
_START = 3  # seconds for the routers to find each other

Trees = Mapping[str, Sequence[Copy]]  # by flow


def simulate(scenario: paper.Scenario, seed: int) -> Iterator[tuple[str, int, dict[str, float]]]:
    """Each protocol's measures after each step, and their means over the time that is watched."""
    network = SimulatedNetwork(scenario.plan, seed, start_spread=0)
    runner = Runner(scenario.plan, network)
    network.run_until(_START)
    facts = runner.facts
    flows, pim = Flows(network, facts, Random(seed)), Pim(facts)
    for number, events in enumerate(scenario.steps(), start=1):
        for event in events:
            runner.apply(event)
        flows.go_on(_JOINING)
        switched, shared = scenario.members(number)
        trees, load = flows.step(paper.STEP - _JOINING)
        yield OURS, number, _measures(facts, trees, load, switched + shared)
        theirs = _baselines(scenario, facts, pim, switched, shared)
        yield from ((protocol, number, measures) for protocol, measures in theirs.items())
    yield from ((protocol, END, measures) for protocol, measures in theirs.items())
    seconds = [flows.step(1) for _ in range(scenario.setting.settling + paper.WATCHING)]
    yield OURS, END, _watch(facts, seconds[-paper.WATCHING :], scenario.receivers)
    for number, event in enumerate(scenario.leaves() if scenario.setting.leaving else (), END + 1):
        runner.apply(event)
        flows.go_on(_LEAVING)
        switched, shared = ([e for e in each if e != event.node] for each in (switched, shared))
        yield OURS, number, _measures(facts, *flows.step(paper.STEP - _LEAVING), switched + shared)
        for protocol, measures in _baselines(scenario, facts, pim, switched, shared).items():
            yield protocol, number, measures


def _baselines(
    scenario: paper.Scenario, facts: GroundTruth, pim: Pim, switched: list[str], shared: list[str]
) -> dict[str, dict[str, float]]:
    """PIM-SM sends each stream once, in its source's class. With copies, it carries what we do."""
    flows, plain, copying = facts.plan.lab.flows, {}, {}
    for flow in flows:
        plain[flow.name] = pim.copies(flow, switched, shared, scenario.rp)
        by_dscp: dict[int, list[str]] = {flow.dscp: []}
        for host in switched:
            asked = paper.DSCPS[paper.CLASSES.index(scenario.class_requests[host])]
            by_dscp.setdefault(asked if scenario.setting.class_requests else flow.dscp, []).append(
                host
            )
        copying[flow.name] = pim.copies(flow, by_dscp.pop(flow.dscp), shared, scenario.rp)
        for dscp, hosts in by_dscp.items():
            copying[flow.name] += pim.copies(flow.model_copy(update={"dscp": dscp}), hosts)
    return {
        protocol: _measures(facts, trees, fluid.solve(facts, flows, trees), switched + shared)
        for protocol, trees in ((PIM, plain), (COPYING, copying))
    }


def _watch(
    facts: GroundTruth, seconds: Sequence[tuple[Trees, fluid.Load]], members: list[str]
) -> dict[str, float]:
    """The means, and how many of the members' paths change from one second to the next."""
    each = [_measures(facts, *second, members) for second in seconds]
    means = {name: fmean(e[name] for e in each if name in e) for name in each[-1]}
    paths = []
    for trees, _ in seconds:
        found = [copy_for(facts, copies, host) for copies in trees.values() for host in members]
        paths.append([copy.routers if copy else [] for copy in found])
    moves = (
        a != b for before, after in pairwise(paths) for a, b in zip(before, after, strict=True)
    )
    return means | {"moves": 100 * fmean(moves)}


def _measures(
    facts: GroundTruth, trees: Trees, load: fluid.Load, members: list[str]
) -> dict[str, float]:
    """The cost is the paper's: each copy of a packet counts with the cost of its link."""
    copies = [each for tree in trees.values() for each in between_routers(facts, tree)]
    return {
        "streams": len({(name, each.klass) for name, tree in trees.items() for each in tree}),
        "cost": sum(cost_of(facts, each.sender) for each in copies),
        "copies": len(copies),
        "links": len({each.sender.link.label for each in copies}),
        **paper.by_class(paper.losses(facts, trees, load, members)),
    }


def _run(setting: str, seed: int, run: int) -> list[Sample]:
    scenario = paper.Scenario(f"isp {seed} {run}", SETTINGS[setting])
    return [
        Sample(setting, protocol, measure, x, run, value)
        for protocol, x, measures in simulate(scenario, run)
        for measure, value in measures.items()
    ]


def _jobs(runs: int, seed: int, _: str | None) -> Iterator[Job]:
    for setting in SETTINGS:
        by = 1 if setting == MAIN else 10
        yield from (partial(_run, setting, seed, run) for run in fewer(runs, by))


def _claims(samples: Samples) -> Iterator[Claim]:
    def less(paper: str, measure: str, x: int, unit: str = "", than: str = PIM) -> Claim:
        ours, theirs = samples.get(OURS, measure, x), samples.get(than, measure, x)
        text = f"{ours:{unit}} against {theirs:{unit}}, a difference of {ours - theirs}"
        return Claim(paper, text, (ours - theirs).estimate.verdict(most=0))

    for when, x in (("the shared trees", paper.JOINS), ("after the switches", END)):
        yield less(f"Cheaper than PIM-SM: {when}", "cost", x)
        yield less(f"No more links: {when}", "links", x)
    yield less(f"Cheaper than {COPYING}: after the switches", "cost", END, than=COPYING)
    yield less("Cheaper than PIM-SM: when four have left", "cost", END + 4)
    remains = samples.get(OURS, "links", LEFT)
    yield Claim(
        "No link is in use after the last leave", f"{remains}", remains.estimate.verdict(most=0)
    )
    yield less(f"Fewer drops than {COPYING}", "loss", END, "%", COPYING)
    for name in paper.CLASSES:
        yield less(f"Fewer drops than PIM-SM in {name}", f"loss in {name}", END, "%")
    first, second, third = (samples.get(OURS, f"loss in {name}", END) for name in paper.CLASSES)
    steps = second - first, third - second
    yield Claim(
        "Class 1 drops least, and class 3 most",
        f"class 2 less class 1 is {steps[0]} points, and class 3 less class 2 is {steps[1]}",
        all_of(*(each.estimate.verdict(least=0) for each in steps)),
    )


def _table(samples: Samples) -> Iterator[dict[str, str]]:
    for setting in samples.settings:
        ours, theirs = (partial(samples.get, each, x=END, setting=setting) for each in (OURS, PIM))
        copying = partial(samples.get, COPYING, x=END, setting=setting)
        yield {
            "setting": setting,
            "runs": str(len(ours("cost"))),
            "cost, of PIM's": f"{ours('cost').percent_of(theirs('cost')):%}",
            "copies, of PIM's": f"{ours('copies').percent_of(theirs('copies')):%}",
            **{f"loss in {name}": f"{ours(f'loss in {name}'):%}" for name in paper.CLASSES},
            "loss in all": f"{ours('loss'):%}",
            "points over PIM's": f"{ours('loss') - theirs('loss')}",
            "cost, of PIM's with copies": f"{ours('cost').percent_of(copying('cost')):%}",
            "points over PIM's with copies": f"{ours('loss') - copying('loss')}",
            "paths moving each second": f"{ours('moves'):%}",
        }


def _draw(samples: Samples, figure: Any) -> None:
    cost, links, *drops = figure.subplots(1, 4)
    across = "step: joins, switches, leaves"
    for axes, measure, up in (
        (cost, "cost", "copies times their links' costs"),
        (links, "links", "links in use"),
    ):
        plots.curves(axes, {e: samples.curve(e, measure) for e in (OURS, PIM, COPYING)}, across, up)
        axes.set_xticks([1, paper.JOINS, END, LEFT])
    drops[1].sharey(drops[0])
    for axes, setting, name in zip(
        drops, (MAIN, ALIKE), ("the paper's scenario", ALIKE), strict=True
    ):
        groups = {
            each: {
                n: samples.get(each, f"loss in {n}", END, setting).estimate for n in paper.CLASSES
            }
            for each in (OURS, PIM, COPYING)
        }
        plots.bars(axes, groups, "loss at the end (%)")
        axes.set_xlabel(name)
    drops[0].set_ylim(top=1.3 * max(each.dataLim.ymax for each in drops))  # room for the legends


EXPERIMENT = Experiment("MCMRP on an ISP's network", 100, _jobs, _claims, _table, _draw)

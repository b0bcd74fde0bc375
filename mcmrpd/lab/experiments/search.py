"""QoS-BGMP's on-tree search against flooding: the join points found, and the messages for them."""

from collections.abc import Iterator
from functools import cache, partial
from random import Random
from statistics import fmean
from typing import Any

from mcmrpd.lab.experiments import plots
from mcmrpd.lab.experiments.experiment import Claim, Experiment, Job, all_of, fewer
from mcmrpd.lab.experiments.samples import MAIN, Sample, Samples, Series
from mcmrpd.lab.experiments.speakers import Speakers
from mcmrpd.lab.models.flooding import flood, unrestricted_messages
from mcmrpd.lab.topologies import generation, reading
from mcmrpd.lab.topologies.internet import Internet

SIZES = (3, 10, 20, 40, 80)
OURS, ONCE, ALWAYS = "on-tree search", "flooding, each domain once", "flooding, every copy"
BOTH = "found by both"
ANY_WAY = "flooding, bids by the search's way"
_SETTINGS = {MAIN: (4, False), "depth 2": (2, False), "valley-free paths": (4, True)}
_DOMAINS, _LINKS_EACH = 3300, 1.75
_NEWCOMERS = 5  # for each size of each run; 200 runs give the paper's 1,000
_NEARLY, _FAR_FEWER = 80, 25  # per cent of flooding's

_given = cache(reading.load)


def _measure(
    speakers: Speakers, tree: set[int], newcomer: int, depth: int
) -> dict[tuple[str, str], float]:
    """A join point counts if its own path to the newcomer passes no other domain on the tree.

    The one that the default path leads to is no alternative, and counts for neither.
    """
    internet = speakers.internet
    offers, messages = speakers.search(newcomer)
    flooded = flood(internet, tree, newcomer, depth)
    routes = (internet.route(each, newcomer) for each in flooded.reached)
    bids = {route[0] for route in routes if route and tree.isdisjoint(route[1:])}
    default = {next(each for each in internet.route(newcomer, speakers.root) if each in tree)}
    offers, bids = offers - default, bids - default
    return {
        (OURS, "join points"): len(offers),
        (BOTH, "join points"): len(offers & bids),
        (OURS, "messages"): messages,
        (ONCE, "join points"): len(bids),
        (ONCE, "messages"): flooded.messages,
        (ALWAYS, "messages"): unrestricted_messages(internet, tree, newcomer, depth),
        (ANY_WAY, "join points"): len(flooded.reached.keys() - default),
    }


def _run(setting: str, graph: str | None, seed: int, run: int) -> list[Sample]:
    """One group grows through all sizes. Only domains that have a path to the root take part."""
    random, (depth, is_valley_free) = Random(f"search {seed} {run}"), _SETTINGS[setting]
    topo = _given(graph) if graph else generation.preferential(random, _DOMAINS, _LINKS_EACH)
    internet = Internet(topo, is_valley_free)
    root, *others = random.sample(list(internet.neighbors), len(internet.neighbors))
    others = [each for each in others if internet.route(each, root)]
    speakers, samples = Speakers(internet, root, depth), []
    for size, member in enumerate(others[: SIZES[-1]], start=1):
        speakers.join(member)
        tree = speakers.tree if size in SIZES else None
        outside = [each for each in others if each not in tree] if tree else []
        if tree and outside:
            found = [
                _measure(speakers, tree, each, depth)
                for each in random.choices(outside, k=_NEWCOMERS)
            ]
            samples += [
                Sample(setting, *name, size, run, fmean(e[name] for e in found))
                for name in found[0]
            ]
    return samples


def _jobs(runs: int, seed: int, graph: str | None) -> Iterator[Job]:
    for setting in _SETTINGS:
        yield from (
            partial(_run, setting, graph, seed, n)
            for n in fewer(runs, 1 if setting == MAIN else 10)
        )


def _over_all_sizes(samples: Samples, protocol: str, measure: str, setting: str = MAIN) -> Series:
    found = [samples.get(protocol, measure, size, setting) for size in SIZES]
    return Series({run: fmean(each[run] for each in found if run in each) for run in found[0]})


def _claims(samples: Samples) -> Iterator[Claim]:
    get = partial(_over_all_sizes, samples)
    ours, theirs = get(OURS, "join points"), get(ONCE, "join points")
    share = ours.percent_of(theirs)
    yield Claim(
        "Nearly as many join points as flooding, at depth 4",
        f"{ours} against {theirs}, which is {share:%}",
        share.estimate.verdict(least=_NEARLY),
    )
    both = get(BOTH, "join points")
    shares = both.percent_of(ours), both.percent_of(theirs)
    yield Claim(
        "Both searches find essentially the same join points",
        f"{both} in common, which is {shares[0]:%} of ours and {shares[1]:%} of flooding's",
        all_of(*(each.estimate.verdict(least=_NEARLY) for each in shares)),
    )
    for name in (ONCE, ALWAYS):
        ours, theirs = get(OURS, "messages"), get(name, "messages")
        share = ours.percent_of(theirs)
        text = f"{ours} against {theirs}, which is {share:%}"
        yield Claim(
            f"Far fewer messages than {name}", text, share.estimate.verdict(most=_FAR_FEWER)
        )


def _table(samples: Samples) -> Iterator[dict[str, str]]:
    for setting in samples.settings:
        get = partial(_over_all_sizes, samples, setting=setting)
        yield {
            "setting": setting,
            "runs": str(len(get(OURS, "messages"))),
            "join points": f"{get(OURS, 'join points')}",
            "flooding's": f"{get(ONCE, 'join points')}",
            "found by both": f"{get(BOTH, 'join points')}",
            "with bids by the search's way": f"{get(ANY_WAY, 'join points')}",
            "messages": f"{get(OURS, 'messages')}",
            "flooding's messages": f"{get(ONCE, 'messages')}",
        }


def _draw(samples: Samples, figure: Any) -> None:
    points, messages = figure.subplots(1, 2)
    messages.set_yscale("log")
    for axes, measure, third in ((points, "join points", BOTH), (messages, "messages", ALWAYS)):
        lines = {name: samples.curve(name, measure) for name in (OURS, ONCE, third)}
        plots.curves(axes, lines, "members of the group", f"{measure} for a newcomer")


EXPERIMENT = Experiment("On-tree search among domains", 200, _jobs, _claims, _table, _draw)

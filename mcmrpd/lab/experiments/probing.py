"""Path probing against PIM-SM and QoSMIC: the bandwidth that members get, and what it takes."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from random import Random
from statistics import fmean
from typing import Any

from mcmrpd.lab.experiments import plots
from mcmrpd.lab.experiments.domains import Domains
from mcmrpd.lab.experiments.experiment import Claim, Experiment, Job, fewer
from mcmrpd.lab.experiments.samples import MAIN, Sample, Samples, Series
from mcmrpd.lab.models.joining import Effort, Qosmic, SourceTree
from mcmrpd.lab.rig import Keys
from mcmrpd.lab.topologies import generation
from mcmrpd.lab.topologies.internet import Internet
from mcmrpd.lab.topologies.topology import TopologyMap

LARGE = "600 domains, transit-stub"
GRAPHS: dict[str, Callable[[Random], TopologyMap]] = {
    MAIN: lambda random: generation.preferential(random, 100),
    LARGE: generation.transit_stub,
    "100 domains, Waxman": lambda random: generation.waxman(random, 100),
    "100 domains, 3 links each": lambda random: generation.preferential(random, 100, 3),
}
PIM, QOSMIC, PROBING, RETRYING = "PIM-SM", "QoSMIC", "probing", "probing, 2 retries"
_OURS: dict[str, Keys] = {
    PROBING: {"retries": 0},
    RETRYING: {"retries": 2},
    "probing, 1 retry": {"retries": 1},
    "probing, 2 retries, 32 paths": {"retries": 2, "max_paths": 32},
}
_THEIRS = {
    QOSMIC: Qosmic(),
    "QoSMIC, tree search alone": Qosmic(ttl=0),
    "QoSMIC, local search first": Qosmic(is_frugal=True),
}
_JOINING = 0.6
_LEVELS = [each / 2 for each in range(3, 21)]  # Mbit/s
_CLOSE = 5  # points, for a figure that the paper gives in round numbers


def members_of(domains: Domains, random: Random) -> tuple[int, list[int], int]:
    """The root, the others in the order in which they are drawn, and how many join."""
    root, *others = random.sample(list(domains.internet.neighbors), len(domains.internet.neighbors))
    return root, others, round(_JOINING * (len(others) + 1))


def _by_model(
    tree: SourceTree, order: Sequence[int], count: int, how: Qosmic | None
) -> dict[int, Effort]:
    """Only a domain that is not yet on the tree joins."""
    efforts: dict[int, Effort] = {}
    for member in (each for each in order if each not in tree.branches and len(efforts) < count):
        efforts[member] = tree.join_by_qosmic(member, how) if how else tree.join_by_pim(member)
    return efforts


def _by_daemons(
    domains: Domains, tree: SourceTree, order: Sequence[int], count: int
) -> dict[int, Effort]:
    """The time counts as in the models: to the last answer, and up and down the new branch."""
    seconds: dict[int, float] = {}
    before = domains.messages()
    for member in (each for each in order if each not in tree.branches and len(seconds) < count):
        waited, branch = domains.join(member), domains.branch(member)
        new = branch[max(n for n, asn in enumerate(branch) if asn in tree.branches) :]
        tree.branches |= {asn: branch[: n + 1] for n, asn in enumerate(branch)}
        seconds[member] = waited + 2 * tree.delay(new)
    domains.wait(1)
    messages = (domains.messages() - before) / len(seconds)
    domains.leave(list(seconds))
    return {member: Effort(messages, each) for member, each in seconds.items()}


def _run(setting: str, names: Sequence[str], seed: int, run: int) -> list[Sample]:
    random = Random(f"probing {setting} {seed} {run}")
    domains = Domains(Internet(GRAPHS[setting](random)), random)
    root, order, count = members_of(domains, random)
    samples = []
    for name in (PIM, *_THEIRS, *names):
        tree = SourceTree(domains.internet, root, domains.bandwidths, domains.delays)
        if name in _OURS:
            domains.begin(root, {"prefer": "bandwidth", "retry_mode": "all-at-once", **_OURS[name]})
            efforts = _by_daemons(domains, tree, order, count)
        else:
            efforts = _by_model(tree, order, count, _THEIRS.get(name))
        widths = [tree.bandwidth(tree.branches[member]) for member in efforts]
        measures = [("above", level, 100 * fmean(w > level for w in widths)) for level in _LEVELS]
        measures.append(("messages", 0, fmean(each.messages for each in efforts.values())))
        measures.append(("latency", 0, 1000 * fmean(each.seconds for each in efforts.values())))
        samples += [Sample(setting, name, measure, x, run, value) for measure, x, value in measures]
    return samples


def _jobs(runs: int, seed: int, _: str | None) -> Iterator[Job]:
    usual = [PROBING, RETRYING]
    for run in range(max(1, runs // 10)):
        yield partial(_run, LARGE, usual, seed, run)
    for run in range(runs):
        yield partial(_run, MAIN, list(_OURS) if run in fewer(runs, 4) else usual, seed, run)
    for setting in (each for each in GRAPHS if each not in (MAIN, LARGE)):
        yield from (partial(_run, setting, usual, seed, run) for run in fewer(runs, 10))


def _claims(samples: Samples) -> Iterator[Claim]:
    def above(name: str) -> Series:
        return samples.get(name, "above", 3)

    for name, words, figure in (
        (PIM, "50%", 50),
        (PROBING, "nearly 70%", 70),
        (QOSMIC, "near 80%", 80),
    ):
        verdict = above(name).estimate.verdict(figure - _CLOSE, figure + _CLOSE)
        yield Claim(f"{name}: {words} of members get over 3 Mbit/s", f"{above(name):%}", verdict)
    gain, gap = above(PROBING) - above(PIM), above(RETRYING) - above(QOSMIC)
    claim = "Probing serves more of them than PIM-SM"
    yield Claim(claim, f"{gain} points more", gain.estimate.verdict(least=0))
    yield Claim(
        "With two retries it is about equal to QoSMIC",
        f"{above(RETRYING):%}, a difference of {gap} points",
        gap.estimate.verdict(-_CLOSE, _CLOSE),
    )
    for words, measure, unit in (
        ("Fewer messages", "messages", ""),
        ("Lower latency", "latency", " ms"),
    ):
        for name in (PROBING, RETRYING):
            ours, theirs = (samples.get(each, measure, setting=LARGE) for each in (name, QOSMIC))
            yield Claim(
                f"{words} than QoSMIC on 600 domains: {name}",
                f"{ours:{unit}} against {theirs:{unit}} for a join",
                (ours - theirs).estimate.verdict(most=0),
            )


def _table(samples: Samples) -> Iterator[dict[str, str]]:
    for setting in samples.settings:
        is_full = setting in (MAIN, LARGE)
        every = (PIM, *_OURS, *_THEIRS) if is_full else (PIM, PROBING, RETRYING, QOSMIC)
        for name in every:
            if found := samples.get(name, "above", 3, setting):
                yield {
                    "setting": setting,
                    "protocol": name,
                    "runs": str(len(found)),
                    "over 3 Mbit/s": f"{found:%}",
                    "points over PIM-SM": f"{found - samples.get(PIM, 'above', 3, setting)}"
                    if name != PIM
                    else "",
                    "messages": f"{samples.get(name, 'messages', setting=setting)}",
                    "latency": f"{samples.get(name, 'latency', setting=setting): ms}",
                }


def _draw(samples: Samples, figure: Any) -> None:
    small, large, messages, latency = figure.subplots(1, 4, width_ratios=(3, 3, 2, 2))
    names = (PROBING, PIM, RETRYING, QOSMIC)
    for axes, setting, size in ((small, MAIN, 100), (large, LARGE, 600)):
        lines = {name: samples.curve(name, "above", setting) for name in names}
        plots.curves(axes, lines, f"Mbit/s, on {size} domains", "members that get more (%)")
    for axes, measure, up in (
        (messages, "messages", "messages for a join"),
        (latency, "latency", "join latency (ms)"),
    ):
        sizes = {"100": MAIN, "600": LARGE}
        groups = {
            n: {k: samples.get(n, measure, setting=s).estimate for k, s in sizes.items()}
            for n in names
        }
        plots.bars(axes, groups, up)
        axes.set_xlabel("domains")
        axes.get_legend().remove()


EXPERIMENT = Experiment("Path probing between domains", 100, _jobs, _claims, _table, _draw)

"""Path probing against PIM-SM and QoSMIC: the bandwidth that members get, and what it takes."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from random import Random
from statistics import fmean
from typing import Any

from mcmrpd.lab.experiments import plots
from mcmrpd.lab.experiments.domains import Domains, Links
from mcmrpd.lab.experiments.experiment import Claim, Experiment, Job, all_of, fewer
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
PIM, QOSMIC, FRUGAL = "PIM-SM", "QoSMIC", "QoSMIC, local search first"
PROBING, RETRYING = "probing", "probing by two domains"
ALTERNATES, MORE_PATHS = "probing, 2 alternate paths", "probing, with longer paths too"
_OURS: dict[str, Keys] = {
    PROBING: {"retries": 0},
    RETRYING: {"retries": 1},  # the paper's "two retries"
    ALTERNATES: {"retries": 0, "alternate_paths": 2},
    "probing by three domains": {"retries": 2},
    "probing, 32 paths": {"retries": 0, "max_paths": 32},
    "probing, answering in the tree": {"retries": 0, "in_tree": "answer"},
    MORE_PATHS: {"retries": 0, "max_paths": 32},
}
_USUAL = [PROBING, RETRYING, ALTERNATES]
_THEIRS = {
    QOSMIC: Qosmic(),
    FRUGAL: Qosmic(is_frugal=True),
    "QoSMIC, tree search alone": Qosmic(ttl=0),
}
_LONGER_BY = 2  # domains, than the shortest path
# The root's own links make the share of members vary widely from run to run. So the paper's round
# figures need many times its runs, which the models can afford better than the daemons.
_LEVEL_RUNS, _MODEL_RUNS = 4, 20
_TARGET, _MOST_MESSAGES = 78, 30  # of the alternate paths
_JOINING = 0.6
_LEVELS = [each / 2 for each in range(3, 21)]  # Mbit/s
_CLOSE = 5  # points, for a figure that the paper gives in round numbers


def members_of(domains: Links, random: Random) -> tuple[int, list[int], int]:
    """The root, the others in the order in which they are drawn, and how many join."""
    root, *others = random.sample(list(domains.internet.neighbors), len(domains.internet.neighbors))
    return root, others, round(_JOINING * (len(others) + 1))


def _by_model(tree: SourceTree, members: Sequence[int], how: Qosmic | None) -> list[Effort]:
    """A member that an earlier one's branch passes has nothing to do."""
    efforts = []
    for member in (each for each in members if each not in tree.branches):
        efforts.append(tree.join_by_qosmic(member, how) if how else tree.join_by_pim(member))
    return efforts


def _by_daemons(domains: Domains, tree: SourceTree, members: Sequence[int]) -> list[Effort]:
    """The time counts as in the models: to the last answer, and up and down the new branch."""
    seconds: dict[int, float] = {}
    before = domains.messages()
    for member in (each for each in members if each not in tree.branches):
        waited, branch = domains.join(member), domains.branch(member)
        new = branch[max(n for n, asn in enumerate(branch) if asn in tree.branches) :]
        tree.branches |= {asn: branch[: n + 1] for n, asn in enumerate(branch)}
        seconds[member] = waited + 2 * tree.delay(new)
    domains.wait(1)
    messages = (domains.messages() - before) / len(seconds)
    domains.leave(list(seconds))
    return [Effort(messages, each) for each in seconds.values()]


def _run(setting: str, names: Sequence[str], seed: int, run: int) -> list[Sample]:
    """The models, and those of our protocols that are named, all with the same members."""
    random = Random(f"probing {setting} {seed} {run}")
    domains = (Domains if names else Links)(Internet(GRAPHS[setting](random)), random)
    root, order, count = members_of(domains, random)
    members, samples = order[:count], []
    for name in (PIM, *_THEIRS, *names):
        tree = SourceTree(domains.internet, root, domains.bandwidths, domains.delays)
        if name in _OURS and isinstance(domains, Domains):
            keys = {"prefer": "bandwidth", "retry_mode": "all-at-once", **_OURS[name]}
            domains.begin(root, keys, longer_by=_LONGER_BY if name == MORE_PATHS else None)
            efforts = _by_daemons(domains, tree, members)
        else:
            efforts = _by_model(tree, members, _THEIRS.get(name))
        widths = [tree.bandwidth(tree.branches[member]) for member in members]
        measures = [("above", level, 100 * fmean(w > level for w in widths)) for level in _LEVELS]
        measures.append(("messages", 0, fmean(each.messages for each in efforts)))
        measures.append(("latency", 0, 1000 * fmean(each.seconds for each in efforts)))
        samples += [Sample(setting, name, measure, x, run, value) for measure, x, value in measures]
    return samples


def _jobs(runs: int, seed: int, _: str | None) -> Iterator[Job]:
    for run in range(max(1, runs // 10)):
        yield partial(_run, LARGE, _USUAL, seed, run)
    for run in range(runs):
        yield partial(_run, MAIN, list(_OURS) if run in fewer(runs, 4) else _USUAL, seed, run)
    for run in range(runs, _MODEL_RUNS * runs):
        yield partial(_run, MAIN, [PROBING] if run < _LEVEL_RUNS * runs else [], seed, run)
    for setting in (each for each in GRAPHS if each not in (MAIN, LARGE)):
        yield from (partial(_run, setting, _USUAL, seed, run) for run in fewer(runs, 10))


def _claims(samples: Samples) -> Iterator[Claim]:
    def above(name: str) -> Series:
        return samples.get(name, "above", 3)

    for name, words, figure in (
        (PIM, "50%", 50),
        (PROBING, "nearly 70%", 70),
        (QOSMIC, "near 80%", 80),
    ):
        verdict = above(name).estimate.verdict(figure - _CLOSE, figure + _CLOSE)
        found = f"{above(name):%} in {len(above(name)):,} runs"
        yield Claim(f"{name}: {words} of members get over 3 Mbit/s", found, verdict)
    gain, gap = above(PROBING) - above(PIM), above(RETRYING) - above(QOSMIC)
    claim = "Probing serves more of them than PIM-SM"
    yield Claim(claim, f"{gain} points more", gain.estimate.verdict(least=0))
    yield Claim(
        "With two domains probing it is about equal to QoSMIC",
        f"{above(RETRYING):%}, a difference of {gap} points",
        gap.estimate.verdict(-_CLOSE, _CLOSE),
    )
    for words, measure, unit in (
        ("Fewer messages", "messages", ""),
        ("Lower latency", "latency", " ms"),
    ):
        for name, other in product((PROBING, RETRYING), (QOSMIC, FRUGAL)):
            ours, theirs = (samples.get(each, measure, setting=LARGE) for each in (name, other))
            yield Claim(
                f"{words} on 600 domains: {name}, against {other}",
                f"{ours:{unit}} against {theirs:{unit}} for a join",
                (ours - theirs).estimate.verdict(most=0),
            )
    messages = samples.get(ALTERNATES, "messages")
    yield Claim(
        f"Ours: alternate paths serve {_TARGET}%, for at most {_MOST_MESSAGES} messages a join",
        f"{above(ALTERNATES):%}, for {messages} messages",
        all_of(
            above(ALTERNATES).estimate.verdict(least=_TARGET),
            messages.estimate.verdict(most=_MOST_MESSAGES),
        ),
    )


def _table(samples: Samples) -> Iterator[dict[str, str]]:
    for setting in samples.settings:
        is_full = setting in (MAIN, LARGE)
        every = (PIM, *_OURS, *_THEIRS) if is_full else (PIM, *_USUAL, QOSMIC)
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
    names = (PROBING, PIM, ALTERNATES, QOSMIC, FRUGAL)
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

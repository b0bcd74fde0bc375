"""Time, CPU and memory with many channels, with default timers.

A channel has an entry in every class, so each figure is taken with one class and with three.
"""

import math
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from mcmrpd.lab.bench.channels import Channels
from mcmrpd.lab.bench.figures import Figure, RealRig, stage
from mcmrpd.lab.bench.usage import await_rest, busiest, cpu_seconds, metric, resident_kib, scrape
from mcmrpd.lab.rig import CLASSES, Keys, diamond, line

THREE_CLASSES: Keys = {
    "class": [CLASSES[0], {"name": "silver", "dscp": ["AF21"], "max_loss": "4%"}, CLASSES[1]]
}
CONFIGURATIONS: dict[str, Keys] = {"one class": {"class": []}, "three classes": THREE_CLASSES}
# One link's hosts may fill 80% of `entries`.
_RAISED_LIMITS = {
    "entries": 4_000_000,
    "groups_per_interface": 2**20,
    "sources_per_interface": 2**20,
}
_UPCALL_PAUSE = 0.06  # after each burst, which keeps within `limits.upcalls_per_second`
_IDLE_TIME = 10
_STEADY_TIME = 70  # in which every branch is refreshed, and every source looked at


def _set_up(rig: RealRig, channels: Channels) -> tuple[float, float]:
    """The seconds until all flow, and the CPU seconds of all routers until they rest."""
    start, cpu = time.monotonic(), cpu_seconds(rig.network.pids())
    channels.join()
    channels.require_all(patience=120, pause=0.05)
    seconds = time.monotonic() - start
    await_rest(rig)
    return seconds, cpu_seconds(rig.network.pids()) - cpu


def _ctl(rig: RealRig, router: str, *words: str) -> float:
    program, start = Path(sys.executable).with_name("mcmrpctl"), time.monotonic()
    socket = str(rig.network.daemons[router].socket)
    subprocess.run([program, "--socket", socket, *words], stdout=subprocess.DEVNULL, check=True)
    return 1000 * (time.monotonic() - start)


def _resident_mib(rig: RealRig) -> list[float]:
    return [resident_kib(pid) / 1024 for pid in rig.network.pids()]


def _kib_for_each(rig: RealRig, before: list[float], count: int) -> list[float]:
    pairs = zip(_resident_mib(rig), before, strict=True)
    return [1024 * (now - then) / count for now, then in pairs]


def _adjacencies_lost(rig: RealRig) -> list[float]:
    return [metric(rig.network.namespaces.of[each], "neighbor_losses_total") for each in "abc"]


def _loop_delays(namespace: str) -> Counter[float]:
    """How many timers were late by no more than each bound."""
    samples = (s for s in scrape(namespace) if s.name == "mcmrpd_event_loop_delay_seconds_bucket")
    return Counter({float(sample.labels["le"]): round(sample.value) for sample in samples})


def in_each_configuration(
    benchmark: Callable[[int, Keys], Iterator[Figure]],
) -> Callable[[int], Iterator[Figure]]:
    return lambda runs: (
        figure._replace(work=f"{figure.work}; {name}")
        for name, config in CONFIGURATIONS.items()
        for figure in benchmark(runs, config)
    )


@in_each_configuration
def idle(runs: int, config: Keys) -> Iterator[Figure]:
    with stage(line(**config)) as rig:
        rig.pause(5)
        shares = [busiest(rig, _IDLE_TIME) for _ in range(runs)]
        yield Figure("idle, with two neighbours", "% of a core", shares, 1)
        yield Figure("idle memory", "MiB", _resident_mib(rig), 60)
        for router in "abc":
            scrape(rig.network.namespaces.of[router])
        yield Figure("idle memory, once it has been scraped", "MiB", _resident_mib(rig), 60)
        times = [_ctl(rig, "b", "show", "neighbors") for _ in range(runs)]
        yield Figure("mcmrpctl show neighbors, whole process", "ms", times, 250)


@in_each_configuration
def many_channels(_: int, config: Keys) -> Iterator[Figure]:
    """One run each, since they are long."""
    with stage(line(**config)) as rig, Channels(rig, 10_000) as channels:
        _seconds, few = _set_up(rig, channels)
        yield Figure("10,000 channels: CPU over three routers", "s", [few])
        yield Figure(
            "10,000 channels: steady state", "% of a core", [busiest(rig, _STEADY_TIME)], 5
        )
    with stage(line(**config), patience=300) as rig, Channels(rig, 100_000) as channels:
        before, namespaces = _resident_mib(rig), rig.network.namespaces.of
        seconds, many = _set_up(rig, channels)
        yield Figure("100,000 channels: all flowing", "s", [seconds], 30)
        yield Figure("100,000 channels: CPU against 10,000", "times", [many / few], 12)
        channels.send_once(_UPCALL_PAUSE)  # so that the first hop knows of every source
        yield Figure(
            "100,000 channels: memory for each", "KiB", _kib_for_each(rig, before, 100_000), 1
        )
        earlier = _loop_delays(namespaces["b"])
        _ctl(rig, "b", "show", "mroute", "--json")
        scrape(namespaces["b"])
        since = _loop_delays(namespaces["b"]) - earlier
        longest = 1000 * min(bound for bound in since if since[bound] == since[math.inf])
        yield Figure("100,000 channels: show and scrapes hold the loop up to", "ms", [longest], 50)
        yield Figure("100,000 channels: adjacencies lost", "", _adjacencies_lost(rig), 0)


def a_million_channels(_: int) -> Iterator[Figure]:
    """With three classes, and one run."""
    layout = line(**THREE_CLASSES, limits=_RAISED_LIMITS)
    with stage(layout) as rig, Channels(rig, 100_000) as channels:
        _seconds, few = _set_up(rig, channels)
    with stage(layout) as rig, Channels(rig, 1_000_000) as channels:
        before = _resident_mib(rig)
        seconds, many = _set_up(rig, channels)
        yield Figure("all flowing", "s", [seconds], 60)
        yield Figure("CPU against 100,000", "times", [many / few], 12)
        yield Figure("memory for each", "KiB", _kib_for_each(rig, before, 1_000_000), 1)
        yield Figure("adjacencies lost", "", _adjacencies_lost(rig), 0)


@in_each_configuration
def repair(runs: int, config: Keys) -> Iterator[Figure]:
    sampled, checked = [], []
    with stage(diamond(**config)) as rig, Channels(rig, 10_000) as channels:
        _set_up(rig, channels)
        for _ in range(runs):
            start = time.monotonic()
            rig.do("down", link="b-d")
            channels.await_sample(patience=60, pause=0.02)
            sampled.append(1000 * (time.monotonic() - start))
            channels.require_all(patience=60, pause=0.02)
            checked.append(1000 * (time.monotonic() - start))
            await_rest(rig)
            rig.do("up", link="b-d")
            rig.wait(lambda: len(rig.show("d", "neighbors")) == 2)
            await_rest(rig)
    work = "10,000 channels after a link goes down"
    yield Figure(f"{work}: a sample flows again", "ms", sampled, 100)
    yield Figure(f"{work}: a packet of each has been sent and has come", "ms", checked)

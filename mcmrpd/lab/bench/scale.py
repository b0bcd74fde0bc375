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
        yield Figure(
            "idle memory", "MiB", [resident_kib(pid) / 1024 for pid in rig.network.pids()], 60
        )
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
        before, namespaces = list(map(resident_kib, rig.network.pids())), rig.network.namespaces.of
        seconds, many = _set_up(rig, channels)
        grown = [
            (resident_kib(pid) - kib) / 100_000
            for pid, kib in zip(rig.network.pids(), before, strict=True)
        ]
        yield Figure("100,000 channels: all flowing", "s", [seconds], 30)
        yield Figure("100,000 channels: CPU against 10,000", "times", [many / few], 12)
        yield Figure("100,000 channels: memory for each", "KiB", grown, 3)
        earlier = _loop_delays(namespaces["b"])
        _ctl(rig, "b", "show", "mroute", "--json")
        scrape(namespaces["b"])
        since = _loop_delays(namespaces["b"]) - earlier
        longest = 1000 * min(bound for bound in since if since[bound] == since[math.inf])
        yield Figure("100,000 channels: show and scrapes hold the loop up to", "ms", [longest], 50)
        losses = [metric(namespaces[router], "neighbor_losses_total") for router in "abc"]
        yield Figure("100,000 channels: adjacencies lost", "", losses, 0)


@in_each_configuration
def repair(runs: int, config: Keys) -> Iterator[Figure]:
    times = []
    with stage(diamond(**config)) as rig, Channels(rig, 10_000) as channels:
        _set_up(rig, channels)
        for _ in range(runs):
            start = time.monotonic()
            rig.do("down", link="b-d")
            channels.require_all(patience=60, pause=0.02)
            times.append(time.monotonic() - start)
            await_rest(rig)
            rig.do("up", link="b-d")
            rig.wait(lambda: len(rig.show("d", "neighbors")) == 2)
            await_rest(rig)
    yield Figure("10,000 channels flow again after a link goes down", "s", times, 1)

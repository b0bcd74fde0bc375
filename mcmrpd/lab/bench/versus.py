"""mcmrpd beside FRR, on the same diamond with the same traffic.

mcmrpd has one class here, as PIM has, and forwards with tc.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from random import Random
from statistics import median

import mcmrpd
from mcmrpd.lab.bench.channels import Channels
from mcmrpd.lab.bench.faults import FALLS_SILENT, GOES_DOWN
from mcmrpd.lab.bench.figures import Figure, RealRig
from mcmrpd.lab.bench.frr import FrrNetwork
from mcmrpd.lab.bench.stream import Stream, fresh_groups, join_time
from mcmrpd.lab.bench.usage import await_rest, busiest, cpu_seconds, resident_kib
from mcmrpd.lab.netns import programs
from mcmrpd.lab.netns.namespaces import run
from mcmrpd.lab.netns.network import RealNetwork, running
from mcmrpd.lab.rig import Keys, Rig, diamond
from mcmrpd.model.address import Address

_CONTENDERS = {"mcmrpd": RealNetwork, "FRR": FrrNetwork}
_PATIENCE = 120
_CHANNELS = 10_000
# Each fault's event, its cure, and the target for our gap against FRR's.
_FAULTS: dict[str, tuple[Keys, Keys, float]] = {
    "a link goes down": (*GOES_DOWN, 0.5),
    "a link falls silent": (*FALLS_SILENT, 1),
}


def delays(runs: int) -> Iterator[Figure]:
    joins, memory = {}, {}
    gaps: dict[str, dict[str, list[float]]] = {fault: {} for fault in _FAULTS}
    for name, kind in _CONTENDERS.items():
        with _routed_by(kind) as rig:
            groups, random = fresh_groups(), Random(0)
            _gap(rig, next(groups), "b-d", "a link falls silent")  # so that all files are read
            total = sum(map(resident_kib, rig.network.pids()))
            memory[name] = [total / 1024 / len(rig.plan.lab.routers)]
            joins[name] = [join_time(rig, next(groups)) for _ in range(2 * runs - 1)]
            for fault, found in gaps.items():
                for number in range(runs):
                    rig.pause(random.random())  # to a new moment between two probes
                    gap = _gap(rig, next(groups), ("b-d", "a-b")[number % 2], fault)
                    found.setdefault(name, []).append(gap)
    yield from _compare("host's join to first packet", "ms", joins, 1)
    for fault, (_, _, most) in _FAULTS.items():
        yield from _compare(f"gap when {fault}", "ms", gaps[fault], most)
    yield from _compare("idle memory of one router", "MiB", memory, 1)


def many_joins(_: int) -> Iterator[Figure]:
    """One run each, since they are long."""
    for order, is_sending in (("before", False), ("after", True)):
        work, cpu, silent = f"{_CHANNELS:,} joins {order} the traffic starts", {}, {}
        for name, kind in _CONTENDERS.items():
            with _routed_by(kind) as rig:
                seconds, silent[name] = _join_many(rig, is_sending)
                cpu[name] = [seconds]
        yield from _compare(f"{work}, CPU of all routers", "s", cpu, 0.5)
        for name, count in silent.items():
            yield Figure(f"{work}, not flowing: {name}", "channels", [count], 0)


def _join_many(rig: RealRig, is_sending: bool) -> tuple[float, int]:
    """The CPU from the first join or packet until the routers rest, and the silent channels."""
    at_rest = busiest(rig, 3) + 10
    with Channels(rig, _CHANNELS) as channels:
        before = cpu_seconds(rig.network.pids())
        if is_sending:
            channels.send_once(pause=0.05)
            await_rest(rig, _PATIENCE, at_rest)
        channels.join()
        await_rest(rig, _PATIENCE, at_rest)
        silent = channels.await_all(_PATIENCE, pause=0.5)
        await_rest(rig, 0 if silent else _PATIENCE, at_rest)
        return cpu_seconds(rig.network.pids()) - before, silent


def _compare(work: str, unit: str, found: dict[str, list[float]], most: float) -> Iterator[Figure]:
    for name, samples in found.items():
        yield Figure(f"{work}: {name}", unit, samples)
    yield Figure(f"{work}: ratio", "times", [median(found["mcmrpd"]) / median(found["FRR"])], most)


@contextmanager
def _routed_by(kind: type[RealNetwork]) -> Iterator[RealRig]:
    config: Keys = {"class": [], "dataplane": "tc"}
    plan = diamond(**config)
    _read_programs()
    with running(kind(plan, f"bench-{os.getpid()}")) as network:
        rig = Rig(plan, network, patience=300)
        _await_routes(rig)
        yield rig


@cache
def _read_programs() -> None:
    """While the guest waits for a file, its counted clock leaps to the next timer."""
    for root in (programs.unpacked("pimd") / "usr/lib", Path(mcmrpd.__file__).parent):
        for file in (each for each in root.rglob("*") if each.is_file()):
            file.read_bytes()
    run(sys.executable, "-c", "import mcmrpd.daemon.service")


def _await_routes(rig: RealRig) -> None:
    """Until both ends reach each other the cheap way, and know of the dear one."""

    def is_ready(router: str, far_end: str) -> bool:
        routes = run("ip", "-n", rig.network.namespaces.of[router], "route").splitlines()
        ways = (
            (str(rig.plan.host(far_end).subnet), "to-b"),
            (str(rig.plan.router_ids["c"]), "to-c"),
        )
        return all(any(to in line and by in line for line in routes) for to, by in ways)

    rig.wait(lambda: is_ready("a", "rcv") and is_ready("d", "src"), most=1)
    rig.pause(3)


def _gap(rig: RealRig, group: Address, label: str, fault: str) -> float:
    event, cure, _ = _FAULTS[fault]
    with Stream(rig, group) as stream:
        stream.join()
        rig.do(link=label, **event)
        rig.pause(0.5)
        gap = stream.gap()
    rig.do(link=label, **cure)
    _await_routes(rig)
    return 1000 * gap

"""mcmrpd beside FRR, on the same diamond with the same traffic. Needs a kernel with mroute.

mcmrpd has one class here, as PIM has, and forwards with tc.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import median

from mcmrpd.lab.bench.channels import Channels
from mcmrpd.lab.bench.figures import Figure, RealRig
from mcmrpd.lab.bench.frr import FrrNetwork
from mcmrpd.lab.bench.stream import Stream, fresh_groups, join_time
from mcmrpd.lab.bench.usage import await_rest, busiest, cpu_seconds
from mcmrpd.lab.netns.namespaces import run
from mcmrpd.lab.netns.network import RealNetwork, running
from mcmrpd.lab.rig import Keys, Rig, diamond
from mcmrpd.model.address import Address

_CONTENDERS = {"mcmrpd": RealNetwork, "FRR": FrrNetwork}
_PATIENCE = 120
_CPU_TARGETS = {1000: 1.0, 10_000: 0.25}  # by the number of channels


def delays(runs: int) -> Iterator[Figure]:
    joins, gaps = {}, {}
    for name, kind in _CONTENDERS.items():
        with _routed_by(kind) as rig:
            groups = fresh_groups()
            joins[name] = [join_time(rig, next(groups)) for _ in range(2 * runs - 1)]
            gaps[name] = [_gap(rig, next(groups), ("b-d", "a-b")[n % 2]) for n in range(runs)]
    yield from _compare("host's join to first packet", "ms", joins, 1)
    yield from _compare("gap when a link goes down", "ms", gaps, 1)


def many_joins(_: int) -> Iterator[Figure]:
    """One run each, since they are long. The CPU is counted until the routers rest again."""
    cpu: dict[int, dict[str, list[float]]] = {count: {} for count in _CPU_TARGETS}
    silent = {}
    for name, kind in _CONTENDERS.items():
        with _routed_by(kind) as rig:
            idle = busiest(rig, 3)
            for count in _CPU_TARGETS:
                with Channels(rig, count, first=count) as channels:
                    before = cpu_seconds(rig.network.pids())
                    channels.join()
                    silent[name] = channels.await_all(_PATIENCE, pause=0.5)
                    await_rest(rig, 0 if silent[name] else 30, percent=idle + 10)
                    cpu[count][name] = [cpu_seconds(rig.network.pids()) - before]
    for count, most in _CPU_TARGETS.items():
        yield from _compare(f"{count:,} joins at once, CPU of all routers", "s", cpu[count], most)
    for name, count in silent.items():
        work = f"of 10,000, not flowing after {_PATIENCE} s: {name}"
        yield Figure(work, "channels", [count], 0 if name == "mcmrpd" else None)


def _compare(work: str, unit: str, found: dict[str, list[float]], most: float) -> Iterator[Figure]:
    for name, samples in found.items():
        yield Figure(f"{work}: {name}", unit, samples)
    yield Figure(f"{work}: ratio", "times", [median(found["mcmrpd"]) / median(found["FRR"])], most)


@contextmanager
def _routed_by(kind: type[RealNetwork]) -> Iterator[RealRig]:
    config: Keys = {"class": [], "dataplane": "tc"}
    plan = diamond(**config)
    with running(kind(plan, f"bench-{os.getpid()}")) as network:
        rig = Rig(plan, network, patience=300)
        _await_routes(rig)
        yield rig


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


def _gap(rig: RealRig, group: Address, label: str) -> float:
    with Stream(rig, group) as stream:
        stream.join()
        rig.do("down", link=label)
        rig.pause(0.5)
        gap = stream.gap()
    rig.do("up", link=label)
    _await_routes(rig)
    return 1000 * gap

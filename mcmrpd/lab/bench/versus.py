"""mcmrpd beside FRR, on the same diamond with the same traffic. Needs a kernel with mroute."""

import os
from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

from mcmrpd.lab.bench.channels import Channels
from mcmrpd.lab.bench.figures import Figure, RealRig
from mcmrpd.lab.bench.frr import FrrNetwork
from mcmrpd.lab.bench.usage import await_rest, cpu_seconds
from mcmrpd.lab.real.namespaces import run
from mcmrpd.lab.real.network import RealNetwork, running
from mcmrpd.lab.rig import Keys, Rig, diamond

_RATE = 500  # what a sender in Python can keep up under emulation
_PATIENCE = 120


class _Results(NamedTuple):
    join_ms: list[float]
    gap_ms: list[float]
    cpu_s: dict[int, float]  # by the number of channels
    silent: int  # of the 10,000


def against_frr(runs: int) -> Iterator[Figure]:
    """mcmrpd has one class here, as PIM has."""
    ours, theirs = (_measure(kind, runs) for kind in (RealNetwork, FrrNetwork))
    yield from _pair("host's join to first packet", "ms", ours.join_ms, theirs.join_ms, 1)
    yield from _pair("gap when a link goes down", "ms", ours.gap_ms, theirs.gap_ms, 1)
    for count, ratio in ((1000, 1.0), (10_000, 0.25)):
        work = f"{count:,} joins at once, CPU over all routers"
        yield from _pair(work, "s", [ours.cpu_s[count]], [theirs.cpu_s[count]], ratio)
    yield Figure(
        f"of 10,000, not flowing after {_PATIENCE} s: mcmrpd", "channels", [ours.silent], 0
    )
    yield Figure(f"of 10,000, not flowing after {_PATIENCE} s: FRR", "channels", [theirs.silent])


def _pair(
    work: str, unit: str, ours: list[float], theirs: list[float], most: float
) -> Iterator[Figure]:
    yield Figure(f"{work}: mcmrpd", unit, ours)
    yield Figure(f"{work}: FRR", unit, theirs)
    yield Figure(f"{work}: ratio", "times", [median(ours) / median(theirs)], most)


def _measure(kind: type[RealNetwork], runs: int) -> _Results:
    config: Keys = {"class": [], "dataplane": "tc"}
    plan = diamond(**config)
    with running(kind(plan, f"bench-{os.getpid()}")) as network:
        rig = Rig(plan, network, patience=300)
        _await_routes(rig)
        joins = [_join(rig, f"232.1.0.{run + 1}") for run in range(2 * runs - 1)]
        gaps = [_gap(rig, f"232.1.1.{run + 1}", ("a-b", "b-d")[run % 2]) for run in range(runs)]
        cpu, silent = {}, 0
        for count in (1000, 10_000):
            with Channels(rig, count, first=count) as channels:
                before = cpu_seconds(network.pids())
                channels.join()
                silent = channels.await_all(_PATIENCE, pause=0.5)
                await_rest(rig, most_seconds=0 if silent else 30)
                cpu[count] = cpu_seconds(network.pids()) - before
    return _Results(joins, gaps, cpu, silent)


def _await_routes(rig: RealRig) -> None:
    """Until both ends reach each other the cheap way, and know of the dear one."""

    def is_ready(router: str, far_end: str) -> bool:
        routes = run("ip", "-n", rig.network.namespaces.of[router], "route")
        is_cheap = any(far_end in line and "to-b" in line for line in routes.splitlines())
        return is_cheap and str(rig.plan.router_ids["c"]) in routes

    rig.wait(lambda: is_ready("a", "10.0.6.0/24") and is_ready("d", "10.0.5.0/24"), most=1)
    rig.pause(5)


def _join(rig: RealRig, group: str) -> float:
    flow = rig.send(group=group, rate=_RATE)
    rig.pause(1)
    start = rig.network.now()
    rig.join(group=group, source="src")
    rig.pause(0.5)
    rig.receive(flow, 1)
    rig.network.traffic.stop_sending(flow.name)
    return 1000 * (rig.arrivals(flow)[0].at - start)


def _gap(rig: RealRig, group: str, label: str) -> float:
    flow = rig.send(group=group, rate=_RATE)
    rig.join(group=group, source="src")
    since = rig.receive(flow, _RATE)
    rig.do("down", link=label)
    rig.pause(1)
    rig.receive(flow, _RATE)
    lost, _ = rig.damage(flow, since=since)
    rig.network.traffic.stop_sending(flow.name)
    rig.do("leave", "rcv", group=group, source="src")
    rig.do("up", link=label)
    _await_routes(rig)
    return 1000 * lost / _RATE

"""Running the benchmarks by name."""

import compileall
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import mcmrpd
from mcmrpd.lab.bench import (
    aggregation,
    faults,
    forwarding,
    liveness,
    paths,
    protection,
    scale,
    takeover,
    throughput,
    versus,
)
from mcmrpd.lab.bench.figures import Figure, tabulate
from mcmrpd.lab.netns import guest, programs
from mcmrpd.lab.spec.plan import LabError

BENCHMARKS: dict[str, Callable[[int], Iterator[Figure]]] = {
    "joins": faults.joins,
    "failures": faults.failures,
    "echoes": liveness.quick_echoes,
    "false-alarms": liveness.false_alarms,
    "congestion": faults.congestion,
    "moves": faults.planned_moves,
    "restarts": faults.restarts,
    "takeovers": takeover.takeovers,
    "idle": scale.idle,
    "channels": scale.many_channels,
    "million": scale.a_million_channels,
    "repair": scale.repair,
    "routes": paths.routes,
    "simulation": paths.simulation,
    "throughput": throughput.packets_per_second,
    "matching": aggregation.matching,
    "protection": protection.merging,
    "frr-delays": versus.delays,
    "frr-joins": versus.many_joins,
    "forwarding": forwarding.cost_per_packet,
}
# These compare two programs, and need mroute. Plain emulation would slow Python far more than C.
_ON_THE_COUNTED_CLOCK = ("frr-delays", "frr-joins", "forwarding")


def run_benchmarks(names: Sequence[str], runs: int) -> None:
    """A missed target is printed as missed, and is no error."""
    names = names or list(BENCHMARKS)
    is_counted = guest.has_counted_clock()
    elsewhere = [name for name in names if name in _ON_THE_COUNTED_CLOCK and not is_counted]
    for name in (name for name in names if name not in elsewhere):
        print(f"\n{name}", flush=True)
        if figures := list(BENCHMARKS[name](runs)):
            print(tabulate(figures), flush=True)
    if elsewhere:
        print("\nThe rest runs in a guest whose clock counts instructions.", flush=True)
        programs.unpacked("pimd")  # the guest has no network
        compileall.compile_dir(Path(mcmrpd.__file__).parent, quiet=2)  # and can save no bytecode
        command = [sys.executable, "-m", "mcmrpd.lab", "bench", *elsewhere, "--runs", str(runs)]
        if guest.run(command, patience=7200, counted_clock=True):
            raise LabError("the benchmarks failed in the guest")

"""Running the benchmarks by name."""

from collections.abc import Callable, Iterator, Sequence

from mcmrpd.lab.bench import faults, paths, scale
from mcmrpd.lab.bench.figures import Figure, tabulate

BENCHMARKS: dict[str, Callable[[int], Iterator[Figure]]] = {
    "failures": faults.failures,
    "congestion": faults.congestion,
    "moves": faults.planned_moves,
    "restarts": faults.restarts,
    "idle": scale.idle,
    "channels": scale.many_channels,
    "repair": scale.repair,
    "routes": paths.routes,
}


def run_benchmarks(names: Sequence[str], runs: int) -> None:
    """A missed target is printed as missed, and is no error."""
    for name in names or BENCHMARKS:
        print(f"\n{name}", flush=True)
        if figures := list(BENCHMARKS[name](runs)):
            print(tabulate(figures), flush=True)

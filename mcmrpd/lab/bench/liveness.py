"""Finding a silent link with echoes every 10 ms, and raising no false alarm on a busy machine."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from mcmrpd.lab.bench.faults import FALLS_SILENT, gaps, stream
from mcmrpd.lab.bench.figures import Figure, stage
from mcmrpd.lab.bench.scale import THREE_CLASSES
from mcmrpd.lab.bench.usage import busiest, metric
from mcmrpd.lab.rig import Keys, diamond

_QUICK: Keys = {**THREE_CLASSES, "coslsp": {"echo_interval": "10ms"}}
_BUSY_TIME = 600
_SPIN = "import time\nend = time.monotonic() + {}\nwhile time.monotonic() < end: pass"


def quick_echoes(runs: int) -> Iterator[Figure]:
    found = gaps(diamond(**_QUICK), *FALLS_SILENT, runs)
    yield Figure("traffic lost when a link silently drops everything", "ms", found, 50)
    with stage(diamond(**_QUICK)) as rig:
        stream(rig, rate=1)
        yield Figure("at rest, with two neighbours", "% of a core", [busiest(rig, 5)])


def false_alarms(_: int) -> Iterator[Figure]:
    with stage(diamond(**_QUICK)) as rig, _every_core_busy(_BUSY_TIME):
        stream(rig, rate=100)
        rig.pause(_BUSY_TIME)
        lost = sum(metric(rig.network.namespaces.of[r], "neighbor_losses_total") for r in "abcd")
    yield Figure("neighbours lost in 10 minutes on a busy machine", "", [lost], 0)


@contextmanager
def _every_core_busy(seconds: float) -> Iterator[None]:
    """With processes of the daemons' own priority, which end by themselves."""
    with ExitStack() as stack:
        for _ in os.sched_getaffinity(0):
            spinner = subprocess.Popen([sys.executable, "-c", _SPIN.format(seconds)])
            stack.enter_context(spinner)
            stack.callback(spinner.kill)
        yield

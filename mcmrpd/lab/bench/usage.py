"""What processes cost, and what a daemon's metrics say."""

import http.client
from collections.abc import Iterable
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.samples import Sample

from mcmrpd.lab.bench.figures import RealRig
from mcmrpd.lab.netns.namespaces import inside, run

_AT_REST = 10  # percent of a core


def cpu_seconds(pids: Iterable[int]) -> float:
    """User and system time of all their threads, from the scheduler's own clock."""
    files = (file for pid in pids for file in Path(f"/proc/{pid}/task").glob("*/schedstat"))
    return sum(int(file.read_text().split()[0]) for file in files) / 1e9


def busiest(rig: RealRig, seconds: float) -> float:
    """The percentage of a core that the busiest daemon uses in that time."""
    before = {pid: cpu_seconds([pid]) for pid in rig.network.pids()}
    rig.pause(seconds)
    return 100 * max(cpu_seconds([pid]) - start for pid, start in before.items()) / seconds


def await_rest(rig: RealRig, most_seconds: float = 120, percent: float = _AT_REST) -> None:
    deadline = rig.network.now() + most_seconds
    while rig.network.now() < deadline and busiest(rig, 0.5) > percent:
        pass


def resident_kib(pid: int) -> int:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmRSS:"))


def sent_on(namespace: str, devices: Iterable[str]) -> int:
    """The packets that have left by these."""
    paths = (f"/sys/class/net/{name}/statistics/tx_packets" for name in devices)
    return sum(map(int, run("ip", "netns", "exec", namespace, "cat", *paths).split()))


def scrape(namespace: str) -> list[Sample]:
    with inside(namespace):
        connection = http.client.HTTPConnection("127.0.0.1", 19253, timeout=120)
        connection.request("GET", "/metrics")
    text = connection.getresponse().read().decode()
    connection.close()
    return [sample for family in text_string_to_metric_families(text) for sample in family.samples]


def metric(namespace: str, name: str, **labels: str) -> float:
    """The sum of the series that have these labels."""
    samples = (sample for sample in scrape(namespace) if sample.name == f"mcmrpd_{name}")
    return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())

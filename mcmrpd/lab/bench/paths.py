"""Computing unicast routes on a real ISP's map, Rocketfuel's AS 1239, and simulating it."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from random import Random

from mcmrpd.config.schema import Config
from mcmrpd.lab.bench.figures import Figure
from mcmrpd.lab.bench.scale import THREE_CLASSES
from mcmrpd.lab.spec.plan import LabError
from mcmrpd.linux.process import calm_garbage_collector
from mcmrpd.model.address import Address, Prefix
from mcmrpd.model.network import Advertisement, Link, LinkEnd, Subnet
from mcmrpd.model.qos import Metrics
from mcmrpd.paths.topology import Topology

_FILE = "topologies/rocketfuel-1239.weights.intra"


def routes(runs: int) -> Iterator[Figure]:
    """Each link has a subnet, and one in twenty loses too much for gold."""
    if (file := _map_file()) is None:
        return
    everyone = _advertisements(file)
    classes = Config.model_validate({"interface": [{"name": "*"}], **THREE_CLASSES}).class_table
    random, times = Random(0), []
    calm_garbage_collector()  # as the daemon does
    for _ in range(4 * runs):
        us, changed = random.sample(sorted(everyone), 2)
        first, *rest = everyone[changed].links
        everyone[changed] = replace(everyone[changed], links=(replace(first, cost=99), *rest))
        start = time.perf_counter()
        topology = Topology(us, everyone, classes, candidates=8)
        count = sum(len(topology.first_hops(klass)) for klass in classes.numbers)
        times.append(1000 * (time.perf_counter() - start))
    yield Figure(f"{count:,} routes in 3 classes over {len(everyone)} routers", "ms", times, 50)


def simulation(_: int) -> Iterator[Figure]:
    """`mcmrp-lab sim` on the whole map, once."""
    if file := _map_file():
        command = [sys.executable, "-m", "mcmrpd.lab", "sim", str(file)]
        start = time.monotonic()
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as lab:
            _pid, status, usage = os.wait4(lab.pid, 0)
        if status:
            raise LabError(f"the simulation of {file} has failed")
        yield Figure("simulating 315 routers", "s", [time.monotonic() - start], 60)
        yield Figure("simulating 315 routers: memory", "MB", [usage.ru_maxrss * 1024 / 1e6], 600)


def _map_file() -> Path | None:
    if "MCMRPD_TEST_DATA" not in os.environ:
        print(f"skipped: MCMRPD_TEST_DATA does not name a folder with {_FILE}")
        return None
    return Path(os.environ["MCMRPD_TEST_DATA"], _FILE)


def _advertisements(file: Path) -> dict[Address, Advertisement]:
    rows = [line.split() for line in file.read_text().splitlines()]
    numbers = {name: n for n, name in enumerate(sorted({row[0] for row in rows}), start=2)}
    ids = {name: Address(bytes([10, 255]) + n.to_bytes(2)) for name, n in numbers.items()}
    pairs = {pair: n for n, pair in enumerate(sorted({tuple(sorted(row[:2])) for row in rows}))}
    found = {
        i: Advertisement(i, 0, 0, (), (Subnet(i, Prefix.of(i), 0, False),)) for i in ids.values()
    }
    for tail, head, weight in rows:
        number = pairs[tuple(sorted((tail, head)))]
        cost = round(2 * float(weight))
        known = found[ids[tail]]
        metrics = (Metrics(loss_ppm=20_000 if number % 20 == 0 else 0),) * 3
        link = Link(numbers[head], cost, metrics, (LinkEnd(ids[head], numbers[tail]),))
        address = Address(bytes([10]) + number.to_bytes(2) + bytes([1 + (tail < head)]))
        subnet = Subnet(address, Prefix.of(address, 24), cost, False)
        found[ids[tail]] = replace(
            known, links=(*known.links, link), subnets=(*known.subnets, subnet)
        )
    return found

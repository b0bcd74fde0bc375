"""What forwarding one packet to two outputs costs: on tc, and on plain mroute with no classes.

On veths the kernel forwards within the sender's system call. So the cost is the time of a send,
less that of a send to a router that forwards nothing. The three routers take turns.
"""

import os
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from statistics import median

from mcmrpd.lab.bench.burst import Burst
from mcmrpd.lab.bench.figures import Figure
from mcmrpd.lab.bench.usage import sent_on
from mcmrpd.lab.netns.namespaces import inside
from mcmrpd.lab.netns.network import RealNetwork
from mcmrpd.lab.netns.traffic import sending_socket
from mcmrpd.lab.rig import CHANNEL, Rig, link, plan
from mcmrpd.lab.spec.plan import LabError
from mcmrpd.linux.dataplane.mroute.ipmr import Table
from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import GUARD_TIME

_BATCH, _BATCHES = 500, 8
_DEFAULT_TABLE = 253


def cost_per_packet(runs: int) -> Iterator[Figure]:
    layout = plan([link("src r"), link("r one"), link("r two")], "src one two", dataplane="tc")
    ports, source = layout.ports_of["r"], layout.host("src").address
    with ExitStack() as stack:
        networks, senders = {}, {}
        for kind in ("nothing", "tc", "mroute"):
            networks[kind] = stack.enter_context(
                closing(RealNetwork(layout, f"{kind}-{os.getpid()}"))
            )
            networks[kind].build()
            senders[kind] = stack.enter_context(
                sending_socket(networks[kind].namespaces.of["src"], source, 0)
            )
        with inside(networks["mroute"].namespaces.of["r"]):
            table = stack.enter_context(closing(Table(_DEFAULT_TABLE)))
        for vif, port in enumerate(ports):
            table.add_vif(vif, port.index)
        table.set_entry((source, Address.parse(CHANNEL)), 0, (1, 2))
        _leave_tc_forwarding(Rig(layout, networks["tc"], patience=300))

        times: dict[str, list[float]] = {kind: [] for kind in senders}
        for _ in range(3 * runs):
            for kind, sender in senders.items():
                times[kind].append(_microseconds_per_send(sender))
        for kind in ("tc", "mroute"):
            for port in ports[1:]:
                sent = sent_on(networks[kind].namespaces.of["r"], [port.name])
                if sent < 3 * runs * _BATCH * _BATCHES:
                    raise LabError(f"{kind} forwarded only {sent} packets to {port.name}")
    costs = {
        k: [a - b for a, b in zip(times[k], times["nothing"], strict=True)]
        for k in ("tc", "mroute")
    }
    for kind, samples in costs.items():
        yield Figure(f"forwarding to two outputs: {kind}", "us", samples)
    ratio = median(costs["tc"]) / median(costs["mroute"])
    yield Figure("forwarding to two outputs: ratio", "times", [ratio], 1)


def _leave_tc_forwarding(rig: Rig[RealNetwork]) -> None:
    rig.network.start()
    rig.settle()
    for host in ("one", "two"):
        rig.join("r", CHANNEL, source="src", link=f"r-{host}")
    rig.send(group=CHANNEL, count=1)
    rig.wait(lambda: any("sending" in row["flags"] for row in rig.show("r", "mroute")))
    rig.do("detach", "r")
    rig.pause(GUARD_TIME)


def _microseconds_per_send(sender: socket.socket) -> float:
    burst, start = Burst([Address.parse(CHANNEL)] * _BATCH, size=200), time.perf_counter()
    for _ in range(_BATCHES):
        burst.send(sender)
    return 1e6 * (time.perf_counter() - start) / (_BATCH * _BATCHES)

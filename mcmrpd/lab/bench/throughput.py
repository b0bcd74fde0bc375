"""How many packets of video one core forwards: as multicast, and as plain unicast.

On veths the sender's kernel, the router and the receivers' kernels all work within the sender's
system call, and so on one core. The router's share is what is left without a send to a group that
does not leave the link.
"""

import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack
from statistics import median

from mcmrpd.lab.bench.burst import Burst
from mcmrpd.lab.bench.figures import Figure, RealRig, stage
from mcmrpd.lab.bench.scale import THREE_CLASSES
from mcmrpd.lab.bench.usage import sent_on
from mcmrpd.lab.netns.traffic import receiving_socket, sending_socket, set_filter
from mcmrpd.lab.rig import link, plan
from mcmrpd.lab.spec.plan import LabError
from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import GUARD_TIME, SourceFilter

_SIZE = 1316  # seven packets of an MPEG transport stream
_BATCH, _BATCHES = 500, 20
_RECEIVERS = [f"h{number}" for number in range(8)]
_TO_ONE, _TO_ALL = Address.parse("232.1.1.1"), Address.parse("232.1.1.8")
_ON_THE_LINK = Address.parse("224.0.0.200")


def packets_per_second(runs: int) -> Iterator[Figure]:
    links = [link("src r"), *(link(f"r {host}") for host in _RECEIVERS)]
    layout = plan(links, " ".join(["src", *_RECEIVERS]), dataplane="tc", **THREE_CLASSES)
    source, first = layout.host("src").address, layout.host(_RECEIVERS[0]).address
    # Each kind's destination, and its number of outputs
    kinds = {
        "sending alone": (_ON_THE_LINK, 0),
        "unicast": (first, 1),
        "multicast to 1 output": (_TO_ONE, 1),
        "multicast to 8 outputs": (_TO_ALL, len(_RECEIVERS)),
    }
    with stage(layout) as rig, ExitStack() as stack:
        sender = stack.enter_context(sending_socket(rig.network.namespaces.of["src"], source, 0))
        for host in _RECEIVERS:
            stack.enter_context(_listening(rig, host, _TO_ALL))
        for address in (first, _TO_ONE):
            stack.enter_context(_listening(rig, _RECEIVERS[0], address))
        rig.wait(lambda: sum(len(row["oifs"]) for row in rig.show("r", "mroute")) == 3 * 9)
        for destination, _ in kinds.values():
            Burst([destination]).send(sender)
        rig.pause(GUARD_TIME + 1)
        seconds: dict[str, list[float]] = {kind: [] for kind in kinds}
        for _ in range(3 * runs):
            for kind, (destination, outputs) in kinds.items():
                seconds[kind].append(_seconds_per_packet(rig, sender, destination, outputs))
    alone = median(seconds["sending alone"])
    for kind, samples in seconds.items():
        yield Figure(f"{kind}, with the hosts' work", "packets a second", [1 / median(samples)])
        if kinds[kind][1]:
            rate = 1 / (median(samples) - alone)
            yield Figure(f"{kind}, less the sender's", "packets a second", [rate])


def _listening(rig: RealRig, host: str, address: Address) -> socket.socket:
    """Nobody reads it, so the kernel drops each packet at the last moment."""
    handle = receiving_socket(rig.network.namespaces.of[host], address)
    handle.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)
    if address.is_multicast:
        wanted = SourceFilter.of(rig.plan.host("src").address)
        set_filter(handle, address, rig.plan.host(host).address, wanted, is_new=True)
    return handle


def _seconds_per_packet(
    rig: RealRig, sender: socket.socket, destination: Address, outputs: int
) -> float:
    namespace, count = rig.network.namespaces.of["r"], _BATCH * _BATCHES
    ports = [rig.plan.port("r", f"r-{host}").name for host in _RECEIVERS]
    burst, before = Burst([destination] * _BATCH, _SIZE), sent_on(namespace, ports)
    start = time.perf_counter()
    for _ in range(_BATCHES):
        burst.send(sender)
    seconds = time.perf_counter() - start
    if (sent := sent_on(namespace, ports) - before) < outputs * count:
        raise LabError(f"only {sent} of {outputs * count} packets for {destination} were forwarded")
    return seconds / count

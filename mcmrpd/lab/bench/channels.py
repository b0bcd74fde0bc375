"""Many source-specific channels at once.

One socket for each would cost the hosts' kernels more than the routers. So the receiver writes
its IGMP reports itself and listens on a packet socket, and the sender goes round the groups.
"""

import socket
import time
from contextlib import suppress
from typing import Self

from mcmrpd.lab.bench.burst import Burst
from mcmrpd.lab.bench.figures import RealRig
from mcmrpd.lab.netns.namespaces import inside
from mcmrpd.lab.netns.traffic import sending_socket
from mcmrpd.lab.spec.plan import LabError
from mcmrpd.model.address import Address
from mcmrpd.wire import igmp, ip

_RECORDS_PER_REPORT = 120
_JOINS_AHEAD = 20_000
_CHECKS_BEHIND = 100_000  # by then their entries are no longer guarded, and forward more cheaply
_BATCH, _SAMPLE = 250, 100
_SO_RCVBUFFORCE = 33
_ROUTER_ALERT = b"\x94\x04\x00\x00"


class Channels:
    """From `src` to `rcv`, in the default class."""

    def __init__(self, rig: RealRig, count: int, first: int = 0) -> None:
        self._source, namespaces = rig.plan.host("src").address, rig.network.namespaces.of
        self.groups = [
            Address((0xE8020001 + first + number).to_bytes(4)) for number in range(count)
        ]
        self._sample = Burst(self.groups[:: -max(1, count // _SAMPLE)])
        self._bursts = [Burst(self.groups[at : at + _BATCH]) for at in range(0, count, _BATCH)]
        records = [igmp.Record(igmp.RecordType.ALLOW, g, (self._source,)) for g in self.groups]
        self._joins = [
            igmp.encode_report(igmp.Report(3, tuple(records[at : at + _RECORDS_PER_REPORT])))
            for at in range(0, count, _RECORDS_PER_REPORT)
        ]
        self._seen = 0  # the bursts that `join` has seen flow
        self._sender = sending_socket(namespaces["src"], self._source, 0)
        with inside(namespaces["rcv"]):
            self._reports = socket.socket(socket.AF_INET, socket.SOCK_RAW, ip.IGMP)
            self._tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self._reports.setsockopt(socket.IPPROTO_IP, socket.IP_OPTIONS, _ROUTER_ALERT)
        self._tap.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 32 << 20)
        self._tap.bind(("eth0", 0x0800))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for handle in (self._sender, self._reports, self._tap):
            handle.close()

    def join(self, patience: float = 120) -> None:
        """A router's socket holds only so many reports, so later ones wait for earlier channels."""
        deadline, answered = time.monotonic() + patience, 0
        for number, report in enumerate(self._joins):
            while number * _RECORDS_PER_REPORT > answered + _JOINS_AHEAD:
                if not self._silent(Burst([self.groups[answered + _BATCH - 1]])):
                    answered += _BATCH
                elif time.monotonic() > deadline:
                    raise LabError(f"only the first {answered} channels flow")
                elif not self._check_next(answered - _CHECKS_BEHIND):
                    time.sleep(0.02)
            self._reports.sendto(report, (str(igmp.ALL_V3_ROUTERS), 0))

    def send_once(self, pause: float) -> None:
        """One packet of each, with a pause after each burst."""
        for burst in self._bursts:
            burst.send(self._sender)
            time.sleep(pause)

    def await_sample(self, patience: float, pause: float) -> None:
        deadline = time.monotonic() + patience
        while self._silent(self._sample) and time.monotonic() < deadline:
            time.sleep(pause)

    def await_all(self, patience: float, pause: float) -> int:
        """Wait until a packet of each has arrived. Give the number that are still silent.

        The routers share the machine with this search, so it looks at a sample until that flows.
        """
        deadline, waiting = time.monotonic() + patience, self._bursts[self._seen :]
        self._seen = 0
        while waiting and time.monotonic() < deadline:
            if not self._silent(self._sample):
                waiting = [burst for burst in waiting if self._silent(burst)]
            time.sleep(pause if waiting else 0)
        return sum(map(self._silent, waiting))

    def require_all(self, patience: float, pause: float) -> None:
        if silent := self.await_all(patience, pause):
            raise LabError(f"{silent} of {len(self.groups)} channels do not flow")

    def _check_next(self, among: int) -> bool:
        """Use a wait to see a further burst flow, among the first so many channels."""
        if self._seen * _BATCH >= among or self._silent(self._bursts[self._seen]):
            return False
        self._seen += 1
        return True

    def _silent(self, burst: Burst) -> int:
        """How many of its packets do not arrive. On veths they do so before the call returns."""
        self._arrived()
        burst.send(self._sender)
        return len(set(burst.groups) - self._arrived())

    def _arrived(self) -> set[bytes]:
        heard = set()
        with suppress(BlockingIOError):
            while True:
                header = self._tap.recv(20)
                if header[9] == ip.UDP:
                    heard.add(header[16:20])
        return heard

"""One source-specific stream that costs the hosts little, and is timed by the kernel.

Under emulation the labs' own sender and receiver would take most of a core from the routers.
"""

import socket
import struct
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple, Self

from mcmrpd.lab.bench.figures import RealRig
from mcmrpd.lab.netns.traffic import PORT, receiving_socket, sending_socket, set_filter
from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import SourceFilter

_INTERVAL = 0.002
_MOST_PACKETS = 100_000
_SO_TIMESTAMPNS = 35
_PAYLOAD = struct.Struct("Id")  # number, when it was sent


class _Packet(NamedTuple):
    number: int
    sent: float
    arrived: float


class Stream:
    """From `src` to `rcv`. It is sent from the start, and received from `join` on."""

    def __init__(self, rig: RealRig, group: Address) -> None:
        self._rig, self._group = rig, group
        self._source, namespaces = rig.plan.host("src").address, rig.network.namespaces.of
        self._sender = sending_socket(namespaces["src"], self._source, 0)
        self._sender.connect((str(group), PORT))
        self._receiver = receiving_socket(namespaces["rcv"], group)
        self._receiver.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._receiver.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 0)
        self._packets: list[_Packet] = []
        self._is_open = True
        self._thread = threading.Thread(target=self._send)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._is_open = False
        self._thread.join()
        self._sender.close()
        self._receiver.close()

    def join(self) -> float:
        """The seconds from the host's join to its first packet."""
        interface, wanted = self._rig.plan.host("rcv").address, SourceFilter.of(self._source)
        start = time.time()
        set_filter(self._receiver, self._group, interface, wanted, is_new=True)
        self._await_packet(sent_after=0)
        return self._packets[0].arrived - start

    def gap(self) -> float:
        """Once packets come again: the seconds' worth that have gone missing since the first."""
        self._await_packet(sent_after=time.time())
        steps = pairwise(sorted(set(self._packets)))
        return sum((b.sent - a.sent) * (1 - 1 / (b.number - a.number or 1)) for a, b in steps)

    def _await_packet(self, sent_after: float) -> None:
        def has_come() -> bool:
            with suppress(BlockingIOError):
                while True:
                    data, stamps, _, _ = self._receiver.recvmsg(64, 64, socket.MSG_DONTWAIT)
                    seconds, nanoseconds = struct.unpack("ll", stamps[0][2])
                    number, sent = _PAYLOAD.unpack(data)
                    self._packets.append(_Packet(number, sent, seconds + nanoseconds / 1e9))
            return bool(self._packets) and self._packets[-1].sent > sent_after

        self._rig.pause(0.5)  # the routers have the machine to themselves
        self._rig.wait(has_come)

    def _send(self) -> None:
        for number in range(_MOST_PACKETS):
            if not self._is_open:
                return
            self._sender.send(_PAYLOAD.pack(number, time.time()))
            time.sleep(_INTERVAL)


def fresh_groups() -> Iterator[Address]:
    return (Address(bytes([232, 1]) + number.to_bytes(2)) for number in range(1, 65536))


def join_time(rig: RealRig, group: Address) -> float:
    """In milliseconds, for a source that is already sending."""
    with Stream(rig, group) as stream:
        rig.pause(0.5)
        return 1000 * stream.join()

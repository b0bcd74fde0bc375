"""The machine's network devices and their addresses, kept current from netlink's events."""

import asyncio
import errno
import socket
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

from pyroute2 import AsyncIPRoute
from pyroute2.netlink.exceptions import NetlinkDumpInterrupted
from pyroute2.netlink.rtnl import RTMGRP_IPV4_IFADDR, RTMGRP_LINK
from pyroute2.netlink.rtnl.marshal import MarshalRtnl

from mcmrpd.model.address import Address, Prefix
from mcmrpd.model.network import LOOPBACK, Attachment, Interface

_UP, _LOWER_UP = 0x1, 0x10000
_ETHERNET = 1
_HOST_SCOPE = 254
_DUMP_PAUSE = 0.1


@dataclass(frozen=True, slots=True)
class Device:
    interface: Interface
    works: bool  # it is up, and has a carrier
    mac: bytes | None  # none on a tunnel without Ethernet headers

    @property
    def index(self) -> int:
        return self.interface.index

    @property
    def name(self) -> str:
        return self.interface.name


class Links:
    """`on_change` hears of every step, so that a quick flap is seen as one."""

    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self.devices: dict[int, Device] = {}
        self.resynchronizations = 0
        self._marshal = MarshalRtnl()
        self._events = socket.socket(
            socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.NETLINK_ROUTE
        )
        self._events.bind((0, RTMGRP_LINK | RTMGRP_IPV4_IFADDR))
        self._overrun = asyncio.Event()

    def working(self) -> tuple[Interface, ...]:
        """The addresses on `lo` are the router's own even while it is down."""
        return tuple(d.interface for d in self.devices.values() if d.works or d.index == LOOPBACK)

    async def read_all(self) -> None:
        """Events that come meanwhile are applied afterwards, so the newest state wins."""
        while True:
            while self._next_event() is not None:
                pass
            self._overrun.clear()
            try:
                self.devices = await self._dump()
                return
            except NetlinkDumpInterrupted:
                await asyncio.sleep(_DUMP_PAUSE)

    async def _dump(self) -> dict[int, Device]:
        """On a socket of its own, because an interrupted dump leaves its rest behind."""
        devices: dict[int, Device] = {}
        with closing(AsyncIPRoute()) as iproute:
            async for message in await iproute.link("dump"):
                _apply(devices, message)
            async for message in await iproute.addr("dump", family=socket.AF_INET):
                _apply(devices, message)
        return devices

    async def follow(self) -> None:
        """When the kernel has had to drop events, read everything again."""
        loop = asyncio.get_running_loop()
        while True:
            loop.add_reader(self._events, self._on_readable)
            try:
                await self._overrun.wait()
            finally:
                loop.remove_reader(self._events)
            await self.read_all()
            self.resynchronizations += 1
            self._on_change()

    def close(self) -> None:
        self._events.close()

    def _on_readable(self) -> None:
        if (data := self._next_event()) and not self._overrun.is_set():
            for message in self._marshal.parse(data):
                before = self.devices.get(message["index"])
                _apply(self.devices, message)
                if self.devices.get(message["index"]) != before:
                    self._on_change()

    def _next_event(self) -> bytes | None:
        try:
            return self._events.recv(1 << 16)
        except BlockingIOError:
            return None
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise
            self._overrun.set()
            return b""


def _apply(devices: dict[int, Device], message: Any) -> None:
    index, event = message["index"], message["event"]
    known = devices.get(index)
    if event.endswith("LINK") and message["family"] != socket.AF_UNSPEC:
        return  # about a bridge's port, not about the device
    if event == "RTM_DELLINK":
        devices.pop(index, None)
    elif event == "RTM_NEWLINK" and message.get("IFLA_MTU") is not None:
        attachments = known.interface.attachments if known else ()
        name, mtu = message.get("IFLA_IFNAME"), message.get("IFLA_MTU")
        is_ethernet = message["ifi_type"] == _ETHERNET
        mac = bytes.fromhex(message.get("IFLA_ADDRESS").replace(":", "")) if is_ethernet else None
        works = message["flags"] & (_UP | _LOWER_UP) == _UP | _LOWER_UP
        devices[index] = Device(Interface(index, _text(name), attachments, mtu), works, mac)
    elif known and event.endswith("ADDR") and message["scope"] < _HOST_SCOPE:
        # On a point-to-point link IFA_ADDRESS is the peer's; elsewhere it is ours again.
        ours = message.get("IFA_LOCAL") or "0.0.0.0"
        subnet = Prefix.of(Address.parse(message.get("IFA_ADDRESS") or ours), message["prefixlen"])
        attachment = Attachment(Address.parse(ours), subnet)
        attachments = known.interface.attachments
        if event == "RTM_DELADDR":
            attachments = tuple(each for each in attachments if each != attachment)
        elif attachment not in attachments and attachment.address.is_unicast:
            attachments = (*attachments, attachment)
        devices[index] = replace(known, interface=replace(known.interface, attachments=attachments))


def _text(name: str | bytes) -> str:
    return name if isinstance(name, str) else name.decode(errors="replace")

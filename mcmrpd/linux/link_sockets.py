"""The sockets of one family on one interface: control packets, echoes, IGMP or MLD, and PIM.

Each interface has its own, so a flood on one link cannot fill another's buffer, and no socket
comes near the kernel's limit of 20 memberships.
"""

import socket
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import partial

from mcmrpd.linux import raw
from mcmrpd.linux.links import Device
from mcmrpd.model.actions import ONE_HOP_TTL
from mcmrpd.model.address import IPV4, IPV6, Address
from mcmrpd.model.events import ControlReceived, EchoReturned, Event, IgmpReceived, PimReceived
from mcmrpd.model.qos import CONTROL_DSCP
from mcmrpd.wire import igmp, ip, mld, pim
from mcmrpd.wire.errors import RejectedError
from mcmrpd.wire.gmp import CODECS

Reader = Callable[[], Iterator[Event]]

ETHERTYPES = {IPV4: 0x0800, IPV6: 0x86DD}
_ICMP = {IPV4: socket.IPPROTO_ICMP, IPV6: ip.ICMPV6}
_ECHO_REQUEST, _ECHO_REPLY = {IPV4: 8, IPV6: 128}, {IPV4: 0, IPV6: 129}
_ECHO = struct.Struct("!BxH4xQQ")
_ROUTER_ALERT = b"\x94\x04\x00\x00"
_HOP_BY_HOP = bytes(2) + mld.ROUTER_ALERT + b"\x01\x00"  # padded to 8 bytes
_BACKLOG = 256


class LinkSockets:
    def __init__(self, device: Device, protocol: int, group: Address, has_pim: bool) -> None:
        """They are of the group's family."""
        self._index, self._family = device.index, group.family
        self.addresses: set[Address] = set()
        self.readers: dict[socket.socket, Reader] = {}
        # These are the most frequent, and are not worth waking up for: a timer acts on them.
        self.patient_readers: dict[socket.socket, Reader] = {}
        self._opened = ExitStack()
        try:
            self._open_control(protocol, group)
            self._open_membership(device.name)
            self.pim = self._open_pim() if has_pim else None
        except OSError:
            self.close()
            raise

    def close(self) -> None:
        self._opened.close()

    def echo_request(self, token: int, number: int) -> bytes:
        """The kernel fills in the checksum of ICMPv6 anew."""
        body = _ECHO.pack(_ECHO_REQUEST[self._family], 0, token, number)
        return body[:2] + ip.checksum(body).to_bytes(2) + body[4:]

    def _open(self, protocol: int, *conditions: raw.Condition) -> socket.socket:
        return self._opened.enter_context(
            raw.open_raw(self._family, protocol, self._index, *conditions)
        )

    def _open_control(self, protocol: int, group: Address) -> None:
        family = self._family
        from_neighbor = raw.TTL[family], True, ONE_HOP_TTL
        probes = self._open(protocol, from_neighbor, (raw.DSCP[family], False, CONTROL_DSCP))
        self.control = self._open(protocol, from_neighbor, (raw.DSCP[family], True, CONTROL_DSCP))
        for handle in (probes, self.control):
            raw.ask_for_time(handle)
        raw.set_ttl(self.control, ONE_HOP_TTL)
        raw.keep_from_ourselves(self.control)
        raw.join(self.control, group, self._index)
        self.echo = self._open(_ICMP[family], (raw.ICMP_TYPE[family], True, _ECHO_REPLY[family]))
        raw.ask_for_time(self.echo)
        self.readers[self.control] = partial(self._read_control, self.control)
        self.patient_readers[probes] = partial(self._read_control, probes, _BACKLOG)
        self.patient_readers[self.echo] = self._read_echoes

    def _open_membership(self, name: str) -> None:
        """`gmp` sends queries, and hears the reports of the router's own kernel.

        Older reports go to the group itself, and so reach only a packet socket.
        """
        family, codec = self._family, CODECS[self._family]
        is_looped_back = raw.PACKET_TYPE, True, socket.PACKET_LOOPBACK
        self.gmp = self._open(ip.IGMP if family is IPV4 else ip.ICMPV6, is_looped_back)
        conditions = [
            (raw.IFINDEX, True, self._index),
            (raw.PACKET_TYPE, False, socket.PACKET_OTHERHOST),
        ]
        if family is IPV4:
            self.gmp.setsockopt(socket.IPPROTO_IP, socket.IP_OPTIONS, _ROUTER_ALERT)
            conditions.insert(0, (raw.PROTOCOL[IPV4], True, ip.IGMP))
        else:
            self.gmp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_HOPOPTS, _HOP_BY_HOP)
            conditions[:0] = [(raw.PROTOCOL[IPV6], True, ip.HOP_BY_HOP), (raw.TTL[IPV6], True, 1)]
        for group in (codec.ALL_ROUTERS, codec.ALL_V3_ROUTERS):
            raw.join(self.gmp, group, self._index)
        reports = raw.open_socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0, *conditions)
        self._opened.enter_context(reports).bind((name, ETHERTYPES[family]))
        if family is IPV4:
            self.readers |= {each: partial(self._read_igmp, each) for each in (self.gmp, reports)}
        else:
            self.readers |= {
                self.gmp: self._read_own_mld,
                reports: partial(self._read_mld, reports),
            }

    def _open_pim(self) -> socket.socket:
        all_routers = pim.all_routers(self._family)
        handle = self._open(pim.PROTOCOL, (raw.FIRST_OCTET[self._family], True, all_routers[0]))
        raw.keep_from_ourselves(handle)
        raw.allow_any_source(handle)  # our goodbye leaves from an address that we have just lost
        raw.ask_for_arrival(handle)
        raw.join(handle, all_routers, self._index)
        self.readers[handle] = partial(self._read_pim, handle)
        return handle

    def _read_control(
        self, handle: socket.socket, most: int = raw.PACKETS_PER_TURN
    ) -> Iterator[Event]:
        for each in raw.receive(handle, self._family, most):
            waited = max(0.0, time.time() - each.stamp)
            yield ControlReceived(self._index, ONE_HOP_TTL, each.payload, waited)

    def _read_echoes(self) -> Iterator[Event]:
        for each in raw.receive(self.echo, self._family, _BACKLOG):
            if len(each.payload) == _ECHO.size:
                token, number = _ECHO.unpack(each.payload)[2:]
                yield EchoReturned(token, number, max(0.0, time.time() - each.stamp))

    def _read_pim(self, handle: socket.socket) -> Iterator[Event]:
        for each in raw.receive(handle, self._family):
            if each.destination == pim.all_routers(self._family):  # which no router forwards
                yield PimReceived(self._index, each.source, each.payload)

    def _read_igmp(self, handle: socket.socket) -> Iterator[Event]:
        for packet in raw.packets(handle):
            # A packet socket comes before the kernel's own checks, which drop these silently too.
            with suppress(RejectedError):
                datagram = ip.decode(packet)
                # No router forwards multicast IGMP. Unicast could come from anywhere.
                is_for_us = datagram.destination in self.addresses and datagram.ttl == 1
                is_taken = datagram.destination.is_multicast or is_for_us
                is_whole = datagram.source.family is IPV4 and not datagram.is_fragment
                if is_taken and is_whole and not igmp.is_unheard_query(datagram):
                    yield IgmpReceived(self._index, datagram.source, datagram.payload)

    def _read_mld(self, handle: socket.socket) -> Iterator[Event]:
        for packet in raw.packets(handle):
            with suppress(RejectedError):
                if found := mld.message_in(packet):
                    yield IgmpReceived(self._index, *found)

    def _read_own_mld(self) -> Iterator[Event]:
        for each in raw.receive(self.gmp, IPV6):
            if each.source.is_link_local and each.payload[0] in mld.REPORTS:
                yield IgmpReceived(self._index, each.source, each.payload)

"""Unicast routes, in one kernel table for each class."""

import errno
import logging
import os
import socket
import struct
from collections.abc import Sequence

from mcmrpd.linux.netlink import CREATE, REPLACE, Netlink, attribute, attributes
from mcmrpd.model.actions import NextHop
from mcmrpd.model.address import Address, Prefix

MAIN_TABLE = 254
_NEW, _DELETE, _GET = 24, 25, 26
_DESTINATION, _INTERFACE, _GATEWAY, _METRIC, _TABLE = 1, 4, 5, 6, 15
_UNICAST, _THROW = 1, 9
_ANY_SCOPE = 255
_ON_LINK = 4  # trust the gateway to be there: an unnumbered link has no subnet to show it
_ROUTE = struct.Struct("=BBBBBBBBI")  # struct rtmsg
_U32 = struct.Struct("=I")
# The kernel removes a link's routes by itself, and we hear of the link a moment later.
_EXPECTED_ERRORS = (errno.ESRCH, errno.ENETDOWN, errno.ENODEV)

log = logging.getLogger(__name__)

_Slot = tuple[int, Prefix]  # table, destination


class RouteTables:
    def __init__(self, netlink: Netlink, tables: Sequence[int], protocol: int, metric: int) -> None:
        self._netlink = netlink
        self._tables = tables  # by class
        self._protocol = protocol
        self._metric = metric
        self._wanted: dict[_Slot, NextHop] = {}
        self._changed: dict[_Slot, None] = {}

    def set(self, klass: int, prefix: Prefix, next_hop: NextHop | None) -> None:
        """Takes effect at the next `flush`."""
        slot = (self._tables[klass], prefix)
        self._changed[slot] = None
        if next_hop is None:
            self._wanted.pop(slot, None)
        else:
            self._wanted[slot] = next_hop

    def rewrite(self, index: int) -> None:
        """The kernel drops a link's routes without a word when it flaps or loses its addresses."""
        self._changed.update({s: None for s, hop in self._wanted.items() if hop.interface == index})

    def flush(self) -> None:
        if not self._changed:
            return
        slots, self._changed = list(self._changed), {}
        for position, code in self._netlink.write(map(self._request, slots)).items():
            if code not in _EXPECTED_ERRORS:
                table, prefix = slots[position]
                log.warning("route: %s in table %d: %s", prefix, table, os.strerror(code))

    def remove_stale(self) -> None:
        """Remove every route with our protocol number and metric that we have not set."""
        for body in self._netlink.dump(_GET, _ROUTE.pack(socket.AF_INET, *[0] * 8)):
            _, length, _, _, _, protocol, *_ = _ROUTE.unpack_from(body)
            if protocol == self._protocol:
                found = attributes(body[_ROUTE.size :])
                prefix = Prefix(Address(found.get(_DESTINATION, bytes(4))), length)
                slot = (_U32.unpack(found[_TABLE])[0], prefix)
                if slot not in self._wanted:
                    self._changed[slot] = None
        self.flush()

    def clear(self) -> None:
        self._wanted.clear()
        self._changed.clear()
        self.remove_stale()

    def _request(self, slot: _Slot) -> tuple[int, int, bytes]:
        (table, prefix), next_hop = slot, self._wanted.get(slot)
        body = attribute(_DESTINATION, prefix.network) + attribute(_TABLE, _U32.pack(table))
        body += attribute(_METRIC, _U32.pack(self._metric))
        scope, kind, flags = 0, _THROW, 0
        if next_hop is None:
            scope, kind = _ANY_SCOPE, 0
        elif next_hop.gateway is not None:
            kind, flags = _UNICAST, _ON_LINK
            body += attribute(_GATEWAY, next_hop.gateway)
            body += attribute(_INTERFACE, _U32.pack(next_hop.interface))
        head = _ROUTE.pack(
            socket.AF_INET, prefix.length, 0, 0, 0, self._protocol, scope, kind, flags
        )
        return (_NEW, CREATE | REPLACE, head + body) if next_hop else (_DELETE, 0, head + body)

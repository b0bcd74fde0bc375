"""Our filters on each device's clsact qdisc, among whatever filters others have there."""

import os
import socket
import struct
from collections.abc import Iterable

from mcmrpd.linux.dataplane.tc import libbpf
from mcmrpd.linux.dataplane.tc.libbpf import EGRESS, INGRESS, Map, Program, Slot
from mcmrpd.linux.journal import Journal
from mcmrpd.linux.links import Device
from mcmrpd.linux.netlink import Netlink

_GET_FILTERS = 46
_PARENTS = (0xFFFFFFF2, 0xFFFFFFF3)  # clsact's ingress and egress


class Hooks:
    def __init__(self, netlink: Netlink, journal: Journal, priority: int) -> None:
        self._netlink = netlink
        self._journal = journal
        self._priority = priority
        self.inherited: set[int] = set()  # devices that still run an earlier daemon's program

    def find_inherited(self, indexes: Iterable[int]) -> dict[str, Map]:
        """A filter keeps its program and maps alive, so they can be found without a bpffs."""
        maps: dict[str, Map] = {}
        for index in indexes:
            name, found = Slot(index, INGRESS, self._priority).occupant() or ("", {})
            if name.startswith("mcmrpd_"):
                self.inherited.add(index)
                maps, found = found, maps
            for unused in found.values():
                os.close(unused.descriptor)
        return maps

    def attach(self, device: Device, program: Program) -> None:
        if libbpf.create_hooks(device.index):
            self._journal.remember(device.index, "clsact", 0)
        kind = "mcmrpd" if device.mac else "mcmrpd_raw"
        Slot(device.index, EGRESS, self._priority).attach(program.entry_point(f"{kind}_out"))
        Slot(device.index, INGRESS, self._priority).attach(program.entry_point(f"{kind}_in"))
        self.inherited.discard(device.index)

    def are_on(self, index: int) -> bool:
        return all(Slot(index, way, self._priority).is_taken() for way in (INGRESS, EGRESS))

    def detach(self, index: int) -> None:
        """The qdisc goes too if we made it, unless others have put filters on it since."""
        self.inherited.discard(index)
        for direction in (INGRESS, EGRESS):
            Slot(index, direction, self._priority).detach()
        if self._journal.recall(index, "clsact") is not None and not self._has_filters(index):
            libbpf.destroy_hooks(index)

    def _has_filters(self, index: int) -> bool:
        requests = [struct.pack("=BxxxiIII", socket.AF_UNSPEC, index, 0, p, 0) for p in _PARENTS]
        return any(self._netlink.dump(_GET_FILTERS, request) for request in requests)

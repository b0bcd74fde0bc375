"""The data planes of both families, as one."""

import selectors
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import chain, groupby

from mcmrpd.linux.dataplane.base import DataPlane, Totals, Upcall
from mcmrpd.linux.errors import Obstacle
from mcmrpd.linux.links import Device
from mcmrpd.model.actions import SetEntries, SetEntry
from mcmrpd.model.address import IPV4, IPV6, Address
from mcmrpd.model.edges import SourceLink
from mcmrpd.model.forwarding import Counters, Drop, Forwarding, Key
from mcmrpd.model.protection import InputCounters
from mcmrpd.model.qos import ClassTable
from mcmrpd.model.rates import Streams
from mcmrpd.runtime.filters import Filters


class DualStack:
    def __init__(self, ipv4: DataPlane, ipv6: DataPlane) -> None:
        """Both are of one kind."""
        self._planes = ipv4, ipv6
        self._by_family = {IPV4: ipv4, IPV6: ipv6}
        self.name, self.can_label = ipv4.name, ipv4.can_label
        self.can_go_both_ways, self.can_merge = ipv4.can_go_both_ways, ipv4.can_merge
        self.adopted = ipv4.adopted | ipv6.adopted
        ipv4.adopted, ipv6.adopted = {}, {}
        self._readable = selectors.EpollSelector()
        for plane in self._planes:
            self._readable.register(plane.fileno(), selectors.EVENT_READ, plane)

    @property
    def can_copy(self) -> bool:
        return all(plane.can_copy for plane in self._planes)

    def configure(self, classes: ClassTable, notices_per_second: int) -> None:
        for plane in self._planes:
            plane.configure(classes, notices_per_second)

    def set_markings(self, markings: Mapping[int, Sequence[int]]) -> None:
        for plane in self._planes:
            plane.set_markings(markings)

    def set_policers(self, rates: Mapping[Streams, int]) -> None:
        for plane in self._planes:
            plane.set_policers(rates)

    def set_filters(self, filters: Mapping[int, Filters]) -> None:
        for plane in self._planes:
            plane.set_filters(filters)

    def set_source_links(self, links: Sequence[SourceLink]) -> None:
        for plane in self._planes:
            plane.set_source_links(links)

    def set_devices(self, addresses: Collection[Address], devices: Sequence[Device]) -> None:
        for plane in self._planes:
            plane.set_devices(addresses, devices)

    def attach(self, device: Device) -> None:
        for plane in self._planes:
            plane.attach(device)

    def set_entries(self, changes: Iterable[SetEntry]) -> None:
        changes = list(changes)
        for family, plane in self._by_family.items():
            if own := [each for each in changes if len(each.key.group) == family]:
                plane.set_entries(own)

    def set_batches(self, batches: Iterable[SetEntries]) -> None:
        for family, run in groupby(batches, lambda batch: batch.source.family):
            self._by_family[family].set_batches(run)

    def heartbeat(self) -> None:
        for plane in self._planes:
            plane.heartbeat()

    def entries(self) -> Iterator[tuple[Key, Forwarding]]:
        return chain.from_iterable(plane.entries() for plane in self._planes)

    def counters(self, key: Key) -> Counters:
        return self._by_family[key.group.family].counters(key)

    def inputs(self, key: Key) -> tuple[InputCounters, ...]:
        return self._by_family[key.group.family].inputs(key)

    def totals(self, klass: int) -> Totals:
        one, other = (plane.totals(klass) for plane in self._planes)
        dropped = Counter(one.dropped)
        dropped.update(other.dropped)
        return Totals(
            *(one.in_packets + other.in_packets, one.in_bytes + other.in_bytes),
            *(one.out_packets + other.out_packets, one.out_bytes + other.out_bytes),
            *(dropped, one.upcalls_suppressed + other.upcalls_suppressed),
        )

    def drops(self) -> list[Drop]:
        return [drop for plane in self._planes for drop in plane.drops()]

    def is_first_copy(self, key: Key, packet: bytes) -> bool:
        return self._by_family[key.group.family].is_first_copy(key, packet)

    def restore(self, are_rules_suspect: bool) -> Iterable[tuple[str, str]]:
        return dict.fromkeys(e for plane in self._planes for e in plane.restore(are_rules_suspect))

    def obstacles(self) -> Iterable[Obstacle]:
        return dict.fromkeys(each for plane in self._planes for each in plane.obstacles())

    def fileno(self) -> int:
        return self._readable.fileno()

    def read_upcalls(self) -> list[Upcall]:
        return [upcall for plane in self._planes for upcall in plane.read_upcalls()]

    async def remove(self) -> None:
        for plane in self._planes:
            await plane.remove()

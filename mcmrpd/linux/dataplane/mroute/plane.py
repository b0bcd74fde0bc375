"""The mroute data plane: the kernel's own multicast routing, with a table for each class."""

import logging
import selectors
import time
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from mcmrpd.linux import rules
from mcmrpd.linux.dataplane.base import Totals, Upcall, subnets_of
from mcmrpd.linux.dataplane.mroute import ipmr, loop, nft_rules
from mcmrpd.linux.dataplane.mroute.libnftables import PacketLog
from mcmrpd.linux.dataplane.mroute.nft_rules import Element, NftRules
from mcmrpd.linux.errors import KernelError, Obstacle, attempting
from mcmrpd.linux.journal import Journal
from mcmrpd.linux.links import Device
from mcmrpd.linux.netlink import Netlink
from mcmrpd.model.actions import SetEntries, SetEntry
from mcmrpd.model.address import IPV4, IPV6, Address, Family, PrefixMap
from mcmrpd.model.edges import SourceLink
from mcmrpd.model.events import ArrivedOnOutput, SourceSeen, ThresholdPassed
from mcmrpd.model.forwarding import Counters, Drop, Forwarding, Key, Notify, Origin
from mcmrpd.model.network import LOOPBACK
from mcmrpd.model.protection import InputCounters
from mcmrpd.model.qos import MAX_CLASSES, ClassTable
from mcmrpd.model.rates import Streams
from mcmrpd.runtime.filters import Filters
from mcmrpd.wire import ip

_QUEUE_TIME = 11.0  # the kernel keeps packets without an entry for 10 s

log = logging.getLogger(__name__)


class Numbers(NamedTuple):
    first_table: int
    rule_priority: int
    mark_shift: int
    family: Family = IPV4


class MroutePlane:
    name = "mroute"
    can_label = can_go_both_ways = can_merge = False

    def __init__(
        self, netlink: Netlink, journal: Journal, numbers: Numbers, classes: ClassTable
    ) -> None:
        self._netlink = netlink
        self._journal = journal
        self._numbers = numbers
        self._classes = classes
        self._family = family = numbers.family
        log_group = numbers.first_table + (family is IPV6) & 0xFFFF
        with attempting("set up the mroute data plane"):
            self._tables = [
                ipmr.Table(numbers.first_table + klass, family) for klass in classes.numbers
            ]
            self._log = PacketLog(log_group)
            self._nft_rules = NftRules(log_group, numbers.mark_shift, family)
        self._readable = selectors.EpollSelector()
        for handle in (self._log.socket, *(table.socket for table in self._tables)):
            self._readable.register(handle, selectors.EVENT_READ)

        # What the kernel cannot tell the next daemon: our numbering, and who makes copies.
        saved = journal.plane_of(family)
        saved = saved if saved.get("classes") == classes.names else {}
        self._vifs: dict[int, int] = dict(saved.get("vifs", []))  # by interface index
        self._loop: tuple[int, int] = tuple(saved.get("loop", (0, 0)))
        self._copies = {
            _parse(key): (origin, iif, tuple(to))
            for key, origin, iif, to in saved.get("copies", [])
        }
        self.adopted = dict(self.entries()) if saved else {}
        self._forwardings = dict(self.adopted)
        self._elements: dict[Key, tuple[Element, ...]] = {}
        self._homes: PrefixMap[int] = PrefixMap()
        self._missed: dict[Key, float] = {}
        self._arrivals: list[Upcall] = []
        self._source_links: Sequence[SourceLink] = ()
        self._retired = [(0, 0, 0, 0)] * len(classes)
        self._is_installed = False
        self._devices: tuple[Collection[Address], Sequence[Device]] | None = None

    @property
    def can_copy(self) -> bool:
        return self._loop[1] in self._vifs

    def configure(self, classes: ClassTable, notices_per_second: int) -> None:
        self._classes = classes
        self._nft_rules.configure(classes, notices_per_second)

    def set_markings(self, markings: Mapping[int, Sequence[int]]) -> None:
        self._nft_rules.markings = markings

    def set_policers(self, rates: Mapping[Streams, int]) -> None:
        self._nft_rules.policers = {
            e: bps for e, bps in rates.items() if e[0].family is self._family
        }

    def set_filters(self, filters: Mapping[int, Filters]) -> None:
        own = {index: each.of_family(self._family) for index, each in filters.items()}
        self._nft_rules.filters = {index: each for index, each in own.items() if any(each)}

    def set_source_links(self, links: Sequence[SourceLink]) -> None:
        self._source_links = [each for each in links if each.prefix.family is self._family]
        if self._devices is not None:
            self._set_homes(*self._devices)

    def set_devices(self, addresses: Collection[Address], devices: Sequence[Device]) -> None:
        """The private pair and `lo` get into the tables only while these have room to spare."""
        self._devices = addresses, devices
        with attempting("set up the mroute data plane"):
            if not self._is_installed:
                self._install()
            indexes = [device.index for device in devices]
            placed = sorted(indexes, key=lambda index: index not in self._vifs)
            own = [self._loop[1], LOOPBACK] if self._family is IPV4 else [self._loop[1]]
            self._place([*placed, *own][: ipmr.MAX_VIFS])
            self._set_homes(addresses, devices)

    def attach(self, device: Device) -> None:
        if device.index not in self._vifs:
            raise KernelError(
                f"cannot route on {device.name}: mroute holds {ipmr.MAX_VIFS} interfaces"
            )

    def set_batches(self, batches: Iterable[SetEntries]) -> None:
        self.set_entries(change for batch in batches for change in batch.each())

    def set_entries(self, changes: Iterable[SetEntry]) -> None:
        """An entry is in its table before nftables lets its packets through."""
        self._read_misses()
        keys, copies = [], dict(self._copies)
        for key, forwarding in changes:
            keys.append(key)
            self._copies.pop(key, None)
            if forwarding is None:
                self._forwardings.pop(key, None)
            else:
                self._forwardings[key] = forwarding
                if forwarding.copy_to or forwarding.origin is Origin.REMARKED:
                    self._copies[key] = (forwarding.origin, forwarding.iif, forwarding.copy_to)
            self._write(key, forwarding)
        try:
            self._sift(keys)
        except OSError as error:  # most likely its table is gone, and `restore` puts it back
            log.warning("data plane: %s", error)
        if copies != self._copies:
            self._save()

    def heartbeat(self) -> None:
        """The kernel cannot know a packet again, so this plane has no guard to lift."""

    def entries(self) -> Iterator[tuple[Key, Forwarding]]:
        found = {}
        for table, channel, iif, outputs in ipmr.dump(self._netlink, self._family):
            key = Key(table - self._numbers.first_table, *channel)
            if key.klass in self._classes.numbers:
                oifs = tuple(sorted(set(outputs) - {iif}))
                origin, iif, copy_to = self._copies.get(key, (Origin.TREE, iif, ()))
                notify = Notify.FLOW if key.source else Notify.NOTHING
                found[key] = Forwarding(iif, oifs, Origin(origin), copy_to, notify)
        for key, forwarding in found.items():
            shared = key.source and found.get(key._replace(source=None))
            is_like_shared = (
                shared and shared.iif == forwarding.iif and set(forwarding.oifs) < set(shared.oifs)
            )
            if is_like_shared and key not in self._copies:
                found[key] = forwarding._replace(origin=Origin.DERIVED)
        return iter(found.items())

    def counters(self, key: Key) -> Counters:
        return self._tables[key.klass].counters(key[1:])

    def inputs(self, key: Key) -> tuple[InputCounters, ...]:
        return ()

    def totals(self, klass: int) -> Totals:
        """The kernel counts no drops by table."""
        counted = [self._tables[klass].vif_counters(vif) for vif in self._vifs.values()]
        in_packets, in_bytes, out_packets, out_bytes = _sums([self._retired[klass], *counted])
        return Totals(in_packets, in_bytes, out_packets, out_bytes, {}, 0)

    def drops(self) -> list[Drop]:
        return [
            Drop(Key(klass, source, group), reason, index)
            for klass in self._classes.numbers
            for reason in nft_rules.DROP_REASONS
            for source, group, index in self._nft_rules.dropped(reason, klass)
        ]

    def is_first_copy(self, key: Key, packet: bytes) -> bool:
        """The kernel cannot know a packet again, so this follows RFC 3618, section 8."""
        return not self.counters(key).packets

    def restore(self, are_rules_suspect: bool) -> Iterator[tuple[str, str]]:
        if not are_rules_suspect or self._devices is None:
            return
        with attempting("put the mroute data plane back"):
            for rule in _set_rules(self._netlink, self._numbers, len(self._tables)):
                yield "rule", f"the ip mrule for table {rule.table}"
            if not loop.is_there(self._loop):
                self._loop = loop.create(self._netlink)
                self.set_devices(*self._devices)
                yield "device", "the veth pair for re-marked copies"
            if self._nft_rules.restore():
                yield "table", f"the nftables table {nft_rules.WORDS[self._family].table}"

    def obstacles(self) -> Iterable[Obstacle]:
        return ()

    def fileno(self) -> int:
        return self._readable.fileno()

    def read_upcalls(self) -> list[Upcall]:
        self._read_misses()
        events, self._arrivals = self._arrivals, []
        settled = []
        for kind, packet in self._log.read():
            source, group = ip.addresses_of(packet)
            key = Key(self._classes.of_dscp[ip.dscp_of(packet)], source, group)
            entry = self._forwardings.get(key)
            if kind == nft_rules.THRESHOLD:
                if entry is None or entry.watch_after:
                    events.append(ThresholdPassed(key))
                else:
                    settled.append(key)
            elif kind == nft_rules.NEW:
                events.append(SourceSeen(key, packet, forwarded=False))
            else:
                enclosed = b"" if entry and entry.notify is not Notify.PACKETS else packet
                entry = entry or self._forwardings.get(key._replace(source=None))
                forwarded = bool(
                    entry and (entry.oifs or entry.copy_to) and not self._is_copy_root(key, entry)
                )
                events.append(SourceSeen(key, enclosed, forwarded))
        if settled:
            self._sift(settled, is_noisy=True)
        return events

    async def remove(self) -> None:
        self._nft_rules.remove()
        _set_rules(self._netlink, self._numbers, 0)
        for table in self._tables:
            table.close()
        loop.remove(self._netlink)

    def _set_homes(self, addresses: Collection[Address], devices: Sequence[Device]) -> None:
        subnets = subnets_of(self._family, addresses, devices)
        links = [e for e in self._source_links if not e.interface or e.interface in self._vifs]
        before, self._homes = self._homes, PrefixMap([*(each[:2] for each in links), *subnets])
        self._nft_rules.set_links(subnets, links, [d.name for d in devices if d.mac], self._loop)
        self._sift(list(self._forwardings) if self._homes != before else ())

    def _install(self) -> None:
        self._is_installed = True
        if not self._vifs:
            for table in self._tables:
                table.flush()
        self._loop = loop.create(self._netlink)
        _set_rules(self._netlink, self._numbers, len(self._tables))
        if not all([table.keep() for table in self._tables]):  # noqa: C419 - each must be tried
            log.info("start: without systemd's descriptor store, mroute forwards only while we run")
        if self.adopted and not self._tables[0].was_kept:
            log.warning("restart: nothing was forwarded while there was no daemon; going on now")

    def _place(self, indexes: list[int]) -> None:
        before = dict(self._vifs)
        for index in self._vifs.keys() - set(indexes):
            vif = self._vifs.pop(index)
            for klass, table in enumerate(self._tables):
                self._retired[klass] = _sums([self._retired[klass], table.vif_counters(vif)])
                table.remove_vif(vif)
        for index in indexes:
            if index not in self._vifs:
                self._vifs[index] = min(set(range(ipmr.MAX_VIFS)) - set(self._vifs.values()))
        if self._vifs != before:
            self._save()
            # First without the new ones: their numbers may have been another interface's.
            for key, forwarding in (
                self._forwardings.items() if before.keys() - self._vifs.keys() else ()
            ):
                self._write(key, forwarding)
            for index in self._vifs.keys() - before.keys():
                for table in self._tables:
                    table.add_vif(self._vifs[index], index)
            for key, forwarding in self._forwardings.items():
                self._write(key, forwarding)

    def _write(self, key: Key, forwarding: Forwarding | None) -> None:
        """An entry with no input, such as a shared tree's at the RP, is not the kernel's affair."""
        table, channel, vifs = self._tables[key.klass], key[1:], self._vifs
        iif = forwarding and (
            self._loop[1] if self._is_copy_root(key, forwarding) else forwarding.iif
        )
        if forwarding is None or iif not in vifs:
            table.remove_entry(channel)
            return
        if self._missed.pop(key, None):
            table.set_entry(channel, vifs[iif], ())  # or the kernel would send what it queued, late
        table.set_entry(channel, vifs[iif], [vifs[i] for i in forwarding.oifs if i in vifs])

    def _is_copy_root(self, key: Key, forwarding: Forwarding) -> bool:
        if forwarding.origin is not Origin.REMARKED or key.source is None:
            return False
        siblings = (self._forwardings.get(key._replace(klass=k)) for k in self._classes.numbers)
        return bool(forwarding.notify) or any(
            each and key.klass in each.copy_to for each in siblings
        )

    def _sift(self, keys: Iterable[Key], is_noisy: bool = False) -> None:
        """A flow from elsewhere is hushed only once it has made a needless noise."""
        removed: list[Element] = []
        added: list[Element] = []
        for key in dict.fromkeys(keys):
            before, forwarding = self._elements.pop(key, ()), self._forwardings.get(key)
            now = self._elements_of(key, forwarding, is_noisy) if forwarding else ()
            if now:
                self._elements[key] = now
            removed += [element for element in before if element not in now]
            added += [element for element in now if element not in before]
        self._nft_rules.change(removed, added)

    def _elements_of(self, key: Key, forwarding: Forwarding, is_noisy: bool) -> tuple[Element, ...]:
        klass, source, group = key
        if source is None:
            names = [f"shared_{klass}"]
            if forwarding.watch_after:
                names.append(f"watched_{klass}_{forwarding.watch_after}")
            return tuple((name, f"{group} . {forwarding.iif}") for name in names if forwarding.iif)
        names = [f"local_{klass}"] if LOOPBACK in forwarding.oifs and self._family is IPV4 else []
        if is_noisy or self._homes.lookup(source):
            is_loud = forwarding.notify and not is_noisy
            names.append(f"loud_{klass}" if is_loud else f"quiet_{klass}")
            names += [f"copy_{klass}_{target}" for target in forwarding.copy_to]
        return tuple((name, f"{source} . {group}") for name in names)

    def _read_misses(self) -> None:
        now = time.monotonic()
        for klass, table in enumerate(self._tables):
            for channel, vif in table.upcalls():
                key = Key(klass, *channel)
                if vif is None:
                    self._missed.pop(key, None)
                    self._missed[key] = now
                self._arrivals += [
                    ArrivedOnOutput(key, i) for i, n in self._vifs.items() if n == vif
                ]
        while self._missed and self._missed[oldest := next(iter(self._missed))] < now - _QUEUE_TIME:
            del self._missed[oldest]

    def _save(self) -> None:
        state = self._journal.plane_of(self._family)
        state |= {
            "name": self.name,
            "classes": self._classes.names,
            "vifs": list(self._vifs.items()),
            "loop": self._loop,
            "copies": [
                ((k.klass, str(k.source), str(k.group)), *rest) for k, rest in self._copies.items()
            ],
        }
        self._journal.save()


def remove_leftovers(
    netlink: Netlink, numbers: Numbers, class_count: int, keeps_loop: bool
) -> None:
    """Of an earlier daemon that used this plane for a family, for one that does not."""
    NftRules(0, 0, numbers.family).remove()
    _set_rules(netlink, numbers, 0)
    for klass in range(class_count):
        ipmr.Table(numbers.first_table + klass, numbers.family).close()
    if not keeps_loop:
        loop.remove(netlink)


def _set_rules(netlink: Netlink, numbers: Numbers, class_count: int) -> list[rules.Rule]:
    first_table, priority, mark_shift, family = numbers
    ours = rules.by_mark(priority, first_table, mark_shift, range(MAX_CLASSES))
    return rules.set_rules(netlink, rules.MULTICAST[family], ours[:class_count], ours)


def _parse(saved: Sequence[str]) -> Key:
    return Key(int(saved[0]), Address.parse(saved[1]), Address.parse(saved[2]))


def _sums(rows: Iterable[tuple[int, int, int, int]]) -> tuple[int, int, int, int]:
    a, b, c, d = map(sum, zip(*rows, strict=True))
    return a, b, c, d

"""The tc data plane: the daemon's side of forward.c."""

import logging
import os
import struct
import sys
import time
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from mcmrpd.linux import supervisor
from mcmrpd.linux.dataplane.base import TooBig, Totals, Upcall, subnets_of
from mcmrpd.linux.dataplane.tc.duplicates import DuplicateFilter
from mcmrpd.linux.dataplane.tc.filters import KernelFilters
from mcmrpd.linux.dataplane.tc.hooks import Hooks
from mcmrpd.linux.dataplane.tc.libbpf import Map, Program, Ring
from mcmrpd.linux.dataplane.tc.policers import Policers
from mcmrpd.linux.dataplane.tc.protection import Protections
from mcmrpd.linux.dataplane.tc.slots import Slots
from mcmrpd.linux.errors import KernelError, Obstacle, attempting
from mcmrpd.linux.links import Device
from mcmrpd.linux.process import missing_capabilities, require_capabilities
from mcmrpd.model.actions import SetEntries, SetEntry
from mcmrpd.model.address import IPV4, IPV6, Address, Family, Prefix, PrefixMap
from mcmrpd.model.edges import SourceLink
from mcmrpd.model.events import ArrivedOnOutput, SourceSeen, ThresholdPassed
from mcmrpd.model.forwarding import (
    DROP_MEMORY,
    FIRST_LABEL,
    GUARD_TIME,
    MAX_LABELS,
    MAX_TREES,
    Counters,
    Drop,
    Forwarding,
    Key,
    Notify,
    Origin,
)
from mcmrpd.model.network import LOOPBACK, MAX_INTERFACES, Interface
from mcmrpd.model.protection import InputCounters, Merge
from mcmrpd.model.qos import MAX_CLASSES, ClassTable
from mcmrpd.model.rates import Streams
from mcmrpd.runtime.filters import Filters
from mcmrpd.wire import ip

PROGRAMS = {
    IPV4: Path(__file__).with_name("forward.o"),
    IPV6: Path(__file__).with_name("forward6.o"),
}

# The structures of maps.h
LAYOUT = 4
_U32 = struct.Struct("=I")
_SETTINGS = struct.Struct("=III64s8s")  # then a _U32, has_borders, and a _U64, attended_until_ns
_ENTRY = struct.Struct(f"=4QIIIBBBBBB6x{MAX_LABELS}I")  # then a _U64, the guard's end, and a _SLOT
_U64 = struct.Struct("=Q")
_SLOT = struct.Struct("=I4x")
_COUNTERS = struct.Struct("=QQQ")
_PORT = struct.Struct("=II6s2x")
_HOME = struct.Struct("=III")
_TOTALS = struct.Struct("=10Q")
_DROP, _UPCALL = struct.Struct("=II"), struct.Struct("=HBB")  # each after a key
_DROP_REASONS = (
    "no_entry",
    "wrong_iif",
    "ttl_expired",
    "too_big",
    "duplicate",
    "policed",
    "filtered",
)
_ONLY = _U32.pack(0)  # the key of the settings
_UPCALL_THRESHOLD, _UPCALL_SEGMENTS, _UPCALL_ON_OUTPUT, _UPCALL_TOO_BIG = 1, 2, 3, 4
_SEGMENT_SIZE = {IPV4: slice(10, 12), IPV6: slice(4, 6)}  # where an upcall's packet has it
_ON_LINK, _OURSELVES, _ROUTED = range(3)
_LO = Device(Interface(LOOPBACK, "lo", mtu=0xFFFF), True, bytes(6))

_UPCALLS_PER_TURN = 128
_FD_BUNDLES = {IPV4: "tc-maps", IPV6: "tc-maps-ipv6"}

log = logging.getLogger(__name__)


class TcPlane:
    """Of the family that its hooks are for."""

    name = "tc"
    can_copy = can_label = can_go_both_ways = can_merge = True

    def __init__(
        self,
        hooks: Hooks,
        indexes: Iterable[int],
        classes: ClassTable,
        max_entries: int,
        mark_shift: int,
    ) -> None:
        """`indexes` are all devices that an earlier daemon's filters may still be on."""
        self._hooks = hooks
        self._family = family = hooks.family
        self._key = struct.Struct(f"={family:d}s{family:d}sI")  # no source is packed as zeros
        self._mark_shift = mark_shift
        self._identity = zlib.crc32(repr((LAYOUT, classes.names, max_entries)).encode())
        if missing_capabilities("CAP_SYS_ADMIN"):
            require_capabilities("CAP_BPF", "CAP_PERFMON")
        if not (path := PROGRAMS[family]).exists():
            raise KernelError(f"{path} is missing; install mcmrpd with pip, which compiles it")
        inherited = self._inherit(indexes)
        with attempting("load the eBPF program of the tc data plane"):
            sizes = dict.fromkeys(("entries", "counters"), max_entries + MAX_TREES)
            self._program = program = Program(path, sizes, inherited)
            self._entries, self._counters = program.map("entries"), program.map("counters")
            self._ports, self._homes = program.map("ports"), program.map("homes")
            self._settings, self._totals = program.map("settings"), program.map("totals")
            self._upcalls, self._drops = program.map("notices"), program.map("drops")
            self._borders = program.map("borders")
            self._policers, self._filters = (
                Policers(program, family),
                KernelFilters(program, family),
            )
            self._duplicates = DuplicateFilter(program)
            self._ring = Ring(self._upcalls)

        ports = [_PORT.unpack(self._ports[_U32.pack(n)])[0] for n in range(MAX_INTERFACES)]
        self._port_of: dict[int, int] = {index: n for n, index in enumerate(ports) if index}
        self._last_port = max(self._port_of.values(), default=-1)
        self._attached: dict[int, Device] = {}
        self._home_values = {key: self._homes[key] for key in self._homes}
        self._devices: tuple[Collection[Address], Sequence[Device]] | None = None
        self._source_links: Sequence[SourceLink] = ()
        slots = {
            self._unpack(key): _SLOT.unpack(self._entries[key][-_SLOT.size :])[0]
            for key in self._entries
        }
        self._slots = Slots(slots, is_inherited=bool(inherited))
        self._protections = Protections(program, self._bits, self._indexes)
        self._is_kept = False  # by the supervisor, if there is one
        self.adopted = dict(self.entries())
        while self.read_upcalls():  # too old to act on
            pass

    def configure(self, classes: ClassTable, notices_per_second: int) -> None:
        markings = bytes(classes.marking(klass) for klass in classes.numbers)
        described = _SETTINGS.pack(
            self._identity, self._mark_shift, notices_per_second, bytes(classes.of_dscp), markings
        )
        self._settings[_ONLY] = described + self._settings[_ONLY][_SETTINGS.size :]

    def heartbeat(self) -> None:
        self._settings[_ONLY] = self._settings[_ONLY][: -_U64.size] + _after_guard_time()

    def set_markings(self, markings: Mapping[int, Sequence[int]]) -> None:
        wanted = {_U32.pack(index): bytes(ours) for index, ours in markings.items()}
        known = set(self._borders)
        for key in known - wanted.keys():
            del self._borders[key]
        for key, ours in wanted.items():
            if key not in known or self._borders[key] != ours:
                self._borders[key] = ours
        old = self._settings[_ONLY]
        self._settings[_ONLY] = old[: _SETTINGS.size] + _U32.pack(bool(wanted)) + old[-_U64.size :]

    def set_policers(self, rates: Mapping[Streams, int]) -> None:
        with attempting("tell the data plane the rates to police"):
            self._policers.set(rates)

    def set_filters(self, filters: Mapping[int, Filters]) -> None:
        with attempting("tell the data plane the boundaries and filters"):
            self._filters.set(filters)

    def set_source_links(self, links: Sequence[SourceLink]) -> None:
        self._source_links = [each for each in links if each.prefix.family is self._family]
        if self._devices is not None:
            self._set_homes(*self._devices)

    def set_devices(self, addresses: Collection[Address], devices: Sequence[Device]) -> None:
        if not self._is_kept:
            supervisor.store_fd_bundle(_FD_BUNDLES[self._family], self._program.map_descriptors())
            self._is_kept = True
        ports = [*devices, _LO][:MAX_INTERFACES]
        indexes = {device.index for device in ports}
        for index in (self._hooks.inherited | self._port_of.keys()) - indexes:
            self._release(index)
        for device in ports:
            port = self._port_of.get(device.index)
            port = self._port_of[device.index] = self._next_port() if port is None else port
            described = _PORT.pack(device.index, device.interface.mtu, device.mac or bytes(6))
            self._ports[_U32.pack(port)] = described
        self._devices = addresses, devices
        with attempting("tell the data plane our subnets"):
            self._set_homes(addresses, devices)
        if _LO in ports:
            self.attach(_LO)

    def attach(self, device: Device) -> None:
        if device.index not in self._attached:
            with attempting(f"attach the eBPF program to {device.name}"):
                self._hooks.attach(device, self._program)
        self._attached[device.index] = device

    def set_entries(self, changes: Iterable[SetEntry]) -> None:
        latest = dict(changes)
        for key in [key for key, forwarding in latest.items() if forwarding is None]:
            if self._slots.release(key):
                del self._entries[self._pack(key)]
        self._write(
            (klass, source, [group], forwarding)
            for (klass, source, group), forwarding in latest.items()
            if forwarding is not None
        )
        if self._protections.is_in_use:
            packed = {self._pack(key): forwarding for key, forwarding in latest.items()}
            for name in self._protections.among(packed):
                forwarding = packed[name]
                self._protections.trim(name, forwarding.protection if forwarding else None)

    def set_batches(self, batches: Iterable[SetEntries]) -> None:
        if self._protections.is_in_use:  # an entry may be losing its protection
            self.set_entries(change for batch in batches for change in batch.each())
        else:
            self._write(batches)

    def entries(self) -> Iterator[tuple[Key, Forwarding]]:
        for key in self._slots:
            with suppress(FileNotFoundError):
                yield key, self._read_entry(self._pack(key))

    def counters(self, key: Key) -> Counters:
        slot = self._slots.get(key)
        if slot is None:
            return Counters()
        return Counters(*_COUNTERS.unpack(self._counters[_U32.pack(slot)]))

    def inputs(self, key: Key) -> tuple[InputCounters, ...]:
        return self._protections.inputs(self._pack(key), self.counters(key).packets)

    def totals(self, klass: int) -> Totals:
        per_cpu = _TOTALS.iter_unpack(self._totals.per_cpu(_U32.pack(klass)))
        in_packets, in_bytes, out_packets, out_bytes, *drops, suppressed = map(
            sum, zip(*per_cpu, strict=True)
        )
        drops += [self._policers.dropped(klass), self._filters.dropped(klass)]
        dropped = dict(zip(_DROP_REASONS, drops, strict=True))
        return Totals(in_packets, in_bytes, out_packets, out_bytes, dropped, suppressed)

    def drops(self) -> list[Drop]:
        found, since = [], (time.monotonic() - DROP_MEMORY) * 1e9
        for key in set(islice(self._drops, self._drops.capacity)):  # it changes as we read
            with suppress(FileNotFoundError):
                if _U64.unpack(self._drops[key])[0] > since:
                    reason, index = _DROP.unpack_from(key, self._key.size)
                    found.append(Drop(self._unpack(key), _DROP_REASONS[reason], index))
        return found

    def is_first_copy(self, key: Key, packet: bytes) -> bool:
        return self._duplicates.note(self._pack(key), packet)

    def restore(self, are_rules_suspect: bool) -> Iterator[tuple[str, str]]:
        for index, device in self._attached.items():
            if not self._hooks.are_in_place(index):
                with suppress(OSError):  # `obstacles` names it, unless the device has gone
                    self._hooks.attach(device, self._program)
                    yield "program", f"our eBPF program on {device.name}"

    def obstacles(self) -> Iterator[Obstacle]:
        for index, device in self._attached.items():
            yield from self._hooks.obstacles(device)
            if not self._hooks.are_in_place(index):
                yield Obstacle(f"our eBPF program on {device.name} cannot be put back", None)

    def fileno(self) -> int:
        return self._upcalls.descriptor

    def read_upcalls(self) -> list[Upcall]:
        events: list[Upcall] = []
        for sample in self._ring.read(_UPCALLS_PER_TURN):
            length, kind, forwarded = _UPCALL.unpack_from(sample, self._key.size)
            key, packet = self._unpack(sample), sample[self._key.size + _UPCALL.size :][:length]
            if kind == _UPCALL_THRESHOLD:
                events.append(ThresholdPassed(key))
            elif kind == _UPCALL_ON_OUTPUT:
                events += [
                    ArrivedOnOutput(key, i) for i, n in self._port_of.items() if n == forwarded
                ]
            elif kind == _UPCALL_TOO_BIG:
                events += [TooBig(packet, key.klass)] if packet else []
            elif kind == _UPCALL_SEGMENTS:
                size = int.from_bytes(packet[_SEGMENT_SIZE[self._family]], sys.byteorder)
                datagrams = ip.segments(packet, size)
                events += [SourceSeen(key, each, bool(forwarded)) for each in datagrams]
            else:
                events.append(SourceSeen(key, packet, bool(forwarded)))
        return events

    async def remove(self) -> None:
        forget_maps(self._family)
        for index in self._hooks.inherited | self._port_of.keys():
            self._release(index)

    def _inherit(self, indexes: Iterable[int]) -> dict[str, Map]:
        """The earlier daemon's maps, if they mean what ours would."""
        maps = {
            each.name: each
            for each in map(Map, supervisor.take_fd_bundle(_FD_BUNDLES[self._family]))
        }
        try:
            maps = maps or self._hooks.find_inherited(indexes)
        except PermissionError:
            needs = "systemd's descriptor store or CAP_SYS_ADMIN"
            log.warning("restart: adopting the kernel's entries needs %s; rebuilding", needs)
            return {}
        if "settings" in maps and maps["settings"][_ONLY][:4] == _U32.pack(self._identity):
            return maps
        if maps:
            log.warning("restart: the kernel's entries are for other classes or limits; rebuilding")
        for each in maps.values():
            os.close(each.descriptor)
        return {}

    def _write(
        self, batches: Iterable[tuple[int, Address | None, list[Address], Forwarding]]
    ) -> None:
        guard_until, keys, values = _after_guard_time(), [], []
        described: dict[Forwarding, bytes] = {}  # most are alike
        for klass, source, groups, forwarding in batches:
            slots = self._slots.take(klass, source, groups)
            if forwarding not in described:
                described[forwarding] = self._describe(forwarding) + guard_until
            keys.append(_each_between(source or bytes(self._family), groups, _U32.pack(klass)))
            values.append(_each_between(described[forwarding], map(_SLOT.pack, slots), b""))
            if forwarding.protection:
                self._reset_counters()
                for key in (Key(klass, source, group) for group in groups):
                    forwarded = self.counters(key).packets
                    self._protections.add(self._pack(key), forwarding.protection, forwarded)
        self._reset_counters()
        self._entries.update(b"".join(keys), b"".join(values))

    def _reset_counters(self) -> None:
        slots = self._slots.take_reused()
        self._counters.update(b"".join(map(_U32.pack, slots)), bytes(_COUNTERS.size * len(slots)))

    def _describe(self, forwarding: Forwarding) -> bytes:
        labels = [each for each in forwarding.oifs if each >= FIRST_LABEL]
        return _ENTRY.pack(
            *(*self._bits(forwarding.oifs), *self._bits(forwarding.more_iifs)),
            *(forwarding.iif, forwarding.also_iif, forwarding.watch_after),
            sum(1 << klass for klass in forwarding.copy_to),
            *(forwarding.notify, forwarding.local, forwarding.deduplicate, forwarding.origin),
            forwarding.protection.merge if forwarding.protection else 0,
            *labels,
            *[0] * (MAX_LABELS - len(labels)),
        )

    def _bits(self, indexes: Iterable[int]) -> tuple[int, int]:
        bits = sum(1 << self._port_of[index] for index in indexes if index in self._port_of)
        return bits & 2**64 - 1, bits >> 64

    def _indexes(self, low: int, high: int) -> list[int]:
        return sorted(index for index, n in self._port_of.items() if (high << 64 | low) >> n & 1)

    def _read_entry(self, key: bytes) -> Forwarding:
        fields = _ENTRY.unpack_from(self._entries[key])
        oifs, more_iifs = self._indexes(*fields[:2]), self._indexes(*fields[2:4])
        iif, also_iif, watch_after, copy_to, notify, local, deduplicate, origin = fields[4:12]
        merge, *labels = fields[12:]
        return Forwarding(
            iif=iif,
            oifs=tuple(sorted([*oifs, *filter(None, labels)])),
            origin=Origin(origin),
            copy_to=tuple(klass for klass in range(MAX_CLASSES) if copy_to >> klass & 1),
            notify=Notify(notify),
            watch_after=watch_after,
            local=bool(local),
            deduplicate=bool(deduplicate),
            also_iif=also_iif,
            more_iifs=tuple(more_iifs),
            protection=self._protections.read(key, Merge(merge)) if merge else None,
        )

    def _next_port(self) -> int:
        """Round robin, because entries name a port for a moment after its device has gone."""
        used = set(self._port_of.values())
        turns = ((self._last_port + step) % MAX_INTERFACES for step in range(1, MAX_INTERFACES + 1))
        self._last_port = next(port for port in turns if port not in used)
        return self._last_port

    def _release(self, index: int) -> None:
        if index in self._port_of:
            self._ports[_U32.pack(self._port_of.pop(index))] = bytes(_PORT.size)
        self._attached.pop(index, None)
        self._hooks.detach(index)

    def _pack(self, key: Key) -> bytes:
        return self._key.pack(key.source or b"", key.group, key.klass)

    def _unpack(self, data: bytes) -> Key:
        source, group, klass = self._key.unpack_from(data)
        return Key(klass, Address(source) if any(source) else None, Address(group))

    def _set_homes(self, addresses: Collection[Address], devices: Sequence[Device]) -> None:
        interfaces = [device.interface for device in devices if device.works]
        subnets = subnets_of(self._family, addresses, devices)
        found = {
            p: (i, _ROUTED if is_routed else _ON_LINK) for p, i, is_routed in self._source_links
        }
        found |= {prefix: (index, _ON_LINK) for prefix, index in subnets}
        home_of = PrefixMap(subnets).lookup
        for address in (*addresses, *(a for each in interfaces for a, _ in each.attachments)):
            if index := home_of(address):
                found[Prefix.of(address)] = (index, _OURSELVES)
        wanted = {
            _U32.pack(prefix.length) + prefix.network: _HOME.pack(
                index, self._port_of.get(index, MAX_INTERFACES), kind
            )
            for prefix, (index, kind) in found.items()
        }
        for key in self._home_values.keys() - wanted.keys():
            del self._homes[key], self._home_values[key]
        for key, value in wanted.items() - self._home_values.items():
            self._homes[key] = self._home_values[key] = value


def forget_maps(family: Family) -> None:
    supervisor.discard(_FD_BUNDLES[family])


def _each_between(before: bytes, items: Iterable[bytes], after: bytes) -> bytes:
    """One record for each item, of which there must be some."""
    return before + (after + before).join(items) + after


def _after_guard_time() -> bytes:
    return _U64.pack(int((time.monotonic() + GUARD_TIME) * 1e9))

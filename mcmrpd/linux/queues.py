"""A queue for each class on shaped interfaces (HTB), and the counters of whatever queue is there.

    4d43:        htb
     └ 4d43:1    the interface's bandwidth
        ├ :2     control traffic, served first
        ├ :10+k  class k: its share is guaranteed, and what is spare goes by its priority
        └ :20+k  no room at all, for those of class k's packets that `precedence` drops

A root qdisc that somebody else made stays. We only read its counters.
"""

import errno
import logging
import os
import socket
import struct
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from mcmrpd.linux.child import call_in_child
from mcmrpd.linux.netlink import Netlink, attributes
from mcmrpd.linux.precedence import Classifier
from mcmrpd.model.address import IPV4, IPV6, Address, Family
from mcmrpd.model.forwarding import QueueCounters
from mcmrpd.model.qos import CONTROL_DSCP, ECHO_SIZE, MILLION, ClassTable, drops_first
from mcmrpd.wire import ip

_HANDLE = 0x4D43 << 16  # "MC"
_TOP, _CONTROL, _FIRST_CLASS, _FIRST_DISCARD = 0x1, 0x2, 0x10, 0x20
_ROOT = 0xFFFFFFFF
_CONTROL_SHARE = 0.05
_OTHER_CONTROL = (2, 89, 103)  # IGMP, OSPF and PIM count too, if they are ours and marked CS6
_QUEUE_SECONDS, _SHORTEST_QUEUE, _LONGEST_QUEUE = 0.05, 64, 10_000
_BURST_SECONDS = 0.002
_EVERY_PROTOCOL, _IP, _ARP, _IPV6 = 0x0003, 0x0800, 0x0806, 0x86DD
_FILTER_PRIORITIES = {_EVERY_PROTOCOL: 1, _IP: 2, _ARP: 3, _IPV6: 4}
_NEIGHBOR_DISCOVERY = range(133, 138)  # the types of ICMPv6
_DELETE_QDISC, _GET_QDISCS, _GET_CLASSES, _GET_FILTERS = 37, 38, 42, 46
_KIND, _OPTIONS, _STATISTICS = 1, 2, 3
_MESSAGE = struct.Struct("=BxxxiIII")  # struct tcmsg
_COUNTERS = struct.Struct("=QII16xI")  # from struct tc_stats
_GET_STATS, _LINK_STATS = 94, 1
_STATS = struct.Struct("=4xII")  # struct if_stats_msg: the index, and what is asked for
_SENT = struct.Struct("=8xQ8xQ")  # from struct rtnl_link_stats64: packets and bytes

log = logging.getLogger(__name__)


class Shape(NamedTuple):
    rate_bps: int
    mtu: int
    classes: ClassTable
    addresses: tuple[Address, ...]  # that the router speaks from on this link
    families: tuple[Family, ...] = (IPV4,)


class _Qdisc(NamedTuple):
    kind: str
    handle: int
    counters: QueueCounters


_Command = tuple[tuple[object, ...], dict[str, object]]  # the arguments of pyroute2's `tc`


def _tc(*arguments: object, **keywords: object) -> _Command:
    return arguments, keywords


def _run(work: Mapping[int, list[_Command]]) -> dict[int, str]:
    """An interface's commands end at the first that fails. Give why, by interface."""
    from pyroute2 import IPRoute, NetlinkError

    errors = {}
    with IPRoute() as iproute:
        for index, commands in work.items():
            for arguments, keywords in commands:
                try:
                    if isinstance(classifier := keywords.get("fd"), Classifier):
                        keywords = keywords | {"fd": classifier.load()}
                    iproute.tc(*arguments, **keywords)
                except NetlinkError as error:
                    if (arguments[0], error.code) != ("del-filter", errno.ENOENT):
                        errors[index] = os.strerror(error.code)
                        break
                except (OSError, ValueError, struct.error) as error:
                    errors[index] = str(error)
                    break
    return errors


class Queues:
    def __init__(self, netlink: Netlink, protocol: int) -> None:
        self._netlink = netlink
        self._protocol = protocol
        self._qdiscs: dict[int, dict[int, _Qdisc]] = {}  # by interface, then by parent
        self._built: dict[int, Shape] = {}
        self._left: dict[int, object] = {}  # what the kernel had when we had built it
        self._failed: dict[int, Shape] = {}

    def describe(self, index: int) -> str:
        root = self._root(index)
        if root is None:
            return "none"
        return "per class" if root.handle == _HANDLE else f"{root.kind}, not ours: only read"

    def has_failed(self, index: int) -> bool:
        return index in self._failed and index not in self._built

    def counters(self, index: int) -> tuple[QueueCounters, ...]:
        """As of the last `apply`: one for each class, one for all, or none."""
        root, qdiscs = self._root(index), self._qdiscs.get(index, {})
        if root is None or root.handle != _HANDLE:
            return (root.counters,) if root else ()
        found = []
        for klass in range(_FIRST_DISCARD - _FIRST_CLASS):
            if leaf := qdiscs.get(_HANDLE + _FIRST_CLASS + klass):
                discard = qdiscs.get(_HANDLE + _FIRST_DISCARD + klass)
                drops = leaf.counters.drops + (discard.counters.drops if discard else 0)
                found.append(leaf.counters._replace(drops=drops))
        return tuple(found)

    def unshaped_counters(self, indexes: Collection[int]) -> dict[int, QueueCounters]:
        """Of the kernel's default qdisc; or of the device itself, if it has no queue at all."""
        roots = {index: self._qdiscs.get(index, {}).get(_ROOT) for index in indexes}
        found = {i: root.counters for i, root in roots.items() if root and root.kind != "noqueue"}
        if len(found) < len(roots):
            for body in self._netlink.dump(_GET_STATS, _STATS.pack(0, 1 << _LINK_STATS - 1)):
                index, stats = _STATS.unpack_from(body)[0], attributes(body[_STATS.size :])
                if index in roots and index not in found:
                    packets, size = _SENT.unpack_from(stats[_LINK_STATS])
                    found[index] = QueueCounters(size, packets)
        return found

    async def apply(self, wanted: Mapping[int, Shape], is_suspect: bool = False) -> list[int]:
        """Read every queue, and build, change or remove ours where they differ from `wanted`.

        Gives the interfaces whose queues others had removed or, with `is_suspect`, changed.
        """
        self._read()
        restored, work = [], {}
        for index in {*self._qdiscs, *wanted}:
            root, shape = self._root(index), wanted.get(index)
            is_ours = root is not None and root.handle == _HANDLE
            if index in self._built and (not is_ours or (is_suspect and self._has_changed(index))):
                del self._built[index]
                restored += [index] if shape and (is_ours or root is None) else []
            if shape is None:
                if is_ours:
                    self._remove(index)
            elif shape not in (self._built.get(index), self._failed.get(index)) and (
                is_ours or root is None
            ):
                work[index] = list(self._commands(index, shape, exists=is_ours))
        if work:
            await self._carry_out(work, wanted)
        return restored

    def _remove(self, index: int) -> None:
        """It needs no library, which may be gone by the time that the daemon stops."""
        request = _DELETE_QDISC, 0, _MESSAGE.pack(socket.AF_UNSPEC, index, _HANDLE, _ROOT, 0)
        for code in self._netlink.write([request]).values():
            log.warning("queues: cannot remove those of interface %d: %s", index, os.strerror(code))
        self._read()

    async def _carry_out(
        self, work: Mapping[int, list[_Command]], wanted: Mapping[int, Shape]
    ) -> None:
        try:
            errors = await call_in_child(lambda: _run(work))
        except OSError as error:
            log.warning("queues: cannot set them up: %s", error.strerror or error)
            return  # the next turn tries again
        self._read()
        for index in work:
            shape = wanted[index]
            if index in errors:
                log.warning(
                    "queues: cannot set up the queues of interface %d: %s", index, errors[index]
                )
                self._failed[index] = shape
            else:
                self._built[index], self._left[index] = shape, self._contents(index)

    def _has_changed(self, index: int) -> bool:
        return self._contents(index) != self._left[index]

    def _contents(self, index: int) -> object:
        """Our qdiscs, classes and filters, without their counters."""
        request = _MESSAGE.pack(socket.AF_UNSPEC, index, 0, 0, 0)
        classes = [
            (_MESSAGE.unpack_from(body), attributes(body[_MESSAGE.size :]).get(_OPTIONS))
            for body in self._netlink.dump(_GET_CLASSES, request)
        ]
        request = _MESSAGE.pack(socket.AF_UNSPEC, index, 0, _HANDLE, 0)
        return classes, [
            body[: _MESSAGE.size] for body in self._netlink.dump(_GET_FILTERS, request)
        ]

    def _root(self, index: int) -> _Qdisc | None:
        """The kernel's default qdisc has no handle, and is nobody's."""
        root = self._qdiscs.get(index, {}).get(_ROOT)
        return root if root and root.handle else None

    def _read(self) -> None:
        self._qdiscs = {}
        for body in self._netlink.dump(_GET_QDISCS, _MESSAGE.pack(socket.AF_UNSPEC, 0, 0, 0, 0)):
            _, index, handle, parent, _ = _MESSAGE.unpack_from(body)
            found = attributes(body[_MESSAGE.size :])
            counters = QueueCounters(*_COUNTERS.unpack_from(found.get(_STATISTICS, bytes(36))))
            qdisc = _Qdisc(found[_KIND].rstrip(b"\0").decode(), handle, counters)
            self._qdiscs.setdefault(index, {})[parent] = qdisc

    def _commands(self, index: int, shape: Shape, exists: bool) -> Iterator[_Command]:
        """Classes are changed in place, so what is queued stays."""
        classes, rate = shape.classes, shape.rate_bps
        if not exists:
            yield _tc("add", "htb", index, _HANDLE, default=_FIRST_CLASS + classes.default)
        yield self._class(index, shape, _TOP, 1, priority=0)
        yield self._class(index, shape, _CONTROL, _CONTROL_SHARE, priority=0)
        packets = min(max(round(rate * _QUEUE_SECONDS / 12_000), _SHORTEST_QUEUE), _LONGEST_QUEUE)
        for klass in classes.numbers:
            minor, share = _FIRST_CLASS + klass, classes[klass].share_ppm / MILLION
            yield self._class(
                index, shape, minor, share * (1 - _CONTROL_SHARE), classes[klass].priority
            )
            leaf = _HANDLE + (minor << 16)
            yield _tc("replace", "pfifo", index, leaf, parent=_HANDLE + minor, limit=packets)

        yield _tc("del-filter", index=index, parent=_HANDLE)
        if IPV4 in shape.families:
            yield self._filter(index, _ARP, ["0x0/0x0+0"], _CONTROL)
        for kind in _NEIGHBOR_DISCOVERY if IPV6 in shape.families else ():
            # No forwarded packet has a Hop Limit of 255.
            yield self._filter(index, _IPV6, ["0x3aff/0xffff+6", f"{kind:#x}/0xff+40"], _CONTROL)
        for family in shape.families:
            protocol = _IP if family is IPV4 else _IPV6
            control = self._control_filters if family is IPV4 else self._ipv6_control_filters
            for keys, minor in control(shape):
                yield self._filter(
                    index, protocol, [*_has_dscp(family, CONTROL_DSCP), *keys], minor
                )
            for dscp, klass in enumerate(classes.of_dscp):
                if klass != classes.default:
                    yield self._filter(
                        index, protocol, _has_dscp(family, dscp), _FIRST_CLASS + klass
                    )
        yield from self._precedence_commands(index, shape, packets)

    def _precedence_commands(self, index: int, shape: Shape, packets: int) -> Iterator[_Command]:
        """They come last. Where the kernel has no eBPF, the queues work without them."""
        classes = shape.classes
        concerned = [klass for klass in classes.numbers if drops_first(classes[klass])]
        for minor in (_FIRST_DISCARD + klass for klass in concerned):
            yield self._class(index, shape, minor, 0, priority=0)
            leaf = _HANDLE + (minor << 16)
            yield _tc("replace", "pfifo", index, leaf, parent=_HANDLE + minor, limit=0)
        if concerned:
            discard = _HANDLE + _FIRST_DISCARD
            yield _tc(
                "add-filter",
                "bpf",
                index,
                parent=_HANDLE,
                prio=_FILTER_PRIORITIES[_EVERY_PROTOCOL],
                protocol=_EVERY_PROTOCOL,
                name="precedence",
                fd=Classifier(classes, shape.rate_bps, packets, 1 - _CONTROL_SHARE, discard),
            )

    def _control_filters(self, shape: Shape) -> Iterator[tuple[list[str], int]]:
        """Of the packets marked CS6, only routers' own. None that we forward has our address."""
        ours = f"{self._protocol:#x}/0xff+9"
        for address in (each for each in shape.addresses if each.family is IPV4):
            source = f"0x{address.hex()}/0xffffffff+12"
            yield [source, "0x1/0xff+9", f"{ECHO_SIZE:#x}/0xffff+2"], _CONTROL
            for protocol in (self._protocol, *_OTHER_CONTROL):
                yield [source, f"{protocol:#x}/0xff+9"], _CONTROL
        yield [ours, "0xe0/0xf0+16"], _FIRST_CLASS + shape.classes.of_dscp[CONTROL_DSCP]
        yield [ours], _CONTROL  # routed, from other routers; policy.py keeps hosts' out

    def _ipv6_control_filters(self, shape: Shape) -> Iterator[tuple[list[str], int]]:
        """None that we forward has a link-local source. MLD begins with a Hop-by-Hop header."""
        ours, link_local = f"{self._protocol:#x}/0xff+6", "0xfe80/0xffff+8"
        yield [link_local, "0x3a/0xff+6", f"{ECHO_SIZE - IPV4.header_size:#x}/0xffff+4"], _CONTROL
        for protocol in (self._protocol, ip.HOP_BY_HOP, *_OTHER_CONTROL):
            yield [link_local, f"{protocol:#x}/0xff+6"], _CONTROL
        yield ["0xff/0xff+24"], _FIRST_CLASS + shape.classes.of_dscp[CONTROL_DSCP]
        yield [ours], _CONTROL
        yield [f"{ip.FRAGMENT:#x}/0xff+6", f"{self._protocol:#x}/0xff+40"], _CONTROL

    def _class(self, index: int, shape: Shape, minor: int, share: float, priority: int) -> _Command:
        burst = shape.mtu + 100 + round(shape.rate_bps / 8 * _BURST_SECONDS)
        return _tc(
            "replace-class",
            "htb",
            index,
            _HANDLE + minor,
            parent=_HANDLE + (0 if minor == _TOP else _TOP),
            rate=f"{max(round(shape.rate_bps * share), 1000)}bit",
            ceil=f"{shape.rate_bps}bit",
            burst=burst,
            cburst=burst,
            quantum=shape.mtu + 14,
            prio=priority,
        )

    def _filter(self, index: int, protocol: int, keys: list[str], minor: int) -> _Command:
        return _tc(
            "add-filter",
            "u32",
            index,
            parent=_HANDLE,
            prio=_FILTER_PRIORITIES[protocol],
            protocol=protocol,
            keys=keys,
            target=_HANDLE + minor,
        )


def _has_dscp(family: Family, dscp: int) -> list[str]:
    if family is IPV4:
        return [f"{dscp << 2:#x}/0xfc+1"]
    return [f"{dscp >> 2:#x}/0x0f+0", f"{(dscp & 3) << 6:#x}/0xc0+1"]

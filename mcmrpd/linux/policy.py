"""Steering unicast by DSCP: nftables marks each packet with its class, and a rule picks the table.

The kernel's own `tos` selectors cannot do it: they see only three of the DSCP's six bits.
Our control packets have a table of their own, so that no other route can lead them astray.
"""

import errno
import socket
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from mcmrpd.linux import nftables, rules
from mcmrpd.linux.changes import nftables_state
from mcmrpd.linux.errors import attempting
from mcmrpd.linux.netlink import ADDRESS_FAMILIES, Netlink
from mcmrpd.linux.routes import MAIN_TABLE
from mcmrpd.model.address import IPV4, IPV6, Family
from mcmrpd.model.qos import CONTROL_DSCP, ECHO_SIZE, MAX_CLASSES, ClassTable

_TABLE = "mcmrpd"
_PRIORITY = -140  # just after `mangle`, where others set the DSCP
_META_MARK, _META_IIF, _META_L4PROTO = 3, 4, 16  # enum nft_meta_keys
_ACCEPT = {"attrs": [("NFTA_DATA_VERDICT", {"attrs": [("NFTA_VERDICT_CODE", 1)]})]}
_ACCEPTS: nftables.Rule = [("immediate", {"dreg": 0, "data": _ACCEPT})]  # into the verdict register
_CONTROL_RULE_PRIORITY = 1
_CHECKSUM = 10  # its offset in the IPv4 header
_NO_NFTABLES = (errno.ENOENT, errno.EPROTONOSUPPORT, errno.EOPNOTSUPP)


class _Header(NamedTuple):
    """Where a family has what the rules look at."""

    dscp_shift: int  # within the first 16 bits
    length: int
    echo_length: int
    icmp: int
    destination: int
    multicast: int  # the bits that the first byte of a group has, and their mask
    multicast_mask: int


_HEADERS = {
    IPV4: _Header(2, 2, ECHO_SIZE, socket.IPPROTO_ICMP, 16, 0xE0, 0xF0),
    IPV6: _Header(6, 4, ECHO_SIZE - IPV4.header_size, socket.IPPROTO_ICMPV6, 24, 0xFF, 0xFF),
}


class Policy:
    """Of one family."""

    def __init__(
        self,
        netlink: Netlink,
        first_table: int,
        priority: int,
        mark_shift: int,
        protocol: int,
        family: Family,
    ) -> None:
        self._family, self._header = family, _HEADERS[family]
        self._netlink = netlink
        self._first_table = first_table
        self._mark_shift = mark_shift
        self._protocol = protocol  # of our control packets
        self.control_table = first_table + MAX_CLASSES
        self._class_rules = rules.by_mark(priority, first_table, mark_shift, range(MAX_CLASSES))
        self._control_rule = rules.Rule(
            _CONTROL_RULE_PRIORITY, self.control_table, protocol=protocol
        )
        self._installed: tuple[tuple[int, ...], frozenset[int]] | None = None
        self._state: list[bytes] = []  # of the nftables table, as we left it

    def tables(self, classes: ClassTable) -> list[int]:
        return [
            MAIN_TABLE if k == classes.default else self._first_table + k for k in classes.numbers
        ]

    async def install(self, classes: ClassTable, passive: frozenset[int]) -> None:
        """`passive` are the interfaces that no control packet may come from."""
        if (classes.of_dscp, passive) != self._installed:
            with attempting("install the routing rules for the classes"):
                self._set_rules(self._wanted_rules(classes))
            await self._write_table(classes, passive)
            self._installed = classes.of_dscp, passive

    async def restore(self, classes: ClassTable) -> list[tuple[str, str]]:
        """Put back what others have removed or changed. Gives the kind and the name of each."""
        with attempting("put our routing rules back"):
            added = self._set_rules(self._wanted_rules(classes))
        found = [("rule", f"the ip rule for table {rule.table}") for rule in added]
        if (
            self._installed
            and self._state
            and nftables_state(_TABLE, ADDRESS_FAMILIES[self._family]) != self._state
        ):
            await self._write_table(classes, self._installed[1])
            found.append(("table", f"the nftables table {_TABLE}"))
        return found

    async def remove(self) -> None:
        with attempting("remove the rules for the classes"):
            with _ignoring(*_NO_NFTABLES):
                await nftables.replace_table(self._family, _TABLE, [])
            self._set_rules([])

    def _wanted_rules(self, classes: ClassTable) -> list[rules.Rule]:
        marked = [self._class_rules[k] for k in classes.numbers if k != classes.default]
        return [self._control_rule, *marked]

    def _set_rules(self, wanted: list[rules.Rule]) -> list[rules.Rule]:
        ours = [self._control_rule, *self._class_rules]
        return rules.set_rules(self._netlink, rules.UNICAST[self._family], wanted, ours)

    async def _write_table(self, classes: ClassTable, passive: Collection[int]) -> None:
        """A router with one class can do without nftables."""
        header = self._header
        marking = [
            self._has_dscp(dscp) + self._sets_mark(klass + 1)
            for dscp, klass in enumerate(classes.of_dscp)
            if klass != classes.default
        ]
        unmarked = [
            _matches(header.destination, 1, header.multicast_mask, header.multicast) + _ACCEPTS,
            _has_protocol(self._protocol) + _ACCEPTS,
        ]
        arriving = [unmarked[0], *self._remarking(passive), unmarked[1], *marking]
        chains = [
            nftables.Chain("prerouting", nftables.PREROUTING, "filter", _PRIORITY, arriving),
            # A route chain looks the route up again.
            nftables.Chain("output", nftables.OUTPUT, "route", _PRIORITY, unmarked + marking),
        ]
        with attempting("install the nftables rules that mark unicast by DSCP"):
            state = []  # after a failure the old one stays, so that `restore` tries again
            with _ignoring(*(() if marking else _NO_NFTABLES)):
                await nftables.replace_table(
                    self._family, _TABLE, chains if marking or passive else []
                )
                state = nftables_state(_TABLE, ADDRESS_FAMILIES[self._family])
            self._state = state

    def _remarking(self, passive: Collection[int]) -> list[nftables.Rule]:
        """What a host sends in the shape of a control packet or an echo loses its CS6. Otherwise
        it would get into the control queues, as would our kernel's answers to it."""
        header = self._header
        echo = _has_protocol(header.icmp) + _matches(header.length, 2, 0xFFFF, header.echo_length)
        shapes = [_has_protocol(self._protocol), echo]
        word = {"base": 1, "offset": 0, "len": 2}  # the checksum is mended for whole words
        checksum = {"csum_type": 1, "csum_offset": _CHECKSUM} if self._family is IPV4 else {}
        clear = [
            ("payload", {"dreg": 1, **word}),
            _bitwise((0xFFFF ^ 0x3F << header.dscp_shift).to_bytes(2), bytes(2)),
            ("payload", {"sreg": 1, **word, **checksum}),
        ]
        is_control = self._has_dscp(CONTROL_DSCP)
        return [
            is_control + _comes_by(i) + each + clear for i in sorted(passive) for each in shapes
        ]

    def _has_dscp(self, dscp: int) -> nftables.Rule:
        return _matches(0, 2, 0x3F << self._header.dscp_shift, dscp << self._header.dscp_shift)

    def _sets_mark(self, value: int) -> nftables.Rule:
        """The mark's other 28 bits are other programs'."""
        keep, add = ~(15 << self._mark_shift) & 0xFFFFFFFF, value << self._mark_shift
        return [
            ("meta", {"key": _META_MARK, "dreg": 1}),
            _bitwise(keep.to_bytes(4, sys.byteorder), add.to_bytes(4, sys.byteorder)),
            ("meta", {"key": _META_MARK, "sreg": 1}),
        ]


def _comes_by(index: int) -> nftables.Rule:
    return [
        ("meta", {"key": _META_IIF, "dreg": 1}),
        ("cmp", {"sreg": 1, "op": 0, "data": _data(index.to_bytes(4, sys.byteorder))}),
    ]


def _has_protocol(protocol: int) -> nftables.Rule:
    """Behind any extension headers."""
    return [
        ("meta", {"key": _META_L4PROTO, "dreg": 1}),
        ("cmp", {"sreg": 1, "op": 0, "data": _data(bytes([protocol]))}),
    ]


def _matches(offset: int, size: int, mask: int, value: int) -> nftables.Rule:
    return [
        ("payload", {"dreg": 1, "base": 1, "offset": offset, "len": size}),
        _bitwise(mask.to_bytes(size), bytes(size)),
        ("cmp", {"sreg": 1, "op": 0, "data": _data(value.to_bytes(size))}),
    ]


def _bitwise(mask: bytes, xor: bytes) -> Any:
    parts = {"sreg": 1, "dreg": 1, "len": len(mask), "mask": _data(mask), "xor": _data(xor)}
    return ("bitwise", parts)


def _data(value: bytes) -> dict[str, Any]:
    return {"attrs": [("NFTA_DATA_VALUE", value)]}


@contextmanager
def _ignoring(*codes: int) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in codes:
            raise

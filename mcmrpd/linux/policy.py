"""Steering unicast by DSCP: nftables marks each packet with its class, and a rule picks the table.

The kernel's own `tos` selectors cannot do it: they see only three of the DSCP's six bits.
"""

import errno
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyroute2 import AsyncIPRoute
from pyroute2.netlink.exceptions import NetlinkError
from pyroute2.netlink.nfnetlink.nftsocket import Meta
from pyroute2.nftables.expressions import genex, verdict
from pyroute2.nftables.main import AsyncNFTables

from mcmrpd.linux.errors import attempting
from mcmrpd.linux.routes import MAIN_TABLE
from mcmrpd.model.qos import MAX_CLASSES, ClassTable

_TABLE = "mcmrpd"
_CHAINS = {"prerouting": "filter", "output": "route"}  # a route chain looks the route up again
_PRIORITY = -140  # just after `mangle`, where others set the DSCP
_ACCEPT = 1
_TOS, _PROTOCOL, _DESTINATION = 1, 9, 16  # offsets in the IP header

_Expressions = list[dict[str, Any]]


class Policy:
    def __init__(
        self, iproute: AsyncIPRoute, first_table: int, priority: int, mark_shift: int, protocol: int
    ) -> None:
        self._iproute = iproute
        self._first_table = first_table
        self._priority = priority
        self._mark_shift = mark_shift
        self._protocol = protocol  # of our control packets
        self._installed: tuple[int, ...] | None = None

    def tables(self, classes: ClassTable) -> list[int]:
        return [
            MAIN_TABLE if k == classes.default else self._first_table + k for k in classes.numbers
        ]

    async def install(self, classes: ClassTable) -> None:
        if classes.of_dscp == self._installed:
            return
        marked = [klass for klass in classes.numbers if klass != classes.default]
        with attempting("install the routing rules for the classes"):
            await self._set_rules(marked)
        with attempting("install the nftables rules that mark unicast by DSCP"):
            await self._remove_marks()
            if marked:
                await self._add_marks(classes)
        self._installed = classes.of_dscp

    async def remove(self) -> None:
        with attempting("remove the rules for the classes"):
            await self._remove_marks()
            await self._set_rules([])

    async def damage(self, classes: ClassTable) -> list[str]:
        """A firewall that reloads with `flush ruleset` takes our table too."""
        marked = set(classes.numbers) - {classes.default}
        if not marked:
            return []
        with _nftables() as nft:
            tables = [table.get("NFTA_TABLE_NAME") async for table in await nft.get_tables()]
        lost = [] if _TABLE in tables else [f"the nftables table {_TABLE}"]
        lost += [f"the ip rule of {classes[k].name}" for k in marked - await self._present()]
        return [f"{each} is gone, so unicast is not steered by class" for each in lost]

    async def _present(self) -> set[int]:
        return {
            rule.get("FRA_TABLE") - self._first_table
            async for rule in await self._iproute.rule("dump", family=socket.AF_INET)
            if rule.get("FRA_PRIORITY") == self._priority and rule.get("FRA_TABLE")
        }

    async def _set_rules(self, marked: list[int]) -> None:
        present = await self._present()
        for klass in range(MAX_CLASSES):
            if (klass in present) != (klass in marked):
                await self._iproute.rule(
                    "add" if klass in marked else "del",
                    table=self._first_table + klass,
                    priority=self._priority,
                    fwmark=klass + 1 << self._mark_shift,
                    fwmask=15 << self._mark_shift,
                )

    async def _remove_marks(self) -> None:
        # A kernel without nftables has none of ours either.
        with _ignoring(errno.ENOENT, errno.EPROTONOSUPPORT, errno.EOPNOTSUPP), _nftables() as nft:
            await nft.table("del", name=_TABLE)

    async def _add_marks(self, classes: ClassTable) -> None:
        rules = [
            _matches(_DESTINATION, 0xF0, 0xE0) + verdict(_ACCEPT),
            _matches(_PROTOCOL, 0xFF, self._protocol) + verdict(_ACCEPT),
        ]
        for dscp, klass in enumerate(classes.of_dscp):
            if klass != classes.default:
                rules.append(_matches(_TOS, 0xFC, dscp << 2) + self._sets_mark(klass + 1))
        with _nftables() as nft:
            await nft.table("add", name=_TABLE)
            for hook, kind in _CHAINS.items():
                await nft.chain(
                    "add", table=_TABLE, name=hook, hook=hook, type=kind, priority=_PRIORITY
                )
                for rule in rules:
                    await nft.rule("add", table=_TABLE, chain=hook, expressions=[rule])

    def _sets_mark(self, value: int) -> _Expressions:
        """The mark's other 28 bits are other programs'."""
        keep, add = ~(15 << self._mark_shift) & 0xFFFFFFFF, value << self._mark_shift
        return [
            genex("meta", {"key": Meta.NFT_META_MARK, "dreg": 1}),
            _bitwise(keep.to_bytes(4, sys.byteorder), add.to_bytes(4, sys.byteorder)),
            genex("meta", {"key": Meta.NFT_META_MARK, "sreg": 1}),
        ]


def _matches(offset: int, mask: int, value: int) -> _Expressions:
    return [
        genex("payload", {"dreg": 1, "base": 1, "offset": offset, "len": 1}),
        _bitwise(bytes([mask]), b"\0"),
        genex("cmp", {"sreg": 1, "op": 0, "data": _data(bytes([value]))}),
    ]


def _bitwise(mask: bytes, xor: bytes) -> Any:
    parts = {"sreg": 1, "dreg": 1, "len": len(mask), "mask": _data(mask), "xor": _data(xor)}
    return genex("bitwise", parts)


def _data(value: bytes) -> dict[str, Any]:
    return {"attrs": [("NFTA_DATA_VALUE", value)]}


@contextmanager
def _nftables() -> Iterator[AsyncNFTables]:
    nft = AsyncNFTables(nfgen_family=socket.AF_INET)
    try:
        yield nft
    finally:
        nft.close()


@contextmanager
def _ignoring(*codes: int) -> Iterator[None]:
    try:
        yield
    except (NetlinkError, OSError) as error:
        if error.args[0] not in codes:
            raise

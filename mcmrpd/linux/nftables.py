"""Replacing an nftables table in one transaction, so that every packet meets the old or the new."""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import starmap
from typing import Any, NamedTuple

from mcmrpd.linux.child import call_in_child
from mcmrpd.linux.netlink import ADDRESS_FAMILIES, CREATE, NETFILTER, Netlink, attribute
from mcmrpd.model.address import Family

PREROUTING, OUTPUT = 0, 3  # enum nf_inet_hooks
_SUBSYSTEM, _BATCH_BEGIN, _BATCH_END = 10, 16, 17
_NEW_TABLE, _DELETE_TABLE, _TABLE_NAME = 0, 2, 1
_APPEND = 0x800
_NETLINK_HEADER = 16

Rule = list[tuple[str, dict[str, Any]]]  # its expressions, each with its name and attributes
_Request = tuple[int, int, bytes]


class Chain(NamedTuple):
    name: str
    hook: int
    kind: str
    priority: int
    rules: Sequence[Rule]


async def replace_table(family: Family, table: str, chains: Sequence[Chain]) -> None:
    """With no chains, the table is removed. That needs no library, which may be gone by then."""
    marker = bytes(2) + _SUBSYSTEM.to_bytes(2)
    named = bytes([ADDRESS_FAMILIES[family], 0, 0, 0]) + attribute(
        _TABLE_NAME, table.encode() + b"\0"
    )
    add_table = _SUBSYSTEM << 8 | _NEW_TABLE, CREATE, named
    requests = [add_table, (_SUBSYSTEM << 8 | _DELETE_TABLE, 0, named)]  # so there is one to delete
    if chains:
        requests += [
            add_table,
            *await call_in_child(lambda: list(_requests(family, table, chains))),
        ]
    batch = [(_BATCH_BEGIN, 0, marker), *requests, (_BATCH_END, 0, marker)]
    with closing(Netlink(NETFILTER)) as netlink:
        for code in netlink.write_at_once(batch).values():
            raise OSError(code, os.strerror(code))


def _requests(family: Family, table: str, chains: Sequence[Chain]) -> Iterator[_Request]:
    from pyroute2.netlink.nfnetlink import nftsocket
    from pyroute2.nftables.expressions import genex

    def request(kind: int, flags: int, message: Any, **attributes: object) -> _Request:
        message["nfgen_family"] = ADDRESS_FAMILIES[family]
        message["attrs"] = [(message.name2nla(name), each) for name, each in attributes.items()]
        message.encode()
        return _SUBSYSTEM << 8 | kind, flags, bytes(message.data[_NETLINK_HEADER:])

    for name, number, kind, priority, rules in chains:
        hook = {"attrs": [("NFTA_HOOK_HOOKNUM", number), ("NFTA_HOOK_PRIORITY", priority)]}
        head = nftsocket.NFT_MSG_NEWCHAIN, CREATE, nftsocket.nft_chain_msg()
        yield request(*head, table=table, name=name, hook=hook, type=kind)
        for rule in rules:
            head = nftsocket.NFT_MSG_NEWRULE, CREATE | _APPEND, nftsocket.nft_rule_msg()
            yield request(*head, table=table, chain=name, expressions=list(starmap(genex, rule)))

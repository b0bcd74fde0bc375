"""The list of streams: the domain's heavy ones, and all that this router has an entry for.

A router has an entry in every class for each source and group, and most of those carry nothing.
So the list has one line for each source and group, about the classes that do carry it.
"""

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import NamedTuple

from mcmrpd.ctl.client import Row
from mcmrpd.model.address import Address

PAGE = 50
MOST_STREAMS = 20_000  # that are read from each view; a router may have a million
_TROUBLE = ("degraded", "overloaded", "on_full_link", "not_admitted", "unprotected", "joining")
_NOTABLE = (*_TROUBLE, "protected", "placed", "remarked", "aggregated", "bidirectional")

Hop = tuple[str, str]  # a link, by the router that sends and the one that receives


class Stream(NamedTuple):
    source: str
    group: str
    classes: tuple[str, ...]
    is_idle: bool  # no packet has come here, and no root advertises it
    root: str | None
    rate_bps: int
    flags: tuple[str, ...]
    hops: frozenset[Hop]  # those that it is known to take

    @property
    def has_trouble(self) -> bool:
        return any(flag in _TROUBLE for flag in self.flags)


class Listing(NamedTuple):
    streams: list[Stream]  # in the order of their groups
    is_cut: bool


def listing(heavy: Iterable[Row], entries: Iterable[Row]) -> Listing:
    """From the rows of `show streams` and `show mroute`."""
    of_domain, of_router = _collect(map(_heavy, heavy)), _collect(map(_entry, entries))
    streams = _collect(chain(of_domain, of_router), 2 * MOST_STREAMS)

    def order(stream: Stream) -> tuple[int, bytes, str]:
        group = Address.parse(stream.group)
        return len(group), group, stream.source

    return Listing(sorted(streams, key=order), MOST_STREAMS in (len(of_domain), len(of_router)))


def _heavy(row: Row) -> Stream:
    flags = {
        "not_admitted": row["waiting"],
        "on_full_link": row["fullest_ppm"] > 1_000_000,
        "protected": row.get("protection"),
        "placed": row["tree"] == "own",
    }
    hops = ((each["from"], each["to"]) for each in (*row["links"], *row.get("protection", ())))
    return _stream(row, False, [flag for flag, is_set in flags.items() if is_set], hops)


def _entry(row: Row) -> Stream:
    is_idle = not row["packets"] and "sending" not in row["flags"]
    return _stream(row, is_idle, row["flags"], zip(row["path"], row["path"][1:], strict=False))


def _stream(row: Row, is_idle: bool, flags: list[str], hops: Iterable[Hop]) -> Stream:
    head = row["source"], row["group"], (row["class"],), is_idle, row["root"]
    return Stream(*head, row.get("rate_bps") or 0, _notable(flags), frozenset(hops))


def _notable(flags: Iterable[str]) -> tuple[str, ...]:
    found = set(flags)
    if "unprotected" in found:
        found.discard("protected")
    if "overloaded" in found:
        found.discard("on_full_link")
    return tuple(flag for flag in _NOTABLE if flag in found)


def _collect(streams: Iterable[Stream], most: int = MOST_STREAMS) -> list[Stream]:
    found: dict[tuple[str, str], Stream] = {}
    for stream in streams:
        before = found.get(key := (stream.source, stream.group))
        if before is None and len(found) == most:
            break
        found[key] = _combined(before, stream) if before else stream
    return list(found.values())


def _combined(first: Stream, second: Stream) -> Stream:
    """Its rate is that of its busiest class, since another class may carry copies."""
    if first.is_idle != second.is_idle:
        return second if first.is_idle else first
    return first._replace(
        classes=tuple(dict.fromkeys(first.classes + second.classes)),
        rate_bps=max(first.rate_bps, second.rate_bps),
        flags=_notable(first.flags + second.flags),
        hops=first.hops | second.hops,
    )


def page(streams: list[Stream], names: Mapping[str, str], asked: Mapping[str, str]) -> Row:
    """`asked` may have `search`, `class`, `via` (routers), `order` and `page`."""
    words, via = asked.get("search", "").casefold().split(), set(asked.get("via", "").split())
    found = [each for each in streams if asked.get("class") in (None, *each.classes)]
    if via:
        found = [each for each in found if _passes(each, via)]
    if words:
        found = [each for each in found if _matches(each, words, names)]
    if asked.get("order") == "rate":
        found.sort(key=lambda each: -each.rate_bps)
    elif asked.get("order") == "trouble":
        found.sort(key=lambda each: not each.has_trouble)
    pages = max(1, -(-len(found) // PAGE))
    number = min(int(asked.get("page", 1)), pages)
    return {
        "known": len(streams),
        "found": len(found),
        "page": number,
        "pages": pages,
        "streams": [
            {
                "classes": each.classes,
                "is_idle": each.is_idle,
                "source": each.source,
                "group": each.group,
                "root": each.root,
                "rate_bps": each.rate_bps,
                "flags": [{"name": flag, "is_bad": flag in _TROUBLE} for flag in each.flags],
            }
            for each in found[(number - 1) * PAGE : number * PAGE]
        ],
    }


def _passes(stream: Stream, routers: set[str]) -> bool:
    """Through one router, or over a link between two of several."""
    if len(routers) == 1:
        return stream.root in routers or any(end in routers for _, end in stream.hops)
    return any(routers.issuperset(hop) for hop in stream.hops)


def _matches(stream: Stream, words: list[str], names: Mapping[str, str]) -> bool:
    root = stream.root or ""
    classes = ("idle",) if stream.is_idle else stream.classes
    parts = stream.source, stream.group, root, names.get(root, ""), *classes, *stream.flags
    text = " ".join(parts).casefold()
    return all(word in text for word in words)

"""The formats that have one link on each line: BRITE, Rocketfuel, CAIDA's and plain lists."""

import csv
import re
import shlex
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import TypeVar
from unicodedata import normalize

from mcmrpd.lab.topologies.graphs import delay_us, number, rate_bps
from mcmrpd.lab.topologies.topology import Direction, Edge, TopologyMap, directed, paired

T = TypeVar("T")
Lines = Iterable[tuple[int, str]]

_RELATIONS = {"-1": "customer", "0": "peer"}
_FIGURES = {"cost": 0, "weight": 0, "delay": 1, "latency": 1, "bandwidth": 2, "capacity": 2}
_ENDS = {"source", "target", "from", "to", "src", "dst", "node1", "node2"}
_PLAIN = ("from", "to", "cost", "delay", "bandwidth")
_BLANK = ("", "-", "{}")


def lines_of(text: str) -> list[tuple[int, str]]:
    """Numbered, without blank ones and comments."""
    stripped = enumerate((line.strip() for line in text.split("\n")), start=1)
    return [(n, line) for n, line in stripped if line.strip(",;\0") and line[0] not in "#%"]


def _each(lines: Lines, read: Callable[[str], T], form: str) -> Iterator[T]:
    for at, line in lines:
        try:
            yield read(line)
        except (ValueError, IndexError, csv.Error) as error:
            is_ours = " is not " in str(error) or " could mean " in str(error)
            cause = error if is_ours else f"{line[:80]!r} is not like {form!r}"
            raise ValueError(f"line {at}: {cause}") from None


def read_caida(title: str, text: str) -> TopologyMap:
    def read(line: str) -> Edge:
        one, other, kind = (word.strip() for word in line.split("|")[:3])
        if kind not in _RELATIONS:
            raise ValueError(
                f"{kind!r} is not -1, for a provider and its customer, or 0, for peers"
            )
        return Edge(_asn(one), _asn(other), relation=_RELATIONS[kind])

    edges = list(_each(lines_of(text), read, "701|3356|0"))
    asns: dict[Hashable, int] = {end: int(str(end)) for each in edges for end in each[:2]}
    return TopologyMap.of(title, {asn: f"AS{asn}" for asn in asns}, edges, asns)


def _asn(word: str) -> int:
    if not (word.isascii() and word.isdigit() and 0 < int(word) < 2**32):
        raise ValueError(f"{word!r} is not an AS number")
    return int(word)


def read_brite(title: str, text: str) -> TopologyMap:
    """Delays are in ms, and bandwidths in Mbit/s. AS n is the lab's AS n + 1."""
    sections: dict[str, list[tuple[int, str]]] = {}
    counts, name = {}, ""
    for at, line in lines_of(text):
        if heading := re.match(r"(Nodes|Edges):\s*\(\s*(\d+)", line):
            name, counts[heading[1]] = heading[1], int(heading[2])
        else:
            sections.setdefault(name, []).append((at, line))
    for name in ("Nodes", "Edges"):
        if (found := len(sections.get(name, ()))) != counts.get(name):
            raise ValueError(
                f"{found} {name.lower()}, where its heading says {counts.get(name, 'nothing')}"
            )

    def read_node(line: str) -> tuple[int, int]:
        return int(line.split()[0]), int(line.split()[5]) + 1

    def read_edge(line: str) -> tuple[Edge, bool]:
        _, one, other, _, delay, speed, *rest = line.split()
        if not {int(one), int(other)} <= asns.keys():
            raise ValueError(f"{one} or {other} is not among the nodes")
        way = Direction(
            None, None if delay.startswith("-") else delay_us(delay), 1e6 * number(speed)
        )
        return Edge(int(one), int(other), way), rest[-1:] == ["D"]

    asns: dict[Hashable, int] = dict(
        _each(sections.get("Nodes", ()), read_node, "0 313 828 11 11 111 RT_NODE")
    )
    edges = list(
        _each(sections.get("Edges", ()), read_edge, "0 2 0 672.4 2.24 10.0 106 111 E_RT U")
    )
    links = [edge for edge, is_arc in edges if not is_arc]
    links += paired(edge for edge, is_arc in edges if is_arc)[0]
    has_domains = len(set(asns.values())) > 1 and min(asns.values()) > 0
    return TopologyMap.of(
        title, {node: f"n{node}" for node in asns}, links, asns if has_domains else None
    )


def read_rocketfuel(title: str, weights: str, latencies: str) -> TopologyMap:
    """Either text may be empty. Each direction has a line of its own, and latencies are in ms."""

    def figures(text: str, what: str) -> dict[tuple[str, str], float]:
        def read(line: str) -> tuple[tuple[str, str], float]:
            one, other, value = line.split()
            return (one, other), number(value)

        try:
            return dict(_each(lines_of(text), read, "Paris4090 London4044 2.5"))
        except ValueError as error:
            raise ValueError(f"the {what}, {error}") from None

    costs, delays = figures(weights, "weights"), figures(latencies, "latencies")
    arcs = [
        Edge(*ends, Direction(costs.get(ends), 1000 * delays[ends] if ends in delays else None))
        for ends in {**costs, **delays}
    ]
    labels: dict[Hashable, object] = {n: str(n).replace("+", " ") for e in arcs for n in e[:2]}
    return directed(title, labels, arcs)


def read_edges(title: str, text: str) -> TopologyMap:
    """Two nodes, then perhaps a cost, a delay and a bandwidth; or in the order of a header."""
    lines = lines_of(normalize("NFC", re.sub(r"\Asep=.\r?(?=\n)", "", text)))
    delimiter = next(
        (each for each in "\t;," if lines and all(each in line for _, line in lines)), None
    )

    def split(line: str) -> list[str]:
        words = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if delimiter
            else _words(line)
        )
        return [word.strip() for word in words]

    head = [word.lower() for word in next(_each(lines[:1], split, "a b"), [])]
    has_names = len(_ENDS.intersection(head)) > 1 or bool(_FIGURES.keys() & set(head[2:]))
    has_header = has_names and not any(word[:1].isdigit() for word in head)
    head = head if has_header else list(_PLAIN)
    ends = [n for n, word in enumerate(head) if word in _ENDS]
    if len(ends) != 2:
        raise ValueError(f"line {lines[0][0]}: a header needs two columns such as 'from' and 'to'")
    columns = [
        next((n for n, w in enumerate(head) if _FIGURES.get(w) == k), None) for k in range(3)
    ]

    def read(line: str) -> Edge:
        words = split(line)
        one, other = (words[n] for n in ends)
        if not (one and other) or any(words[len(head) :]):
            raise IndexError
        given = (words[n] if n is not None and n < len(words) else "" for n in columns)
        figures = zip(given, (number, delay_us, rate_bps), strict=True)
        return Edge(
            one, other, Direction(*(None if w in _BLANK else parse(w) for w, parse in figures))
        )

    links, _ = paired(_each(lines[has_header:], read, "paris london 10 5ms 1Gbit"))
    topo = TopologyMap.of(title, {}, links)
    twice = [f"{topo.names[e.one]}-{topo.names[e.other]}" for e in topo.edges if e.back]
    topo.note("opposite lines taken as the two directions of one link", twice)
    unread = [word for n, word in enumerate(head) if word and n not in (*ends, *columns)]
    topo.note("columns left out, as only a cost, a delay and a bandwidth are read", unread)
    topo.note("names that are nearly alike, and are different nodes", _alike(topo.names.values()))
    return topo


def _alike(names: Iterable[str]) -> list[str]:
    """A list names a node anew on each line, so a slip of the pen makes another."""
    spellings: dict[str, list[str]] = {}
    for name in names:
        spellings.setdefault(normalize("NFKC", name).casefold().rstrip("."), []).append(name)
    return [" and ".join(each) for each in spellings.values() if len(each) > 1]


def _words(line: str) -> list[str]:
    """Only double quotes quote, since a name may have an apostrophe."""
    lexer = shlex.shlex(line, posix=True)
    lexer.whitespace_split, lexer.quotes, lexer.escape, lexer.commenters = True, '"', "", ""
    lexer.whitespace += "\N{NO-BREAK SPACE}"
    words = list(lexer)
    return words[: words.index("#")] if "#" in words else words

"""Repetita's format: a `.graph` file of directed links, and `.demands` files beside it.

Both have sections that start with a name and a count, then a line of headings, and then that many
rows. Rates are in kbit/s, and delays in microseconds.
"""

from collections.abc import Container, Hashable

from mcmrpd.lab.topologies.graphs import number
from mcmrpd.lab.topologies.lists import lines_of
from mcmrpd.lab.topologies.topology import Demand, Direction, Edge, TopologyMap, directed


def read_graph(title: str, text: str) -> TopologyMap:
    labels: dict[Hashable, object] = {}
    for index, (_, (label, *_)) in enumerate(_section(text, "NODES", "label")):
        labels[index] = label.removeprefix(f"{index}_").replace("_", " ")
    arcs = []
    for at, row in _section(text, "EDGES", "label src dest weight bw delay"):
        weight, kbits, delay_us = (_figure(at, word) for word in row[3:6])
        ends = [_node(at, word, labels) for word in row[1:3]]
        arcs.append(Edge(ends[0], ends[1], Direction(weight, delay_us, 1000 * kbits)))
    return directed(title, labels, arcs)


def read_demands(topo: TopologyMap, text: str) -> list[Demand]:
    demands = []
    for at, row in _section(text, "DEMANDS", "label src dest bw"):
        ends = [_node(at, word, topo.names) for word in row[1:3]]
        demands.append(Demand(ends[0], ends[1], 1000 * _figure(at, row[3])))
    return demands


def _section(text: str, name: str, columns: str) -> list[tuple[int, list[str]]]:
    """Its rows, with their line numbers."""
    lines = [(at, line.split()) for at, line in lines_of(text)]
    start = next((n for n, (_, words) in enumerate(lines) if words[0] == name), None)
    if start is None:
        raise ValueError(f"it has no line like '{name} 10'")
    at, words = lines[start]
    if len(words) != 2 or not (words[1].isascii() and words[1].isdigit()):
        raise ValueError(f"line {at}: {' '.join(words)[:80]!r} is not like '{name} 10'")
    rows = []
    for line in lines[start + 2 :]:
        if line[1][0] in ("NODES", "EDGES", "DEMANDS") and len(line[1]) == 2:
            break
        if len(line[1]) < len(columns.split()):
            raise ValueError(f"line {line[0]}: {' '.join(line[1])[:80]!r} is not like {columns!r}")
        rows.append(line)
    if len(rows) != int(words[1]):
        raise ValueError(f"line {at}: it announces {words[1]} rows, and {len(rows)} follow")
    return rows


def _node(at: int, word: str, nodes: Container[Hashable]) -> int:
    if not (word.isascii() and word.isdigit() and int(word) in nodes):
        raise ValueError(f"line {at}: {word!r} is not the number of one of the graph's nodes")
    return int(word)


def _figure(at: int, word: str) -> float:
    try:
        return number(word)
    except ValueError as error:
        raise ValueError(f"line {at}: {error}") from None

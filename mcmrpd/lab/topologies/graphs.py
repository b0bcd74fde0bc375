"""GraphML, GML and topohub, with the attributes that the Internet Topology Zoo gives them."""

import math
import re
from collections.abc import Hashable, Mapping
from typing import Any
from xml.etree.ElementTree import ParseError

from mcmrpd.lab.topologies.extras import library
from mcmrpd.lab.topologies.topology import Direction, Edge, TopologyMap, directed
from mcmrpd.model.units import parse_duration_us, parse_rate_bps

_EARTH_KM = 6371
_US_PER_KM = 5  # light in fibre
_OC_1 = 51.84e6
_SPEED = re.compile(r"(?<![\d.,-])(\d+(?:\.\d+)?) ?([kmgt])(?:b|e|ige|\b)", re.IGNORECASE)
_CARRIER = re.compile(r"\b(OC|STM)[- ]?(\d+)", re.IGNORECASE)
_NAMED = {
    "ds-?3|t-?3": 44.736e6,
    "e-?3": 34.368e6,
    "t-?1": 1.544e6,
    "e-?1": 2.048e6,
    "ge|gige": 1e9,
}


def read_graphml(title: str, text: str) -> TopologyMap:
    networkx = library("networkx")
    text = re.sub(r"^\s*<\?xml.*?\?>", "", text, count=1)  # it is decoded already
    try:
        graph = networkx.parse_graphml(_ampersands(text), force_multigraph=True)
    except (networkx.NetworkXError, ParseError, KeyError, ValueError, TypeError) as error:
        raise ValueError(f"not valid GraphML: {error}") from None
    return _of_graph(title, graph)


def read_gml(title: str, text: str) -> TopologyMap:
    """The Zoo's files have parallel links without saying so, and labels that repeat."""
    networkx = library("networkx")
    text = re.sub(r"(?m)^\s*multigraph\s+\d", "", text)
    text = re.sub(r"(?m)(^|\s)graph\s*\[", " graph [ multigraph 1 ", text, count=1)
    try:
        graph = networkx.parse_gml(text.encode("ascii", "xmlcharrefreplace").decode(), label=None)
    except (
        networkx.NetworkXError,
        AttributeError,
        TypeError,
        ValueError,
        IndexError,
        RecursionError,
    ) as error:
        raise ValueError(f"not valid GML: {error}") from None
    return _of_graph(title, graph)


def read_topohub(name: str) -> TopologyMap:
    try:
        data = library("topohub").get(name if re.fullmatch(r"[\w-]+(/[\w-]+)+", name) else "")
    except KeyError:
        raise ValueError(
            "no such file, and no such name in topohub, like topozoo/Abilene"
        ) from None
    labels = {node["id"]: node.get("name") for node in data["nodes"]}
    edges = (Edge(e["source"], e["target"], _way(e, {}, {})) for e in data["edges"])
    return TopologyMap.of(name.rpartition("/")[2], labels, edges)


def _ampersands(text: str) -> str:
    return re.sub(r"&(?!#?\w+;)", "&amp;", text)


def _of_graph(title: str, graph: Any) -> TopologyMap:
    nodes = {node: _lowered(data) for node, data in graph.nodes(data=True)}
    labels = {node: data.get("label") or data.get("name") for node, data in nodes.items()}
    edges = []
    for one, other, data in graph.edges(data=True):
        try:
            edges.append(Edge(one, other, _way(_lowered(data), nodes[one], nodes[other])))
        except ValueError as error:
            raise ValueError(
                f"the link {labels[one] or one} - {labels[other] or other}: {error}"
            ) from None
    return (directed if graph.is_directed() else TopologyMap.of)(title, labels, edges)


def _lowered(data: Mapping[Hashable, Any]) -> dict[str, Any]:
    return {str(key).lower(): value for key, value in data.items() if value != ""}


def _way(link: Mapping[str, Any], one: Mapping[str, Any], other: Mapping[str, Any]) -> Direction:
    def first(*keys: str) -> Any:
        return next((link[key] for key in keys if key in link), None)

    weight, delay = first("cost", "weight"), first("delay", "latency")
    speed = first("linkspeedraw", "bandwidth", "capacity")
    km = first("dist") or _distance(one, other)
    by_length = None if km is None else number(km) * _US_PER_KM
    return Direction(
        None if weight is None else number(weight),
        by_length if delay is None else delay_us(delay),
        _labelled_speed(str(first("linklabel", "linktype"))) if speed is None else rate_bps(speed),
    )


def number(value: object) -> float:
    try:
        found = float(str(value))
    except ValueError:
        found = math.nan
    if not 0 <= found < math.inf:
        raise ValueError(f"{value!r} is not a number like 2.5")
    return found


def delay_us(value: object) -> float:
    """Milliseconds, unless it has a unit."""
    return parse_duration_us(value) if str(value)[-1].isalpha() else 1000 * number(value)


def rate_bps(value: object) -> float:
    """Bits a second, unless it has a unit."""
    return parse_rate_bps(value) if str(value)[-1].isalpha() else number(value)


def _labelled_speed(label: str) -> float | None:
    """From words like "45 Mbps DS-3" or "POS OC-48". A range, or a bound, is no speed."""
    if re.search(r"[<>]|\d\s*-\s*\d", label):
        return None
    if match := _SPEED.search(label):
        return float(match[1]) * 1e3 ** (1 + "kmgt".index(match[2].lower()))
    if match := _CARRIER.search(label):
        return _OC_1 * int(match[2]) * (3 if match[1].upper() == "STM" else 1)
    return next(
        (bps for name, bps in _NAMED.items() if re.search(rf"(?i)\b({name})\b", label)), None
    )


def _distance(one: Mapping[str, Any], other: Mapping[str, Any]) -> float | None:
    """Along the great circle, in km."""
    try:
        a, b, c, d = (
            math.radians(float(n[key])) for n in (one, other) for key in ("latitude", "longitude")
        )
        chord = math.sin((c - a) / 2) ** 2 + math.cos(a) * math.cos(c) * math.sin((d - b) / 2) ** 2
        return 2 * _EARTH_KM * math.asin(math.sqrt(chord)) if math.isfinite(chord) else None
    except (KeyError, TypeError, ValueError):
        return None

"""From a topology to a lab: its routers and links, and some hosts and traffic to start from."""

import math
from collections import Counter
from collections.abc import Callable, Hashable
from random import Random
from typing import Any

import tomli_w

from mcmrpd.lab.spec.plan import LabError
from mcmrpd.lab.topologies.internet import Internet
from mcmrpd.lab.topologies.topology import Edge, TopologyMap, distinct
from mcmrpd.model.network import MAX_INTERFACES

Keys = dict[str, Any]

_MOST_ROUTERS, _MOST_LINKS, _MOST_COST = 1000, 9000, 65_535
_SLOWEST, _FASTEST, _LONGEST = 8_000, 10**13, 60 * 10**6
_RECEIVERS = 6
_QUIET = {"hello_interval": "10s", "hold_time": "40s", "echo_interval": "5s"}
MANY_ROUTERS = 50  # routers, from which the lab's timers are slowed down


def network(topo: TopologyMap) -> Keys:
    """The routers, links and domains. Adds to the topology's notes."""
    _check_size(topo)
    names, scale = topo.names, _cost_scale(topo)
    labels = distinct(f"{names[e.one]}-{names[e.other]}" for e in topo.edges)
    links = [
        _link(topo, edge, label, scale) for edge, label in zip(topo.edges, labels, strict=True)
    ]
    ways = [
        (label, way)
        for e, label in zip(topo.edges, labels, strict=True)
        for way in (e.there, e.back)
        if way
    ]
    found = {
        "links without a speed, which are not shaped": [n for n, w in ways if not w.bandwidth_bps],
        "speeds raised to 8kbit": [n for n, w in ways if 0 < (w.bandwidth_bps or 0) < _SLOWEST],
        "links without a delay": [n for n, way in ways if way.delay_us is None],
    }
    for what, some in found.items():
        topo.note(what, list(dict.fromkeys(some)))
    if scale != 1:
        topo.notes.append(f"costs are {scale:.6g} times the weights, as whole numbers from 1 up")
    if len(parts := topo.parts()) > 1:
        topo.notes.append(
            f"{len(parts)} parts have no link between them; the hosts are in the largest"
        )
    tables = [{"asn": asn, "routers": routers} for asn, routers in _domains(topo).items()]
    return {
        "title": topo.title,
        "routers": list(names.values()),
        "link": links,
        "domain": tables,
    }


def lab(topo: TopologyMap, seed: int = 0) -> Keys:
    """One source sends two classes to some receivers, all placed by lot."""
    data, random, names = network(topo), Random(seed), topo.names
    places = _places(topo, random)
    wanted = ["source", *(f"receiver {n}" for n in range(1, len(places)))]
    source, *receivers = hosts = distinct(wanted, names.values())
    labels = distinct(hosts, [link.get("name") or "-".join(link["nodes"]) for link in data["link"]])
    data["link"] += [
        {"nodes": [names[node], host], "name": label}
        for node, host, label in zip(places, hosts, labels, strict=True)
    ]
    directions = [each for edge in topo.edges for each in (edge.there, edge.back) if each]
    speeds = [max(each.bandwidth_bps, _SLOWEST) for each in directions if each.bandwidth_bps]
    rate = max(1, min(20, int(min(speeds, default=1e6) / 4 / (8 * 250))))
    gold = {"name": "gold", "dscp": ["EF"], "max_delay": "150ms", "max_loss": "1%"}
    flows = {"voice": "EF", "bulk": "BE"}
    return data | {
        "hosts": hosts,
        "duration": "4s",
        "config": {"class": [gold]} | ({"coslsp": _QUIET} if len(names) > MANY_ROUTERS else {}),
        "flow": [
            {
                "name": name,
                "from": source,
                "group": "232.1.1.1",
                "dscp": dscp,
                "rate": rate,
                "start": "1s",
            }
            for name, dscp in flows.items()
        ],
        "event": [
            {"do": "join", "node": h, "group": "232.1.1.1", "source": source} for h in receivers
        ],
    }


def as_text(topo: TopologyMap, data: Keys) -> str:
    """With the notes as comments. Long lists of tables go last, where they hide nothing."""
    comments = "".join(f"# {_sentence(note)}\n" for note in topo.notes)
    kept = {key: value for key, value in data.items() if value != []}
    tables = [key for key in ("flow", "event", "expect", "domain", "link") if key in kept]
    text = tomli_w.dumps({key: value for key, value in kept.items() if key not in tables})
    for key in tables:
        for table in kept[key]:
            lines = (f"{k} = {_inline(value)}\n" for k, value in table.items())
            text += f"\n[[{key}]]\n" + "".join(lines)
    return comments + text


def _places(topo: TopologyMap, random: Random) -> list[Hashable]:
    """Of the source, and then of the receivers. Those are where policy lets it be heard."""
    degrees = topo.neighbors()
    part = [node for node in topo.parts()[0] if len(degrees[node]) < MAX_INTERFACES]
    source, *others = random.sample(part, len(part))
    if any(edge.relation for edge in topo.edges):
        internet = Internet(topo, is_valley_free=True)
        numbers = internet.numbers
        barred = [node for node in others if not internet.route(numbers[node], numbers[source])]
        names = [topo.names[node] for node in barred]
        topo.note("no receiver is placed where policy leaves no path to the source", names)
        others = [node for node in others if node not in barred]
    return [source, *others[:_RECEIVERS]]


def _domains(topo: TopologyMap) -> dict[int, list[str]]:
    """None, unless the routers of each can reach each other within it."""
    domains: dict[int, list[str]] = {}
    for node, name in topo.names.items() if topo.asns else ():
        domains.setdefault(topo.asns[node], []).append(name)
    inner = [e for e in topo.edges if domains and topo.asns[e.one] == topo.asns[e.other]]
    sizes = {topo.asns[part[0]]: len(part) for part in TopologyMap.of("", {}, inner).parts()}
    split = [f"AS {asn}" for asn, routers in domains.items() if sizes.get(asn, 1) < len(routers)]
    topo.note("all routers are in one domain, since some ASes are not connected within", split)
    return {} if split else domains


def _sentence(note: str) -> str:
    return "".join(c if c.isprintable() else " " for c in note[0].upper() + note[1:]) + "."


def _inline(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return tomli_w.dumps({"x": value}).removeprefix("x = ").strip()


def _check_size(topo: TopologyMap) -> None:
    degrees = Counter[Hashable](end for each in topo.edges for end in each[:2])
    busiest, links = degrees.most_common(1)[0]
    for count, most, what in (
        (len(topo.names), _MOST_ROUTERS, "nodes, and a lab may have"),
        (len(topo.edges), _MOST_LINKS, "links, and an imported lab may have"),
        (links, MAX_INTERFACES, f"links at {topo.names[busiest]}, and a router may have"),
    ):
        if count > most:
            cure = "keep only the best connected nodes, as with --nodes 100"
            raise LabError(f"{topo.title} has {count:,} {what} {most:,}; {cure}")


def _cost_scale(topo: TopologyMap) -> float:
    """The least that makes all weights whole; or else whatever fills the range of costs."""
    weights = {w.weight for e in topo.edges for w in (e.there, e.back) if w and w.weight}
    for scale in (1, 2, 10, 100, 1000):
        if all(
            math.isclose(scale * w, round(scale * w)) and scale * w <= _MOST_COST for w in weights
        ):
            return scale
    return _MOST_COST / max(weights)


def _link(topo: TopologyMap, edge: Edge, label: str, scale: float) -> Keys:
    nodes = [topo.names[edge.one], topo.names[edge.other]]
    keys: Keys = {"nodes": nodes} | ({"name": label} if label != "-".join(nodes) else {})
    writers: dict[str, Callable[[float], object]] = {
        "cost": lambda weight: max(1, round(weight * scale)),
        "delay": lambda us: f"{round(min(us, _LONGEST)) / 1000:.10g}ms",
        "bandwidth": lambda bps: (
            f"{round(min(max(bps, _SLOWEST), _FASTEST)) / 1e6:.15g}Mbit" if bps else None
        ),
    }
    for (key, write), there, back in zip(
        writers.items(), edge.there, edge.back or edge.there, strict=True
    ):
        values = [write(each) for each in (there, back) if each is not None]
        if values := list(filter(None, values)):
            keys[key] = values if values[0] != values[-1] else values[0]
    return keys | ({"relation": edge.relation} if edge.relation else {})

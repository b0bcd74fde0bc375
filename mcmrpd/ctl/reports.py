"""The answers that are more than one table: explanations, traces, trees and findings."""

import textwrap
import time
from collections.abc import Iterator, Sequence
from itertools import groupby

from mcmrpd.ctl import dot
from mcmrpd.ctl.client import Row
from mcmrpd.ctl.tables import VIEWS, cell, table

_WIDTH = 100
_NO_TREE = "No root has a tree for it. Only the trees of named or known sources were looked for."
_COUNTED = "packets lost lag_us silent"
_TRACE = "hop router state tree iif packets rate_pps upstream_oif cost delay_us loss_ppm"
_TROUBLES = {
    "interfaces_down": ("listed interfaces are down", "show interfaces"),
    "neighbors_not_up": ("neighbours are not up", "show neighbors"),
    "silent_routers": ("routers have a silent daemon", "show routers"),
    "disagreeing_routers": ("routers have other classes or RPs", "doctor"),
    "links_out_of_bounds": ("links break a class's bounds", "show links"),
    "joining": ("entries wait for a branch", "show mroute"),
    "degraded": ("entries are out of their bounds", "show mroute"),
    "unprotected": ("streams lack a second branch", "show mroute"),
    "not_admitted": ("streams are refused to some member", "show streams"),
}


def summary(rows: Sequence[Row]) -> str:
    (row,) = rows
    who = f"{cell('', row['name'])} ({row['router_id']})" if row["name"] else row["router_id"]
    lines = {
        "Router": who + (f", in AS {row['asn']}" if row["asn"] else ""),
        "Daemon": f"mcmrpd {row['version']} on {row['dataplane']}, up {_age(row['uptime_s'])}",
        "Routers": f"{row['routers']} in the domain",
        "Interfaces": f"{row['interfaces_up']} up",
        "Neighbours": f"{row['neighbors_up']} up",
        "Groups": f"{row['groups']} joined on this router's links",
        "Sources": f"{row['sources']} sending on them",
        "Entries": str(row["entries"]),
    }
    troubles = [
        f"{words}: {row[field]} (mcmrpctl {command})"
        for field, (words, command) in _TROUBLES.items()
        if row[field]
    ]
    lines["Trouble"] = f"\n{'':<12}".join(troubles) or "none"
    return "\n".join(f"{title:<12}{text}" for title, text in lines.items())


def config(rows: Sequence[Row]) -> str:
    import tomli_w  # no other command should wait for it

    return tomli_w.dumps(rows[0]).rstrip()


def events(rows: Sequence[Row]) -> str:
    lines = []
    for row in rows:
        when = time.strftime("%b %d %H:%M:%S", time.localtime(row["time_s"]))
        level = "" if row["level"] == "info" else f"{row['level'].upper()} "
        lines.append(f"{when}  {level}{cell('', row['topic'])}: {cell('', row['text'])}")
    return "\n".join(lines)


def cleared(rows: Sequence[Row]) -> str:
    return table(list(rows[0]), rows) if rows else "There was nothing to clear."


def explanation(rows: Sequence[Row]) -> str:
    """Classes of which there is the same to say share a paragraph."""
    alike: dict[tuple[str, bool, tuple[str, ...]], list[str]] = {}
    for row in rows:
        alike.setdefault((_stream(row), row["forwards"], tuple(row["sentences"])), []).append(
            row["class"]
        )
    paragraphs = []
    for (stream, forwards, sentences), classes in alike.items():
        lines = [f"{stream}, {', '.join(classes)}: {'' if forwards else 'not '}forwarded."]
        lines += [_wrapped(sentence, "  ") for sentence in sentences]
        paragraphs.append("\n".join(lines))
    return "\n\n".join(paragraphs)


def trace(rows: Sequence[Row]) -> str:
    fields = _TRACE.split()
    if any(row["bandwidth_bps"] for row in rows):
        fields.append("bandwidth_bps")
    if len({row["asn"] for row in rows}) > 1:
        fields.insert(1, "asn")
    parts = []
    for title, group in groupby(rows, _title):
        hops = list(group)
        hop_table = textwrap.indent(table([*fields, "breaches"], hops), "  ")
        parts.append("\n".join([title, hop_table, *_protection(hops[0])]))
    return "\n\n".join(parts)


def mroute(rows: Sequence[Row]) -> str:
    """The entries, and then the branches of the streams that are protected to this router."""
    branches = [
        {**row, **branch, "branch": number, "path": " > ".join(branch["path"])}
        for row in rows
        for number, branch in enumerate((row.get("protection") or {}).get("branches", ()), start=1)
    ]
    entries = table(VIEWS["mroute"].columns.split(), rows)
    fields = f"class source group branch path iif {_COUNTED} breaches".split()
    return f"{entries}\n\nProtected branches\n{table(fields, branches)}" if branches else entries


def trees(rows: Sequence[Row]) -> str:
    drawn = []
    for title, group in groupby(rows, _title):
        below: dict[str | None, list[Row]] = {}
        for row in group:
            below.setdefault(row["upstream"], []).append(row)
        (root,) = below[None]
        lines = [title, f"  {_router(root)}", *_branches(root, below, "  "), *_protection(root)]
        drawn.append("\n".join(lines))
    return "\n\n".join(drawn) or _NO_TREE


def trees_as_dot(rows: Sequence[Row]) -> str:
    """Each class in its own colour. Shared trees are dashed, and protected branches dotted."""
    graph, classes = dot.Graph(), list(dict.fromkeys(row["class"] for row in rows))
    for row in (each for each in rows if each["state"] not in ("root", "branch")):
        graph.node(row["router"], f"{row['router']}\n{row['state']}", shape="box", color="red")
    for row in rows:
        router, colour = row["router"], dot.COLOURS[classes.index(row["class"])]
        look = {"color": colour, "fontcolor": colour, "penwidth": "2"}
        look["style"] = "dashed" if row["source"] == "*" else "solid"
        graph.node(router, router, shape="box")
        if row["upstream"]:
            label = f"{row['class']}\n({row['source']}, {row['group']})"
            graph.edge(row["upstream"], router, label="\n".join([label, *row["breaches"]]), **look)
        for name in (*row["members"], *row["borders"]):
            graph.node((router, name), name, shape="ellipse")
            graph.edge(router, (router, name), **look)
        for link in row.get("protection", ()):
            for end in (link["from"], link["to"]):
                graph.node(end, end, shape="box")
            label = ", ".join(f"{name} {cell(name, link[name])}" for name in ("packets", "lost"))
            label += f"\n{'silent' if link['silent'] else 'lag ' + cell('lag_us', link['lag_us'])}"
            graph.edge(link["from"], link["to"], label=label, **look | {"style": "dotted"})
    return str(graph)


def findings(rows: Sequence[Row]) -> str:
    lines = []
    for row in rows:
        lines.append(f"{row['state']:<8} {row['check']:<11} {cell('', row['text'])}")
        if row["command"]:
            lines.append(f"{'':<21}$ {cell('', row['command'])}")
    return "\n".join(lines)


def _age(seconds: int) -> str:
    minutes, seconds = divmod(seconds, 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    return f"{days}d " * bool(days) + f"{hours:02}:{minutes:02}:{seconds:02}"


def _protection(row: Row) -> list[str]:
    if not (links := row.get("protection")):
        return []
    fields = ["branch"] * (links[0]["branch"] is not None) + f"from to {_COUNTED}".split()
    return ["  Protected on", textwrap.indent(table(fields, links), "    ")]


def _stream(row: Row) -> str:
    return f"({row['source']}, {row['group']})"


def _title(row: Row) -> str:
    return f"{_stream(row)}, {row['class']}"


def _wrapped(sentence: str, indent: str) -> str:
    return textwrap.fill(
        cell("", sentence),
        _WIDTH,
        initial_indent=indent,
        subsequent_indent=indent + "  ",
        break_on_hyphens=False,
    )


def _router(row: Row) -> str:
    notes = [] if row["state"] == "branch" else [row["state"]]
    if row["packets"] is not None:
        notes.append(f"{row['packets']} packets")
    return f"{row['router']}  ({', '.join([*notes, *row['breaches']])})"


def _branches(row: Row, below: dict[str | None, list[Row]], indent: str) -> Iterator[str]:
    routers = below.get(row["router"], [])
    rest = [e for e in row["oifs"] if e not in {router["upstream_oif"] for router in routers}]
    leaves = dict.fromkeys(rest, "on by the shared tree") | dict.fromkeys(row["members"], "members")
    leaves |= {name: "an aggregated tree" for name in rest if name.startswith("tree:")}
    leaves |= dict.fromkeys(row["borders"], "another domain")
    children: list[Row | str] = [*routers, *(f"{cell('', k)}: {v}" for k, v in leaves.items())]
    for number, child in enumerate(children, start=1):
        fork, onward = ("`- ", "   ") if number == len(children) else ("|- ", "|  ")
        if isinstance(child, str):
            yield indent + fork + child
        else:
            yield f"{indent}{fork}{cell('', child['upstream_oif'])}: {_router(child)}"
            yield from _branches(child, below, indent + onward)

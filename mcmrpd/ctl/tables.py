"""Rows as tables for people."""

import io
import sys
from collections.abc import Callable, Sequence
from typing import Any

from mcmrpd.ctl.client import Row
from mcmrpd.model.units import format_duration, format_fraction, format_rate

_METRICS = "delay_us loss_ppm bandwidth_bps breaches"
_OUTLOOK = "received_bps feasible_bps delay_from_us delay_to_us"
_PATHS = "prefix next_hop as_path local_pref learned usable"

# For each view: what it shows, and the fields that its table has.
VIEWS = {
    "neighbors": ("adjacent routers", "router_id interface state address uptime_s"),
    "interfaces": (
        "the listed interfaces",
        "name state addresses passive cost neighbors designated_router querier groups queues",
    ),
    "classes": (
        "the classes and their bounds",
        "name dscp max_loss_ppm max_delay_us min_bandwidth_bps share_ppm",
    ),
    "links": ("every link of the domain, by class", f"from to interface class cost {_METRICS}"),
    "lsdb": (
        "the link-state database",
        "router_id sequence expires_s reachable neighbors prefixes",
    ),
    "routes": ("unicast routes, by class", f"class prefix next_hop interface cost {_METRICS}"),
    "igmp": ("what hosts have joined", "interface group mode sources version expires_s"),
    "joins": ("what `mcmrpctl join` has joined", "group source interface class"),
    "wishes": ("the classes that members ask for", "source group interface class state reason"),
    "mroute": ("forwarding entries", "class source group iif oifs upstream flags packets breaches"),
    "sources": ("sending and registered sources", "class source group state first_hop rp"),
    "rp": ("rendezvous points", "groups address router_id state local"),
    "kernel": ("how many entries the kernel has", "class entries transit trees"),
    "aggregates": (
        "aggregated trees: all on the manager, and elsewhere those that pass",
        "tree class root channels links waste_ppm iif oifs packets",
    ),
    "matches": (
        "on the manager: the trees of each channel",
        "class source group members trees waste_ppm degraded left_out reason",
    ),
    "peers": (
        "the BGP feed, MSDP peers and border peers",
        "protocol address asn state uptime_s learned last_error",
    ),
    "mrib": ("paths to other domains' sources", _PATHS),
    "grib": ("paths to groups' root domains", _PATHS),
    "announcements": ("sources in MSDP", "class source group dscp rp peer expires_s"),
    "entrances": (
        "where other domains' streams enter this one",
        f"class source group router domains {_METRICS}",
    ),
    "branches": (
        "the branches that cross this router's borders",
        f"class source group way interface asn state domains {_METRICS}",
    ),
    "searches": (
        "the streams of other domains that this router looks for",
        "class source group state askers failures refused",
    ),
    "probes": (
        "the paths that were tried for a stream, and why each lost",
        "class source group domains result reason age_s",
    ),
    "bidirectional": (
        "the bidirectional trees that this router has a part in",
        f"group class state domains {_OUTLOOK} bottleneck reason",
    ),
    "targets": (
        "their parents and children, and what lies behind each",
        f"group role interface asn state sources {_OUTLOOK}",
    ),
    "admissions": (
        "this router's members and senders on those trees",
        "group role source rate_bps state reason",
    ),
    "senders": (
        "their senders, each with the values of its way here",
        f"group source asn rate_bps comes spare_bps {_METRICS}",
    ),
    "offers": (
        "the places on those trees that this router was offered",
        f"group domains found_by result {_OUTLOOK} reason",
    ),
}

_UNITS: dict[str, Callable[[Any], str]] = {
    "_us": format_duration,
    "_ppm": format_fraction,
    "_bps": format_rate,
    "_pps": "{}/s".format,
    "_s": "{}s".format,
}
_SEPARATORS = {"breaches": "; ", "domains": " > "}


def print_any_text() -> None:
    """Users' names may hold characters that the terminal's encoding lacks."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def table(fields: Sequence[str], rows: Sequence[Row]) -> str:
    fields = [f for f in fields if f != "breaches" or any(row.get(f) for row in rows)]
    lines = [[_heading(field) for field in fields]]
    lines += [[cell(field, row.get(field)) for field in fields] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _heading(field: str) -> str:
    suffix = next(filter(field.endswith, _UNITS), "")
    return field.removesuffix(suffix).replace("_", " ").upper()


def cell(field: str, value: object) -> str:
    if value is None or value == []:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return _SEPARATORS.get(field, ",").join(cell("", item) for item in value)
    text = _UNITS.get(next(filter(field.endswith, _UNITS), ""), str)(value)
    return text if text.isprintable() else ascii(text)

"""Rows as tables for people."""

import io
import sys
from collections.abc import Callable, Sequence
from typing import Any

from mcmrpd.ctl.client import Row
from mcmrpd.management import catalog
from mcmrpd.model.units import format_duration, format_fraction, format_rate

VIEWS = catalog.declared()
_UNITS: dict[str, Callable[[Any], str]] = {
    "_us": format_duration,
    "_ppm": format_fraction,
    "_bps": format_rate,
    "_pps": "{}/s".format,
    "_s": "{}s".format,
}
_ONLY_IF_ANY = {"breaches", "jitter_us", "max_jitter_us", "max_hops"}
_SEPARATORS = {"breaches": "; ", "domains": " > "}


def print_any_text() -> None:
    """Users' names may hold characters that the terminal's encoding lacks."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def table(fields: Sequence[str], rows: Sequence[Row]) -> str:
    fields = [f for f in fields if f not in _ONLY_IF_ANY or any(row.get(f) for row in rows)]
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

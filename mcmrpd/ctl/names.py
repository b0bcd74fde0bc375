"""Routers by name. The daemon answers with router ids, and only what people read has names."""

import ipaddress
import re
from collections import Counter
from typing import Any

from mcmrpd.ctl.client import ControlError, Row, UnreachableError, ask

# The fields that hold router ids, and those whose sentences may mention some
_ROUTERS = {
    *("router_id", "router", "from", "to", "upstream", "root", "path", "neighbors", "members"),
    *("designated_router", "first_hop", "rp", "parent_at", "waiting", "manager"),
}
_TEXTS = {"sentences", "text", "reason", "bottleneck"}
_ADDRESS = re.compile(r"(?<![\w.:])(?:\d+(?:\.\d+){3}|[0-9a-f]*(?::+[0-9a-f]+)+)(?![\w/]|\.\d)")
_STREAM = re.compile(r"(\([^()]*, [^()\s]*(?:\d\.\d|:)[^()\s]*\))")  # such as (gold, S, G)


class Names:
    def __init__(self, routers: list[Row]) -> None:
        """A name that two routers have would hide which is meant, so those keep their ids."""
        taken = Counter(row["name"] for row in routers)
        self._by_id = {
            row["router_id"]: row["name"] if row["name"].isprintable() else ascii(row["name"])
            for row in routers
            if row["name"] and taken[row["name"]] == 1 and not is_address(row["name"])
        }

    @classmethod
    def asked_of(cls, socket: str) -> "Names":
        try:
            return cls(list(ask(socket, {"command": "show", "view": "routers"})))
        except UnreachableError:
            raise
        except ControlError:  # a daemon that has not been upgraded yet
            return cls([])

    def id_of(self, word: str) -> str | None:
        return next((each for each, name in self._by_id.items() if name == word), None)

    def in_row(self, row: Row) -> Row:
        return {field: self._in_field(field, value) for field, value in row.items()}

    def _in_field(self, field: str, value: Any) -> Any:
        if isinstance(value, dict):
            return self.in_row(value)
        if isinstance(value, list):
            return [self._in_field(field, each) for each in value]
        if isinstance(value, str) and field in _ROUTERS:
            return self._by_id.get(value, value)
        if isinstance(value, str) and field in _TEXTS:
            return self._in_text(value)
        return value

    def _in_text(self, text: str) -> str:
        """A stream keeps its source's address, even if that is a router's."""
        parts = _STREAM.split(text)
        for place in range(0, len(parts), 2):
            parts[place] = _ADDRESS.sub(lambda m: self._by_id.get(m[0], m[0]), parts[place])
        return "".join(parts)


def is_address(word: str) -> bool:
    try:
        ipaddress.ip_address(word)
    except ValueError:
        return False
    return True

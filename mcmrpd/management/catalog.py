"""The one registry of views. A view is a function in `management.views`, declared with `view`.

The daemon imports those modules. `mcmrpctl` must start quickly, and importing them would import the
whole router. So it reads the same declarations from their source, which is why they are literals.
"""

import os
import re
from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

_FOLDER = os.path.join(os.path.dirname(__file__), "views")  # pathlib takes long to import
_DECLARATION = re.compile(
    r'^@view\(([^)]*)\)\n.*?def (\w+).*?"""Show ([^\n]*?)\.["\n]', re.M | re.S
)


class View(NamedTuple):
    summary: str
    columns: str  # the fields that its table has
    filters: str = ""  # any of class, source and group


_functions: dict[str, Callable[..., Any]] = {}


def view(columns: str, filters: str = "", /) -> Callable[[F], F]:
    """The function gives the view its name, and its docstring starts with one line: "Show ..."."""

    def register(function: F) -> F:
        _functions[function.__name__.replace("_", "-")] = function
        return function

    return register


def _modules() -> list[str]:
    return [name[:-3] for name in os.listdir(_FOLDER) if name.endswith(".py") and name[0] != "_"]


def functions() -> dict[str, Callable[..., Any]]:
    for module in _modules():
        import_module(f"{__package__}.views.{module}")
    return dict(sorted(_functions.items()))


def declared() -> dict[str, View]:
    found = {}
    for module in _modules():
        with open(os.path.join(_FOLDER, f"{module}.py"), encoding="utf-8") as file:
            for arguments, name, summary in _DECLARATION.findall(file.read()):
                literals = ["".join(each.split('"')[1::2]) for each in arguments.split(",")]
                found[name.replace("_", "-")] = View(summary, *literals[:2])
    return dict(sorted(found.items()))

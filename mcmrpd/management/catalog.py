"""The one registry of views. A view is a function in `management.views`, declared with `view`.

The daemon imports those modules. `mcmrpctl` must start quickly, and importing them would import the
whole router. So it reads the same declarations from their source, which is why they are literals.
"""

import ast
import re
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

_FOLDER = Path(__file__).with_name("views")
_DECLARATION = re.compile(
    r'^@view(\(.*?\))\n.*?^def (\w+).*?"""Show ([^\n]*?)\.(?:"""|\n)', re.M | re.S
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


def functions() -> dict[str, Callable[..., Any]]:
    for file in _FOLDER.glob("[!_]*.py"):
        import_module(f"{__package__}.views.{file.stem}")
    return dict(sorted(_functions.items()))


def declared() -> dict[str, View]:
    found = {}
    for file in _FOLDER.glob("[!_]*.py"):
        for arguments, name, summary in _DECLARATION.findall(file.read_text(encoding="utf-8")):
            literals = ast.literal_eval(f"[{arguments[1:-1]}]")
            found[name.replace("_", "-")] = View(summary, *literals)
    return dict(sorted(found.items()))

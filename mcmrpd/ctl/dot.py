"""Writing graphs in Graphviz's DOT. Names are only ever labels, and never part of the syntax."""

# Okabe and Ito's colours, which the colour-blind can tell apart; one for each class.
COLOURS = ("#E69F00", "#0072B2", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#F0E442", "#000000")


def text(words: str) -> str:
    """Graphviz reads escapes such as \\\\N, and entities such as &amp;, inside quotes too."""
    lines = (line if line.isprintable() else ascii(line) for line in words.split("\n"))
    escaped = (e.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") for e in lines)
    return '"' + "\\n".join(escaped) + '"'


class Graph:
    def __init__(self, **look: str) -> None:
        font = _attributes({"fontname": "Helvetica,Arial,sans-serif", "fontsize": "11"})
        self._lines = [f"{kind} {font}" for kind in ("graph", "node", "edge")]
        self._lines.append(f"graph {_attributes({'rankdir': 'LR', **look})}")
        self._ids: dict[object, str] = {}

    def node(self, key: object, label: str, **look: str) -> None:
        """Only the first call for a key counts."""
        if key not in self._ids:
            self._ids[key] = f"n{len(self._ids)}"
            self._lines.append(f"{self._ids[key]} {_attributes({'label': label, **look})}")

    def edge(self, tail: object, head: object, **look: str) -> None:
        self._lines.append(f"{self._ids[tail]} -> {self._ids[head]} {_attributes(look)}")

    def __str__(self) -> str:
        return "digraph trees {\n" + "".join(f"  {line};\n" for line in self._lines) + "}"


def _attributes(look: dict[str, str]) -> str:
    return "[" + ", ".join(f"{name}={text(value)}" for name, value in look.items()) + "]"

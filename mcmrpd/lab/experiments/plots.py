"""The look that all plots share."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mcmrpd.ctl.dot import COLOURS
from mcmrpd.lab.experiments.samples import Estimate
from mcmrpd.lab.topologies.extras import library

_DASHES = ("-", "--", "-.", ":")
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "mcmrpd", "font.size": 9, "figure.dpi": 110}


def save(stem: Path, title: str, draw: Callable[[Any], None]) -> None:
    """As SVG and as PNG. The same figures give the same bytes."""
    with library("matplotlib").rc_context(_STYLE):
        figure = library("matplotlib.figure").Figure(figsize=(10, 3.6), layout="constrained")
        draw(figure)
        figure.suptitle(f"{title}. Means, with 95% confidence intervals.")
        figure.savefig(stem.with_suffix(".svg"), metadata={"Date": None, "Creator": None})
        figure.savefig(stem.with_suffix(".png"))


def curves(axes: Any, lines: Mapping[str, Mapping[float, Estimate]], across: str, up: str) -> None:
    for number, (label, points) in enumerate(lines.items()):
        xs, colour = list(points), COLOURS[number % len(COLOURS)]
        means, dash = [each.mean for each in points.values()], _DASHES[number % len(_DASHES)]
        axes.plot(xs, means, dash, label=label, color=colour)
        if all(each.runs > 1 for each in points.values()):
            lows = [max(0, e.low) for e in points.values()]
            highs = [e.high for e in points.values()]
            axes.fill_between(xs, lows, highs, color=colour, alpha=0.18, linewidth=0)
    _finish(axes, across, up, len(lines) > 1)


def bars(axes: Any, groups: Mapping[str, Mapping[str, Estimate]], up: str) -> None:
    """By colour, and then by place."""
    width = 0.8 / len(groups)
    for number, (label, values) in enumerate(groups.items()):
        places = [at + (number + 0.5) * width - 0.4 for at in range(len(values))]
        margins = [each.high - each.mean if each.runs > 1 else 0 for each in values.values()]
        means, colour = [each.mean for each in values.values()], COLOURS[number % len(COLOURS)]
        axes.bar(places, means, width, yerr=margins, label=label, color=colour, capsize=2)
        axes.set_xticks(range(len(values)), list(values))
    _finish(axes, "", up, len(groups) > 1)


def _finish(axes: Any, across: str, up: str, has_legend: bool) -> None:
    axes.set(xlabel=across, ylabel=up)
    if axes.get_yscale() == "linear":
        axes.set_ylim(bottom=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", alpha=0.3)
    axes.set_axisbelow(True)
    if has_legend:
        axes.legend(fontsize=8, frameon=False)

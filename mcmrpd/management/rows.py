"""What views and diagnoses are made of: rows of plain values, which go out as JSON as they are.

An answer is a generator over a snapshot of its keys, so its reader may pause between rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Counters, Drop, Forwarding, Key
from mcmrpd.model.network import Interface, Route
from mcmrpd.model.protection import InputCounters
from mcmrpd.model.qos import UNLIMITED, Metrics
from mcmrpd.router.core import Router
from mcmrpd.wire.mcmrp import NackReason

Row = dict[str, Any]

CAUSES = {
    NackReason.POLICY: "the source's router does not grant this class",
    NackReason.SOURCE_USES_CLASS: "the source sends in this class itself",
    NackReason.CLASS_CARRIES_COPIES: "this class carries copies for other receivers",
    NackReason.SHARED_LINK: "copies would reach hosts that did not ask",
    NackReason.LIMIT: "a router on the way has no room",
    NackReason.NO_CLASSES: "a domain on the way cannot keep copies in this class apart",
    NackReason.NO_ROUTE: "no path that policy allows joins the source's domain to this one",
    NackReason.NO_FEASIBLE_BRANCH: "no path from the tree to this domain can carry the class",
    NackReason.BORDER_POLICY: "a border's rules bar it",
    NackReason.NO_ANSWER: "the other domains do not answer",
}


class KernelState(Protocol):
    """What only the kernel knows."""

    def counters(self, key: Key) -> Counters: ...
    def inputs(self, key: Key) -> tuple[InputCounters, ...]: ...
    def entries(self) -> Iterator[tuple[Key, Forwarding]]: ...
    def drops(self) -> list[Drop]: ...
    def queueing(self, index: int) -> str: ...
    def plane_name(self) -> str: ...
    def dead_interfaces(self) -> list[Interface]: ...


@dataclass(frozen=True, slots=True)
class Selection:
    klass: int | None = None
    source: Address | None = None
    group: Address | None = None

    def covers(self, key: Key) -> bool:
        asked = (self.klass, self.source, self.group)
        return all(a in (None, b) for a, b in zip(asked, key, strict=True))

    def classes(self, router: Router) -> list[int]:
        return [klass for klass in router.context.classes.numbers if self.klass in (None, klass)]


EVERYTHING = Selection()


class RequestError(Exception):
    """Goes back to the operator."""


class Pause(NamedTuple):
    """Whoever reads the answer lets the router run for this long, and then goes on."""

    seconds: float


Answer = Iterator[Row | Pause]


def yield_point(number: int) -> list[Pause]:
    """Now and then in a long table, also while no row is selected."""
    return [Pause(0)] if number % 1000 == 999 else []


def identity(router: Router, key: Key) -> Row:
    name = router.context.classes[key.klass].name
    return {"class": name, "source": str(key.source or "*"), "group": str(key.group)}


def describe_metrics(metrics: Metrics) -> Row:
    bandwidth = None if metrics.bandwidth_bps == UNLIMITED else metrics.bandwidth_bps
    return {
        "delay_us": metrics.delay_us,
        "loss_ppm": metrics.loss_ppm,
        "bandwidth_bps": bandwidth,
        "jitter_us": metrics.jitter_us,
        "hops": metrics.hops or None,
    }


def judged(router: Router, metrics: Metrics, klass: int) -> Row:
    breaches = router.context.classes[klass].bounds.breaches(metrics)
    return {**describe_metrics(metrics), "feasible": not breaches, "breaches": breaches}


def path_of(root: Address, route: Route) -> list[str]:
    return [str(root), *(str(hop.router) for hop in route)]

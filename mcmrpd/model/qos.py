"""Classes of service, their bounds, and the metrics that links and paths are judged by."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mcmrpd.model.extended import unpacks_as
from mcmrpd.model.units import format_duration, format_fraction, format_rate

MAX_CLASSES = 8
MILLION = 10**6
UNLIMITED = 2**63 - 1

DSCP_NAMES = {
    "BE": 0,
    "DF": 0,
    "LE": 1,  # RFC 8622
    "VA": 44,  # RFC 5865
    "EF": 46,
    **{f"CS{n}": 8 * n for n in range(8)},
    **{f"AF{n}{drop}": 8 * n + 2 * drop for n in range(1, 5) for drop in range(1, 4)},
}
_HIGHER_DROP_PRECEDENCE = {DSCP_NAMES[f"AF{n}{drop}"] for n in range(1, 5) for drop in (2, 3)}
ECHO_SIZE = 44  # of the IP packet in which we ask a neighbour's kernel for a sign of life
CONTROL_DSCP = DSCP_NAMES["CS6"]


def parse_dscp(value: object) -> int:
    if isinstance(value, str):
        name = value.strip().upper()
        if name in DSCP_NAMES:
            return DSCP_NAMES[name]
        if name.isascii() and name.isdigit():
            value = int(name)
    if type(value) is int and 0 <= value < 64:
        return value
    raise ValueError(f'{value!r} is not a DSCP: use a name like "EF" or "AF41", or 0 to 63')


def format_dscp(dscp: int) -> str:
    return next((name for name, value in DSCP_NAMES.items() if value == dscp), str(dscp))


@unpacks_as(3)
class Metrics(NamedTuple):
    """What one class meets on a link or a path, in one direction.

    All integers, so that every router computes the very same paths.
    """

    delay_us: int = 0
    loss_ppm: int = 0
    bandwidth_bps: int = UNLIMITED
    jitter_us: int = 0
    hops: int = 0  # within a domain, they are counted only for a class that has a bound on them

    def then(self, link: Metrics) -> Metrics:
        """This path, one link longer: loss compounds, bandwidth is the minimum, the rest adds."""
        return Metrics(
            self.delay_us + link.delay_us,
            self.loss_ppm + link.loss_ppm - self.loss_ppm * link.loss_ppm // MILLION,
            min(self.bandwidth_bps, link.bandwidth_bps),
            self.jitter_us + link.jitter_us,
            self.hops + link.hops,
        )

    def worst(self, other: Metrics) -> Metrics:
        return Metrics(
            max(self.delay_us, other.delay_us),
            max(self.loss_ppm, other.loss_ppm),
            min(self.bandwidth_bps, other.bandwidth_bps),
            max(self.jitter_us, other.jitter_us),
            max(self.hops, other.hops),
        )

    def with_hops(self, hops: int) -> Metrics:
        return Metrics(self.delay_us, self.loss_ppm, self.bandwidth_bps, self.jitter_us, hops)


PERFECT = Metrics()


@unpacks_as(3)
class Bounds(NamedTuple):
    """A class's end-to-end limits. The defaults bind nothing."""

    max_delay_us: int = UNLIMITED
    max_loss_ppm: int = MILLION
    min_bandwidth_bps: int = 0
    max_jitter_us: int = UNLIMITED
    max_hops: int = UNLIMITED

    def admit(self, path: Metrics) -> bool:
        return (
            path.delay_us <= self.max_delay_us
            and path.loss_ppm <= self.max_loss_ppm
            and path.bandwidth_bps >= self.min_bandwidth_bps
            and path.jitter_us <= self.max_jitter_us
            and path.hops <= self.max_hops
        )

    def tightened(self, other: Bounds) -> Bounds:
        return Bounds(
            min(self.max_delay_us, other.max_delay_us),
            min(self.max_loss_ppm, other.max_loss_ppm),
            max(self.min_bandwidth_bps, other.min_bandwidth_bps),
            min(self.max_jitter_us, other.max_jitter_us),
            min(self.max_hops, other.max_hops),
        )

    def excess(self, path: Metrics) -> int:
        """How badly `path` breaks its worst bound, in thousandths of that bound; 0 if none."""
        pairs = (
            (path.delay_us, self.max_delay_us),
            (path.loss_ppm, self.max_loss_ppm),
            (self.min_bandwidth_bps, path.bandwidth_bps),
            (path.jitter_us, self.max_jitter_us),
            (path.hops, self.max_hops),
        )
        return max((1000 * (a + 1) // (b + 1) for a, b in pairs if a > b), default=0)

    def breaches(self, path: Metrics) -> list[str]:
        found = []
        if path.loss_ppm > self.max_loss_ppm:
            loss, most = format_fraction(path.loss_ppm), format_fraction(self.max_loss_ppm)
            found.append(f"loss {loss} > {most}")
        if path.delay_us > self.max_delay_us:
            delay, most = format_duration(path.delay_us), format_duration(self.max_delay_us)
            found.append(f"delay {delay} > {most}")
        if path.bandwidth_bps < self.min_bandwidth_bps:
            rate, least = format_rate(path.bandwidth_bps), format_rate(self.min_bandwidth_bps)
            found.append(f"bandwidth {rate} < {least}")
        if path.jitter_us > self.max_jitter_us:
            jitter, most = format_duration(path.jitter_us), format_duration(self.max_jitter_us)
            found.append(f"jitter {jitter} > {most}")
        if path.hops > self.max_hops:
            found.append(f"hops {path.hops} > {self.max_hops}")
        return found


UNBOUNDED = Bounds()


@dataclass(frozen=True, slots=True)
class TrafficClass:
    name: str
    dscps: tuple[int, ...] = ()
    bounds: Bounds = UNBOUNDED
    share_ppm: int = MILLION  # of a shaped link, when every class is busy
    priority: int = 1  # what is spare goes to the lowest first, and equals share it
    admission: bool = False  # a new branch that does not fit is refused
    protect: bool = False  # its streams take two disjoint branches at once


def drops_first(each: TrafficClass) -> list[int]:
    """Its AFx2 and AFx3, if it also lists a DSCP that they can make way for."""
    found = [dscp for dscp in each.dscps if dscp in _HIGHER_DROP_PRECEDENCE]
    return found if len(found) < len(each.dscps) else []


class ClassTable:
    """The domain's classes, best first. Everywhere else a class is its position here."""

    def __init__(self, classes: Sequence[TrafficClass]) -> None:
        self.classes = tuple(classes)
        self.numbers = range(len(classes))
        self.default = next(n for n in self.numbers if not classes[n].dscps)
        self.protected = tuple(n for n in self.numbers if classes[n].protect)
        listed = {dscp: n for n in self.numbers for dscp in classes[n].dscps}
        self.of_dscp = tuple(listed.get(dscp, self.default) for dscp in range(64))

    def __getitem__(self, number: int) -> TrafficClass:
        return self.classes[number]

    def __len__(self) -> int:
        return len(self.classes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ClassTable) and self.classes == other.classes

    def __hash__(self) -> int:
        return hash(self.classes)

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.classes]

    def number(self, name: str) -> int:
        if name not in self.names:
            raise ValueError(f"there is no class {name!r}; the classes are {', '.join(self.names)}")
        return self.names.index(name)

    def of_announced(self, dscp: int | None) -> int:
        """An announcement with no class means the default one."""
        return self.default if dscp is None else self.of_dscp[dscp]

    def best_for(self, path: Metrics) -> int | None:
        """From metrics back to a class: the best whose bounds they meet."""
        return next((n for n in self.numbers if self.classes[n].bounds.admit(path)), None)

    def marking(self, number: int) -> int:
        """The DSCP that puts a packet in this class."""
        dscps = self.classes[number].dscps
        return dscps[0] if dscps else self.of_dscp.index(number)

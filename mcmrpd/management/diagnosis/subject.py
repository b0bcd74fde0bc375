"""What a question is about, and what the diagnoses share."""

from collections.abc import Iterable
from typing import NamedTuple

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Key
from mcmrpd.model.network import Link
from mcmrpd.model.qos import PERFECT, Metrics
from mcmrpd.router.core import Router

MOST_SOURCES = 100
ATTEMPTS = 4  # to get an answer from another router
PAUSES = (0.002, 0.005, 0.01, 0.03, 0.1, 0.15, 0.2)  # after each attempt
SAMPLE_TIME = 1.0  # between the two readings of the counters that show whether packets flow


class Verdict(NamedTuple):
    cause: str | None  # none if all is well
    sentences: list[str]
    forwards: bool = False


class Subject(NamedTuple):
    group: Address
    source: Address | None  # none: the shared tree, and the sources that are known
    klass: int | None
    is_shared_only: bool = False  # as a bidirectional group's tree is

    def sources(self, router: Router) -> list[Address | None]:
        if self.source is not None or self.is_shared_only:
            return [self.source]
        known = router.mcmrp.table.of_group(self.group)
        return sorted(known, key=lambda source: source or b"")[:MOST_SOURCES]

    def keys(self, router: Router, source: Address | None) -> list[Key]:
        classes = router.context.classes.numbers
        return [Key(klass, source, self.group) for klass in classes if self.klass in (None, klass)]


def link_metrics(link: Link | None, klass: int) -> Metrics:
    """A link that has gone, or whose router lacks the class, adds nothing to a path."""
    return link.metrics[klass] if link and klass < len(link.metrics) else PERFECT


def listed(things: Iterable[object]) -> str:
    *most, last = map(str, things)
    return f"{', '.join(most)} and {last}" if most else last

"""What a question is about, and the form of an answer that takes time."""

from collections.abc import Iterator
from typing import NamedTuple

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Key
from mcmrpd.router.core import Router
from mcmrpd.router.views import Row

MOST_SOURCES = 100
SAMPLE_TIME = 1.0  # between the two readings of the counters that show whether packets flow


class Pause(NamedTuple):
    """Whoever reads the answer lets the router run for this long, and then goes on."""

    seconds: float


Answer = Iterator[Row | Pause]


class Subject(NamedTuple):
    group: Address
    source: Address | None  # none: the shared tree, and the sources that are known
    klass: int | None

    def sources(self, router: Router) -> list[Address | None]:
        if self.source is not None:
            return [self.source]
        known = router.mcmrp.table.groups.get(self.group, ())
        return sorted(known, key=lambda source: source or b"")[:MOST_SOURCES]

    def keys(self, router: Router, source: Address | None) -> list[Key]:
        classes = router.context.classes.numbers
        return [Key(klass, source, self.group) for klass in classes if self.klass in (None, klass)]


def identity(router: Router, key: Key) -> Row:
    name = router.context.classes[key.klass].name
    return {"class": name, "source": str(key.source or "*"), "group": str(key.group)}

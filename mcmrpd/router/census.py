"""How many entries there are of each kind, class by class."""

from collections import Counter
from collections.abc import Iterator

from mcmrpd.model.forwarding import Origin
from mcmrpd.router.core import Router

KINDS = ("shared", "source", "remarked", "derived", "aggregated")
_KIND_OF = {Origin.TREE: "source", Origin.REMARKED: "remarked", Origin.DERIVED: "derived"}


class Census:
    def __init__(self, router: Router) -> None:
        self._mcmrp = router.mcmrp
        self._trees = router.mqma.edge.trees
        self.entries: Counter[tuple[int, str]] = Counter()
        self.degraded: Counter[int] = Counter()
        self.joining: Counter[int] = Counter()
        self.refused: Counter[int] = Counter()
        self.sources: Counter[int] = Counter()

    def take(self) -> Iterator[None]:
        """Count, with a chance to pause after each group."""
        roots = self._mcmrp.roots
        self.entries.update((part.state.klass, "aggregated") for part in self._trees.parts.values())
        for channels in list(self._mcmrp.table.groups.values()):
            for channel in channels.values():
                for entry in channel.entries:
                    klass = entry.klass
                    if entry.forwarding:
                        kind = _KIND_OF[entry.forwarding.origin] if channel.source else "shared"
                        self.entries[klass, kind] += 1
                    if (
                        (entry.graft or entry.ride)
                        and (branch := roots.branch(entry))
                        and not branch.feasible
                    ):
                        self.degraded[klass] += 1
                    if entry.request:
                        self.joining[klass] += 1
                    if True in entry.refusals:
                        self.refused[klass] += 1
                    if entry.flow:
                        self.sources[klass] += 1
            yield

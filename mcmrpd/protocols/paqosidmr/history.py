"""The latest search for each stream, as far as this router took part. Only operators read it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from mcmrpd.model.forwarding import Key
from mcmrpd.model.qos import Bounds
from mcmrpd.wire.paqosidmr import Outcome

_MOST_RECORDS, _MOST_TRIALS = 1024, 128


class Trial(NamedTuple):
    outcome: Outcome
    bounds: Bounds
    last_resort: bool


@dataclass(eq=False)
class Record:
    at: float
    trials: list[Trial] = field(default_factory=list)

    def add(self, outcomes: Iterable[Outcome], bounds: Bounds, last_resort: bool) -> None:
        self.trials += [Trial(outcome, bounds, last_resort) for outcome in outcomes]
        del self.trials[_MOST_TRIALS:]


class History:
    def __init__(self) -> None:
        self.records: dict[tuple[Key, int], Record] = {}  # with the AS that asked; oldest first

    def keep(self, key: Key, asn: int, record: Record) -> None:
        self.records.pop((key, asn), None)
        self.records[key, asn] = record
        if len(self.records) > _MOST_RECORDS:
            del self.records[next(iter(self.records))]

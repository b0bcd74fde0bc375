"""MCMRP's settings. Times are in seconds."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from mcmrpd.model.address import Address, Prefix, PrefixMap
from mcmrpd.model.edges import CandidateRp


def hold_for(refresh_interval: float) -> int:
    return math.ceil(3.5 * refresh_interval)


class ClassRule(NamedTuple):
    groups: Prefix
    sources: Prefix | None
    classes: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class McmrpSettings:
    rps: tuple[CandidateRp, ...]
    ssm_range: tuple[Prefix, ...]
    class_requests: tuple[ClassRule, ...]  # the class that our members ask for
    grants: tuple[ClassRule, ...]  # the classes that our sources may be asked for
    aggregated: tuple[Prefix, ...]
    bidirectional: PrefixMap[int]  # the class that each range's trees are built in
    spt_threshold: int  # packets; 0 for never
    refresh_interval: float
    source_timeout: float
    _ssm_starts: tuple[bytes, ...] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        starts = tuple(start for prefix in self.ssm_range for start in prefix.leading_bytes())
        object.__setattr__(self, "_ssm_starts", starts)

    @property
    def hold_s(self) -> int:
        return hold_for(self.refresh_interval)

    def is_aggregated(self, group: Address) -> bool:
        return any(prefix.covers(group) for prefix in self.aggregated)

    def is_bidirectional(self, group: Address) -> bool:
        return self.bidirectional.lookup(group) is not None

    def is_source_specific(self, group: Address) -> bool:
        return group.startswith(self._ssm_starts)

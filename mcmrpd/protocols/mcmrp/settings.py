"""MCMRP's settings. Times are in seconds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mcmrpd.model.address import Address, Prefix


class RpRule(NamedTuple):
    groups: Prefix
    address: Address


class ClassRule(NamedTuple):
    groups: Prefix
    sources: Prefix | None
    classes: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class McmrpSettings:
    rps: tuple[RpRule, ...]
    source_specific: tuple[Prefix, ...]
    wishes: tuple[ClassRule, ...]  # the class that our members ask for
    grants: tuple[ClassRule, ...]  # the classes that our sources may be asked for
    aggregated: tuple[Prefix, ...]
    switch_after: int  # packets; 0 for never
    refresh_interval: float
    source_timeout: float

    @property
    def hold_s(self) -> int:
        return math.ceil(3.5 * self.refresh_interval)

    def is_aggregated(self, group: Address) -> bool:
        return any(prefix.covers(group) for prefix in self.aggregated)

    def is_source_specific(self, group: Address) -> bool:
        for prefix in self.source_specific:  # noqa: SIM110 - any() costs twice as much
            if prefix.covers(group):
                return True
        return False


def best_rule(rules: Sequence[ClassRule], source: Address, group: Address) -> ClassRule | None:
    """The longest match on the group wins, then on the source, then the first written."""
    matching = [
        rule
        for rule in rules
        if rule.groups.covers(group) and (rule.sources is None or rule.sources.covers(source))
    ]
    return max(
        matching,
        key=lambda rule: (rule.groups.length, rule.sources.length if rule.sources else 0),
        default=None,
    )

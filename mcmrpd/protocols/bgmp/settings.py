"""QoS-BGMP's settings, and those of each border. Times are in seconds."""

import math
from typing import NamedTuple

from mcmrpd.model.address import Address, Prefix, PrefixMap
from mcmrpd.protocols.filters import Filter, best_rule


class RateRule(NamedTuple):
    groups: Prefix
    sources: Prefix | None
    rate_bps: int


class BgmpSettings(NamedTuple):
    asn: int
    address: Address  # that other domains have paths to
    ranges: PrefixMap[int]  # with their classes
    rates: tuple[RateRule, ...]
    search_ttl: int
    search_time: float
    timeout: float
    retry_interval: float
    refresh_interval: float

    @property
    def hold_s(self) -> int:
        return math.ceil(3.5 * self.refresh_interval)

    @property
    def patience(self) -> float:
        """For what may itself have to wait for a time-out."""
        return 2 * self.timeout

    def rate(self, source: Address, group: Address) -> int:
        """What the sender is declared to send; 0 if nothing is."""
        rule = best_rule(self.rates, source, group)
        return rule.rate_bps if rule else 0


class Border(NamedTuple):
    """An interface to another domain, whose peer is up."""

    interface: int
    address: Address
    asn: int
    incoming: tuple[Filter, ...]
    outgoing: tuple[Filter, ...]
    multicast_bps: int  # outwards, for all bidirectional groups together
    group_bps: int

    def bars(self, group: Address, klass: int) -> bool:
        return is_barred(self.incoming, group, klass) or is_barred(self.outgoing, group, klass)


def is_barred(filters: tuple[Filter, ...], group: Address, klass: int) -> bool:
    """A shared tree cannot tell sources apart, so a rule that may bar some bars them all."""
    for groups, sources, allows, classes in filters:
        matches = groups.covers(group) and (classes is None or klass in classes)
        if matches and not (allows and sources):
            return not allows
    return False

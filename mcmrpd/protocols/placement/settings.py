"""Placement's settings."""

from collections.abc import Mapping
from typing import NamedTuple

from mcmrpd.model.address import Prefix


class RateRule(NamedTuple):
    groups: Prefix
    sources: Prefix | None
    rate_bps: int


class PlacementSettings(NamedTuple):
    places: bool  # our own streams; other roots' trees are followed in any case
    capacities: Mapping[int, int]  # in bit/s, by interface
    rates: tuple[RateRule, ...]

"""PAQoSIDMR's settings. Times are in seconds."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

from mcmrpd.model.address import Address, Family


class PaqosidmrSettings(NamedTuple):
    asn: int  # 0 on a router that has not been told
    addresses: Mapping[Family, Address]  # that other domains have paths to, if not our usual ones
    max_paths: int
    retries: int
    at_once: bool
    in_tree: Literal["refuse", "answer", "replace"]
    prefer: Literal["shortest", "bandwidth", "delay", "loss"]
    degrade: bool
    selection_time: float
    timeout: float
    search_interval: float
    state_interval: float
    pending_join_time: float  # a router that still wants a refused stream asks again within this
    alternate_paths: int = 0

    @property
    def hold_s(self) -> int:
        return math.ceil(3.5 * self.state_interval)

    @property
    def patience(self) -> float:
        """For what may itself have to wait for a time-out."""
        return 2 * self.timeout

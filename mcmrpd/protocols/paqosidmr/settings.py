"""PAQoSIDMR's settings, and those of each border. Times are in seconds."""

import math
import zlib
from typing import Literal, NamedTuple

from mcmrpd.model.address import Address
from mcmrpd.model.qos import ClassTable
from mcmrpd.protocols.filters import Filter


class PaqosidmrSettings(NamedTuple):
    asn: int  # 0 on a router that has not been told
    address: Address  # that other domains have paths to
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
    demand_time: float  # a router that still wants a refused stream asks again within this
    source_timeout: float

    @property
    def hold_s(self) -> int:
        return math.ceil(3.5 * self.state_interval)

    @property
    def patience(self) -> float:
        """For what may itself have to wait for a time-out."""
        return 2 * self.timeout


class Border(NamedTuple):
    """An interface to another domain, and the one peer there."""

    interface: int
    address: Address
    asn: int
    speaks_pim: bool
    rpf: bool
    markings: tuple[int, ...]  # for each DSCP that comes in: ours
    incoming: tuple[Filter, ...]
    outgoing: tuple[Filter, ...]
    their_classes: tuple[int, ...] = ()  # for each DSCP that goes out, as the peer has told us

    @property
    def marking(self) -> int:
        return zlib.crc32(bytes(self.markings))

    def before_mapping(self, dscp: int, classes: ClassTable) -> int:
        """What the peer must send, for us to get `dscp`."""
        mapped = [d for d, ours in enumerate(self.markings) if ours == dscp != d]
        is_plain = classes.of_dscp[dscp] == classes.default and self.markings[dscp] == dscp
        return mapped[0] if mapped and not is_plain else dscp

    def classes_like(self, dscp: int, classes: ClassTable) -> set[int]:
        """Ours that the peer puts in one class with `dscp`. Its one tree needs them all."""
        theirs = self.their_classes
        return {classes.of_dscp[d] for d in range(64) if theirs[d] == theirs[dscp]}

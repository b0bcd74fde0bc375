"""CoSLSP's settings. Times are in seconds."""

from dataclasses import dataclass

from mcmrpd.model.qos import Metrics


@dataclass(frozen=True, slots=True)
class CoslspSettings:
    hello_interval: float
    hold_time: float
    echo_interval: float
    restart_grace: float
    lifetime: float
    path_candidates: int
    measure: bool
    hold_down: float


@dataclass(frozen=True, slots=True)
class LinkSettings:
    passive: bool
    cost: int
    declared: tuple[Metrics, ...]  # by class: the best that is ever advertised
    rate_bps: int | None  # what the interface is shaped to
    labels: bool = False  # aggregated trees may use it
    capacity_bps: int | None = None
    reports_jitter: bool = False  # also of the classes that have no bound on it

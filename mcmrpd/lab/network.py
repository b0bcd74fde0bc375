"""What a lab needs from a network, simulated or real."""

from collections import defaultdict
from typing import Any, NamedTuple, Protocol

from mcmrpd.ctl.client import Row
from mcmrpd.lab.spec.plan import Port
from mcmrpd.lab.spec.schema import Flow
from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import SourceFilter


class Arrival(NamedTuple):
    number: int
    dscp: int
    at: float


Arrivals = defaultdict[tuple[str, str], list[Arrival]]  # by receiver, then flow


class Network(Protocol):
    arrivals: Arrivals

    def now(self) -> float: ...

    def run_until(self, moment: float) -> None: ...

    def ask(self, router: str, request: dict[str, Any]) -> list[Row]:
        """A request as for the control socket. Raises ControlError."""

    def send(self, flow: Flow, start: float, count: int) -> None: ...

    def listen(self, host: str, group: Address, wanted: SourceFilter | None) -> None: ...

    def set_port(self, port: Port, is_up: bool) -> None:
        """Where two nodes share a link, the other loses its carrier."""

    def set_drop(self, port: Port, ppm: int) -> None:
        """Lose this share of what the port sends, unseen by its own queues."""

    def set_exports(self, port: Port, exports: bool) -> None:
        """Whether BGP announces any route over this border."""

    def control(self, router: str, what: str) -> None:
        """Start, stop, kill, detach, freeze or thaw the daemon."""

    def configure(self, router: str, changes: dict[str, Any]) -> None: ...

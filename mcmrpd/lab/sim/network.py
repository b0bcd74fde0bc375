"""A whole simulated lab. The same plan and seed give the same run."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from random import Random
from typing import Any

from mcmrpd.ctl.client import ControlError, Row
from mcmrpd.lab.network import Arrivals
from mcmrpd.lab.sim.bgp import Speakers
from mcmrpd.lab.sim.clock import Clock
from mcmrpd.lab.sim.host import Host
from mcmrpd.lab.sim.node import Node
from mcmrpd.lab.sim.wires import Kind, Packet, Wires
from mcmrpd.lab.spec.plan import LabError, Plan, Port
from mcmrpd.lab.spec.schema import Flow
from mcmrpd.lab.spec.unicast import static_routes
from mcmrpd.management import requests
from mcmrpd.management.rows import Answer, Pause, RequestError
from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import SourceFilter
from mcmrpd.model.qos import MILLION

START_SPREAD = 0.2


class SimulatedNetwork:
    def __init__(
        self,
        plan: Plan,
        seed: int = 0,
        log: Callable[[str], None] | None = None,
        start_spread: float = START_SPREAD,
    ) -> None:
        if plan.daemons != plan.lab.routers:
            raise LabError("stock FRR cannot be simulated; use `mcmrp-lab run`")
        self._plan = plan
        self._log = log
        self.clock = clock = Clock()
        self.arrivals: Arrivals = defaultdict(list)
        random = Random(seed)
        self.wires = wires = Wires(plan, clock, random)
        self.speakers = Speakers(plan, clock, wires, random)
        self.nodes = {
            name: self._node(name, plan, clock, wires, random, partial(self._write_log, name))
            for name in plan.lab.routers
        }
        self._hosts = {
            name: Host(plan.host(name), clock, wires, random, self.arrivals)
            for name in plan.lab.hosts
        }
        wires.receivers.update({name: host.receive for name, host in self._hosts.items()})
        for name, node in self.nodes.items():
            wires.receivers[name] = node.receive
            clock.at(random.random() * start_spread, node.start)
        self._set_routes()
        clock.run_until(START_SPREAD)

    def now(self) -> float:
        return self.clock.now

    def run_until(self, moment: float) -> None:
        self.clock.run_until(moment)

    def ask(self, router: str, request: dict[str, Any]) -> list[Row]:
        node = self.nodes[router]
        if node.router is None:
            raise ControlError(f"{router}'s daemon is not running")
        try:
            parsed = requests.parse(request)
            if parsed.command in requests.QUESTIONS:
                return list(self._rows(node, requests.answer(node.router, node, parsed)))
            rows = []
            if parsed.command == "clear":
                rows = requests.clear(node.router, parsed)
            else:
                requests.change_membership(node.router, parsed)
        except RequestError as error:
            raise ControlError(str(error)) from None
        node.wake()
        return rows

    def send(self, flow: Flow, start: float, count: int) -> None:
        port, source = self._plan.host(flow.source), self._plan.source_of(flow)
        destination, router = (
            self._plan.destination_of(flow),
            self._plan.ports_on[port.link.label][0],
        )
        next_hop = None if flow.group else router.address
        next_hop = destination if port.subnet_in(source.family).covers(destination) else next_hop

        def send_one(number: int) -> None:
            if number < count:
                payload = number.to_bytes(4) + flow.name.encode()
                packet = Packet(Kind.DATA, source, destination, payload, flow.dscp, 64, flow.size)
                self.wires.send(port, packet, next_hop)
                self._hosts[flow.source].receive(port, packet)
                self.clock.at(start + (number + 1) / flow.rate, send_one, number + 1)

        self.clock.at(start, send_one, 0)

    def listen(self, host: str, group: Address, wanted: SourceFilter | None) -> None:
        self._hosts[host].listen(group, wanted)

    def set_port(self, port: Port, is_up: bool) -> None:
        self.wires.set_port(port, is_up)
        for name in port.link.nodes:
            if name in self.nodes:
                self.nodes[name].links_changed()
        self._set_routes()
        if port in self._plan.borders:
            self.speakers.converge()

    def set_exports(self, port: Port, exports: bool) -> None:
        (self.speakers.withdrawn.discard if exports else self.speakers.withdrawn.add)(port)
        self.speakers.converge()

    def set_drop(self, port: Port, ppm: int) -> None:
        self.wires.drops[port] = ppm / MILLION

    def control(self, router: str, what: str) -> None:
        getattr(self.nodes[router], what)()

    def configure(self, router: str, changes: dict[str, Any]) -> None:
        self.nodes[router].configure(self._plan.config(router, changes))

    def _set_routes(self) -> None:
        for name, routes in static_routes(self._plan, lambda p: p not in self.wires.dead).items():
            self.nodes[name].set_static_routes(routes)

    def _node(self, name: str, *arguments: Any) -> Node:
        return Node(name, *arguments)

    def _rows(self, node: Node, answer: Answer) -> Iterator[Row]:
        for item in answer:
            if isinstance(item, Pause):
                node.wake()
                self.run_until(self.now() + item.seconds)
            else:
                yield item

    def _write_log(self, router: str, text: str) -> None:
        if self._log is not None:
            self._log(f"{self.clock.now:9.4f} {router}: {text}")

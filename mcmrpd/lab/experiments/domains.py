"""Many domains of one simulated router each, that join a source's tree one after another."""

from collections.abc import Iterator, Mapping, Sequence
from random import Random
from typing import Any

from mcmrpd.lab.rig import Keys
from mcmrpd.lab.sim.network import SimulatedNetwork
from mcmrpd.lab.sim.wires import Packet
from mcmrpd.lab.spec.plan import Plan, Port
from mcmrpd.lab.spec.schema import Lab
from mcmrpd.lab.topologies.internet import Internet
from mcmrpd.model.address import Address, Prefix
from mcmrpd.model.exterior import AsPath, Path
from mcmrpd.router.core import Router

_PAUSE = 0.5  # for a change to take effect
_LOOK, _PATIENCE = 0.05, 5.0
_PROBING = ("border_join_request", "join_answer", "answer_nack", "answer_ack", "join_report")
_BUILDING = ("qos_state", "border_refresh", "border_prune", "border_revoke")
_QUIET: Keys = {
    "coslsp": {
        "hello_interval": "5min",
        "hold_time": "1h",
        "echo_interval": "1min",
        "measure": False,
    },
    "igmp": {"query_interval": "8h"},
    "mcmrp": {"refresh_interval": "1h"},
}
_PATIENT: Keys = {"selection_time": "150ms", "state_interval": "1h"}


class _PlanWithoutBgp(Plan):
    def _for_domain(self, router: str) -> Keys:
        keys = super()._for_domain(router)
        return {"asn": keys["asn"], "border": keys["border"]}


class _Routes(Mapping[Prefix, Sequence[Path]]):
    """One router's static routes, worked out when asked for. All pairs would take minutes."""

    def __init__(self, plan: Plan, internet: Internet, asn: int, longer_by: int | None) -> None:
        self._internet, self._asn, self._longer_by = internet, asn, longer_by
        ends = (plan.borders[port] for port in plan.borders_of(str(asn)))
        self._next_hops = {int(end.node): end.address for end in ends}

    def __getitem__(self, prefix: Prefix) -> Sequence[Path]:
        if prefix.length < 32 or prefix.network[:2] != bytes([10, 255]):
            raise KeyError(prefix)
        end = int.from_bytes(prefix.network[2:])
        paths = self._internet.paths(self._asn, end)
        if self._longer_by is not None:
            more = self._internet.every_path(self._asn, end, self._longer_by)
            paths = list(dict.fromkeys([*paths, *more]))
        return [Path(self._next_hops[path[0]], path) for path in paths]

    def __iter__(self) -> Iterator[Prefix]:
        return (
            Prefix.of(Address(bytes([10, 255]) + n.to_bytes(2))) for n in self._internet.neighbors
        )

    def __len__(self) -> int:
        return len(self._internet.neighbors)


class Links:
    """Each direction of a link has 1.5 to 10 Mbit/s free, and a link takes 1 to 5 ms."""

    def __init__(self, internet: Internet, random: Random) -> None:
        self.internet = internet
        self.bandwidths: dict[tuple[int, int], float] = {}
        self.delays: dict[tuple[int, int], float] = {}
        for link in internet.links:
            ways, delay = (link, link[::-1]), random.uniform(0.001, 0.005)
            self.delays |= dict.fromkeys(ways, delay)
            self.bandwidths |= {way: random.randint(1500, 10_000) / 1000 for way in ways}
        self.seed = random.getrandbits(32)  # for a simulation on them


class Domains(Links):
    """The same links, with a simulated router in each domain."""

    def __init__(self, internet: Internet, random: Random) -> None:
        super().__init__(internet, random)
        links = []
        for link in internet.links:
            ways = link, link[::-1]
            rates = [{"all": {"bandwidth": f"{self.bandwidths[way]}Mbit"}} for way in ways]
            links.append({"nodes": list(map(str, link)), "class": rates})
        data = {
            "routers": list(map(str, internet.neighbors)),
            "domain": [{"asn": asn, "routers": str(asn)} for asn in internet.neighbors],
            "config": {"class": [{"name": "all"}], **_QUIET},
        }
        self._plan = _PlanWithoutBgp(Lab.model_validate(data | {"link": links}))
        self._network = network = SimulatedNetwork(self._plan, self.seed)
        for port, other in self._plan.borders.items():
            network.wires.latency[port] = self.delays[int(port.node), int(other.node)]
        network.run_until(2)
        self._routers: dict[int, Router] = {
            int(name): node.router for name, node in network.nodes.items() if node.router
        }
        self._group, self._root = Address.parse("232.0.0.0"), 0

    def begin(
        self, root: int, search: Keys, least_mbps: float | None = None, longer_by: int | None = None
    ) -> None:
        """A new group, with these keys under `[paqosidmr]` everywhere.

        With `longer_by`, routers also have the paths that BGP would not have passed on to them.
        """
        bounds = {"min_bandwidth": f"{least_mbps}Mbit"} if least_mbps else {}
        changes = {"paqosidmr": _PATIENT | search, "class": [{"name": "all", **bounds}]}
        for asn, router in self._routers.items():
            self._network.configure(str(asn), changes)
            router.exterior.rib.static = _Routes(self._plan, self.internet, asn, longer_by)
        self._group, self._root = Address((int.from_bytes(self._group) + 1).to_bytes(4)), root
        self.wait(_PAUSE)

    def join(self, member: int) -> float:
        """Wait until it is on the tree, or has had its time. Give when its last answer came."""
        wires, network, context = self._network.wires, self._network, self._routers[member].context
        receive, begun, answers = wires.receivers[str(member)], network.now(), list[float]()

        def watch(port: Port, packet: Packet) -> None:
            before = context.counts["received", "join_answer"]
            receive(port, packet)
            answers.extend([network.now()] * (context.counts["received", "join_answer"] - before))

        wires.receivers[str(member)] = watch
        network.ask(str(member), self._request("join"))
        while not self.branch(member) and network.now() < begun + _PATIENCE:
            self.wait(_LOOK)
        wires.receivers[str(member)] = receive
        return max(answers, default=begun) - begun

    def leave(self, members: Sequence[int]) -> None:
        for member in members:
            self._network.ask(str(member), self._request("leave"))
        self.wait(_PAUSE)

    def wait(self, seconds: float) -> None:
        self._network.run_until(self._network.now() + seconds)

    def branch(self, asn: int) -> AsPath:
        """From the root, as the domain's own router shows it. Empty if it is off the tree."""
        rows = self._network.ask(str(asn), self._request("show") | {"view": "ingress"})
        if rows:
            return (*rows[0]["domains"], asn)
        return (asn,) if asn == self._root else ()

    def messages(self) -> int:
        """So far, once for each border that they crossed."""
        contexts = [router.context for router in self._routers.values()]
        return sum(each.counts["sent", name] for each in contexts for name in _PROBING + _BUILDING)

    def _request(self, command: str) -> dict[str, Any]:
        source = self._plan.router_ids[str(self._root)]
        return {"command": command, "group": str(self._group), "source": str(source)}

"""What is really so in a running lab, whatever its routers believe."""

from collections.abc import Mapping, Sequence

from mcmrpd.config.schema import Config
from mcmrpd.ctl.client import Row
from mcmrpd.lab.plan import Plan, Port
from mcmrpd.lab.schema import Flow
from mcmrpd.model.address import Address, Prefix
from mcmrpd.model.forwarding import SourceFilter
from mcmrpd.model.network import Advertisement, Link, LinkEnd, Subnet
from mcmrpd.model.qos import MILLION, UNLIMITED, Metrics
from mcmrpd.paths.topology import Topology

Snapshot = Mapping[str, Mapping[str, Sequence[Row]]]  # by router, then view


class Facts:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.configs: dict[str, Config] = dict(plan.configs)
        self.running = set(plan.lab.routers)
        self.down: set[Port] = set()
        self.drops: dict[Port, int] = {}
        self.members: dict[tuple[str, Address], SourceFilter] = {}  # by host and group
        self.joins: dict[tuple[str, Address, Address | None, Port | None], str | None] = {}
        self.flows: list[Flow] = []  # those that have begun

    def works(self, port: Port) -> bool:
        ports = self.plan.ports_on[port.link.label]
        return self.down.isdisjoint(ports if len(ports) == 2 else [port])

    def routers_on(self, label: str) -> list[Port]:
        return [p for p in self.plan.ports_on[label] if p.node in self.running and self.works(p)]

    def is_passive(self, port: Port) -> bool:
        table = self.configs[port.node].interface(port.name)
        return table is None or table.passive

    def neighbors(self, port: Port) -> list[Port]:
        speaking = [
            each
            for each in self.routers_on(port.link.label)
            if not self.is_passive(each) and self.drops.get(each, 0) < MILLION
        ]
        return [each for each in speaking if each is not port] if port in speaking else []

    def wanted(self, label: str, group: Address) -> SourceFilter:
        """What the link's members want together, the operator's joins included."""
        wanted = SourceFilter(exclude=False)
        for port in filter(self.works, self.plan.ports_on[label]):
            wanted = wanted.union(self.members.get((port.node, group), wanted))
            for router, joined, source, where in self.joins:
                if where is port and joined == group and router in self.running:
                    wanted = wanted.union(SourceFilter.of(source))
        return wanted

    def groups(self) -> set[Address]:
        return {group for _, group in self.members} | {join[1] for join in self.joins}

    def topologies(self, snapshot: Snapshot) -> dict[str, Topology]:
        """Each router's true surroundings. Only the metrics are as the links' owners say."""
        plan, found = self.plan, dict[str, Topology]()
        everyone = {
            plan.router_ids[r]: self._advertisement(r, snapshot[r]["links"]) for r in snapshot
        }
        for router in snapshot:
            router_id, config = plan.router_ids[router], self.configs[router]
            found[router] = next(
                (topology for topology in found.values() if router_id in topology.routers), None
            ) or Topology(router_id, everyone, config.class_table, config.coslsp.path_candidates)
        return found

    def _advertisement(self, router: str, rows: Sequence[Row]) -> Advertisement:
        router_id, config = self.plan.router_ids[router], self.configs[router]
        links, subnets = [], [Subnet(router_id, Prefix.of(router_id), 0, False)]
        for port in filter(self.works, self.plan.ports_of[router]):
            table = config.interface(port.name)
            cost = table.cost if table else 1
            subnets.append(Subnet(port.address, port.subnet, cost, self.is_passive(port)))
            ends = [LinkEnd(self.plan.router_ids[n.node], n.index) for n in self.neighbors(port)]
            own = [row for row in rows if row["interface"] == port.name]
            steering = tuple(_metrics(row["steering"]) for row in own if row["steering"])
            links.append(
                Link(port.index, cost, tuple(map(_metrics, own)), tuple(sorted(ends)), steering)
            )
        return Advertisement(router_id, 0, 0, tuple(links), tuple(subnets))


def _metrics(row: Row) -> Metrics:
    return Metrics(row["delay_us"], row["loss_ppm"], row["bandwidth_bps"] or UNLIMITED)

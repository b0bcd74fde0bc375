"""What is really so in a running lab, whatever its routers believe."""

from collections.abc import Mapping, Sequence

from mcmrpd.config.schema import Config
from mcmrpd.ctl.client import Row
from mcmrpd.lab.spec.plan import Plan, Port
from mcmrpd.lab.spec.schema import Flow
from mcmrpd.model.address import Address, Prefix
from mcmrpd.model.edges import ExternalRoute, RouteKind
from mcmrpd.model.forwarding import SourceFilter
from mcmrpd.model.network import Advertisement, Link, LinkEnd, Subnet
from mcmrpd.model.qos import MILLION, UNLIMITED, Metrics
from mcmrpd.paths.topology import Topology
from mcmrpd.router.filters import of_interfaces
from mcmrpd.router.settings import for_announcing
from mcmrpd.runtime.filters import UNFILTERED, Filters

Snapshot = Mapping[str, Mapping[str, Sequence[Row]]]  # by router, then view


class GroundTruth:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.configs: dict[str, Config] = dict(plan.configs)
        self.running = set(plan.daemons)
        self.down: set[Port] = set()
        self.withdrawn: set[Port] = set()  # BGP announces nothing there
        self.drops: dict[Port, int] = {}
        self.members: dict[tuple[str, Address], SourceFilter] = {}  # by host and group
        self.joins: dict[tuple[str, Address, Address | None, Port | None], str | None] = {}
        self.flows: list[Flow] = []  # those that have begun

    def works(self, port: Port) -> bool:
        return self.plan.works(self.down, port)

    def filters(self, port: Port) -> Filters:
        config = self.configs.get(port.node)
        table = config and config.interface(port.name)
        if config is None or not (table and (table.barred or table.filters or table.upstream)):
            return UNFILTERED
        return of_interfaces(config, [port.interface])[port.index]

    def is_edge(self, label: str) -> bool:
        """Whether routers that are not of the domain have a say in what that link carries."""
        ports = self.plan.ports_on[label]
        return any(port in self.plan.edges or port.node in self.plan.lab.stock for port in ports)

    def routers_on(self, label: str) -> list[Port]:
        return [p for p in self.plan.ports_on[label] if p.node in self.running and self.works(p)]

    def is_passive(self, port: Port) -> bool:
        table = self.configs[port.node].interface(port.name)
        return table is None or table.has_no_neighbors or port in self.plan.borders

    def neighbors(self, port: Port) -> list[Port]:
        active = [each for each in self.routers_on(port.link.label) if not self.is_passive(each)]
        speaking = [each for each in active if self.drops.get(each, 0) < MILLION]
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

    def is_bidirectional(self, group: Address) -> bool:
        ranges = (each for config in self.configs.values() for each in config.bidirectional.ranges)
        return any(each.groups.covers(group) for each in ranges)

    def groups(self) -> set[Address]:
        return {group for _, group in self.members} | {join[1] for join in self.joins}

    def topologies(self, snapshot: Snapshot) -> dict[str, Topology]:
        """Each router's true surroundings. Metrics and external routes are as their owners say."""
        plan, found = self.plan, dict[str, Topology]()
        for routers in [domain.routers for domain in plan.lab.domains] or [plan.lab.routers]:
            ids = {each: plan.router_ids[each] for each in routers if each in self.running}
            everyone = {ids[r]: self._advertisement(r, snapshot[r]) for r in ids}
            for router in (each for each in ids if each not in found):
                classes, coslsp = self.configs[router].class_table, self.configs[router].coslsp
                topology = Topology(ids[router], everyone, classes, coslsp.path_candidates)
                found |= {each: topology for each in ids if ids[each] in topology.routers}
        return found

    def _advertisement(self, router: str, views: Mapping[str, Sequence[Row]]) -> Advertisement:
        router_id, config = self.plan.router_ids[router], self.configs[router]
        own_addresses = self.plan.loopbacks[router].values()
        links, subnets = [], [Subnet(each, Prefix.of(each), 0, False) for each in own_addresses]
        for port in filter(self.works, self.plan.ports_of[router]):
            table = config.interface(port.name)
            cost = table.cost if table else 1
            subnets += [Subnet(*each, cost, self.is_passive(port)) for each in port.attachments]
            ends = [LinkEnd(self.plan.router_ids[n.node], n.index) for n in self.neighbors(port)]
            own = [row for row in views["links"] if row["interface"] == port.name]
            steering = tuple(metrics_of(row["steering"]) for row in own if row["steering"])
            links.append(
                Link(
                    port.index,
                    cost,
                    tuple(map(metrics_of, own)),
                    tuple(sorted(ends)),
                    steering,
                    families=tuple(e for e in port.families if e in config.families_in_use),
                )
            )
        ports = list(filter(self.works, self.plan.ports_of[router]))
        announced = for_announcing(config, [port.interface for port in ports])
        routes = tuple(
            ExternalRoute(
                Prefix.parse(e["prefix"]),
                RouteKind[e["kind"].upper()],
                *(e["link"], e["metric"], e["cost"]),
            )
            for e in views.get("external-routes", ())
            if e["router_id"] == str(router_id)
        )
        return Advertisement(
            *(router_id, 0, 0, tuple(links), tuple(subnets), 0),
            *(routes, announced.rps, announced.boundaries),
        )


def metrics_of(row: Row) -> Metrics:
    """A router of the first release shows no jitter and no hops."""
    jitter_us, hops = row.get("jitter_us", 0), row.get("hops") or 0
    bandwidth_bps = row["bandwidth_bps"] or UNLIMITED
    return Metrics(row["delay_us"], row["loss_ppm"], bandwidth_bps, jitter_us, hops)

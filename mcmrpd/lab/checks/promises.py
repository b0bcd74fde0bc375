"""The five promises, checked on a whole network's state. Labs and property tests both use this.

The routers' side comes from what `mcmrpctl show` prints, and the truth from the lab.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import islice, pairwise, product

from mcmrpd.ctl.client import Row
from mcmrpd.lab.checks import edges
from mcmrpd.lab.checks.bidir import BidirChecks
from mcmrpd.lab.checks.ground_truth import GroundTruth, Snapshot, metrics_of
from mcmrpd.lab.checks.interdomain import InterdomainChecks
from mcmrpd.lab.checks.violations import Promise, Violation, entry_name
from mcmrpd.lab.checks.walk import Copy, Walker
from mcmrpd.lab.spec.plan import Port
from mcmrpd.lab.spec.schema import Flow
from mcmrpd.model.address import Address
from mcmrpd.model.edges import RouteKind
from mcmrpd.model.forwarding import Key
from mcmrpd.model.ipv6_groups import embedded_rp
from mcmrpd.model.placement import TreeLink
from mcmrpd.model.qos import PERFECT
from mcmrpd.paths.rp_set import RpSet
from mcmrpd.paths.topology import Branch, Topology
from mcmrpd.router.settings import candidate_rps, for_mqma

VIEWS = ("neighbors", "mroute", "class-requests", "aggregates")
_address = lru_cache(maxsize=16_384)(Address.parse)
_UNSETTLED = {"joining", "moving", "adopted"}


def check(facts: GroundTruth, snapshot: Snapshot, most: int | None = None) -> list[Violation]:
    return list(islice(_Checker(facts, snapshot).check(), most))


class _Checker:
    def __init__(self, facts: GroundTruth, snapshot: Snapshot) -> None:
        self._facts = facts
        self._plan = facts.plan
        self._snapshot = snapshot
        self._walker = Walker(facts, snapshot)
        self._foreign = InterdomainChecks(facts, snapshot)
        self._bidir = BidirChecks(facts, snapshot)
        self._topologies = facts.topologies(snapshot)
        self._own_topologies: dict[str, Topology] = {}
        self._names = {str(address): name for name, address in self._plan.router_ids.items()}
        self._entries = {
            (router, row["class"], row["source"], row["group"]): row
            for router, views in snapshot.items()
            for row in views["mroute"]
        }

    def check(self) -> Iterator[Violation]:
        groups = set(map(str, self._facts.groups())) | self._bidir.sending
        yield from edges.check(self._facts, self._snapshot)
        yield from self._foreign.check()
        yield from self._bidir.check(groups)
        for router, views in self._snapshot.items():
            if router not in self._facts.running:
                continue  # it is stock FRR
            yield from self._adjacencies(router)
            for row in views["mroute"]:
                yield from self._entry(router, row, groups)
            for row in views["aggregates"] if not groups and self._has_manager(router) else ():
                yield Violation(
                    Promise.SETTLES, f"{router}'s {row['tree']} remains after the last leave"
                )
            for row in views["class-requests"]:
                if self._awaits_answer(router, row):
                    yield Violation(Promise.SETTLES, f"{entry_name(router, row)} has no answer")
        for group in sorted(self._facts.groups()):
            for label in self._plan.ports_on:
                yield from self._waiting_members(label, group)
        for flow in self._facts.flows:
            if flow.group is not None:
                yield from self._flow(flow, flow.group)

    def _adjacencies(self, router: str) -> Iterator[Violation]:
        facts, ids = self._facts, self._plan.router_ids
        rows = self._snapshot[router]["neighbors"]
        has = {(r["interface"], r["router_id"], r["state"]) for r in rows if r["state"] != "init"}
        should = {
            (port.name, str(ids[other.node]), "up")
            for port in self._plan.ports_of[router]
            for other in facts.neighbors(port)
        }
        if has != should:
            yield Violation(Promise.SETTLES, f"{router}'s neighbours are off by {has ^ should}")
        known = {row["router_id"] for row in self._snapshot[router]["lsdb"] if row["reachable"]}
        if should and known != set(map(str, self._topologies[router].routers)):
            yield Violation(Promise.SETTLES, f"{router} does not know the whole domain")

    def _entry(self, router: str, row: Row, groups: set[str]) -> Iterator[Violation]:
        name, flags = entry_name(router, row), set(row["flags"])
        has_manager = self._has_manager(router)
        if busy := flags & (_UNSETTLED | {"matching"} if has_manager else _UNSETTLED):
            yield Violation(Promise.SETTLES, f"{name} is still {', '.join(sorted(busy))}")
        if "aggregated" in flags and "root" in flags and not has_manager:
            return  # only the manager can take it off its trees
        if "registering" in flags:
            yield Violation(Promise.IN_THE_KERNEL, f"{name} still hands packets to the daemon")
        is_sent_up = row["source"] != "*" and RouteKind.UPSTREAM in self._topologies[router].edges
        is_in_use = row["path"] or row["oifs"] or "sending" not in flags
        if row["group"] not in groups and is_in_use and not is_sent_up:
            yield Violation(Promise.SETTLES, f"{name} remains after the last leave")
        for address in row["downstream"]:
            below = self._entries.get(
                (self._names[address], row["class"], row["source"], row["group"])
            )
            if not (below and below["path"] and self._names.get(below["upstream"]) == router):
                yield Violation(
                    Promise.SETTLES, f"{name} has a stray branch to {self._names[address]}"
                )
        if "aggregated" in flags and not row["path"]:
            yield Violation(Promise.SETTLES, f"{name} is on an aggregated tree with no root")
        elif "aggregated" in flags and "root" not in flags:
            yield from self._ride(router, row)
        elif row["path"]:
            yield from self._branch(router, row)

    def _has_manager(self, router: str) -> bool:
        table = self._facts.configs[router].aggregation
        manager = table and self._topologies[router].owner(table.manager)
        if not manager or not self._around(router).has_path_to(manager):
            return False
        return bool(self._facts.configs[self._names[str(manager)]].aggregation)

    def _is_unattended(self, copy: Copy) -> bool:
        """Only the manager can take a channel off a tree, whoever is on the tree's links by now."""
        return copy.tree is not None and not all(map(self._has_manager, copy.routers))

    def _ride(self, router: str, row: Row) -> Iterator[Violation]:
        """The manager picks the path. It must be there, and be no worse than MCMRP's own."""
        topology = self._of(router, _address(row["group"]))
        config = self._facts.configs[router]
        name = entry_name(router, row)
        path = [_address(each) for each in row["path"]]
        klass = topology.classes.number(row["class"])
        ways = [PERFECT]  # more than one, over parallel links
        for sender, receiver in pairwise(path):
            links = topology.routers[sender].links if sender in topology.routers else ()
            links = tuple(e for e in links if any(end.router == receiver for end in e.neighbors))
            ways = [way.then(link.metrics[klass]) for way in ways for link in links]
        settings, own = for_mqma(config), topology.branch(path[0], klass, path[-1])
        if not ways or own is None or settings is None:
            yield Violation(Promise.DIRECTED, f"{name} is on an aggregated tree that is broken")
            return
        bounds = settings.bounds(Key(klass, None, _address(row["group"])))
        is_degraded = "degraded" in row["flags"]
        if all(bounds.admit(way) == is_degraded for way in ways):
            yield Violation(Promise.EXPLAINED, f"{name} is wrong about its bounds")
        elif is_degraded and bounds.admit(own.metrics) and self._has_manager(router):
            yield Violation(Promise.DIRECTED, f"{name} breaks its bounds, and need not")

    def _branch(self, router: str, row: Row) -> Iterator[Violation]:
        name, topology = entry_name(router, row), self._topologies[router]
        root = self._root(router, row["source"], _address(row["group"]))
        klass, before = topology.classes.number(row["class"]), PERFECT
        if ingress := None if root else self._foreign.ingress(router, row):
            root, before = self._plan.router_ids[ingress[0]], metrics_of(ingress[1])
        branch = self._chosen_branch(router, row, root) if root else None
        if branch is None:
            yield Violation(Promise.SETTLES, f"{name} has no root")
            return
        if branch.upstream is not None:
            port = next(
                p for p in self._plan.ports_of[router] if p.index == branch.upstream.interface
            )
            should = (port.name, str(branch.upstream.router))
            iif = port.name if "spt_pending" in row["flags"] else row["iif"]
            if (iif, row["upstream"]) != should:
                has = f"{row['upstream']} on {row['iif']}"
                yield Violation(Promise.DIRECTED, f"{name} hangs on {has}, not on {should[::-1]}")
        elif "root" not in row["flags"]:
            yield Violation(Promise.DIRECTED, f"{name} should be the root")
        is_feasible = topology.classes[klass].bounds.admit(before.then(branch.metrics))
        # A router of the first release does not know that the path above it has been placed.
        is_misled = "placed_on" not in row and self._placed_on(row, root)
        if ("degraded" in row["flags"]) == is_feasible and not is_misled:
            truth = "meets" if is_feasible else "breaks"
            yield Violation(Promise.EXPLAINED, f"{name} {truth} its bounds, and says otherwise")

    def _chosen_branch(self, router: str, row: Row, root: Address) -> Branch | None:
        """On the tree that the root says it has placed the stream on, or else on its class's."""
        topology, us = self._zone(router, _address(row["group"])), self._plan.router_ids[router]
        klass = topology.classes.number(row["class"])
        placed_on = self._placed_on(row, root)
        if not placed_on:
            return topology.branch(root, klass, us)
        links = (TreeLink(_address(e["from"]), e["link"], _address(e["to"])) for e in placed_on)
        return topology.placed_branch(root, klass, tuple(links), us)

    def _placed_on(self, row: Row, root: Address | None) -> list[Row]:
        name = self._names[str(root)], row["class"], row["source"], row["group"]
        return self._entries.get(name, {}).get("placed_on") or []

    def _flow(self, flow: Flow, group: Address) -> Iterator[Violation]:
        facts, origin = self._facts, self._plan.host(flow.source)
        on_link: dict[str, list[Copy]] = {label: [] for label in self._plan.ports_on}
        for copy in self._walker.walk(flow):
            on_link[copy.sender.link.label].append(copy)
            senders = [(each.sender, each.klass, each.tree) for each in _history(copy)]
            if len(set(senders)) < len(senders):
                yield Violation(Promise.ONCE, f"{flow.name} loops: {' > '.join(copy.routers)}")
                return
        sender = self._bidir.sender(origin, group)
        if sender and sender[1]["state"] == "refused" and sum(map(len, on_link.values())) > 1:
            yield Violation(Promise.EXPLAINED, f"{flow.name} is refused, and yet forwarded")
        for label, copies in on_link.items():
            routers = facts.routers_on(label)
            where = f"{flow.name} on {label}"
            is_border = self._plan.ports_on[label][0] in self._plan.borders
            is_divided = len({frozenset(self._of(e.node, group).routers) for e in routers}) > 1
            if is_divided and not is_border and not self._plan.edges.issuperset(routers):
                continue  # routers that cannot hear of each other cannot agree on one forwarder
            if len({(copy.klass, copy.tree) for copy in copies}) < len(copies):
                yield Violation(Promise.ONCE, f"{where} comes twice in one class")
            if is_border or any(self._is_unattended(copy) for copy in copies):
                continue
            if facts.wanted(label, group).wants(origin.address_in(group.family)):
                yield from self._members(flow, group, where, routers, copies)
            elif facts.is_edge(label) or any(map(facts.neighbors, routers)):
                continue
            elif any(copy.before for copy in copies):
                yield Violation(Promise.ONCE, f"{where} reaches hosts that do not want it")

    def _members(
        self, flow: Flow, group: Address, where: str, routers: list[Port], copies: list[Copy]
    ) -> Iterator[Violation]:
        origin = self._plan.host(flow.source)
        is_missing = not copies and routers and self._is_owed(origin, group, routers, flow.dscp)
        if len(copies) > 1 or (is_missing and not self._is_not_admitted(flow, routers)):
            yield Violation(Promise.ONCE, f"{where} reaches its members {len(copies)} times")
        class_requests = [
            row
            for port in routers
            for row in self._snapshot[port.node]["class-requests"]
            if (row["interface"], row["source"], row["group"])
            == (port.name, str(origin.address_in(group.family)), str(group))
        ]
        granted = [row["class"] for row in class_requests if row["state"] == "granted"]
        for copy in copies:
            if granted != ([copy.klass] if copy.remarked else []):
                got = f"copies in {copy.klass}" if copy.remarked else "the stream as marked"
                yield Violation(Promise.ONCE, f"{where}: members granted {granted} get {got}")

    def _is_not_admitted(self, flow: Flow, routers: list[Port]) -> bool:
        """Its router is not, or the RP, or the router above one of an older version."""
        classes = self._topologies[routers[0].node].classes.classes
        sources = str(self._plan.source_of(flow)), "*"
        trees = list(product((e.name for e in classes if e.admission), sources, [str(flow.group)]))
        above = {port.node for port in routers}
        for _ in range(2):  # up to the RP, and from there to the source
            own = [self._entries.get((router, *tree)) for router in above for tree in trees]
            above = {self._names[each] for row in own if row for each in row["path"]}
        rows = (self._entries.get((router, *tree)) for router in above for tree in trees)
        return any(row and "not_admitted" in row["flags"] for row in rows)

    def _is_owed(self, origin: Port, group: Address, routers: list[Port], dscp: int) -> bool:
        if not self._facts.is_bidirectional(group):
            return self._is_due(origin, group, routers[0], dscp)
        is_near = (
            self._of(routers[0].node, group).first_hop(origin.address_in(group.family)) is not None
        )
        return self._facts.works(origin) and self._bidir.is_due(origin, group, routers, is_near)

    def _is_due(self, origin: Port, group: Address, router: Port, dscp: int) -> bool:
        """Whether the members can be served at all, in this router's part of the network."""
        topology = self._zone(router.node, group)
        klass = topology.classes[topology.classes.of_dscp[dscp]].name
        is_near = topology.first_hop(origin.address_in(group.family)) is not None
        if self._is_denied(origin, group, router):
            return False
        if not self._facts.works(origin) or not (
            is_near or self._foreign.is_due(router.node, klass, origin, group)
        ):
            return False
        # One member of all sources puts the link in EXCLUDE mode, and so on the shared tree.
        needs_rp = self._facts.wanted(router.link.label, group).exclude
        return not needs_rp or self._root(router.node, "*", group) is not None

    def _is_denied(self, origin: Port, group: Address, router: Port) -> bool:
        """On the source's link, on the members', or at an edge."""
        facts, channel = self._facts, (origin.address_in(group.family), group)
        ways_in = (*self._plan.ports_on[origin.link.label], *self._plan.edges)
        is_let_in = all(facts.filters(port).lets_in(*channel) for port in ways_in)
        ways_out = (router, *self._plan.edges)
        return not (is_let_in and all(facts.filters(port).lets_out(*channel) for port in ways_out))

    def _awaits_answer(self, router: str, asked: Row) -> bool:
        """A source is asked for a class if it is named, or else once its packets get here."""
        group = _address(asked["group"])
        ports = [p for p in self._plan.ports_of[router] if p.name == asked["interface"]]
        classes = self._topologies[router].classes
        sources = {flow.source for flow in self._facts.flows if flow.group == group}
        hosts = map(self._plan.host, self._plan.lab.hosts)
        origins = [each for each in hosts if str(each.address_in(group.family)) == asked["source"]]
        return asked["state"] == "asking" and any(
            self._is_due(origin, group, port, classes.marking(classes.number(asked["class"])))
            and (origin.node in sources or not self._facts.wanted(port.link.label, group).exclude)
            for origin in origins
            for port in ports
        )

    def _waiting_members(self, label: str, group: Address) -> Iterator[Violation]:
        """Members have their branches before any source sends."""
        wanted, routers = self._facts.wanted(label, group), self._facts.routers_on(label)
        home = self._plan.ports_on[label][0].subnet_in(group.family)
        named = [str(source) for source in wanted.sources if not home.covers(source)]
        for source in ["*"] if wanted.exclude else named:
            address = None if source == "*" else _address(source)
            is_allowed = all(self._facts.filters(e).lets_out(address, group) for e in routers)
            if self._facts.is_edge(label) or not is_allowed:
                continue
            if routers and self._facts.is_bidirectional(group):
                if not self._bidir.has_verdict(routers, group, source):
                    yield Violation(
                        Promise.SETTLES, f"{label} has no verdict on ({source}, {group})"
                    )
            elif routers and all(self._root(port.node, source, group) for port in routers):
                rows = [
                    self._entries.get((port.node, klass, source, str(group)))
                    for port in routers
                    for klass in self._facts.configs[port.node].class_table.names
                ]
                # Among several routers, the stream may come in by this link, or another serve it.
                nodes = self._plan.ports_on[label][0].link.nodes
                is_shared = len(set(nodes).intersection(self._plan.lab.routers)) > 1
                branches = (row for row in rows if row and row["path"])
                if not any(is_shared or routers[0].name in row["oifs"] for row in branches):
                    yield Violation(
                        Promise.SETTLES, f"{label} has no branch for ({source}, {group})"
                    )

    def _root(self, router: str, source: str, group: Address) -> Address | None:
        topology, config = self._zone(router, group), self._facts.configs[router]
        if source != "*":
            return topology.first_hop(_address(source))
        if any(prefix.covers(group) for prefix in config.mcmrp.source_specific):
            return None
        rps = RpSet(topology, self._plan.router_ids[router], candidate_rps(config), group.family)
        rp = rps.of(group)
        if rp is None and embedded_rp(group):
            if border := self._foreign.designated_border(router):
                return self._plan.router_ids[border]
            rp = rps.proxy()
        backup = min(topology.routers) if self._facts.is_bidirectional(group) else None
        return rp.router if rp else backup

    def _zone(self, router: str, group: Address) -> Topology:
        """One topology serves all the routers that reach each other, and a zone is around one."""
        whole = self._topologies[router]
        return whole if whole.zone(group) is whole else self._around(router).zone(group)

    def _of(self, router: str, group: Address) -> Topology:
        """The same for the group's family, whatever its boundaries."""
        whole = self._topologies[router]
        return whole if whole.of(group.family) is whole else self._around(router).of(group.family)

    def _around(self, router: str) -> Topology:
        if router not in self._own_topologies:
            whole, config = self._topologies[router], self._facts.configs[router]
            us, candidates = self._plan.router_ids[router], config.coslsp.path_candidates
            self._own_topologies[router] = Topology(us, whole.routers, whole.classes, candidates)
        return self._own_topologies[router]


def _history(copy: Copy | None) -> Iterator[Copy]:
    while copy is not None:
        yield copy
        copy = copy.before

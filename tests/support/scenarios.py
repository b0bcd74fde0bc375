"""Random networks with random scenarios, for the simulator's property tests.

python -m tests.support.scenarios COUNT [FIRST]    plays that many seeds, on every core
python -m tests.support.scenarios 1 SEED --verbose    replays one, with its lab and its logs

With --aggregated, the groups are on aggregated trees. With --placed, links are too thin for them.
With --protected, classes are protected as well. --ipv6 adds IPv6 to any of these.
"""

import gc
import os
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from random import Random

import tomli_w

from mcmrpd.lab.checks.walk import Walker
from mcmrpd.lab.run.runner import Runner
from mcmrpd.lab.sim.wires import Impairment, Kind
from mcmrpd.lab.spec.plan import Plan
from mcmrpd.lab.spec.schema import Event, Lab
from mcmrpd.model.forwarding import Forwarding, Key
from tests.support.families import with_ipv6
from tests.support.release import MixedNetwork

MOST_ROUTERS = int(os.environ.get("ROUTERS", 8))
GROUPS = ["239.1.1.1", "239.2.2.2", "232.1.1.1"]
SLOW_BEAT = {"hello_interval": "3s", "hold_time": "10s", "echo_interval": "2s"}  # saves time
CLASSES = [
    {"name": "gold", "dscp": ["EF"], "max_loss": "1%", "max_delay": "25ms"},
    {"name": "silver", "dscp": ["AF21"], "max_loss": "4%"},
    {"name": "best-effort"},
]

LONGEST_EXPIRY = 15


def is_any_source(group):
    return not str(group).startswith(("232.", "ff3e:"))


def random_lab(random, bounded=True):
    routers = [f"r{n}" for n in range(random.randint(2, MOST_ROUTERS))]
    random.shuffle(routers)
    groups = [[routers[n], random.choice(routers[:n])] for n in range(1, len(routers))]
    groups += [random.sample(routers, 2) for _ in range(random.randint(0, 3))]
    if len(routers) >= 4:
        groups += [
            random.sample(routers, random.randint(3, 4)) for _ in range(random.randint(0, 2))
        ]
    links = [
        {
            "nodes": nodes,
            "cost": [random.randint(1, 12) for _ in nodes],
            "loss": [random.choice(["0%", "0%", "0%", "0.6%", "3%"]) for _ in nodes],
            "delay": [random.choice(["0ms", "1ms", "8ms", "20ms"]) for _ in nodes],
        }
        for nodes in groups
    ]
    hosts = [f"h{n}" for n in range(random.randint(2, 6))]
    for host in hosts:
        chance = random.random()
        if chance < 0.3:
            link = random.choice(links)
            for key in ("cost", "loss", "delay"):
                link.get(key, []).extend(link.get(key, [])[:1])
            link["nodes"].append(host)
        elif chance < 0.45:
            links.append({"nodes": [*random.sample(routers, 2), host], "passive": True})
        else:
            links.append({"nodes": [random.choice(routers), host]})

    classes = CLASSES[random.randint(0, 2) :]
    if not bounded:
        classes = [{key: each[key] for key in ("name", "dscp") if key in each} for each in classes]
    names = [each["name"] for each in classes]
    overrides = {}
    for router in routers:
        if random.random() < 0.25:
            asked = {"groups": random.choice(GROUPS), "class": random.choice(names)}
            overrides.setdefault(router, {})["receiver"] = [asked]
        if random.random() < 0.15:
            overrides.setdefault(router, {})["source"] = [{"grant": random.sample(names, 1)}]
    return {
        "routers": sorted(routers),
        "hosts": hosts,
        "config": {
            "class": classes,
            "rp": [{"address": name} for name in random.sample(routers, random.randint(1, 2))],
            "igmp": {"query_interval": "4s", "response_interval": "1s"},
            # Lost control messages would be measured as loss, and rightly move the trees.
            "coslsp": {"measure": False, "restart_grace": "6s", **SLOW_BEAT},
            "mcmrp": {
                "spt_threshold": random.choice([1, 5, "never"]),
                "refresh_interval": "3s",
                "source_timeout": "3s",
            },
        },
        "router": overrides,
        "link": [{"name": f"l{n}", **link} for n, link in enumerate(links)],
        "flow": [
            {
                "name": f"f{n}",
                "from": random.choice(hosts[:3]),
                "group": random.choice(GROUPS),
                "dscp": random.choice(["EF", "AF21", "BE", "BE"]),
                "rate": 5,
            }
            for n in range(random.randint(1, 4))
        ],
    }


class Scenario:
    """Churn and faults in bad weather. Afterwards the network must keep all five promises."""

    has_ipv6 = False

    @classmethod
    def with_ipv6(cls):
        return type(cls.__name__, (cls,), {"has_ipv6": True, "choose_released": lambda _: set()})

    def __init__(self, seed, faults=True, bounded=True, log=None):
        self.random = random = Random(seed)
        self.faults = faults
        self.log = log or (lambda text: None)
        data = self.make_lab(bounded)
        data = with_ipv6(data, random) if self.has_ipv6 else data
        self.log(tomli_w.dumps(data))
        self.plan = Plan(Lab.model_validate(data))
        self.lab = self.plan.lab
        self.network = MixedNetwork(self.plan, seed, log, self.choose_released())
        self.runner = Runner(self.plan, self.network)
        self.facts = self.runner.facts
        self.started = {}
        self.looped = []
        for port in self.plan.ports:
            self.network.wires.latency[port] = random.uniform(0.0001, 0.003)
        for router in self.lab.routers:
            self._watch_for_loops(router)

    def make_lab(self, bounded):
        return random_lab(self.random, bounded)

    def choose_released(self):
        return set()

    def play(self):
        self.round()
        self.end()

    def round(self):
        random, wires = self.random, self.network.wires
        wires.impairment = Impairment(random.choice([0, 0.1, 0.25]), random.choice([0, 0.02, 0.15]))
        self.log(f"--- {wires.impairment}")
        for _ in range(random.randint(6, 24)):
            is_fault = self.faults and random.random() < 0.3
            (self._fault if is_fault else self._churn)()
            self._pass(random.choice([0, 0.001, 0.02, 0.3, 1]))
        for router in sorted(self._unattended()):
            self._do(do="thaw" if self.network.nodes[router].router else "start", node=router)
        wires.impairment = Impairment()
        self._pass(5)  # a member whose reports were lost answers the next query
        self._settle()
        self._count_packets()

    def end(self, patience=40):
        self.runner.leave_all()
        self._settle()
        self.network.wires.drops.update((self.plan.host(host), 1) for host in self.lab.hosts)
        deadline = self.network.now() + patience
        while left := [name for name, node in self.network.nodes.items() if _has_state(node)]:
            assert self.network.now() < deadline, f"state remains on {left}"
            self._pass(1)

    def _unattended(self):
        """The routers whose kernel forwards without a daemon."""
        nodes = self.network.nodes
        absent = set(self.lab.routers) - self.facts.running
        return [r for r in absent if nodes[r].router or nodes[r].routes or nodes[r].plane.entries]

    def _churn(self):
        random, lab = self.random, self.lab
        waiting = [flow for flow in lab.flows if flow.name not in self.started]
        flow, chance = random.choice(lab.flows), random.random()
        group, source = str(flow.group), flow.source
        if is_any_source(flow.group) and random.random() < 0.7:
            source = None
        if waiting and chance < 0.3:
            self._start(waiting[0])
        elif chance < 0.75:
            block = flow.source if source is None and random.random() < 0.15 else None
            self._do(
                do="join", node=random.choice(lab.hosts), group=group, source=source, block=block
            )
        elif chance < 0.87:
            self._do(do="leave", node=random.choice(lab.hosts), group=group, source=source)
        elif self.facts.running:
            router = random.choice(sorted(self.facts.running))
            asked = random.choice(self.facts.configs[router].class_table.names)
            self._do(do="join", node=router, group=group, source=source, **{"class": asked})

    def _start(self, flow):
        self.log(f"{self.network.now():9.4f} {flow.name} starts")
        self.started[flow.name] = self.network.now()
        self.facts.flows.append(flow)
        self.network.send(flow, self.network.now(), 10_000)

    def _fault(self):
        random, facts = self.random, self.facts
        link, router = random.choice(self.lab.links), random.choice(self.lab.routers)
        port = random.choice(self.plan.ports_on[link.label])
        chance = random.random()
        if chance < 0.3:
            port = random.choice(sorted(facts.down, key=lambda p: p.index) or [port])
            port = port if random.random() < 0.6 else random.choice(self.plan.ports)
            self._do(
                do="up" if port in facts.down else "down", link=port.link.label, node=port.node
            )
        elif chance < 0.4 and len(link.nodes) == 2 and set(link.nodes) <= set(self.lab.routers):
            self._do(do="drop", link=link.label, share="0%" if facts.drops.get(port) else "100%")
        elif chance < 0.5:
            self._partition()
        elif router not in facts.running:
            self._do(do="thaw" if self.network.nodes[router].router else "start", node=router)
        else:
            what = random.choice(["kill", "kill", "stop", "freeze"])
            self._do(do=what, node=router)
            if what != "freeze" and random.random() < 0.6:
                self._pass(random.choice([0.1, 1, 8]))
                self._do(do="start", node=router)

    def _partition(self):
        """Cut the network in two, or heal whatever is cut."""
        side = set(self.random.sample(self.lab.routers, len(self.lab.routers) // 2))
        cut = sorted(self.facts.down, key=lambda port: port.index)
        for port in cut:
            self._do(do="up", link=port.link.label, node=port.node)
        for port in [] if cut else self.plan.ports:
            if port.node in side and set(port.link.nodes) & set(self.lab.routers) - side:
                self._do(do="down", link=port.link.label, node=port.node)

    def _do(self, **keys):
        keys = {key: value for key, value in keys.items() if value is not None}
        self.log(f"{self.network.now():9.4f} EVENT {keys}")
        self.runner.apply(Event.model_validate(keys))

    def _pass(self, seconds):
        self.network.run_until(self.network.now() + seconds)

    def _settle(self):
        violations = self.runner.settle()
        assert not violations, violations
        assert not self.looped, f"packets looped: {self.looped[:3]}"

    def _count_packets(self):
        """What the checker reads from the tables must be what the hosts then count."""
        walker = Walker(self.facts, self.runner.snapshot())
        start = self.network.now()
        hosts = [host for host in self.lab.hosts if not self._lacks_querier(host)]
        has_changed = not self._keeps_still(1.5)
        for flow in self.facts.flows:
            copies = [copy.sender.link for copy in walker.walk(flow)]
            begun, source = self.started[flow.name], self.plan.source_of(flow)
            for host in hosts:
                wanted, port = self.facts.members.get((host, flow.group)), self.plan.host(host)
                if wanted and wanted.wants(source) and self.facts.works(port):
                    got = self.runner.delivery(host, flow, start + 0.2 - begun, start + 1.2 - begun)
                    expected = got.sent * copies.count(port.link)
                    assert got.received + got.doubled == expected, (host, flow.name, got, start)
        if has_changed:
            # A source that has gone quiet may still expire, or a member whose leave was lost.
            # Once all such timers have run out, no change is allowed, and for longer.
            self._pass(LONGEST_EXPIRY)
            assert self._keeps_still(6), f"the trees do not keep still at {self.network.now()}"

    def _keeps_still(self, seconds):
        outputs, is_still = self._outputs(), True
        for _ in range(round(seconds / 0.05)):
            self._pass(0.05)
            is_still &= self._outputs() == outputs
        return is_still

    def _lacks_querier(self, host):
        """Until another router takes over, a member whose last report was lost may expire."""
        ports = self.facts.routers_on(self.plan.host(host).link.label)
        show = {"command": "show", "view": "interfaces"}
        queried = {
            family
            for port in ports
            for row in self.network.ask(port.node, show)
            for family in port.families
            if row.get("by_family", {"ipv4": row}).get(str(family), {}).get("querier")
            == str(port.speaks_from(family))
        }
        return bool(ports) and queried != set(self.lab.families)

    def _outputs(self):
        """Where each router sends each flow. Refused requests are put again, in other classes."""
        classes = self.plan.configs["r0"].class_table
        keys = [
            Key(classes.of_dscp[flow.dscp], self.plan.source_of(flow), flow.group)
            for flow in self.facts.flows
        ]
        tables = [node.plane.entries for node in self.network.nodes.values()]
        return [
            (table.get(key) or table.get(key._replace(source=None)) or Forwarding(0)).oifs
            for table in tables
            for key in keys
        ]

    def _watch_for_loops(self, router):
        """A packet may pass a router twice, to the RP and back, and no more."""
        receivers, most_hops = self.network.wires.receivers, min(2 * len(self.lab.routers), 50)
        receive = receivers[router]

        def watched(port, packet):
            if packet.kind is Kind.DATA and packet.ttl < 64 - most_hops:
                self.looped.append((round(self.network.now(), 3), router, packet.payload[4:]))
            receive(port, packet)

        receivers[router] = watched


class AggregatedScenario(Scenario):
    """The same, with more source-specific groups, on shared trees."""

    def make_lab(self, bounded):
        random, data = self.random, random_lab(self.random, bounded)
        waste = random.choice(["0%", "30%", "100%"])
        table = {"manager": random.choice(data["routers"]), "groups": "232.0.0.0/8", "waste": waste}
        flows = [
            {**random.choice(data["flow"]), "name": f"g{n}", "group": f"232.1.1.{n}"}
            for n in range(1, 5)
        ]
        return data | {"config": data["config"] | {"aggregation": table}, "flow": flows}

    def end(self):
        """Only the manager removes its trees, so it must be there, and reach every router."""
        for port in sorted(self.facts.down, key=lambda each: each.index):
            self._do(do="up", link=port.link.label, node=port.node)
        for port in list(self.facts.drops):
            self._do(do="drop", link=port.link.label, share="0%")
        for router in sorted(set(self.lab.routers) - self.facts.running):
            self._do(do="start", node=router)
        super().end()


class PlacedScenario(Scenario):
    """The same, with more streams, on links that have room for only one or two of them.

    In half of the networks, some routers run the released version.
    """

    def choose_released(self):
        share = self.random.choice([0, 0.3])
        released = {router for router in self.lab.routers if self.random.random() < share}
        self.log(f"released: {sorted(released)}")
        return released

    def make_lab(self, bounded):
        random, data = self.random, random_lab(self.random, bounded)
        for link in data["link"]:
            if "cost" in link and random.random() < 0.9:
                link["capacity"] = [random.choice(["12kbit", "25kbit"]) for _ in link["nodes"]]
        classes = data["config"]["class"]
        data["config"]["class"] = [each | {"admission": random.random() < 0.5} for each in classes]
        more = [
            {**random.choice(data["flow"]), "name": f"g{n}", "group": f"232.1.1.{n}"}
            for n in range(2, 5)
        ]
        return data | {"flow": data["flow"] + more}

    def _settle(self):
        """Rates take some seconds to be measured, so the promises can hold before the last move."""
        deadline, before = self.network.now() + 90, None
        while before != (now := self._placements()):
            assert self.network.now() < deadline, "streams keep being placed anew"
            before = now
            super()._settle()
            self._pass(8)
        super()._settle()

    def _placements(self):
        show, found = {"command": "show", "view": "streams"}, []
        for router in sorted(self.facts.running - self.network.released):
            counts = self.network.nodes[router].router.context.counts
            moves = sum(count for (what, _), count in counts.items() if what == "placements")
            found.append((moves, self.network.ask(router, show)))
        return found


class ProtectedScenario(PlacedScenario):
    """The same, with classes that are protected, and in half of the networks with no capacities."""

    def make_lab(self, bounded):
        data = super().make_lab(bounded)
        for each in data["config"]["class"]:
            each["protect"] = self.random.random() < 0.7
        for link in data["link"] if self.random.random() < 0.5 else ():
            link.pop("capacity", None)
        return data


def _has_state(node):
    if node.router is None:
        return bool(node.plane.entries)
    if not hasattr(node.router, "placement"):  # it runs the release
        return bool(node.plane.entries or node.router.mcmrp.table.size)
    exterior, edge, manager = node.router.exterior, node.router.mqma.edge, node.router.mqma.manager
    border, bgmp = exterior.paqosidmr, exterior.bgmp
    tables = [exterior.borders.database.ingresses, border.searches.by_key, border.probing.awaited]
    tables += [exterior.pim.joins, exterior.pim.keepalives, *exterior.borders.channels.values()]
    embedded_rp = exterior.embedded_rp
    tables += [embedded_rp.joins, embedded_rp.own, embedded_rp.joined, embedded_rp.cache]
    placed = node.router.placement.database
    tables += [placed.streams, placed.members, node.router.mcmrp.roots.placements]
    tables += [edge.sources, edge.orders, edge.bindings, edge.native]
    tables += [bgmp.trees.by_group, bgmp.group_db.others, bgmp.qos.link_loads.loads]
    tables += [manager.groups, manager.tree_set.trees] if manager else []
    return any((node.plane.entries, node.router.mcmrp.table.size, list(border.entries), *tables))


def _failure(kind, seed):
    try:
        (kind.with_ipv6() if "--ipv6" in sys.argv else kind)(seed).play()
    except Exception:
        return f"seed {seed}: {traceback.format_exc(limit=-1).splitlines()[-1][:400]}"
    return None


def main(kind):
    count, first, *_ = (*(int(word) for word in sys.argv[1:] if word.isdigit()), 0)
    if "--verbose" in sys.argv:
        (kind.with_ipv6() if "--ipv6" in sys.argv else kind)(first, log=print).play()
        return 0
    gc.freeze()
    gc.set_threshold(200_000)
    start, failed = time.monotonic(), 0
    with ProcessPoolExecutor() as pool:
        for failure in filter(None, pool.map(partial(_failure, kind), range(first, first + count))):
            print(failure, flush=True)
            failed += 1
    print(
        f"{count - failed} of {count} seeds kept every promise, in {time.monotonic() - start:.0f} s"
    )
    return int(failed > 0)


if __name__ == "__main__":
    if "--aggregated" in sys.argv:
        sys.exit(main(AggregatedScenario))
    if "--protected" in sys.argv:
        sys.exit(main(ProtectedScenario))
    sys.exit(main(PlacedScenario if "--placed" in sys.argv else Scenario))

"""Short ways to write a lab in a test, and to drive it."""

import sys
from pathlib import Path

from mcmrpd.ctl.client import ControlError
from mcmrpd.lab.director import Director
from mcmrpd.lab.plan import Plan
from mcmrpd.lab.schema import Event, Flow, Lab
from mcmrpd.lab.sim.network import SimulatedNetwork

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
GROUP, CHANNEL = "239.1.1.1", "232.1.1.1"
CLASSES = [{"name": "gold", "dscp": ["EF"], "max_loss": "1%"}, {"name": "best-effort"}]
EF = 46


def link(nodes, **keys):
    return {"nodes": nodes.split(), **keys}


def plan(links, hosts="src rcv", rp=None, overrides=None, **config):
    hosts = hosts.split()
    routers = [node for each in links for node in each["nodes"] if node not in hosts]
    config = {"class": CLASSES, "rp": [{"address": name} for name in (rp or "").split()], **config}
    data = {"routers": list(dict.fromkeys(routers)), "hosts": hosts, "link": links}
    return Plan(Lab.model_validate({**data, "config": config, "router": overrides or {}}))


def line(*more, **keys):
    """src - a - b - c - rcv"""
    return plan([link("src a"), link("a b"), link("b c"), link("c rcv"), *more], **keys)


def diamond(*more, cheap=None, dear=None, **keys):
    """From src on a to rcv on d: cheaply through b, or dearly through c."""
    links = [link("a b", cost=1), link("b d", cost=1, **cheap or {})]
    links += [link("a c", cost=5), link("c d", cost=5, **dear or {})]
    return plan([*links, link("src a"), link("d rcv"), *more], **keys)


class Rig:
    """A running lab, simulated or real."""

    def __init__(self, plan, network):
        self.plan = plan
        self.network = network
        self.director = Director(plan, network)
        self._flows = 0

    def do(self, do, node=None, **keys):
        keys = {key.rstrip("_"): value for key, value in keys.items()}
        self.director.apply(Event.model_validate({"do": do, "node": node, **keys}))

    def join(self, node="rcv", group=GROUP, **keys):
        self.do("join", node, group=group, **keys)

    def show(self, router, view, **filters):
        filters = {key.rstrip("_"): value for key, value in filters.items()}
        return self.network.ask(router, {"command": "show", "view": view, **filters})

    def address(self, host):
        return str(self.plan.host(host).address)

    def settle(self):
        assert self.director.settle() == []

    def wait(self, condition, patience=60):
        deadline, pause = self.network.now() + patience, 0.01
        while True:
            try:
                if result := condition():
                    return result
            except ControlError:
                pass  # a daemon that is starting
            assert self.network.now() < deadline, "waited in vain"
            self.network.run_until(self.network.now() + pause)
            pause = min(1.5 * pause, 0.2)

    def flow(self, source="src", group=GROUP, **keys):
        self._flows += 1
        target = {} if "to" in keys else {"group": group}
        return Flow.model_validate({"name": f"f{self._flows}", "from": source, **target, **keys})

    def send(self, source="src", group=GROUP, count=60_000, **keys):
        flow = self.flow(source, group, **keys)
        self.network.send(flow, self.network.now(), count)
        self.director.facts.flows.append(flow)
        return flow

    def arrivals(self, flow, host="rcv"):
        return self.network.arrivals[host, flow.name]

    def numbers(self, flow, host="rcv"):
        return [arrival.number for arrival in self.arrivals(flow, host)]

    def receive(self, flow, count, host="rcv"):
        """Wait for this many more packets."""
        target = len(self.arrivals(flow, host)) + count
        self.wait(lambda: len(self.arrivals(flow, host)) >= target)

    def damage(self, flow, host="rcv", since=0):
        """How many packets were lost and how many doubled, from number `since` until now."""
        self.receive(flow, 1, host)
        last = max(self.numbers(flow, host))
        self.receive(flow, 10, host)  # any straggler has come by then
        numbers = [number for number in self.numbers(flow, host) if since <= number <= last]
        return last + 1 - since - len(set(numbers)), len(numbers) - len(set(numbers))

    def is_clean(self, flow, host="rcv", count=50):
        """Whether the next packets all come once."""
        self.receive(flow, 1, host)
        since = self.numbers(flow, host)[-1]
        self.receive(flow, count, host)
        return self.damage(flow, host, since) == (0, 0)

    def path(self, flow, host="rcv"):
        copy = self.director.copy_at(host, flow)
        return copy and " ".join(copy.routers)


def simulate(plan, seed=0, log=None):
    rig = Rig(plan, SimulatedNetwork(plan, seed, log))
    rig.settle()
    return rig

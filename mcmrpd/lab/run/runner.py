"""Playing a lab's scenario on a network, and keeping the facts in step with it."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from mcmrpd.ctl.client import ControlError, Row
from mcmrpd.lab.checks import bidir, edges, interdomain, promises
from mcmrpd.lab.checks.ground_truth import GroundTruth, Snapshot
from mcmrpd.lab.checks.protection import ProtectedLink, protected_links
from mcmrpd.lab.checks.violations import Promise, Violation
from mcmrpd.lab.checks.walk import Copy, Walker
from mcmrpd.lab.models import comparison
from mcmrpd.lab.network import Network
from mcmrpd.lab.spec.plan import LabError, Plan, Port
from mcmrpd.lab.spec.schema import NOT_TRIED, Event, Expect, Flow
from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import SourceFilter
from mcmrpd.model.qos import format_dscp

_PATIENCE = 60.0
_IN_FLIGHT = 0.3  # time for the last packets to arrive


class Delivery(NamedTuple):
    """What one socket counted, of the packets sent in some span of time."""

    sent: int
    received: int
    doubled: int
    dscps: Counter[int]

    @property
    def lost(self) -> int:
        return self.sent - self.received


class Tally(NamedTuple):
    """One kernel's entries."""

    entries: int
    transit: int


@dataclass
class Outcome:
    trees: dict[str, list[Copy]] = field(default_factory=dict)  # by flow, at the end
    deliveries: dict[tuple[str, str], Delivery] = field(default_factory=dict)  # by host, flow
    searches: dict[str, list[Row]] = field(default_factory=dict)  # their probes, by a title
    comparison: list[Row] = field(default_factory=list)  # with PIM-SM, at the end
    load: list[Row] = field(default_factory=list)  # beside shortest paths and ECMP
    protection: dict[str, list[ProtectedLink]] = field(default_factory=dict)  # by flow
    violations: list[Violation] = field(default_factory=list)
    verdicts: list[tuple[Expect, list[str]]] = field(default_factory=list)  # with what was amiss
    counts: dict[str, dict[str, Tally]] = field(default_factory=dict)  # by name, then router
    claims: list[tuple[str, list[str]]] = field(default_factory=list)  # of crowds and counts

    @property
    def passed(self) -> bool:
        return not self.violations and not any(amiss for _, amiss in (*self.verdicts, *self.claims))


class Runner:
    def __init__(self, plan: Plan, network: Network) -> None:
        self.plan = plan
        self.network = network
        self.facts = GroundTruth(plan)
        self.outcome = Outcome()
        self._crowds = {crowd.name: crowd.channels() for crowd in plan.lab.crowds}
        self._listened: dict[tuple[str, Address], None] = {}

    def play(self) -> Outcome:
        lab, network, outcome = self.plan.lab, self.network, self.outcome
        self.prepare()
        zero = network.now()
        flows = [*lab.flows, *(flow for each in self._crowds.values() for flow, _ in each)]
        for flow in flows:
            network.send(flow, zero + flow.start, flow.count_before(lab.duration))
        amiss: list[list[str]] = [[] for _ in lab.expectations]
        steps: list[tuple[float, Callable[[], None]]] = [
            (self._end_of(expect), partial(judge, expect, found))
            for expect, found in zip(lab.expectations, amiss, strict=True)
            for judge in (self._judge_tree, partial(self._judge_search, outcome))
        ]
        steps += [(e.at, partial(self.apply, e)) for e in lab.events if e.at is not None]
        for moment, step in sorted(steps, key=lambda each: each[0]):
            network.run_until(zero + moment)
            step()
        network.run_until(zero + lab.duration + _IN_FLIGHT)

        self.facts.flows = [flow for flow in flows if self._is_remembered(flow)]
        outcome.violations = self.settle()
        snapshot = self.snapshot()
        walker = Walker(self.facts, snapshot)
        outcome.protection = {
            f.name: list(protected_links(self.plan, snapshot, f)) for f in lab.flows
        }
        outcome.trees = {f.name: list(walker.walk(f)) for f in lab.flows if f.group}
        if len(lab.domains) < 2 and not self.plan.edges:
            outcome.comparison = comparison.compare(self.facts, outcome.trees)
            outcome.load = comparison.compare_load(self.facts, outcome.trees)
        for flow in lab.flows:
            for host in lab.hosts:
                if host == flow.to or (host, flow.group) in self._listened:
                    outcome.deliveries[host, flow.name] = self.delivery(host, flow, 0, lab.duration)
        for expect, found in zip(lab.expectations, amiss, strict=True):
            outcome.verdicts.append((expect, self._judge_delivery(expect) + found))
        outcome.claims += map(self._judge_crowd, self._crowds)
        self.leave_all()
        outcome.violations = outcome.violations or self.settle()
        return outcome

    def prepare(self) -> None:
        """Let the routers find each other, then play the events that have no time."""
        joins = [
            Event.model_construct(do="join", node=host, group=flow.group, source=flow.source)
            for channels in self._crowds.values()
            for flow, members in channels
            for host in members
        ]
        early = [event for event in self.plan.lab.events if event.at is None]
        for events in ([], [*joins, *early]):
            for event in events:
                self.apply(event)
            if violations := self.settle():
                raise LabError(f"the network did not come up: {violations[0].text}")

    def settle(self, patience: float = _PATIENCE) -> list[Violation]:
        """Wait until every promise holds. Give what still does not when patience runs out."""
        deadline, pause = self.network.now() + patience, 0.1
        while True:
            most = None if self.network.now() >= deadline else 1
            try:
                violations = promises.check(self.facts, self.snapshot(), most)
            except ControlError as error:
                violations = [Violation(Promise.SETTLES, str(error))]
            if not violations or most is None:
                return violations
            self.network.run_until(self.network.now() + pause)
            pause = min(2 * pause, 1.0)

    def snapshot(self) -> Snapshot:
        lab = self.plan.lab
        routers = [each for each in lab.routers if each in self.facts.running or lab.is_stock(each)]
        return {router: self._views_of(router) for router in routers}

    def _views_of(self, router: str) -> dict[str, list[Row]]:
        plan, domain = self.plan, self.plan.lab.domain_of.get(router)
        if plan.lab.is_stock(router):
            return {view: self._show(router, view) for view in ("mroute", "pim-neighbors")}
        views = {view: self._show(router, view) for view in promises.VIEWS}
        # Each router knows the whole domain. Keeping all of that from all of them would take long.
        views["links"] = self._show(router, "links", source=str(plan.router_ids[router]))
        views["lsdb"] = [
            {"router_id": row["router_id"], "reachable": row["reachable"]}
            for row in self._show(router, "lsdb")
        ]
        if plan.edges or any(each.sources for each in self.facts.configs[router].interfaces):
            views |= {view: self._show(router, view) for view in edges.VIEWS}
        if self.facts.configs[router].bidirectional.ranges:
            views |= {view: self._show(router, view) for view in bidir.VIEWS}
        if domain:
            views |= {view: self._show(router, view) for view in interdomain.VIEWS}
            ids = (
                each
                for p in plan.borders_of(*domain.routers)
                for each in plan.loopbacks[plan.borders[p].node].values()
            )
            views["mrib"] = [
                row for each in ids for row in self._show(router, "mrib", source=str(each))
            ]
        return views

    def _show(self, router: str, view: str, **filters: str) -> list[Row]:
        return self.network.ask(router, {"command": "show", "view": view, **filters})

    def apply(self, event: Event) -> None:
        facts, network, node = self.facts, self.network, event.node or ""
        if event.group is not None:
            change = self._change_member if node in self.plan.lab.hosts else self._change_join
            change(event, node, event.group)
        elif event.link is not None:
            for port in self.plan.ports_on[event.link]:
                if event.node in (None, port.node):
                    self._change_port(event, port)
        elif event.config is not None:
            for router in [node] if node else self.plan.daemons:
                facts.configs[router] = self.plan.config(router, event.config)
                network.configure(router, event.config)
        elif event.name is not None:
            self._count(event.name, event.times)
        else:
            network.control(node, event.do)
            (facts.running.add if event.do in ("start", "thaw") else facts.running.discard)(node)
            if event.do == "stop":
                facts.joins = {join: c for join, c in facts.joins.items() if join[0] != node}

    def leave_all(self) -> None:
        for host, group in list(self.facts.members):
            self.network.listen(host, group, None)
        for router, group, source, port in self.facts.joins:
            if router in self.facts.running:
                self.network.ask(router, _request("leave", group, source, port))
        self.facts.members.clear()
        self.facts.joins.clear()

    def delivery(self, host: str, flow: Flow, start: float, until: float) -> Delivery:
        numbers = range(flow.count_before(start), flow.count_before(until))
        arrivals = [a for a in self.network.arrivals[host, flow.name] if a.number in numbers]
        received = len({arrival.number for arrival in arrivals})
        dscps = Counter(arrival.dscp for arrival in arrivals)
        return Delivery(len(numbers), received, len(arrivals) - received, dscps)

    def copy_at(self, host: str, flow: Flow) -> Copy | None:
        copies = list(Walker(self.facts, self.snapshot()).walk(flow))
        return comparison.copy_for(self.facts, copies, host)

    def _address(self, host: str | None, group: Address) -> Address | None:
        return self.plan.host(host).address_in(group.family) if host else None

    def _change_member(self, event: Event, host: str, group: Address) -> None:
        """Sources that a host joins one by one add up; any other join replaces the last."""
        before = self.facts.members.pop((host, group), None)
        named = before.sources if before and not before.exclude else frozenset[Address]()
        source, blocked = self._address(event.source, group), self._address(event.block, group)
        wanted = None
        if source is not None:
            named = named | {source} if event.do == "join" else named - {source}
            wanted = SourceFilter(False, named) if named else None
        elif event.do == "join":
            wanted = SourceFilter(True, frozenset([blocked] if blocked else []))
        if wanted is not None:
            self.facts.members[host, group] = wanted
            self._listened[host, group] = None
        self.network.listen(host, group, wanted)

    def _change_join(self, event: Event, router: str, group: Address) -> None:
        source = self._address(event.source, group)
        port = self.plan.port(router, event.link) if event.link else None
        try:
            self.network.ask(
                router, _request(event.do, group, source, port) | {"class": event.klass}
            )
        except ControlError as error:
            raise LabError(f"{router} refuses to {event.do} {group}: {error}") from None
        self.facts.joins[router, group, source, port] = event.klass
        if event.do == "leave":
            del self.facts.joins[router, group, source, port]

    def _change_port(self, event: Event, port: Port) -> None:
        if event.share is not None:
            self.facts.drops[port] = event.share
            self.network.set_drop(port, event.share)
        elif event.do in ("withdraw", "announce"):
            withdrawn = self.facts.withdrawn
            (withdrawn.add if event.do == "withdraw" else withdrawn.discard)(port)
            self.network.set_exports(port, event.do == "announce")
        else:
            (self.facts.down.add if event.do == "down" else self.facts.down.discard)(port)
            self.network.set_port(port, event.do == "up")

    def _count(self, name: str, times: int | None) -> None:
        """Once the network has settled. `times` as many transit entries as in the count before."""
        if violations := self.settle():
            raise LabError(
                f"the network does not settle for the count {name!r}: {violations[0].text}"
            )
        counts, before = self.outcome.counts, next(reversed(self.outcome.counts), "")
        running = [router for router in self.plan.daemons if router in self.facts.running]
        rows = {router: self._show(router, "kernel") for router in running}
        counts[name] = {
            r: Tally(*(sum(row[k] for row in rows[r]) for k in Tally._fields)) for r in rows
        }
        if times and before:
            was, now = (sum(each.transit for each in counts[n].values()) for n in (before, name))
            claim = f"transit entries: {now} {name} is at least {times} times {was} {before}"
            is_met = now >= max(1, times * was)
            self.outcome.claims.append((claim, [] if is_met else ["there are fewer"]))

    def _judge_crowd(self, name: str) -> tuple[str, list[str]]:
        found = {
            f"{flow.group} at {host}": self.delivery(host, flow, 0, self.plan.lab.duration)
            for flow, members in self._crowds[name]
            for host in members
        }
        packets = sum(each.sent for each in found.values())
        claim = f"{name}: {len(found):,} members of {len(self._crowds[name]):,} groups"
        claim += f" get all {packets:,} packets once"
        damaged = {name: each for name, each in found.items() if each.lost or each.doubled}
        return claim, [f"{k}: {e.lost} lost, {e.doubled} twice" for k, e in damaged.items()]

    def _is_remembered(self, flow: Flow) -> bool:
        """Whether the flow sent until the end, so that the promises are still about it."""
        return flow.stop is None or flow.stop >= self.plan.lab.duration

    def _end_of(self, expect: Expect) -> float:
        return self.plan.lab.duration if expect.until is None else expect.until

    def _judge_tree(self, expect: Expect, amiss: list[str]) -> None:
        if expect.path is None and expect.degraded is None:
            return
        copy = self.copy_at(expect.node, self.plan.lab.flow(expect.flow))
        if copy is None:
            amiss.append("no tree reaches it")
            return
        if expect.path is not None and copy.routers != expect.path:
            amiss.append(f"the path is {' > '.join(copy.routers)}")
        is_degraded = bool(copy.entry and "degraded" in copy.entry["flags"])
        if expect.degraded not in (None, is_degraded):
            amiss.append(
                "it is shown as degraded" if is_degraded else "it is not shown as degraded"
            )

    def _searches(self, host: str, flow: Flow) -> tuple[list[Row], list[str]]:
        """What the routers of the host's domain show for the flow's class: probes and refusals."""
        plan, domain = self.plan, self.plan.domain_at(self.plan.host(host))
        probes, refusals = list[Row](), list[str]()
        for router in (each for each in domain.routers if each in self.facts.running):
            classes = self.facts.configs[router].class_table
            stream = {"source": str(plan.source_of(flow)), "group": str(flow.group)}
            stream["class"] = classes[classes.of_dscp[flow.dscp]].name
            probes += [
                e for e in self._show(router, "probes", **stream) if e["asked_by"] == domain.asn
            ]
            refusals += [
                e["refused"] for e in self._show(router, "searches", **stream) if e["refused"]
            ]
        return probes, refusals

    def _admissions(self, host: str, flow: Flow) -> tuple[list[Row], list[str]]:
        """The same on a bidirectional tree, where the sender may be the one that is refused."""
        stream = {"source": str(self.plan.source_of(flow)), "group": str(flow.group)}

        def show(at: str, view: str) -> list[Row]:
            ports = self.facts.routers_on(self.plan.host(at).link.label)
            return [row for port in ports for row in self._show(port.node, view, **stream)]

        return show(host, "offers"), [
            row["reason"]
            for at, role in ((flow.source, "sender"), (host, "member"))
            for row in show(at, "admissions")
            if (row["role"], row["state"]) == (role, "refused")
        ]

    def _judge_search(self, outcome: Outcome, expect: Expect, amiss: list[str]) -> None:
        if expect.refused is None and not expect.probes:
            return
        flow = self.plan.lab.flow(expect.flow)
        is_bidir = flow.group and self.facts.is_bidirectional(flow.group)
        probes, refusals = (self._admissions if is_bidir else self._searches)(expect.node, flow)
        title = f"Probes for {expect.node}'s {flow.name}, at {self._end_of(expect):g}s"
        outcome.searches[title + "".join(f"; refused: {each}" for each in refusals)] = probes
        is_named = not isinstance(expect.refused, str) or any(expect.refused in e for e in refusals)
        if expect.refused is not None and (bool(expect.refused) != bool(refusals) or not is_named):
            amiss.append(f"it is refused: {refusals[0]}" if refusals else "it is not refused")
        for path, result in expect.probes.items():
            found = [row["result"] for row in probes if " ".join(map(str, row["domains"])) == path]
            if result not in (found or [NOT_TRIED]):
                amiss.append(f"the path {path} is {', '.join(found) or NOT_TRIED}")

    def _judge_delivery(self, expect: Expect) -> list[str]:
        flow = self.plan.lab.flow(expect.flow)
        got = self.delivery(expect.node, flow, expect.start, self._end_of(expect))
        if not expect.receives:
            return [f"{got.received} packets arrived"] if got.received else []
        wrong = [dscp for dscp in got.dscps if expect.dscp not in (None, dscp)]
        faults = []
        if got.lost > expect.max_lost:
            faults.append(f"{got.lost} of {got.sent} packets were lost")
        if got.doubled > expect.max_doubled:
            faults.append(f"{got.doubled} packets came twice")
        return faults + [f"{got.dscps[d]} packets were marked {format_dscp(d)}" for d in wrong]


def _request(
    command: str, group: Address, source: Address | None, port: Port | None
) -> dict[str, Any]:
    return {
        "command": command,
        "group": str(group),
        "source": source and str(source),
        "interface": port and port.name,
    }

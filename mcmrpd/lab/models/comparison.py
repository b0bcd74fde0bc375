"""A lab's trees beside those that PIM-SM would build for the same members."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce

from mcmrpd.ctl.client import Row
from mcmrpd.lab.checks.ground_truth import GroundTruth
from mcmrpd.lab.checks.walk import Copy
from mcmrpd.lab.models import fluid
from mcmrpd.lab.models.pim import Pim, cost_of
from mcmrpd.lab.spec.schema import Flow
from mcmrpd.model.qos import MILLION, PERFECT, Metrics


def compare(facts: GroundTruth, trees: Mapping[str, Sequence[Copy]]) -> list[Row]:
    """In one domain, with PIM's members on the sources' own trees.

    Paths are judged by what their links declare and drop, and by the flow model.
    """
    flows = [flow for flow in facts.flows if flow.name in trees]
    members = {flow.name: _members(facts, flow) for flow in flows}
    pim, rows = Pim(facts), []
    theirs = {flow.name: pim.copies(flow, members[flow.name]) for flow in flows}
    for protocol, found in (("mcmrpd", trees), ("PIM-SM", theirs)):
        load = fluid.solve(facts, flows, found)
        for flow in (each for each in flows if members[each.name]):
            figures = _judge(facts, found[flow.name], members[flow.name], load)
            rows.append({"flow": flow.name, "by": protocol, **figures})
    return sorted(rows, key=lambda row: list(members).index(row["flow"]))


def compare_load(facts: GroundTruth, trees: Mapping[str, Sequence[Copy]]) -> list[Row]:
    """All flows together, on the shaped links. The loss is that of all the members' packets."""
    members = {flow.name: _members(facts, flow) for flow in facts.flows if flow.name in trees}
    flows = [flow for flow in facts.flows if members.get(flow.name)]
    routings = {"mcmrpd": trees}
    for name, pim in (("shortest paths", Pim(facts)), ("hashed ECMP", Pim(facts, ecmp=True))):
        routings[name] = {flow.name: pim.copies(flow, members[flow.name]) for flow in flows}
    rows = []
    for name, found in routings.items():
        load, sent, arrived = fluid.solve(facts, flows, found), 0, 0.0
        for flow in flows:
            for host in members[flow.name]:
                copy = copy_for(facts, found[flow.name], host)
                sent += flow.rate
                arrived += flow.rate * load.arriving[copy] if copy else 0
        if shares := fluid.utilisation(facts, load).values():
            fullest, loss = (round(MILLION * each) for each in (max(shares), 1 - arrived / sent))
            rows.append({"by": name, "fullest_ppm": fullest, "loss_ppm": loss})
    return rows


def between_routers(facts: GroundTruth, copies: Sequence[Copy]) -> list[Copy]:
    return [each for each in copies if each.before and facts.neighbors(each.sender)]


def copy_for(facts: GroundTruth, copies: Sequence[Copy], host: str) -> Copy | None:
    link = facts.plan.host(host).link
    return next((each for each in copies if each.sender.link is link), None)


def _members(facts: GroundTruth, flow: Flow) -> list[str]:
    source = facts.plan.source_of(flow)
    joined = facts.members.items()
    return [host for (host, group), each in joined if group == flow.group and each.wants(source)]


def _judge(facts: GroundTruth, copies: Sequence[Copy], members: list[str], load: fluid.Load) -> Row:
    ends = [copy for host in members if (copy := copy_for(facts, copies, host))]
    paths, within = [_path(facts, each, load) for each in ends], 0
    for copy, path in zip(ends, paths, strict=True):
        config = facts.configs.get(copy.sender.node)
        within += not config or config.class_table[
            config.class_table.number(copy.klass)
        ].bounds.admit(path)
    worst, links = reduce(Metrics.worst, paths, PERFECT), between_routers(facts, copies)
    return {
        "members": len(members),
        "within_bounds": within,
        "worst_delay_us": worst.delay_us,
        "worst_loss_ppm": worst.loss_ppm,
        "links": len(links),
        "cost": sum(cost_of(facts, each.sender) for each in links),
    }


def _path(facts: GroundTruth, last: Copy, load: fluid.Load) -> Metrics:
    congestion = Metrics(loss_ppm=round(MILLION * (1 - load.arriving[last])))
    return reduce(Metrics.then, _links(facts, last), congestion)


def _links(facts: GroundTruth, copy: Copy) -> Iterator[Metrics]:
    while copy.before is not None:
        port = copy.sender
        if table := facts.configs[port.node].interface(port.name):
            hops = 1 if facts.neighbors(port) else 0
            found = Metrics(loss_ppm=facts.drops.get(port, 0), hops=hops)
            yield table.metrics(copy.klass).worst(found)
        copy = copy.before

"""Following one packet through every router's forwarding entries."""

from collections.abc import Iterator
from dataclasses import dataclass

from mcmrpd.ctl.client import Row
from mcmrpd.lab.facts import Facts, Snapshot
from mcmrpd.lab.plan import Port
from mcmrpd.lab.schema import Flow

NO_CLASS = "no class"  # in a domain of stock FRR


@dataclass(frozen=True, eq=False)
class Copy:
    """The packet, on the link of the port that sent it."""

    sender: Port
    dscp: int
    klass: str  # as the sender's domain has it
    remarked: bool = False
    before: "Copy | None" = None
    entry: Row | None = None  # by which the sender forwarded it

    @property
    def routers(self) -> list[str]:
        return [*self.before.routers, self.sender.node] if self.before else []


def walk(facts: Facts, snapshot: Snapshot, flow: Flow) -> Iterator[Copy]:
    """Every copy of one of the flow's packets. A loop is followed once round."""
    plan, origin = facts.plan, facts.plan.host(flow.source)
    source, group = str(origin.address), str(flow.group)
    entries = {
        (router, row["class"] or NO_CLASS, row["source"]): row
        for router, views in snapshot.items()
        for row in views["mroute"]
        if row["group"] == group and row["source"] in (source, "*") and row["iif"]
    }
    first = _arrival(facts, plan.ports_on[origin.link.label][0], flow.dscp)
    pending = [Copy(origin, *first)] * facts.works(origin)
    while pending:
        copy = pending.pop(0)
        yield copy
        if len(copy.routers) > len(snapshot):
            continue
        for port in filter(facts.works, plan.ports_on[copy.sender.link.label]):
            router, (dscp, klass) = port.node, _arrival(facts, port, copy.dscp)
            entry = entries.get((router, klass, source)) or entries.get((router, klass, "*"))
            if port is copy.sender or entry is None or entry["iif"] != port.name:
                continue
            for out in filter(facts.works, plan.ports_of[router]):
                is_home = entry["source"] == "*" and out.link is origin.link
                if out.name in entry["oifs"] and out is not port and not is_home:
                    pending.append(Copy(out, dscp, klass, copy.remarked, copy, entry))
                for name in entry["copy_to"]:
                    other, classes = (
                        entries.get((router, name, source)),
                        facts.configs[router].class_table,
                    )
                    if other and out.name in other["oifs"]:
                        marking = classes.marking(classes.number(name))
                        pending.append(Copy(out, marking, name, True, copy, other))


def _arrival(facts: Facts, port: Port, dscp: int) -> tuple[int, str]:
    """The DSCP and the class that a packet has, once it has come in there."""
    config = facts.configs.get(port.node)
    if config is None:
        return dscp, NO_CLASS
    classes, border = config.class_table, config.border(port.name)
    dscp = border.marking(dscp, classes) if border else dscp
    return dscp, classes[classes.of_dscp[dscp]].name

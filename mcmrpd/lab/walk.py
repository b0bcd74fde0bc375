"""Following one packet through every router's forwarding entries."""

from collections.abc import Iterator
from dataclasses import dataclass

from mcmrpd.ctl.client import Row
from mcmrpd.lab.facts import Facts, Snapshot
from mcmrpd.lab.plan import Port
from mcmrpd.lab.schema import Flow


@dataclass(frozen=True, eq=False)
class Copy:
    """The packet, on the link of the port that sent it."""

    sender: Port
    klass: str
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
        (router, row["class"], row["source"]): row
        for router, views in snapshot.items()
        for row in views["mroute"]
        if row["group"] == group and row["source"] in (source, "*") and row["iif"]
    }
    classes = facts.configs[plan.lab.routers[0]].class_table
    pending = [Copy(origin, classes[classes.of_dscp[flow.dscp]].name)] * facts.works(origin)
    while pending:
        copy = pending.pop(0)
        yield copy
        if len(copy.routers) > len(snapshot):
            continue
        for port in facts.routers_on(copy.sender.link.label):
            router = port.node
            entry = entries.get((router, copy.klass, source)) or entries.get(
                (router, copy.klass, "*")
            )
            if port is copy.sender or entry is None or entry["iif"] != port.name:
                continue
            for out in filter(facts.works, plan.ports_of[router]):
                is_home = entry["source"] == "*" and out.link is origin.link
                if out.name in entry["oifs"] and out is not port and not is_home:
                    pending.append(Copy(out, copy.klass, copy.remarked, copy, entry))
                for klass in entry["copy_to"]:
                    other = entries.get((router, klass, source))
                    if other and out.name in other["oifs"]:
                        pending.append(Copy(out, klass, True, copy, other))

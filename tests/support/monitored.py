"""A lab in which router a has every metric, and what only a real daemon can be asked for."""

import http.client

from prometheus_client.parser import text_string_to_metric_families

from tests.support.borders import MEETING, bidir
from tests.support.labs import CHANNEL, domains, link

_VOCABULARIES = ("reason", "result", "limit", "kind", "state", "role", "learned", "about")


def lab():
    links = [link("src a"), link("a b", bandwidth="10Mbit"), link("a x", bandwidth="10Mbit")]
    own = {"routers": "a b", "config": {"aggregation": {"manager": "a", "groups": "232.0.0.0/8"}}}
    return domains(
        [*links, link("b rcv"), link("x far")],
        own,
        "x",
        hosts="src rcv far",
        metrics={"entries": 10},
        **bidir("a"),
    )


def load(rig):
    rig.settle()
    for host in ("rcv", "far"):
        rig.join(host, CHANNEL, source="src")
        rig.join(host, MEETING)
    for group in (CHANNEL, MEETING):
        flow = rig.send(group=group, dscp="EF", rate=20)
        rig.receive(flow, 5, "far")
    rig.settle()


def offered(rig, only_constant=False):
    """Metrics with their types and labels, and the fields of `doctor`.

    A series that is there at zero does not depend on what has happened, so its labels' values are
    part of the offer too.
    """
    with rig.inside("a"):
        connection = http.client.HTTPConnection("127.0.0.1", 19253, timeout=120)
        connection.request("GET", "/metrics")
    text = connection.getresponse().read().decode()
    connection.close()
    found = set()
    for family in text_string_to_metric_families(text):
        found.add(f"{family.type} {family.name}")
        for sample in family.samples:
            found.add(f"series {sample.name} {' '.join(sorted(sample.labels))}".strip())
            if sample.value == 0 or not only_constant:
                values = ((n, v) for n, v in sample.labels.items() if n in _VOCABULARIES)
                found.update(f"value {sample.name} {name}={value}" for name, value in values)
    for row in rig.network.ask("a", {"command": "doctor"}):
        found.update([f"doctor check {row['check']}", *(f"doctor field {name}" for name in row)])
    return found

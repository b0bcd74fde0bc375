"""What the tests with several domains share. The first domain is AS 1, the second AS 2."""

from tests.support.labs import CHANNEL, domains, link, simulate

MEETING = "239.8.0.1"
BAD = {"loss": "5%"}  # too much for gold


def lab(links, *each, hosts="src rcv", **config):
    """A link is its two nodes, or those and its keys. Without `each`, every router is a domain."""
    links = [link(one) if isinstance(one, str) else link(one[0], **one[1]) for one in links]
    nodes = dict.fromkeys(node for one in links for node in one["nodes"])
    each = each or sorted(node for node in nodes if node not in hosts.split())
    return domains(links, *each, hosts=hosts, **config)


def bidir(root, rate="200kbit", class_="gold", sender=(), **keys):
    """The configuration that gives `MEETING` a bidirectional tree, rooted at that router."""
    ranges = [{"groups": "239.8.0.0/16", "class": class_}]
    table = {"range": ranges, "sender": [{"rate": rate}, *sender], "refresh_interval": "1s", **keys}
    return {"bidirectional": table, "root_domain": [{"groups": "239.8.0.0/16", "address": root}]}


def streaming(plan, *members, dscp="EF"):
    """The members join the channel one after the other."""
    rig = simulate(plan)
    flow = rig.send(group=CHANNEL, dscp=dscp)
    for member in members or ["rcv"]:
        rig.join(member, CHANNEL, source="src")
        rig.pause(0.5)
    return rig, flow


def probes(rig, router, asn=None, klass="gold"):
    """The results, by AS path, of the router's own search or of another domain's."""
    asn = asn or rig.plan.lab.domain_of[router].asn
    return [
        (" ".join(map(str, row["domains"])), row["result"])
        for row in rig.show(router, "probes", class_=klass)
        if row["asked_by"] == asn
    ]


def refusal(rig, router, klass="gold"):
    return next((row["refused"] for row in rig.show(router, "searches", class_=klass)), None)


def counted(rig, router, what, label):
    return rig.network.nodes[router].router.context.counts[what, label]

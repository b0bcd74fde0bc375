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


def off_the_branch(**config):
    """z's best path to the root meets the tree at b, whose way to z is bad, as is the root's own.

    z's second neighbour c is on another branch, where the root's answers meet the tree and end.
    """
    links = ["src a", "a b", "b early", ("b z", BAD), "a d", "d c", "c other", "c z", "z rcv"]
    each = ["a", "b", "c", "d", {"routers": "z", "transit": False}]
    return lab(links, *each, hosts="src rcv early other", **config)


def shared_branch():
    """The branch from a to b serves y, and z by way of m and n. a and z have a link as well."""
    links = ["src a", "a b", "b y", "b m", "m n", "n z", "a z", "y early", "z rcv"]
    each = [*"abmny", {"routers": "z", "transit": False}]
    return lab(links, *each, hosts="src rcv early", paqosidmr={"state_interval": "1s"})


def outlive_the_first_asker(rig):
    """In `shared_branch`, y asks first and leaves again. Gives the flow."""
    rig.do("withdraw", link="a-z")
    rig.settle()
    flow = rig.send(group=CHANNEL, dscp="EF")
    for host in ("early", "rcv"):
        rig.join(host, CHANNEL, source="src")
        rig.receive(flow, 1, host)
    rig.do("leave", "early", group=CHANNEL, source="src")
    z = str(rig.plan.router_ids["z"])
    rig.wait(lambda: [row["asked_by"] for row in rig.show("a", "branches")] == [z, z])
    return flow


def two_join_points():
    """z's default path, by b, is too slow. A search reaches c and d, and c's way out is too."""
    slow, gold = {"delay": "60ms"}, {"name": "gold", "dscp": ["EF"], "max_delay": "50ms"}
    links = [
        "a b",
        ("b z", slow),
        "b c",
        "b d",
        ("c z", slow),
        "d z",
        "a ha",
        "c hc",
        "d hd",
        "z hz",
    ]
    each = [*"abcd", {"routers": "z", "transit": False}]
    return lab(links, *each, hosts="ha hc hd hz", **bidir("a"), **{"class": [gold]})

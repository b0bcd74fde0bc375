"""What the tests of aggregated trees share."""

from tests.support.labs import link, plan

GROUP = "232.2.0.1"
AGGREGATION = {"manager": "m", "groups": "232.2.0.0/16"}


def star(*more, aggregation=None, **keys):
    """From src on a, through the core router c, to rcv on x and two on y. m is the manager."""
    links = [link(each) for each in ("src a", "a c", "c x", "c y", "x rcv", "y two", "c m")]
    return plan(
        [*links, *more], "src rcv two", aggregation=AGGREGATION | (aggregation or {}), **keys
    )


def two_ways(**keys):
    """rcv's bounds hold only through p, and two's only through q. Both then pass from c to e."""
    lossy, slow = {"loss": "0.6%"}, {"delay": "6ms"}
    links = [link("src m"), link("m p", **slow), link("m q", **lossy), link("p c"), link("q c")]
    links += [link("c e"), link("e x", **lossy), link("e y", **slow), link("x rcv"), link("y two")]
    gold = {"name": "gold", "dscp": ["EF"], "max_loss": "1%", "max_delay": "10ms"}
    return plan(links, "src rcv two", aggregation=AGGREGATION, **{"class": [gold]}, **keys)


def join(rig, *hosts, group=GROUP):
    for host in hosts:
        rig.join(host, group, source="src")


def tree_of(rig, router, group=GROUP):
    """The aggregated tree that gold comes by."""
    rows = rig.show(router, "mroute", group=group, class_="gold")
    return next((row["iif"] for row in rows if "aggregated" in row["flags"]), None)


def entries(rig, router):
    return [row["entries"] for row in rig.show(router, "kernel")]

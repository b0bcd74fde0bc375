"""Simulated domains that share a bidirectional tree, and what their routers show of it."""

from tests.support.borders import MEETING, bidir, lab
from tests.support.labs import simulate

OTHER = "239.8.0.2"
CLASSES = [{"name": "gold", "dscp": ["EF"], "max_delay": "50ms", "max_loss": "1%"}]
SLOW = {"delay": "60ms"}


def thin(rate="1Mbit", **keys):
    """Declared for the class, so that the link is not shaped."""
    rates = rate if isinstance(rate, list) else [rate, rate]
    return {"class": [{"gold": {"bandwidth": each}} for each in rates], **keys}


def meeting(links, *each, root="a", config=None, **keys):
    """Every router has a host: ha on a, and so on."""
    routers = sorted(
        {n for one in links for n in (one if isinstance(one, str) else one[0]).split()}
    )
    hosts = " ".join(f"h{router}" for router in routers)
    links = [*links, *(f"{router} h{router}" for router in routers)]
    config = bidir(root, **keys) | {"class": CLASSES} | (config or {})
    return simulate(lab(links, *each, hosts=hosts, **config))


def join(rig, *hosts, group=MEETING, **keys):
    for host in hosts:
        rig.join(host, group, **keys)
        rig.pause(0.6)


def send(rig, host, group=MEETING, dscp="EF"):
    flow = rig.send(host, group, dscp=dscp)
    rig.pause(0.6)
    return flow


def tree(rig, router, group=MEETING):
    return next(iter(rig.show(router, "bidirectional", group=group)), None)


def targets(rig, router):
    return {row["interface"]: row for row in rig.show(router, "targets", group=MEETING)}


def verdict(rig, router, role, group=MEETING):
    (row,) = (e for e in rig.show(router, "admissions", group=group) if e["role"] == role)
    return row["state"], row["reason"]


def offers(rig, router):
    return {" ".join(map(str, e["domains"])): e["result"] for e in rig.show(router, "offers")}


def all_hear(rig, flows, hosts):
    return all(rig.is_clean(flow, host, 5) for flow in flows for host in hosts)


def detour(**keys):
    """The tree is a, b, c, d. From z the default path is by y to a, and the good one is to d."""
    links = ["a b", "b c", "c d", ("a y", keys.pop("default", SLOW)), "y z", "d x", "x w", "w z"]
    rig = meeting(links, *"abcdwxy", {"routers": "z", "transit": False}, **keys)
    join(rig, "ha", "hd", "hz")
    return rig

"""The networks in which another router takes over from a killed one, simulated or real."""

from tests.support.borders import MEETING, bidir, lab
from tests.support.labs import link, plan

HOSTS = "src rcv late"


def two_rps(*more, **config):
    """The RP r is on the cheapest way from a to both y and z. Its backup s is on a dearer one."""
    cheap = [link(each, cost=1) for each in ("a r", "r y", "r z")]
    dear = [link(each, cost=5) for each in ("a s", "s y", "s z")]
    return plan(
        [*cheap, *dear, *more, link("src a"), link("y rcv"), link("z late")], HOSTS, "r s", **config
    )


def two_borders(**config):
    """y is the designated border router of AS 2, and z is another. rcv is on m, and late on n."""
    inside = [("y m", {"cost": 1}), ("y n", {"cost": 1}), "z m", "z n"]
    links = ["src a", "a y", ("a z", {"delay": "5ms"}), *inside, "m rcv", "n late"]
    return lab(links, "a", "y z m n", hosts=HOSTS, **config)


def ring(**config):
    """A bidirectional group whose RP is r. Each router has a host, such as ha on a."""
    links = [("r a", {"delay": "9ms"}), ("r b", {"loss": "0.5%"}), ("a b", {"cost": 30}), "b c"]
    links += [f"{router} h{router}" for router in "rabc"]
    return lab(links, "r a b c", hosts="hr ha hb hc", **bidir("r"), **config)


def reshape(rig, pairs):
    """In `ring`, by bounds that one of r's links breaks. The link from a to b changes direction."""
    for bounds, paths in (
        ({"max_loss": "0.1%"}, ["r a", "r a b c"]),
        ({"max_delay": "8ms"}, ["r b a", "r b c"]),
        ({"max_loss": "0.1%"}, ["r a", "r a b c"]),
        ({}, ["r a", "r b c"]),
    ):
        rig.do("configure", config={"class": [{"name": "gold", "dscp": ["EF"], **bounds}]})
        rig.settle()
        assert [rig.path(pairs[0][0], host) for host in ("ha", "hc")] == paths


def meet(rig, *hosts, rate=100):
    for host in hosts:
        rig.join(host, MEETING)
    rig.settle()
    flows = {host: rig.send(host, MEETING, dscp="EF", rate=rate) for host in hosts}
    pairs = [(flow, other) for host, flow in flows.items() for other in hosts if other != host]
    return [(flow, other, rig.receive(flow, 5, other)) for flow, other in pairs]


def damages(rig, pairs):
    return {rig.damage(flow, host, since) for flow, host, since in pairs}


def is_rp(rig, router, candidate):
    active = (row["address"] for row in rig.show(router, "rp") if row["state"] == "active")
    return str(rig.plan.router_ids[candidate]) in active

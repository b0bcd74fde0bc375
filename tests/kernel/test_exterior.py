"""The BGP feed from real BIRD and FRR, and MSDP over real TCP."""

import json
import signal
import socket

import pytest

from mcmrpd.ctl.tables import VIEWS
from mcmrpd.lab.spec import policy
from tests.support.labs import GROUP, ROOT, domains, link, plan

# A neighbouring AS, which has a way of its own to each of two far ones.
NEIGHBOUR = """
log stderr all;
router id {address};
ipv4 table mrib;
protocol device {{}}
protocol static {{
    ipv4 {{ table mrib; }};
    route 10.9.0.0/16 unreachable {{
        bgp_path.prepend(65009);
        bgp_large_community.add((65009, 0xE9FC0900, 24));
    }};
    route 10.99.0.0/16 unreachable {{ bgp_path.prepend(65099); }};
}}
protocol bgp {{
    local as {asn};
    neighbor {border} as 65001;
    connect delay time 1;
    connect retry time 1;
    error wait time 1, 1;
    ipv4 multicast {{ table mrib; import all; export where source = RTS_STATIC; }};
}}
"""


def paths(rig, view):
    rows = [row for row in rig.show("a", view) if row["as_path"]]
    return sorted((row["prefix"], *row["as_path"], row["learned"], row["usable"]) for row in rows)


@pytest.mark.parametrize(("kind", "example"), [("bird", "bird.conf"), ("bgpd", "frr-bgpd.conf")])
def test_the_feed_brings_every_path_that_policy_leaves(build, kind, example):
    rig = build(plan([link("a east"), link("a west")], "east west", asn=65001, bgp={}))
    neighbours, launch = {}, rig.network.others.launch
    for number, name in enumerate(("east", "west"), start=1):
        rig.ip(name, "address flush dev eth0", f"address add 10.0.{number}.2/24 dev eth0")
        keys = {"address": f"10.0.{number}.2", "border": f"10.0.{number}.1", "asn": 65001 + number}
        neighbours[name] = launch(name, "bird", NEIGHBOUR.format(**keys))
    rig.network.start()
    rig.wait(lambda: rig.show("a", "peers")[0]["last_error"] == "connection refused")
    config = (ROOT / "etc" / example).read_text()
    border = launch("a", kind, config)

    both = [(65002, 65009, "bgp", True), (65003, 65009, "bgp", True)]
    rig.wait(lambda: paths(rig, "mrib") == [("10.9.0.0/16", *each) for each in both])
    assert paths(rig, "grib") == [("233.252.9.0/24", *each) for each in both]
    for view in ("peers", "mrib", "grib"):
        rows = json.loads(rig.ctl("a", "show", view, "--json").stdout)
        assert set(VIEWS[view].columns.split()) <= rows[0].keys()
    assert rig.metric("a", "peer_up", protocol="bgp") == 1

    neighbours["west"].signal(signal.SIGTERM)
    neighbours["west"].wait()
    rig.wait(lambda: paths(rig, "mrib") == [("10.9.0.0/16", *both[0])])

    border.signal(signal.SIGKILL)
    border.wait()
    rig.wait(lambda: paths(rig, "mrib") == [("10.9.0.0/16", 65002, 65009, "stale", True)])
    launch("a", kind, config)
    rig.wait(lambda: paths(rig, "mrib") == [("10.9.0.0/16", *both[0])])
    assert rig.metric("a", "rejected_messages_total") == 0


def test_two_domains_tell_each_other_of_their_sources_if_their_passwords_agree(build):
    def peering(near, far, password):
        peer = {"address": f"10.0.2.{far}", "local_address": f"10.0.2.{near}", "password": password}
        return {"originator": f"10.0.2.{near}", "peer": [peer]}

    overrides = {
        "a": {"rp": [{"address": "a"}], "msdp": peering(1, 2, "one")},
        "b": {"rp": [{"address": "b"}], "msdp": peering(2, 1, "other")},
    }
    rig = build(
        plan([link("src a"), link("a b", passive=True), link("b rcv")], overrides=overrides)
    )
    rig.network.start()
    rig.send(dscp="EF", rate=10)
    rig.wait(lambda: rig.show("a", "sa-cache"))
    rig.wait(lambda: rig.run("b", "nstat -asz TcpExtTCPMD5Failure").split()[-2] != "0")
    with rig.socket("rcv") as stranger:
        stranger.settimeout(60)
        stranger.connect(("10.0.2.2", 639))
        assert stranger.recv(9, socket.MSG_WAITALL) == b""
    assert [row["state"] for row in rig.show("b", "peers")] == ["listening"]

    rig.configure("b", msdp=peering(2, 1, "one"))
    rig.send("rcv", "239.2.2.2", rate=10)

    for router, expected in (("b", ("gold", GROUP)), ("a", ("best-effort", "239.2.2.2"))):
        (row,) = rig.wait(lambda r=router: [e for e in rig.show(r, "sa-cache") if e["peer"]])
        assert (row["class"], row["group"]) == expected
    assert "10.0.1.101  239.1.1.1  EF" in rig.ctl("b", "show", "sa-cache").stdout
    rig.do("kill", "b")
    rig.do("start", "b")
    rig.wait(lambda: len(rig.show("b", "sa-cache")) == 2, patience=50)  # before any period


@pytest.mark.parametrize("program", ["bird", "frr"])
def test_with_relations_real_bgp_leaves_the_paths_that_the_simulator_works_out(build, program):
    ends = [("a b", "customer"), ("a c", "customer"), ("b d", "customer"), ("c d", "customer")]
    links = [link(nodes, relation=relation) for nodes, relation in (*ends, ("a d", "peer"))]
    layout = domains(links, *({"routers": each, "bgp": program} for each in "abcd"), hosts="")
    rig = build(layout)
    rig.network.start()
    ways = policy.ways(layout, lambda _: True)

    def learned(router):
        rows = rig.show(router, "mrib")  # FRR passes on the domain's own routes too
        return {(tuple(row["as_path"]), row["local_pref"]) for row in rows if row["as_path"]}

    for asn, router in enumerate("abcd", start=1):
        paths = {(w.as_path, policy.preference_at(w.port)) for e in ways[asn].values() for w in e}
        rig.wait(lambda: learned(router) == paths)  # noqa: B023

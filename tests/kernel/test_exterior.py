"""The BGP feed from real BIRD and FRR, and MSDP over real TCP."""

import json
import os
import socket
import subprocess

import pytest

from mcmrpd.ctl.tables import VIEWS
from mcmrpd.lab.bench import frr
from mcmrpd.lab.real import packages
from tests.labs import GROUP, ROOT, link, plan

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


@pytest.fixture
def launch():
    processes = []

    def launch(rig, node, kind, config):
        base = rig.network.directory / f"{node}-{kind}"
        base.with_suffix(".conf").write_text(config)
        if kind == "bird":
            root = packages.unpacked("bird2", "libssh-gcrypt-4")
            command = [root / "usr/sbin/bird", "-f", "-c", f"{base}.conf", "-s", f"{base}.ctl"]
            libraries = ":".join(map(str, root.glob("usr/lib/*-linux-gnu")))
            with rig.inside(node):
                process = subprocess.Popen(command, env=os.environ | {"LD_LIBRARY_PATH": libraries})
        else:
            zebra = ["--no_zebra"] if kind == "bgpd" else ["-z", f"{base.parent / node}.zserv"]
            process = frr.launch(rig.namespace(node), kind, base, *zebra)
        processes.append(process)
        return process

    yield launch
    for process in processes:
        process.kill()
        process.wait()


def paths(rig, view):
    rows = [row for row in rig.show("a", view) if row["as_path"]]
    return sorted((row["prefix"], *row["as_path"], row["learned"], row["usable"]) for row in rows)


@pytest.mark.parametrize(("kind", "example"), [("bird", "bird.conf"), ("bgpd", "frr-bgpd.conf")])
def test_the_feed_brings_every_path_that_policy_leaves(build, launch, kind, example):
    rig = build(plan([link("a east"), link("a west")], "east west", bgp={"asn": 65001}))
    neighbours = {}
    for number, name in enumerate(("east", "west"), start=1):
        rig.ip(name, "address flush dev eth0", f"address add 10.0.{number}.2/24 dev eth0")
        keys = {"address": f"10.0.{number}.2", "border": f"10.0.{number}.1", "asn": 65001 + number}
        neighbours[name] = launch(rig, name, "bird", NEIGHBOUR.format(**keys))
    rig.network.start()
    rig.wait(lambda: rig.show("a", "peers")[0]["last_error"] == "connection refused")
    config = (ROOT / "etc" / example).read_text()
    border = launch(rig, "a", kind, config)

    both = [(65002, 65009, "bgp", True), (65003, 65009, "bgp", True)]
    rig.wait(lambda: paths(rig, "mrib") == [("10.9.0.0/16", *each) for each in both])
    assert paths(rig, "grib") == [("233.252.9.0/24", *each) for each in both]
    for view in ("peers", "mrib", "grib"):
        rows = json.loads(rig.ctl("a", "show", view, "--json").stdout)
        assert set(VIEWS[view][1].split()) <= rows[0].keys()
    assert rig.metric("a", "peer_up", protocol="bgp") == 1

    neighbours["west"].terminate()
    rig.wait(lambda: paths(rig, "mrib") == [("10.9.0.0/16", *both[0])])

    border.kill()
    border.wait()
    rig.wait(lambda: paths(rig, "mrib") == [("10.9.0.0/16", 65002, 65009, "stale", True)])
    launch(rig, "a", kind, config)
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
    rig.wait(lambda: rig.show("a", "announcements"))
    rig.wait(lambda: rig.run("b", "nstat -asz TcpExtTCPMD5Failure").split()[-2] != "0")
    with rig.socket("rcv") as stranger:
        stranger.settimeout(60)
        stranger.connect(("10.0.2.2", 639))
        assert stranger.recv(9, socket.MSG_WAITALL) == b""
    assert [row["state"] for row in rig.show("b", "peers")] == ["listening"]

    rig.configure("b", msdp=peering(2, 1, "one"))
    rig.send("rcv", "239.2.2.2", rate=10)

    for router, expected in (("b", ("gold", GROUP)), ("a", ("best-effort", "239.2.2.2"))):
        (row,) = rig.wait(lambda r=router: [e for e in rig.show(r, "announcements") if e["peer"]])
        assert (row["class"], row["group"]) == expected
    assert "10.0.1.101  239.1.1.1  EF" in rig.ctl("b", "show", "announcements").stdout
    rig.do("kill", "b")
    rig.do("start", "b")
    rig.wait(lambda: len(rig.show("b", "announcements")) == 2, patience=50)  # before any period


STOCK_RP = """
ip pim rp 10.0.2.2 224.0.0.0/4
ip msdp peer 10.0.2.1 source 10.0.2.2
interface to-a
 ip pim
interface to-rcv
 ip pim
"""


@pytest.mark.mroute
def test_stock_frr_takes_our_announcements_with_their_class_and_we_take_its(build, launch):
    peer = {"address": "10.0.2.2", "local_address": "10.0.2.1"}
    ours = {"a": {"rp": [{"address": "a"}], "msdp": {"originator": "10.0.2.1", "peer": [peer]}}}
    rig = build(plan([link("src a"), link("a b", passive=True), link("b rcv")], overrides=ours))
    launch(rig, "b", "zebra", "ip forwarding\n")
    rig.wait((rig.network.directory / "b.zserv").exists)
    launch(rig, "b", "pimd", STOCK_RP)
    rig.do("start", "a")
    rig.send(dscp="EF", rate=2)
    rig.send("rcv", "239.2.2.2", rate=2)

    def ask_frr(command):
        with socket.socket(socket.AF_UNIX) as vty:
            vty.connect(str(rig.network.directory / "b-pimd.vty/pimd.vty"))
            vty.sendall(command + b"\0")
            answer = b""
            while answer[-4:-1] != bytes(3):
                answer += vty.recv(4096)
        return json.loads(answer[:-4])

    (row,) = rig.wait(lambda: [each for each in rig.show("a", "announcements") if each["peer"]])
    assert (row["class"], row["source"], row["rp"]) == ("best-effort", "10.0.3.101", "10.0.2.2")
    theirs = rig.wait(lambda: ask_frr(b"show ip msdp sa json").get(GROUP))
    assert theirs["10.0.1.101"]["rp"] == "10.0.2.1"
    assert rig.show("a", "announcements", group=GROUP)[0]["dscp"] == "EF"

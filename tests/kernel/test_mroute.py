"""Real daemons on the kernel's own multicast routing."""

import json
import socket
import tomllib
from functools import partial

import pytest

from mcmrpd.lab.spec.plan import Plan
from mcmrpd.lab.spec.schema import Lab
from mcmrpd.linux.dataplane.mroute.ipmr import Table
from tests.support.forked import inherit, refuse_bpf
from tests.support.labs import CALM, CHANNEL, EF, ROOT, link, plan
from tests.support.placement import channels, damage, placed, thin

# Under emulation, the default timers alone would keep four daemons busy.


def kernel_entries(rig, router):
    rows = json.loads(rig.run(router, "ip -json mroute show table all"))
    return {
        (row["table"], row["src"], row["dst"]): (
            row["iif"],
            {hop["oif"] for hop in row.get("multipath", [])} - {row["iif"]},
        )
        for row in rows
        if row["state"] == "resolved"
    }


def shown_entries(rig, router):
    """A tree of copies begins at the private pair, and the RP's shared tree has no input at all."""
    tables = {"gold": "19253", "best-effort": "19254"}
    return {
        (tables[row["class"]], row["source"].replace("*", "0.0.0.0"), row["group"]): (
            "mcmrpd-in" if {"root", "remarked"} <= set(row["flags"]) else row["iif"],
            set(row["oifs"]),
        )
        for row in rig.show(router, "mroute")
        if row["iif"]
    }


@pytest.mark.mroute
@pytest.mark.parametrize(
    "on_mroute", ["west lossy clean east", "lossy east"], ids=["alone", "mixed"]
)
def test_classes_take_their_own_paths_and_a_receiver_gets_the_class_it_asks_for(build, on_mroute):
    data = tomllib.loads((ROOT / "labs/demo.toml").read_text())
    data["router"] = {
        r: {"dataplane": "mroute" if r in on_mroute else "tc"} for r in data["routers"]
    }
    data["config"]["coslsp"] = CALM
    data["flow"] = [{**flow, "rate": 20} for flow in data["flow"]]
    # With no memory of packets, mroute may lose or double the one in flight at the switch of trees.
    data["expect"] = [{**each, "max_lost": 1, "max_doubled": 1} for each in data["expect"]]
    rig = build(Plan(Lab.model_validate(data)))
    rig.network.start()
    rig.settle()
    leave_all, compared = rig.runner.leave_all, {}

    def compare_then_leave():
        compared.update(
            {r: (kernel_entries(rig, r), shown_entries(rig, r)) for r in on_mroute.split()}
        )
        leave_all()

    rig.runner.leave_all = compare_then_leave
    outcome = rig.runner.play()

    assert outcome.passed, (outcome.verdicts, outcome.violations)
    for router, (kernel, shown) in compared.items():
        assert kernel == shown != {}, (router, kernel, shown)


class DescriptorStore:
    """Stands in for systemd: keeps the sockets that a daemon sends, and hands them to the next."""

    def __init__(self, path):
        self.path, self.kept = str(path), {}
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self.socket.bind(self.path)

    def listen(self):
        while True:
            try:
                message, descriptors, _, _ = socket.recv_fds(self.socket, 999, 1)
            except BlockingIOError:
                return self.kept
            name = message.decode().partition("FDNAME=")[2]
            if descriptors:
                self.kept[name] = socket.socket(fileno=descriptors[0])
            elif name:
                self.kept.pop(name).close()

    def start(self, rig, router):
        hand_over = partial(inherit, self.path, self.listen())
        rig.network.daemons[router].preparations = (refuse_bpf, hand_over)
        rig.do("start", router)


@pytest.mark.mroute
def test_auto_falls_back_to_mroute_which_keeps_forwarding_while_its_sockets_are_kept(build):
    rig = build(
        plan([link("src a"), link("a rcv")], overrides={"a": {"receiver": [{"class": "gold"}]}})
    )
    store, found = DescriptorStore(rig.network.directory / "notify"), rig.steady_state("a")
    store.start(rig, "a")
    rig.join(group=CHANNEL, source="src")
    rig.settle()
    flow = rig.send(group=CHANNEL, rate=20)
    rig.receive(flow, 5)
    assert "using mroute, as tc is not to be had: cannot load the eBPF program" in rig.log("a")

    rig.do("kill", "a")
    store.start(rig, "a")
    rig.settle()
    assert rig.damage(flow) == (0, 0)
    assert {arrival.dscp for arrival in rig.arrivals(flow)} == {EF}

    rig.do("kill", "a")
    while store.listen():
        store.kept.popitem()[1].close()
    store.start(rig, "a")
    rig.settle()
    assert "nothing was forwarded while there was no daemon" in rig.log("a")
    assert rig.is_clean(flow, count=5)

    rig.do("stop", "a")
    assert store.listen() == {}
    assert rig.kernel_state("a") == found
    assert (kernel_entries(rig, "a"), rig.run("a", "ip mrule").count("\n")) == ({}, 1)


@pytest.mark.mroute
def test_a_33rd_interface_another_daemons_table_and_what_needs_tc_are_refused_by_name(build):
    rig = build(plan([link("src a"), link("a rcv")], dataplane="mroute"))
    rig.configure("a", aggregation={"manager": "10.255.0.1", "groups": "232.0.0.0/8"})
    assert "[aggregation] needs the tc data plane, and this is mroute" in rig.refusal("a")[1]
    rig.configure("a", asn=1, bidirectional={"range": [{"groups": "239.8.0.0/16"}]})
    assert "[bidirectional] needs the tc data plane, and this is mroute" in rig.refusal("a")[1]
    rig.configure("a", **{"class": [{"name": "gold", "protect": True}]})
    assert "`protect` needs the tc data plane, and this is mroute" in rig.refusal("a")[1]

    pairs = [f"link add name x{n} type veth peer name y{n}" for n in range(15)]
    rig.ip("a", *pairs, "link add name x15 index 900 type veth peer name z")
    rig.configure("a", interface=[{"name": "to-*"}, {"name": "[xy]*"}])

    with rig.inside("a"):
        table = Table(19254)
    assert "another daemon owns the multicast routing table 19254" in rig.refusal("a")[1]
    table.close()

    assert "cannot route on x15: mroute holds 32 interfaces" in rig.refusal("a")[1]
    assert (rig.run("a", "nft list ruleset"), "mcmrpd" in rig.run("a", "ip link")) == ("", False)


@pytest.mark.mroute
def test_streams_are_measured_and_placed_on_mroute(start):
    links = [thin("a z", "400kbit", name=name) for name in ("one", "two")]
    rig = start(plan([*links, link("src a"), link("z rcv")], dataplane="mroute", coslsp=CALM))

    flows = channels(rig, 2, rate=20)  # 217 kbit/s each

    placed(rig, 2)
    rig.settle()
    assert sorted(row["tree"] for row in rig.show("z", "streams")) == ["class", "own"]
    assert len({row["iif"] for row in rig.show("z", "mroute", class_="gold")}) == 2
    assert damage(rig, flows, 2) == (0, 0)

"""explain, trace, show tree, doctor and decode, as an operator runs them."""

import json
import os
import socket
import subprocess

import pytest
from scapy.utils import RawPcapWriter

from mcmrpd.lab.netns.traffic import sending_socket
from mcmrpd.model.address import Address
from tests.support.forked import freeze_sysctls
from tests.support.labs import BIN, CHANNEL, CLASSES, GROUP, line, link, plan, tshark

DROP_UDP = "4,48 0 0 23,21 0 1 17,6 0 0 2,6 0 0 4294967295"


def test_a_stream_is_explained_traced_and_drawn_and_so_is_one_that_stops_on_the_way(start):
    rig = start(plan([link("src a"), link("a b", loss="3%"), link("b c"), link("c rcv")]))
    rig.join(group=CHANNEL, source="src")
    rig.receive(rig.send(group=CHANNEL, dscp="EF"), 10)

    said = " ".join(rig.ctl("c", "explain", CHANNEL).stdout.split())
    assert said.startswith(f"(10.0.1.101, {CHANNEL}), gold: forwarded. Members on to-rcv want it.")
    assert "The link from a to b breaks them by itself: loss 3% > 1%." in said
    assert "`- to-rcv: members" in rig.ctl("a", "show", "tree", CHANNEL).stdout
    assert rig.ctl("a", "show", "tree", CHANNEL, "--dot").stdout.count("->") == 6
    hops = rig.asked("c", "trace", CHANNEL, "--class", "gold")
    assert [(h["router"][-1], h["rate_pps"] > 0, h["loss_ppm"]) for h in hops] == [
        ("3", True, 0),
        ("2", True, 30_000),
        ("1", True, None),
    ]

    rig.run("a", "tc qdisc replace dev to-b clsact")
    rig.run("a", "tc -batch -", script=f"filter add dev to-b egress bpf da bytecode '{DROP_UDP}'")

    hops = rig.asked("c", "trace", CHANNEL, "--class", "gold")
    assert [hop["rate_pps"] > 0 for hop in hops] == [False, False, True]
    ((cause, said),) = rig.explain("c", CHANNEL)
    assert cause == "upstream" and "pass 10.255.0.1, and none is forwarded by 10.255.0.2" in said


def test_the_kernel_tells_explain_of_a_ttl_of_1_a_wrong_input_and_a_packet_too_big(start):
    rig = start(plan([link("src a"), link("a rcv", mtu=700), link("a other")], "src rcv other"))
    groups = [f"232.1.1.{n}" for n in (1, 2, 3)]
    for group in groups:
        rig.join(group=group, source="src")
    rig.settle()
    source = rig.plan.host("src").address
    rig.ip("other", f"address add {source}/32 dev lo")

    for host, ttl, size, group, cause in (
        ("src", 1, 10, groups[0], "ttl"),
        ("other", 9, 10, groups[1], "wrong_iif"),
        ("src", 9, 1000, groups[2], "too_big"),
    ):
        handle = sending_socket(rig.namespace(host), source, 0)
        handle.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, rig.plan.host(host).address)
        handle.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
        flow = rig.flow(host, group, size=size)
        rig.network.traffic.send(handle, flow, flow.group, rig.network.now(), 6000)

        (row,) = rig.asked("a", "explain", group)
        assert (row["cause"], f"to-{host}" in str(row) or cause == "too_big") == (cause, True)
    assert [row["command"] for row in rig.findings("a")] == ["ip link set dev to-rcv mtu 1500"]


@pytest.mark.parametrize("group", [CHANNEL, GROUP])
def test_one_command_on_the_members_router_names_a_ttl_of_1_at_the_sources(start, group):
    rig = start(line(rp="b"))
    rig.join(group=group, **({"source": "src"} if group == CHANNEL else {}))
    rig.settle()
    handle = sending_socket(rig.namespace("src"), rig.plan.host("src").address, 0)
    handle.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 1)
    flow = rig.flow(group=group)
    rig.network.traffic.send(handle, flow, flow.group, rig.network.now(), 6000)

    words = [
        BIN / "mcmrpctl",
        "explain",
        group,
        "--json",
        "--socket",
        rig.network.daemons["c"].socket,
    ]
    (row,) = json.loads(subprocess.check_output(words))

    assert (row["class"], row["cause"]) == ("best-effort", "ttl")
    assert (
        "10.255.0.1 drops the packets of 10.0.1.101: they arrive on to-src" in row["sentences"][-1]
    )


def test_the_rp_names_no_interface_that_does_not_exist(start):
    rig = start(plan([link("src a"), link("a rcv")], rp="a"))
    rig.join()
    rig.settle()
    rig.ip("src", "address add 192.0.2.9/32 dev eth0")
    flow, handle = rig.flow(), sending_socket(rig.namespace("src"), Address.parse("192.0.2.9"), 0)
    rig.network.traffic.send(handle, flow, flow.group, rig.network.now(), 6000)

    said = rig.explain("a", GROUP)

    assert "no_first_hop" in dict(said) and "if0" not in str(said)


def test_the_doctors_commands_mend_what_it_finds(build):
    odd = "e.$(x);'"
    rig = build(plan([link("src a"), link("a b"), link("b rcv")], rp="a"))
    rig.ip("a", f'link add name "{odd}" type veth peer name far', "link set dev far up")
    keys = rig.network.directory / "the keys"
    keys.write_text("a secret that is long enough\n")
    keys.chmod(0o644)
    common = {"key_file": str(keys), "rp": [{"address": "10.9.9.9"}]}
    rig.configure("a", **common, interface=[{"name": "to-*"}, {"name": odd}])
    rig.configure("b", **common)
    rig.network.daemons["a"].preparations = [freeze_sysctls]
    rig.sysctl("a", "conf/all/forwarding", 1)
    rig.sysctl("a", "conf/lo/accept_local", 1)
    rig.sysctl("a", f"conf/{odd}/forwarding", 0)
    rig.sysctl("a", "conf/to-b/rp_filter", 1)
    rig.network.start()
    rig.wait(lambda: [row["state"] for row in rig.show("a", "neighbors")] == ["up"])
    rig.ip("a", "link set dev to-b mtu 1400")
    rig.wait(lambda: [row["mtu"] for row in rig.show("a", "interfaces")[:2]] == [1500, 1400])

    result = rig.ctl("a", "doctor")
    found = rig.findings("a") + rig.findings("a", "warning")

    assert (result.returncode, result.stdout.count("\n                     $ ")) == (1, 6)
    assert [row["check"] for row in found] == [
        *("forwarding", "rp_filter", "mtu", "keys", "rps", "interfaces")
    ]
    for row in found:
        rig.run("a", "sh -e", script=row["command"])
    rig.ip("a", f'address add 10.7.7.1/24 dev "{odd}"')
    rig.wait(lambda: not rig.findings("a") + rig.findings("a", "warning"))
    assert rig.ctl("a", "doctor").returncode == 0


def test_the_doctor_finds_disagreement_a_wrong_key_and_no_daemon(start):
    rig = start(line(rp="a"))
    assert (rig.findings("b"), [row["check"] for row in rig.findings("b", "warning")]) == (
        [],
        ["keys"],
    )
    (keys := rig.network.directory / "keys").write_text("another secret\n")

    rig.configure(
        "a", rp=[{"address": "10.255.0.2"}], **{"class": [{**CLASSES[0], "max_loss": "2%"}]}
    )
    rig.configure("c", key_file=str(keys))

    rig.wait(lambda: [r["check"] for r in rig.findings("b")] == ["keys", "classes", "rps"])
    assert rig.metric("b", "disagreeing_routers") == 2
    rig.do("stop", "b")
    result = rig.ctl("b", "doctor")
    assert (result.returncode, result.stdout.split()[:4]) == (
        1,
        ["problem", "daemon", "no", "daemon"],
    )


def test_a_labs_capture_reads_the_same_in_decode_and_in_wireshark(build, tmp_path):
    rig, file = build(line(rp="b")), str(tmp_path / "lab.pcap")
    with rig.tap("b", "to-a") as tap, RawPcapWriter(file, linktype=1) as writer:
        rig.network.start()
        rig.join()
        rig.settle()
        rig.receive(rig.send(), 30)
        rig.ctl("c", "trace", GROUP)
        rig.do("leave", "rcv", group=GROUP)
        rig.wait(lambda: rig.metric("a", "control_messages_received_total", type="prune"))
        writer.write(tap.frames())

    decoded = [row["type"] for row in rig.asked("a", "decode", file, "--all")]

    kinds = {
        "hello",
        "summary",
        "update",
        "register",
        "join_request",
        "join_ack",
        "trace_reply",
        "prune",
    }
    assert kinds <= set(decoded) and not {"malformed", "unknown"} & set(decoded)
    shown = tshark(file, "-Y", "mcmrp", "-T", "fields", "-e", "_ws.col.Info").replace("\n", ", ")
    names = [name.lower().replace("-", "_") for name in shown.split(", ") if name]
    assert [n for n in names if n != "segment"] == [n for n in decoded if n != "segment"]
    assert tshark(file, "-Y", "mcmrp.malformed || _ws.malformed") == ""
    joined = tshark(
        file, "-Y", f"mcmrp.type == 48 && mcmrp.group == {GROUP}", "-Tfields", "-emcmrp.root"
    )
    assert set(joined.replace(",", " ").split()) == {"10.255.0.1"}


def test_watch_follows_a_restart_and_the_shell_completes_what_the_daemon_knows(start):
    rig = start(plan([link("src a"), link("a rcv")]))
    path = rig.network.daemons["a"].socket
    command = [
        BIN / "mcmrpctl",
        "--socket",
        path,
        "show",
        "igmp",
        "--json",
        "--watch",
        "--interval=.1",
    ]

    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as watch:
        lines = map(json.loads, watch.stdout)
        assert next(lines) == []
        rig.do("kill", "a")
        assert any("error" in each for each in lines)
        rig.do("start", "a")
        rig.join(group=CHANNEL, source="src")
        assert any(CHANNEL in str(each) for each in lines)
        watch.terminate()

    script = """eval "$(mcmrpctl completion bash)"; COMP_POINT=${#COMP_LINE}
        _python_argcomplete mcmrpctl; echo "${COMPREPLY[@]}" """
    environment = {"PATH": f"{BIN}:{os.defpath}", "MCMRPD_SOCKET": str(path)}
    for typed, offered in (("sh", "show"), ("explain 2", CHANNEL), ("join 1 --class g", "gold")):
        shell = ["bash", "-c", f"COMP_LINE='mcmrpctl {typed}'; {script}"]
        assert subprocess.check_output(shell, env=environment, text=True).split() == [offered]


def test_a_dead_link_is_shown_though_only_a_pattern_lists_it(start):
    rig = start(line(rp="a"))
    rig.configure("b", interface=[{"name": "to-*"}])

    rig.ip("c", "link set dev to-b down")

    def states():
        return {row["name"]: row["state"] for row in rig.show("b", "interfaces")}

    rig.wait(lambda: states() == {"to-a": "up", "to-c": "down"})
    assert "interfaces" in [row["check"] for row in rig.findings("b", "warning")]

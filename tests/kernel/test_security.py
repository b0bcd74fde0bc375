"""Keys, and hosts that misbehave."""

import socket

from mcmrpd.lab.netns.traffic import PORT, sending_socket
from mcmrpd.model.address import Address
from mcmrpd.wire import igmp
from tests.support.labs import CHANNEL, line, link


def keyed(directory, **secrets):
    for router, secret in secrets.items():
        (directory / router).write_text(secret)
    return {router: {"key_file": str(directory / router)} for router in secrets}


def test_only_routers_with_the_key_become_neighbours(build, tmp_path):
    rig = build(line(link("b d"), overrides=keyed(tmp_path, a="secret", b="secret", c="wrong")))
    rig.network.start()

    rig.wait(lambda: "none of our keys signed it" in (log := rig.log("b")) and "not signed" in log)
    rig.wait(
        lambda: (
            [(r["router_id"], r["state"]) for r in rig.show("b", "neighbors")]
            == [("10.255.0.1", "up")]
        )
    )
    assert [rig.log(router).count("WARNING start: no key_file") for router in "abcd"] == [
        0,
        0,
        0,
        1,
    ]


def test_keys_roll_over_without_a_lost_packet_or_a_rejected_message(start, tmp_path):
    rig = start(line(rp="b", overrides=keyed(tmp_path, a="old", b="old", c="old")))
    rig.join()
    rig.settle()
    flow = rig.send()

    for secrets in ("old\nnew", "new\nold", "new"):
        for router in "abc":
            (tmp_path / router).write_text(secrets)
            assert rig.ctl(router, "reload").returncode == 0
            rig.receive(flow, 30)

    assert rig.damage(flow) == (0, 0)
    for router in "abc":
        assert rig.metric(router, "rejected_messages_total", reason="authentication") == 0
        assert rig.metric(router, "neighbor_losses_total") == 0


def test_a_recorded_conversation_does_nothing_after_a_restart(start, tmp_path):
    rig = start(line(overrides=keyed(tmp_path, a="key", b="key", c="key")))
    mac = bytes.fromhex(rig.run("b", "ip -brief link show dev to-a").split()[2].replace(":", ""))
    with rig.tap("a", "to-b") as tap:
        rig.do("stop", "b")
        rig.do("start", "b")
        rig.join(group=CHANNEL, source="src")
        rig.settle()
        recorded = [f for f in tap.frames() if f[6:12] == mac and f[23:24] == bytes([253])]
    for router in "cba":
        rig.do("stop", router)
    rig.do("start", "a")
    rig.wait(lambda: rig.show("a", "interfaces"))

    with rig.tap("b", "to-a") as replayer:
        for frame in recorded:
            replayer.handle.send(frame)

    rig.wait(lambda: rig.metric("a", "rejected_messages_total", reason="unknown_sender") > 5)
    assert {row["state"] for row in rig.show("a", "neighbors")} <= {"init"}
    assert (len(rig.show("a", "lsdb")), rig.show("a", "mroute")) == (1, [])


def test_a_host_that_floods_joins_and_flows_starves_nothing(start):
    limits = {"groups_per_interface": 3000, "entries": 10_000}
    rig = start(line(link("b rude"), hosts="src rcv rude", rp="a", limits=limits))
    rig.join(group=CHANNEL, source="src")
    rig.settle()
    flow, address = rig.send(group=CHANNEL), rig.plan.host("rude").address
    groups = [Address(bytes([239, 7]) + n.to_bytes(2)) for n in range(60_000)]
    records = [igmp.Record(igmp.RecordType.TO_EXCLUDE, group) for group in groups]
    reports = [
        igmp.encode_report(igmp.Report(3, records[n : n + 150])) for n in range(0, 60_000, 150)
    ]

    with (
        rig.socket("rude", socket.AF_INET, socket.SOCK_RAW, 2) as joins,
        sending_socket(rig.namespace("rude"), address, 0) as flows,
    ):
        for number in range(8000):
            joins.sendto(reports[number % len(reports)], ("224.0.0.22", 0))
            for group in groups[7 * number : 7 * number + 7]:
                flows.sendto(b"x", (str(group), PORT))
            if number % 80 == 0:
                rig.receive(flow, 5)  # spreads the flood over more than the hold time

    for limit in ("groups_per_interface", "entries"):
        assert rig.metric("b", "limit_hits_total", limit=limit) > 0
        assert rig.log("b").count(f"limit {limit} reached") == 1
    for router in "abc":
        assert "neighbor" not in "".join(
            x for x in rig.log(router).splitlines() if "up" not in x.split()
        )
    assert rig.damage(flow) == (0, 0)

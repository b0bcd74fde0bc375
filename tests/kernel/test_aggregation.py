"""Aggregated trees, with real daemons and real packets."""

import socket

from mcmrpd.lab.netns.traffic import sending_socket
from tests.support.aggregates import GROUP, entries, join, star, tree_of, two_ways
from tests.support.labs import EF, tshark

IP_MTU_DISCOVER, IP_PMTUDISC_DO = 10, 2


def streaming(rig, *hosts, **keys):
    join(rig, *hosts)
    flow = rig.send(group=GROUP, dscp="EF", **keys)
    rig.wait(lambda: tree_of(rig, "x"))
    rig.settle()
    return flow


def test_200_channels_cross_the_core_by_one_entry_a_class_and_the_operator_sees_them(start):
    rig = start(star())
    groups = [f"232.2.0.{number}" for number in range(1, 201)]
    for group in groups:
        join(rig, "rcv", "two", group=group)
    rig.wait(lambda: entries(rig, "c") == [1, 1])
    rig.settle()

    flows = [
        rig.send(group=group, dscp=("EF", "BE")[number % 2], rate=10, count=3)
        for number, group in enumerate(groups)
    ]

    for host in ("rcv", "two"):
        rig.wait(lambda host=host: all(2 in rig.numbers(flow, host) for flow in flows))
        assert [rig.numbers(flow, host) for flow in flows] == [[0, 1, 2]] * 200
    assert [row["packets"] for row in rig.show("c", "aggregates")] == [300, 300]
    assert entries(rig, "c") == [1, 1]
    heading, row = rig.ctl("m", "show", "aggregates", "--class", "gold").stdout.splitlines()
    assert dict(zip(heading.split(), row.split(), strict=False))["CHANNELS"] == "200"
    assert f"the aggregated {tree_of(rig, 'x')}" in rig.ctl("x", "explain", GROUP).stdout
    assert "ok       manager" in rig.ctl("x", "doctor").stdout
    for router, name in (("x", "aggregated_members"), ("a", "aggregated_sources")):
        assert rig.metric(router, name, class_="gold") == 200
    assert rig.metric("m", "manager_trees", class_="gold") == 1


def test_a_group_moves_between_trees_and_a_leaky_tree_delivers_only_to_members(start):
    rig = start(star(aggregation={"waste": "0%"}))
    flow = streaming(rig, "rcv", rate=200)
    since, trees = rig.receive(flow, 1), [tree_of(rig, "x")]

    for change in ("join", "leave"):
        rig.do(change, "two", group=GROUP, source="src")
        trees.append(rig.wait(lambda: (tree := tree_of(rig, "x")) != trees[-1] and tree))
        rig.wait(lambda: entries(rig, "c") == [1, 1])
    assert rig.damage(flow, since=since) == (0, 0)

    rig.do("configure", config={"aggregation": {"waste": "50%"}})
    join(rig, "two")
    rig.wait(lambda: tree_of(rig, "x") == tree_of(rig, "y") and entries(rig, "c") == [1, 1])
    join(rig, "rcv", group="232.2.0.2")
    rig.wait(lambda: tree_of(rig, "x", "232.2.0.2") == tree_of(rig, "y"))
    rig.settle()
    with rig.tap("y", "to-c") as core, rig.tap("two") as edge:
        assert rig.is_clean(rig.send(group="232.2.0.2", dscp="EF"))
        assert (len(core.data("232.2.0.2")) >= 50, edge.data("232.2.0.2")) == (True, [])


def test_two_trees_share_a_link_and_each_member_gets_one_copy(start):
    rig = start(two_ways(coslsp={"measure": False}))
    flow = streaming(rig, "rcv", "two")

    with rig.tap("e", "to-c") as tap:
        assert rig.is_clean(flow) and rig.is_clean(flow, "two")
        labels = {f"tree:{packet.dst[6:].replace(':', '')}" for packet in tap.data(GROUP)}

    assert (rig.path(flow), rig.path(flow, "two")) == ("m p c e x", "m q c e y")
    assert labels == {tree_of(rig, "x"), tree_of(rig, "y")} and len(labels) == 2


def test_a_full_size_packet_crosses_whole_with_its_class_and_the_orders_can_be_read(
    build, tmp_path
):
    from scapy.utils import wrpcap  # slow to import

    rig = build(star())
    with rig.tap("c", "to-m") as orders:
        rig.network.start()
        join(rig, "rcv")
        rig.wait(lambda: tree_of(rig, "x"))
        rig.settle()
        wrpcap(str(tmp_path / "orders.pcap"), orders.packets(253))
    source = rig.plan.host("src").address

    with rig.tap("c", "to-x") as core, rig.tap("rcv") as edge:
        with sending_socket(rig.namespace("src"), source, EF << 2 | 1) as handle:
            handle.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_DO)
            handle.sendto(bytes(1472), (GROUP, 9))
        (last,), (inner,) = rig.wait(lambda: edge.data(GROUP)), core.data(GROUP)

    assert [(p.dst[:5], p["IP"].len, p["IP"].tos, p["IP"].ttl) for p in (inner, last)] == [
        ("03:4d", 1500, EF << 2 | 1, 62),
        ("01:00", 1500, EF << 2 | 1, 61),
    ]
    seen = tshark(tmp_path / "orders.pcap", "-T", "fields", "-e", "_ws.col.Info")
    assert all(name in seen for name in ("Member-Report", "Tree-State", "Member-Order"))


def test_traffic_outlives_the_manager_and_a_restart_of_each_router_on_the_tree(start):
    rig = start(star())
    flow = streaming(rig, "rcv")
    since, tree = rig.receive(flow, 1), tree_of(rig, "x")

    rig.do("kill", "m")
    join(rig, "rcv", group="232.2.0.2")
    later = rig.send(group="232.2.0.2", dscp="EF")
    first = rig.receive(later, 10)
    assert (tree_of(rig, "x", "232.2.0.2"), entries(rig, "c")) == (None, [2, 2])

    rig.do("start", "m")
    rig.wait(lambda: entries(rig, "c") == [1, 1])
    for router in "acx":
        rig.do("kill", router)
        rig.do("start", router)
        rig.settle()

    assert tree_of(rig, "x") == tree_of(rig, "x", "232.2.0.2") == tree
    assert rig.damage(flow, since=since) == rig.damage(later, since=first) == (0, 0)

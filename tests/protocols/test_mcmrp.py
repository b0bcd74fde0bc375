"""Cases of MCMRP that random scenarios would not single out."""

import pytest

from mcmrpd.lab.sim.wires import Kind
from mcmrpd.model.address import Address
from mcmrpd.model.events import ControlReceived
from mcmrpd.model.forwarding import SourceFilter
from mcmrpd.wire import packet as control
from mcmrpd.wire import records
from tests.support.labs import CHANNEL, EF, GROUP, diamond, line, link, plan, simulate

GOLD = {"receiver": [{"class": "gold"}]}


def lose_first(rig, name):
    """The first packet with such a message never arrives. Gives a list that it then appears in."""
    lost, send = [], rig.network.wires.send

    def unreliable(port, packet, next_hop=None):
        if packet.kind is Kind.CONTROL and not lost:
            messages = control.decode(packet.payload, ())[1]
            for data in [message.data for message in messages if hasattr(message, "data")]:
                messages += [records.decode(*record) for record in records.split(data)[0]]
            if name in [records.NAMES[type(message)] for message in messages]:
                lost.append(packet)
                return
        send(port, packet, next_hop)

    rig.network.wires.send = unreliable
    return lost


@pytest.mark.parametrize(
    "name", ["join_request", "join_ack", "register", "register_stop", "rpt_prune", "prune"]
)
def test_a_lost_message_is_made_up_for_and_costs_no_packet(name):
    rig = simulate(diamond(rp="c"))
    lost = lose_first(rig, name)
    rig.join()
    rig.settle()

    flow = rig.send()

    rig.wait(lambda: rig.path(flow) == "a b d")
    rig.settle()
    assert lost
    assert rig.damage(flow) == (0, 0)


def test_with_one_class_there_is_one_directed_tree():
    links = [
        link("a b", cost=[1, 9]),
        link("b d", cost=[1, 9]),
        link("a c", cost=[9, 1]),
        link("c d", cost=[9, 1]),
    ]
    rig = simulate(plan([*links, link("src a"), link("d rcv")], rp="a", **{"class": []}))
    rig.join()
    rig.settle()

    assert [(row["class"], row["iif"]) for row in rig.show("d", "mroute")] == [
        ("best-effort", "to-b")
    ]
    assert rig.show("c", "mroute") == []


def test_a_branch_that_is_not_refreshed_expires():
    rig = simulate(
        line(
            mcmrp={"refresh_interval": "2s"}, overrides={"c": {"mcmrp": {"refresh_interval": "9s"}}}
        )
    )
    rig.join(group=CHANNEL, source="src")
    rig.settle()
    rig.network.run_until(60)
    assert len(rig.show("a", "mroute")) == 2
    assert rig.network.nodes["b"].router.context.counts["sent", "revoke"] == 0

    router = rig.network.nodes["c"].router
    router.to_neighbor = router.to_router = lambda destination, message: None

    rig.wait(lambda: rig.show("a", "mroute") == [], patience=35)


def test_a_branch_outlasts_its_hold_time_while_its_router_may_be_restarting():
    rig = simulate(line(mcmrp={"refresh_interval": "3s"}))
    rig.join(group=CHANNEL, source="src")
    rig.settle()
    flow = rig.send(group=CHANNEL)

    rig.do("kill", "c")

    assert rig.is_clean(flow, count=3000)


@pytest.mark.parametrize("seed", range(3))
def test_the_rp_lets_go_of_a_source_that_has_stopped(seed):
    """The source's tree to the RP runs through the RP's only branch."""
    rig = simulate(
        plan(
            [link("src a"), link("a b"), link("b c"), link("b rcv")],
            rp="c",
            mcmrp={"source_timeout": "3s", "spt_threshold": "never"},
        ),
        seed,
    )
    rig.join()
    rig.send(count=100)

    rig.network.run_until(20)

    assert rig.show("c", "sources") == []
    assert rig.network.nodes["c"].router.context.counts["sent", "join_request"] < 5


def test_a_group_that_a_reload_makes_source_specific_loses_its_shared_tree():
    rig = simulate(diamond(rp="a", igmp={"query_interval": "2s", "response_interval": "1s"}))
    rig.join()
    rig.settle()

    rig.do("configure", "d", config={"mcmrp": {"ssm_range": ["239.1.0.0/16"]}})

    rig.wait(lambda: rig.show("d", "igmp") == [])
    rig.do("down", link="b-d")
    rig.settle()
    assert rig.show("a", "mroute") == []


def test_a_claim_that_a_full_table_dropped_is_made_again():
    links = [link("src a"), link("a b"), link("a c"), link("b c rcv"), link("c other")]
    rig = simulate(plan(links, "src rcv other", overrides={"c": {"limits": {"entries": 8}}}))
    groups = [f"232.0.0.{n}" for n in range(1, 5)]
    for group in groups:
        rig.join("other", group, source="src")
    rig.settle()
    rig.join(group=CHANNEL, source="src")
    flow = rig.send(group=CHANNEL, rate=10)
    rig.receive(flow, 5)
    rig.do("leave", "other", group=groups[0], source="src")
    rig.receive(flow, 30)

    rig.join("c", CHANNEL, source="src", link="b-c-rcv")

    rig.wait(lambda: rig.show("c", "mroute", group=CHANNEL))
    rig.receive(flow, 5)
    assert rig.is_clean(flow)


def test_a_planned_move_between_paths_of_unequal_delay_loses_and_doubles_nothing():
    rig = simulate(diamond(cheap={"loss": "0.5%"}))
    rig.network.wires.latency[rig.plan.port("c", "c-d")] = 0.03
    rig.join(group=CHANNEL, source="src")
    rig.settle()
    flow = rig.send(group=CHANNEL, dscp="EF", rate=1000)

    for bound, path in (("0.1%", "a c d"), ("1%", "a b d")):
        for router in "abcd":
            rig.do(
                "configure",
                router,
                config={"class": [{"name": "gold", "dscp": ["EF"], "max_loss": bound}]},
            )
        rig.settle()
        assert rig.path(flow) == path

    rig.receive(flow, 100)
    assert rig.damage(flow) == (0, 0)


def test_a_late_member_gets_a_registered_source_and_the_longest_rp_match_wins():
    rps = [{"address": "c"}, {"address": "b", "groups": "239.1.0.0/16"}]
    rig = simulate(
        plan(
            [link("src a"), link("a b"), link("b c"), link("c rcv")],
            overrides={router: {"rp": rps} for router in "abc"},
        )
    )
    flow = rig.send(rate=10)
    rig.network.run_until(300)
    assert [(row["state"], row["rp"]) for row in rig.show("b", "sources")] == [
        ("registered", "10.255.0.2")
    ]
    assert rig.show("b", "mroute") == []

    rig.join()

    rig.wait(lambda: rig.numbers(flow), patience=0.5)


@pytest.mark.parametrize(
    "links",
    [
        [link("src a"), link("a b other"), link("b c"), link("c rcv")],
        [link("src a"), link("a b"), link("b c d rcv"), link("d other")],
    ],
    ids=["members on the way", "a branch on the asker's link"],
)
def test_copies_are_refused_where_hosts_that_did_not_ask_would_hear_them(links):
    askers = "c" if links[1]["nodes"][-1] == "other" else "b"
    rig = simulate(
        plan(links, "src rcv other", overrides={askers: GOLD}, mcmrp={"refresh_interval": "2s"})
    )
    rig.join(group=CHANNEL, source="src")
    flow = rig.send(group=CHANNEL)
    rig.wait(lambda: rig.arrivals(flow) and rig.arrivals(flow)[-1].dscp == EF)

    rig.join("other", CHANNEL, source="src")

    rig.settle()
    assert (
        rig.show(askers, "class-requests")[0]["reason"]
        == "copies would reach hosts that did not ask"
    )
    assert rig.is_clean(flow, count=600) and rig.is_clean(flow, "other")
    assert rig.arrivals(flow)[-1].dscp == 0
    rig.do("leave", "other", group=CHANNEL, source="src")
    rig.wait(lambda: rig.arrivals(flow)[-1].dscp == EF)


def test_no_copy_leaks_down_the_shared_tree_while_its_branch_is_being_built():
    rig = simulate(
        line(link("b plain"), hosts="src rcv plain", rp="a", mcmrp={"spt_threshold": "never"})
    )
    for host in ("rcv", "plain"):
        rig.join(host)
    rig.settle()
    flow = rig.send(rate=5000)
    lose_first(rig, "join_ack")

    rig.join("c", class_="gold")

    rig.wait(lambda: rig.arrivals(flow) and rig.arrivals(flow)[-1].dscp == EF)
    assert {arrival.dscp for arrival in rig.arrivals(flow, "plain")} == {0}


def test_a_class_request_for_the_only_class_shuts_nobody_out():
    asked = {"receiver": [{"class": "best-effort"}]}
    rig = simulate(
        line(
            link("b other"),
            hosts="src rcv other",
            overrides={"c": asked},
            **{"class": []},
        )
    )
    for host in ("rcv", "other"):
        rig.join(host, CHANNEL, source="src")
    rig.settle()

    flow = rig.send(group=CHANNEL)

    assert rig.damage(flow) == rig.damage(flow, "other") == (0, 0)


def test_a_full_table_turns_new_channels_away_and_keeps_the_old():
    timers = {"query_interval": "3s", "response_interval": "1s"}
    rig = simulate(
        line(
            overrides={"b": {"limits": {"entries": 8}}},
            igmp=timers,
            mcmrp={"refresh_interval": "2s"},
        )
    )
    groups = [f"232.0.0.{n}" for n in range(1, 6)]
    for group in groups:
        rig.join(group=group, source="src")
        rig.pause(0.1)
    first, last = rig.send(group=groups[0]), rig.send(group=groups[-1])

    assert rig.is_clean(first, count=1000)
    assert rig.numbers(last) == []
    assert rig.network.nodes["b"].router.context.counts["limit", "entries"]
    rig.do("leave", "rcv", group=groups[1], source="src")
    rig.wait(lambda: rig.numbers(last))


def test_a_source_that_starts_during_a_restart_is_not_forgotten():
    rig = simulate(line(rp="b"))
    rig.join(group=GROUP)
    rig.settle()
    rig.do("kill", "a")
    flow = rig.send()
    rig.pause(2)

    rig.do("start", "a")

    assert rig.is_clean(flow)


def test_a_slow_root_that_is_still_answering_is_not_asked_again():
    rig = simulate(line())
    root, last = rig.network.nodes["a"], rig.network.nodes["c"].router
    source, waiting, feed = rig.plan.host("src").address, [], root._feed

    def delay_requests(event):
        is_routed = isinstance(event, ControlReceived) and event.ttl < 255
        (waiting.append if is_routed else feed)(event)

    root._feed = delay_requests
    for number in range(1000):
        last.mcmrp.receivers.learn(
            rig.plan.port("c", "c-rcv").index,
            Address(bytes([232, 2]) + number.to_bytes(2)),
            SourceFilter.of(source),
            local=False,
        )
    rig.network.nodes["c"].wake()
    rig.pause(0.01)
    while waiting:  # 2 s in all, where a quick root would need 0.6 s
        feed(waiting.pop(0))
        rig.pause(0.18)

    assert last.context.counts["sent", "join_request"] <= 10 + 3
    assert not any("joining" in row["flags"] for row in rig.show("c", "mroute"))

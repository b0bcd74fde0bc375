"""Adjacencies, flooding and authentication, between simulated routers."""

from dataclasses import replace

import pytest

from mcmrpd.lab.sim.wires import Impairment, Kind
from mcmrpd.model.events import ControlReceived
from mcmrpd.model.network import Advertisement
from mcmrpd.paths.topology import Topology
from mcmrpd.wire.coslsp import ADVERTISEMENT, Summary, Update
from tests.support.labs import CHANNEL, diamond, line, link, plan, simulate


def states(rig, router):
    return [row["state"] for row in rig.show(router, "neighbors")]


def counts(rig, router):
    return rig.network.nodes[router].router.context.counts


def intercept(rig, router, keep):
    """`keep` sees each packet for the router, and says whether it arrives."""
    receivers = rig.network.wires.receivers
    receive = receivers[router]
    receivers[router] = lambda port, packet: keep(port, packet) and receive(port, packet)


@pytest.fixture
def key_file(tmp_path):
    (tmp_path / "keys").write_text("old secret\n")
    return tmp_path / "keys"


def test_a_link_that_works_one_way_is_not_used():
    rig = simulate(diamond())
    rig.do("drop", "a", link="a-b", share="100%")
    rig.settle()
    assert sorted(states(rig, "a")) == ["init", "up"]
    assert {row["interface"] for row in rig.show("a", "routes")} == {"to-c"}


def test_a_vanished_routers_advertisement_ages_out_and_a_living_ones_is_renewed():
    rig = simulate(line(coslsp={"lifetime": "30s", "measure": False}))
    rig.do("down", link="b-c")
    rig.pause(1)
    assert [row["reachable"] for row in rig.show("a", "lsdb")] == [True, True, False]
    rig.pause(100)
    assert [row["router_id"] for row in rig.show("a", "lsdb")] == ["10.255.0.1", "10.255.0.2"]


@pytest.mark.parametrize("sequence", [2**63 - 1, 2**63 + 1, 2**64 - 1])
def test_a_router_outbids_any_advertisement_in_its_name(sequence):
    rig = simulate(line())
    forged = ADVERTISEMENT.write(Advertisement(rig.plan.router_ids["c"], 1, 0))
    coslsp = rig.network.nodes["a"].router.coslsp

    for step in (2**62, sequence):
        coslsp.send(next(iter(coslsp.adjacencies.neighbors)), Update(step, 1800, forged))
        rig.pause(2)

    rig.settle()
    assert [row["reachable"] for row in rig.show("b", "lsdb")] == [True] * 3


def test_a_stalled_router_learns_of_one_that_left_and_came_back_meanwhile():
    """It gets the farewell late, and that is newer than the restarted router's advertisement."""
    rig = simulate(line())
    rig.do("freeze", "a")
    rig.do("stop", "c")
    rig.pause(10)
    rig.do("start", "c")
    rig.pause(1)

    rig.do("thaw", "a")

    rig.settle()
    assert [row["reachable"] for row in rig.show("a", "lsdb")] == [True] * 3


def test_an_advertisement_larger_than_the_mtu_is_flooded_through_heavy_loss():
    spokes = [link(f"hub s{n}", mtu=576) for n in range(40)]
    rig = simulate(plan([link("src hub"), link("s0 rcv"), *spokes], coslsp={"measure": False}))
    rig.network.wires.impairment = Impairment(loss=0.2, jitter=0.01)
    rig.do("down", link="hub-s39")
    rig.settle()
    assert len(rig.show("s0", "routes", class_="gold")) == 1 + 38 + 1 + 38


def test_metrics_are_advertised_for_each_direction_and_class():
    special = {"gold": {"loss": "0.1%", "bandwidth": "1Mbit"}}
    rig = simulate(diamond(cheap={"loss": ["5%", "0%"], "class": [special, {}], "delay": "3ms"}))
    rows = [
        r for r in rig.show("c", "links") if {r["from"], *r["to"]} == {"10.255.0.2", "10.255.0.3"}
    ]
    assert [(r["loss_ppm"], r["delay_us"], r["bandwidth_bps"]) for r in rows] == [
        (1000, 3000, 10**6),
        (50_000, 3000, None),
        *[(0, 3000, None)] * 2,
    ]


def test_show_routes_says_which_routes_break_the_bounds():
    rig = simulate(
        plan([link("src a"), link("a b", loss="0.7%"), link("b c", loss="0.7%"), link("c rcv")])
    )
    feasible = {row["prefix"]: row["feasible"] for row in rig.show("a", "routes", class_="gold")}
    assert (feasible["10.255.0.2/32"], feasible["10.255.0.3/32"]) == (True, False)


def test_a_silent_daemon_keeps_its_links_for_the_grace_period_only():
    rig = simulate(diamond())
    rig.do("kill", "b")
    rig.pause(30)
    assert sorted(states(rig, "a")) == ["restarting", "up"]
    rig.pause(6)
    assert states(rig, "a") == ["up"]


def test_where_echoes_are_filtered_hellos_alone_decide():
    rig = simulate(line())
    intercept(rig, "b", lambda _, packet: packet.kind is not Kind.ECHO)
    rig.pause(3)
    rig.settle()
    rig.pause(20)
    assert counts(rig, "a")["neighbor", "down"] == 1
    rig.do("kill", "b")
    rig.pause(6)
    assert states(rig, "a") == []


def test_nothing_is_accepted_from_off_the_link_or_on_a_passive_interface():
    rig, heard = simulate(line()), []
    intercept(rig, "b", lambda _, packet: heard.append(packet) or True)
    rig.pause(1)
    hello = next(p for p in heard if p.kind is Kind.CONTROL and p.destination.is_multicast)
    router = rig.network.nodes["c"].router

    router.handle(
        ControlReceived(rig.plan.port("c", "b-c").index, 254, hello.payload), rig.network.now()
    )
    router.handle(
        ControlReceived(rig.plan.port("c", "c-rcv").index, 255, hello.payload), rig.network.now()
    )

    assert (
        counts(rig, "c")["rejected", "off_link"]
        == counts(rig, "c")["rejected", "passive_interface"]
        == 1
    )
    assert states(rig, "c") == ["up"]


@pytest.mark.parametrize("restarted", ["", "a", "b", "ab"])
def test_replaying_all_that_was_ever_said_changes_nothing(key_file, restarted):
    rig, heard = (
        simulate(plan([link("src a"), link("a b"), link("b rcv")], key_file=str(key_file))),
        [],
    )
    intercept(rig, "a", lambda port, packet: heard.append((port, packet)) or True)
    rig.do("stop", "b")
    rig.do("start", "b")
    rig.join(group=CHANNEL, source="src")
    rig.settle()
    rig.do("leave", "rcv", group=CHANNEL, source="src")
    rig.do("stop", "b")
    rig.do("start", "b")
    for router in restarted:
        rig.do("kill", router)
        rig.do("start", router)
    rig.pause(20)
    rig.settle()
    before, database = counts(rig, "a").copy(), [row["sequence"] for row in rig.show("a", "lsdb")]

    for port, packet in [each for each in heard if each[1].kind is Kind.CONTROL]:
        rig.network.nodes["a"].receive(port, packet)
        rig.pause(0.001)

    after = counts(rig, "a") - before
    assert after["rejected", "replay"] and after["rejected", "unknown_sender"]
    assert after["sent", "join_ack"] == after["neighbor", "down"] == 0
    assert [row["sequence"] for row in rig.show("a", "lsdb")] == database
    assert states(rig, "a") == ["up"]


def test_a_join_request_is_answered_once_however_often_it_is_replayed():
    rig, heard = simulate(line()), []
    intercept(rig, "a", lambda port, packet: heard.append((port, packet)) or True)
    rig.join(group=CHANNEL, source="src")
    rig.settle()
    acks = counts(rig, "a")["sent", "join_ack"]

    rig.network.nodes["a"].receive(*next(each for each in heard if each[1].ttl == 63))
    rig.pause(0.1)

    assert (counts(rig, "a")["rejected", "replay"], counts(rig, "a")["sent", "join_ack"]) == (
        1,
        acks,
    )


@pytest.mark.parametrize(
    ("limit", "value"),
    [("routers", 3), ("neighbors_per_interface", 2), ("packets_per_second", 100)],
)
def test_past_a_limit_there_is_a_counter_and_one_log_line(limit, value):
    lines = []
    links = [link("src a"), link("a b c d e f g"), link("b rcv")]
    hellos = {"hello_interval": "50ms" if limit == "packets_per_second" else "1s"}
    rig = simulate(plan(links, coslsp=hellos), log=lines.append)
    rig.do("configure", "a", config={"limits": {limit: value}})
    rig.do("stop", "a")
    rig.do("start", "a")
    rig.pause(10)

    assert counts(rig, "a")["limit", limit] > 1
    assert sum(f"limit {limit} reached" in line for line in lines) == 1


def test_an_advertisement_is_sent_though_a_late_summary_lists_a_newer_one_that_has_expired():
    rig = simulate(line())
    a, b = (rig.network.nodes[name].router.coslsp for name in "ab")
    c = rig.plan.router_ids["c"]
    expired = a.database.stored.pop(c).version
    neighbor = next(e for e in b.adjacencies.neighbors.values() if e.peer.router != c)
    b.database._summaries[neighbor] = {}

    late = Summary((expired._replace(sequence=expired.sequence + 1),), last=True)
    b.database.receive_summary(neighbor, late)
    rig.network.nodes["b"].wake()
    rig.pause(1)

    assert c in a.database.stored


@pytest.mark.parametrize(("interval", "seconds"), [("200ms", 0.2), ("10ms", 0.01)])
def test_a_silent_link_is_found_within_three_echo_intervals(interval, seconds):
    rig = simulate(diamond(coslsp={"echo_interval": interval}))
    for phase in range(5):
        rig.pause(phase * seconds / 5)
        rig.do("drop", link="b-d", share="100%")
        rig.pause(3 * seconds)
        assert counts(rig, "b")["neighbor", "down"] == phase + 1
        assert counts(rig, "d")["neighbor", "down"] == phase + 1
        rig.do("drop", link="b-d", share="0%")
        rig.settle()


@pytest.mark.parametrize("delay", [0.0001, 0.08, 0.15])
def test_a_long_link_that_loses_much_is_not_taken_for_dead(delay):
    rig = simulate(line())
    for port in rig.plan.ports_on["a-b"]:
        rig.network.wires.latency[port] = delay
    rig.pause(2)
    rig.do("drop", link="a-b", share="10%")
    rig.pause(30)
    assert counts(rig, "a")["neighbor", "down"] == counts(rig, "b")["neighbor", "down"] == 0


def test_the_second_end_of_a_failed_link_holds_up_no_repair_and_still_counts():
    rig = simulate(diamond())
    coslsp, subnet = rig.network.nodes["a"].router.coslsp, rig.plan.port("b", "b-d").subnet
    rig.pause(2)
    rig.do("down", link="b-d")
    rig.pause(0.005)
    first = coslsp.topology
    rig.pause(0.05)
    assert coslsp.topology is first and subnet in coslsp.routes.next_hops[0]
    rig.pause(0.1)
    assert subnet not in coslsp.routes.next_hops[0]


def test_a_large_domain_computes_less_often_in_a_storm_and_at_once_after_it():
    ring = [link(f"r{n} r{(n + 1) % 40}") for n in range(40)]
    rig = simulate(plan([*ring, link("src r0"), link("r5 rcv")]))
    coslsp, seen = rig.network.nodes["r0"].router.coslsp, []
    for turn in range(100):
        rig.do(
            "configure", f"r{10 + turn % 20}", config={"rp": [{"address": f"10.9.9.{turn + 1}"}]}
        )
        rig.pause(0.005)
        seen += [] if coslsp.topology in seen else [coslsp.topology]
    assert 10 < len(seen) < 20  # one each 40 ms, and not each 10 ms
    rig.pause(2)
    rig.do("down", link="r20-r21")
    rig.pause(0.005)
    assert (
        len(coslsp.topology.graph.edges[coslsp.topology.graph.nodes[rig.plan.router_ids["r20"]]])
        == 1
    )


def test_a_route_is_broken_once_one_end_withdraws_its_link_though_a_parallel_link_works():
    rig = simulate(plan([link("a b", name="one"), link("a b", name="two")], hosts=""))
    a, b = (rig.plan.router_ids[name] for name in "ab")
    topology = rig.network.nodes["b"].router.topology
    branch = topology.branch(a, 0, b)
    links = tuple(e for e in topology.routers[b].links if e.link != branch.upstream.interface)
    routers = topology.routers | {b: replace(topology.routers[b], links=links)}

    assert topology.is_intact(a, branch.route)
    assert not Topology(b, routers, topology.classes, 8).is_intact(a, branch.route)

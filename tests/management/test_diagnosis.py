"""explain, trace and show tree, on simulated networks with one thing wrong."""

from pathlib import Path

import pytest

from mcmrpd.ctl import reports
from mcmrpd.ctl.client import ControlError
from mcmrpd.lab.sim.wires import Kind, Packet
from mcmrpd.management import requests
from mcmrpd.management.diagnosis import doctor
from mcmrpd.model.address import Address
from tests.support.labs import CHANNEL, GROUP, diamond, line, link, plan, simulate

A, B, C, D = (f"10.255.0.{n}" for n in range(1, 5))


def ask(rig, router, command, group=GROUP, source=None, klass=None, **more):
    request = {"command": command, "group": group, "class": klass, **more}
    return rig.network.ask(router, {**request, "source": source and rig.address(source)})


def explained(rig, router, group=GROUP, **keys):
    """The cause and the text, where all classes that are shown agree."""
    rows = ask(rig, router, "explain", group, **keys)
    (cause,) = {row["cause"] for row in rows}
    return cause, " ".join(reports.explanation(rows).split())


def inject(rig, host, source, group, ttl=64):
    packet = Packet(Kind.DATA, Address.parse(source), Address.parse(group), bytes(5), 0, ttl)
    for tick in range(30):
        moment = rig.network.now() + tick / 10
        rig.network.clock.at(moment, rig.network.wires.send, rig.plan.host(host), packet)


def streaming(layout, group=CHANNEL, **keys):
    rig = simulate(layout)
    rig.join(group=group, source="src" if group == CHANNEL else None)
    rig.receive(rig.send(group=group, **keys), 30)
    rig.settle()
    return rig


def test_a_stream_that_flows_is_explained_at_each_router():
    rig = streaming(line())

    assert explained(rig, "c", CHANNEL) == (
        None,
        f"(10.0.1.101, {CHANNEL}), best-effort: forwarded. Members on to-rcv want it. "
        f"It comes in on to-b by the source's tree, {A} > {B} > {C}, and goes out on to-rcv. "
        "Packets forwarded in the last second: 100.",
    )
    assert f"The router {B} on to-b has a branch" in explained(rig, "a", CHANNEL)[1]
    assert explained(rig, "c", CHANNEL, klass="gold")[0] == "no_traffic"


def test_an_idle_shared_tree_is_left_out_where_a_source_has_its_own():
    rows = ask(streaming(line(rp="b"), GROUP), "c", "explain")

    assert [(row["source"], row["forwards"]) for row in rows] == [("10.0.1.101", True)]


def test_no_member():
    rig = simulate(line(rp="b"))
    assert explained(rig, "c")[0] == explained(rig, "c", CHANNEL)[0] == "no_member"

    rig.send()
    rig.join(group=CHANNEL)
    rig.pause(1)

    assert "The source is sending, on to-src" in explained(rig, "a")[1]
    assert f"{CHANNEL} needs a source" in explained(rig, "c", CHANNEL)[1]


@pytest.mark.parametrize(
    ("rps", "text"), [([], "No [[rp]]"), ([{"address": "10.9.9.9"}], "RP address 10.9.9.9")]
)
def test_no_rp(rps, text):
    rig = simulate(line(overrides={router: {"rp": rps} for router in "abc"}))
    rig.join()
    rig.send()
    rig.pause(1)

    for router in "ac":
        cause, said = explained(rig, router)
        assert (cause, text in said) == ("no_rp", True)


def test_a_stream_that_flows_without_its_rp_or_with_some_packets_expired_is_forwarded():
    rig = streaming(line(link("b rp"), rp="rp"), GROUP)
    rig.do("stop", "rp")
    inject(rig, "src", rig.address("src"), GROUP, ttl=1)
    rig.pause(0.5)

    for router, cause in (("c", "no_rp"), ("a", "ttl")):
        (row,) = ask(rig, router, "explain")
        assert (row["forwards"], row["cause"]) == (True, cause)


def test_an_rp_that_hears_nothing_points_to_the_sources_router_and_a_dead_link_is_named():
    rig = simulate(line(rp="b"))
    rig.join()
    rig.settle()
    assert "run `mcmrpctl explain` on its router" in explained(rig, "b")[1]

    rig.do("down", link="c-rcv")
    assert "Listed, and not up: to-rcv." in explained(rig, "c")[1]


def test_no_join_ack():
    rig = simulate(line(rp="a"))
    rig.do("freeze", "a")
    rig.join()
    rig.pause(1)

    cause, said = explained(rig, "c")
    assert (cause, f"from the root, {A}, in 2 s" in said) == ("no_join_ack", True)


def test_a_refused_class_and_a_granted_one():
    rig = streaming(line(overrides={"a": {"source": [{"grant": []}]}}))
    rig.join("c", CHANNEL, source="src", class_="gold", link="c-rcv")
    rig.settle()

    cause, said = explained(rig, "c", CHANNEL, klass="gold")
    assert (cause, "does not grant this class" in said) == ("class_refused", True)

    rig.do("configure", "a", config={"source": []})
    rig.wait(lambda: rig.show("c", "class-requests")[0]["state"] == "granted")
    rig.pause(1)
    assert "re-marked copies" in explained(rig, "c", CHANNEL, klass="gold")[1]
    assert explained(rig, "c", CHANNEL, klass="best-effort")[0] == "other_class"
    at_source = explained(rig, "a", CHANNEL, klass="best-effort")
    assert (at_source[0], "A copy is re-marked as gold." in at_source[1]) == (None, True)


def test_a_wrong_input_a_ttl_of_1_and_a_source_on_no_subnet():
    rig = simulate(line(link("c other"), hosts="src rcv other", rp="a"))
    rig.join(group=CHANNEL, source="src")
    rig.settle()

    inject(rig, "other", rig.address("src"), CHANNEL)
    cause, said = explained(rig, "c", CHANNEL)
    assert (cause, "arrive on to-other, and are taken only from to-b" in said) == (
        "wrong_iif",
        True,
    )

    inject(rig, "src", rig.address("src"), GROUP, ttl=1)
    cause, said = explained(rig, "a")
    assert (cause, "(10.0.1.101, 239.1.1.1)" in said, "on to-src" in said) == ("ttl", True, True)

    inject(rig, "src", "192.0.2.1", "239.5.5.5")
    assert explained(rig, "a", "239.5.5.5")[0] == "no_first_hop"
    route = {"prefix": "192.0.2.0/24", "next_hop": "10.0.2.2", "as_path": [7, 8]}
    rig.do("configure", "a", config={"route": [route]})
    assert "in another domain, by AS 8 > 7. No [[border]]" in explained(rig, "a", "239.5.5.5")[1]


@pytest.mark.parametrize(
    ("losses", "text"),
    [
        (("0%", "3%"), f"The link from {B} to {C} breaks them by itself: loss 3% > 1%."),
        (("0.7%", "0.6%"), f"by itself. The link from {A} to {B} adds the most loss."),
    ],
)
def test_with_no_feasible_path_the_link_is_named(losses, text):
    links = [link("a b", loss=losses[0]), link("b c", loss=losses[1])]
    rig = streaming(plan([link("src a"), *links, link("c rcv")]), dscp="EF")

    cause, said = explained(rig, "c", CHANNEL)

    assert (cause, ": forwarded." in said, text in said) == ("no_feasible_path", True, True)


def test_members_that_another_router_serves():
    rig = streaming(plan([link("src a"), link("a b"), link("a c"), link("b c rcv")]))

    cause, said = explained(rig, "c", CHANNEL)

    assert (cause, f"another router, {B}" in said) == ("other_router", True)


def test_a_trace_follows_each_classes_own_branch_with_its_links_and_rates():
    rig = streaming(diamond(cheap={"loss": "5%"}, dear={"delay": "7ms"}), dscp="EF")
    a, b, d, c = A, B, C, D

    rows = ask(rig, "d", "trace", CHANNEL)

    fields = ("class", "router", "state", "rate_pps", "cost", "delay_us", "loss_ppm")
    assert [tuple(row[field] for field in fields) for row in rows] == [
        ("gold", d, "branch", pytest.approx(100, abs=2), 5, 7000, 0),
        ("gold", c, "branch", pytest.approx(100, abs=2), 5, 0, 0),
        ("gold", a, "root", pytest.approx(100, abs=2), None, None, None),
        ("best-effort", d, "branch", 0, 1, 0, 50_000),
        ("best-effort", b, "branch", 0, 1, 0, 0),
        ("best-effort", a, "root", 0, None, None, None),
    ]


def test_a_trace_takes_the_shared_tree_where_the_source_has_none_and_survives_loss():
    rig = streaming(line(rp="b", mcmrp={"spt_threshold": "never"}), GROUP)
    rig.do("drop", link="b-c", share="10%")

    rows = ask(rig, "c", "trace", source="src", klass="best-effort")

    assert [(row["router"], row["tree"]) for row in rows] == [
        (C, "shared"),
        (B, "source"),
        (A, "source"),
    ]


def test_a_router_that_does_not_answer_is_named_and_nothing_is_left_waiting():
    rig = streaming(line())
    rig.do("freeze", "b")
    node = rig.network.nodes["c"]

    rows = ask(rig, "c", "trace", CHANNEL, klass="gold")
    abandoned = requests.answer(
        node.router, node, requests.parse({"command": "trace", "group": CHANNEL})
    )
    next(abandoned)
    del abandoned

    assert [(row["router"], row["state"]) for row in rows] == [(C, "branch"), (B, "no answer")]
    assert node.router.mcmrp.tracing._awaited == {}


def test_a_router_off_the_tree_shows_all_of_it():
    links = [link("src a"), link("a b"), link("b c"), link("c rcv"), link("b near"), link("a d")]
    rig = streaming(plan(links, "src rcv near", rp="b"), GROUP, count=40)
    rig.join("near")
    rig.pause(1)

    rows = ask(rig, "d", "show", klass="best-effort", view="tree")

    assert [line.partition("  (")[0] for line in reports.trees(rows).split("\n")] == [
        f"(*, {GROUP}), best-effort",
        f"  {B}",
        f"  |- to-c: {C}",
        "  |  `- to-rcv: members",
        "  `- to-near: members",
        "",
        f"(10.0.1.101, {GROUP}), best-effort",
        f"  {A}",
        f"  `- to-b: {B}",
        f"     |- to-c: {C}",
        "     |  `- to-rcv: members",
        "     `- to-near: members",
    ]
    with pytest.raises(ControlError, match="tree needs a group"):
        rig.show("d", "tree")


def test_a_tree_shows_a_source_that_follows_the_shared_tree_and_a_router_that_is_silent():
    rig = streaming(line(rp="a", mcmrp={"spt_threshold": "never"}), GROUP)

    drawn = reports.trees(ask(rig, "c", "show", klass="best-effort", view="tree"))
    assert f"{A}  (root)" in drawn and "`- to-b: on by the shared tree" in drawn

    rig.do("freeze", "b")
    assert f'"{B}\\nno answer"' in reports.trees_as_dot(ask(rig, "a", "show", view="tree"))


def test_the_doctor_tells_a_deaf_router_from_a_silent_neighbour():
    rig = simulate(line(rp="a"))
    node = rig.network.nodes["b"]

    def advice():
        found = doctor.examine(node.router, node, Path("mcmrpd.toml"))
        return [(each.check, each.state, each.command.split()[0]) for each in found]

    rig.do("freeze", "a")
    rig.pause(6)
    assert advice() == [("neighbors", "warning", "systemctl")]
    rig.do("freeze", "c")
    rig.pause(6)
    assert advice() == [("neighbors", "problem", "iptables")] * 2
    rig.do("thaw", "c")
    rig.pause(30)
    assert advice() == [("rps", "problem", "systemctl")]


def test_joins_are_timed_from_the_first_request():
    rig = simulate(line())
    rig.do("freeze", "a")
    rig.join(group=CHANNEL, source="src")
    rig.pause(0.3)
    rig.do("thaw", "a")
    rig.settle()

    gold = rig.network.nodes["c"].router.mcmrp.requests.latencies[0]

    assert (sum(gold.counts), gold.total) == (1, pytest.approx(0.3, abs=0.05))

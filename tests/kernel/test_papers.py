"""What the papers ask of searches and queues beyond loss, delay and bandwidth, on real daemons."""

import time

import pytest

from mcmrpd.lab.netns.traffic import sending_socket
from tests.support import aggregates
from tests.support.borders import (
    MEETING,
    off_the_branch,
    outlive_the_first_asker,
    probes,
    shared_branch,
    two_join_points,
)
from tests.support.labs import CHANNEL, DUAL_STACK, IPV6_CHANNEL, diamond, link, plan


def gold(*dscps, **bounds):
    return {"class": [{"name": "gold", "dscp": list(dscps or ["EF"]), **bounds}]}


def test_measured_jitter_moves_the_class_that_has_a_bound_on_it(build):
    """Each burst waits 100 ms in the queue, which is empty in between and drops nothing."""
    calm = {"mcmrp": {"placement": False}, **gold(max_jitter="20ms")}
    rig = build(diamond(link("b noisy"), link("d sink"), hosts="src rcv noisy sink", **calm))
    rig.run("b", "tc qdisc add dev to-d root handle 1: tbf rate 2mbit burst 2k latency 1s")
    rig.network.start()
    voice, slides = rig.channel(dscp="EF", rate=20), rig.send(group=CHANNEL, rate=20)
    rig.wait(lambda: rig.path(voice) == "a b d")

    with sending_socket(rig.namespace("noisy"), rig.plan.host("noisy").address, 0) as noisy:

        def burst_and_look():
            for _ in range(20):
                noisy.sendto(bytes(1200), (rig.address("sink"), 9))
            time.sleep(0.17)
            jitter = rig.metric("b", "link_jitter_seconds", interface="to-d", class_="gold")
            return jitter > 0.02 and rig.path(voice) == "a c d"

        rig.wait(burst_and_look, most=0.01)

    assert "breaks the class's bounds (jitter " in rig.log("d")
    assert (rig.path(slides), rig.damage(slides)) == ("a b d", (0, 0))
    assert "jitter" in rig.ctl("d", "show", "links", "--class", "gold").stdout


def test_a_class_and_an_aggregation_range_keep_to_their_hops(start):
    cheap = [link(each, cost=1) for each in ("a b", "b c", "c z")]
    links = [link("src a"), *cheap, link("a d"), link("d z"), link("z rcv")]
    ranges = [{"groups": aggregates.GROUP, "max_hops": 2}]
    aggregation = aggregates.AGGREGATION | {"manager": "a", "range": ranges}
    rig = start(plan(links, aggregation=aggregation, **gold(max_hops=2)))

    flows = rig.channel(dscp="EF"), rig.send(group=CHANNEL), rig.channel(group=aggregates.GROUP)

    rig.wait(lambda: [rig.path(flow) for flow in flows] == ["a d z", "a b c z", "a d z"])
    assert all(rig.is_clean(flow) for flow in flows)


@pytest.mark.parametrize("group", [CHANNEL, IPV6_CHANNEL])
def test_a_full_queue_drops_afx2_and_afx3_and_not_afx1(start, group):
    links = [link("src a"), link("a b", bandwidth="2Mbit"), link("b rcv")]
    rig = start(plan(links, families=DUAL_STACK, **gold("AF41", "AF42", "AF43")))
    first = rig.channel(group=group, dscp="AF41", rate=150, size=1000)
    since = rig.receive(first, 1)

    others = [rig.send(group=group, dscp=each, rate=150, size=1000) for each in ("AF42", "AF43")]

    rig.receive(first, 600)
    assert rig.damage(first, since=since) == (0, 0)
    sent = sum(rig.numbers(flow)[-1] for flow in others if rig.numbers(flow))
    assert 0.1 < sum(len(rig.numbers(flow)) for flow in others) / sent < 0.8  # they get the rest
    rows = rig.show("a", "links", class_="gold")
    assert next(row for row in rows if row["interface"])["measured"]["loss_ppm"] > 100_000


def test_an_alternate_path_finds_a_domain_on_another_branch(start):
    rig = start(off_the_branch(paqosidmr={"alternate_paths": 1, "degrade": False}))
    rig.wait(lambda: len(rig.show("z", "mrib", source=rig.address("src"))) == 2)
    flow = rig.channel("early", dscp="EF")
    for host in ("other", "rcv"):
        rig.join(host, CHANNEL, source="src")
        rig.receive(flow, 5, host)

    assert (rig.path(flow), ("3 5", "chosen") in probes(rig, "z")) == ("a d c z", True)


def test_a_shared_branch_follows_the_route_to_the_domain_that_is_still_on_it(start):
    rig = start(shared_branch())
    flow = outlive_the_first_asker(rig)
    since = rig.receive(flow, 1)

    rig.do("withdraw", link="b-y")
    rig.settle()
    rig.receive(flow, 300)  # longer than a lost route is waited for
    assert (rig.path(flow), rig.damage(flow, since=since)) == ("a b m n z", (0, 0))

    rig.do("announce", link="a-z")
    rig.wait(lambda: rig.path(flow) == "a z")


def test_a_searched_domain_whose_check_fails_makes_no_offer(start):
    rig = start(two_join_points())
    rig.wait(lambda: len(rig.show("z", "mrib", source=rig.address("ha"))) == 3)
    for router in "acdz":
        rig.join(f"h{router}", MEETING)
        rig.wait(
            lambda r=router: r == "a" or any(e["domains"] for e in rig.show(r, "bidirectional"))
        )

    assert {row["domains"][0] for row in rig.show("z", "offers")} == {2, 4}
    assert rig.metric("c", "search_checks_total", result="failed") > 0
    assert rig.is_clean(rig.send("ha", MEETING, dscp="EF"), "hz")

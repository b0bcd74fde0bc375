"""Bounds on jitter and on hops, in every kind of search."""

import pickle

import pytest

from mcmrpd.model.forwarding import QueueCounters
from mcmrpd.model.qos import Bounds, Metrics
from tests.support import aggregates
from tests.support.borders import MEETING, bidir, lab, probes, streaming
from tests.support.labs import CHANNEL, diamond, link, plan, simulate


def gold(**bounds):
    return {"class": [{"name": "gold", "dscp": ["EF"], **bounds}, {"name": "best-effort"}]}


def two_ways(**config):
    """The cheap way has three links of 2 ms of jitter, and the dear one two links without."""
    cheap = [link(each, cost=1, jitter="2ms") for each in ("a b", "b c", "c z")]
    return plan([link("src a"), *cheap, link("a d"), link("d z"), link("z rcv")], **config)


EACH_BOUND = pytest.mark.parametrize(
    ("bounds", "path"),
    [
        ({"max_jitter": "6ms", "max_hops": 3}, "a b c z"),
        ({"max_jitter": "5ms"}, "a d z"),
        ({"max_hops": 2}, "a d z"),
    ],
)


def test_metrics_and_bounds_still_unpack_as_three_and_keep_the_rest():
    metrics = Metrics(1, 2, 3, jitter_us=4, hops=5)
    assert (list(metrics), len(Bounds()), Metrics._make([1, 2, 3])) == (
        [1, 2, 3],
        3,
        Metrics(1, 2, 3),
    )
    assert metrics._replace(loss_ppm=9) == Metrics(1, 9, 3, 4, 5) != Metrics(1, 9, 3)
    assert pickle.loads(pickle.dumps(metrics)) == metrics


@EACH_BOUND
def test_within_a_domain_only_the_bounded_class_takes_the_dearer_way(bounds, path):
    rig, flow = streaming(two_ways(**gold(**bounds)))
    assert (rig.path(flow), rig.path(rig.send(group=CHANNEL))) == (path, "a b c z")


class Frames:
    """A queue that a burst fills at each frame, and that is empty again after half a frame."""

    counters = (QueueCounters(),)

    def __init__(self, period):
        self.period = period

    def wait(self, packet, now):
        return max(0.0, self.period / 2 - now % self.period)


@pytest.mark.parametrize("frames_a_second", [5, 25, 30, 50])
def test_bursts_that_keep_time_with_the_echoes_are_measured_as_jitter(frames_a_second):
    period = 1 / frames_a_second
    rig, flow = streaming(diamond(**gold(max_jitter=f"{round(1e6 * period / 4)}us")))
    assert rig.path(flow) == "a b d"
    (port,) = [each for each in rig.plan.ports_on["b-d"] if each.node == "b"]

    rig.network.wires.shapers[port] = Frames(period)

    rig.wait(lambda: rig.path(flow) == "a c d", patience=10)


def test_with_no_way_within_them_the_operator_is_told_which_bound_is_broken():
    rig, _ = streaming(two_ways(**gold(max_hops=1)))
    assert rig.show("z", "mroute", class_="gold")[0]["breaches"] == ["hops 2 > 1"]
    assert rig.show("z", "classes")[0]["max_hops"] == 1


def test_crossing_a_lan_is_one_hop():
    links = [link("src a"), link("a b z", name="lan"), link("z rcv")]
    rig, _ = streaming(plan(links, **gold(max_hops=1)))
    assert rig.show("z", "mroute", class_="gold")[0]["breaches"] == []


def test_routers_that_differ_in_them_are_told_so():
    rig = simulate(two_ways(**gold(max_hops=3)))
    rig.do("configure", "b", config=gold(max_hops=4))
    rig.wait(lambda: rig.network.nodes["a"].router.coslsp.dissenters()["classes"])


@EACH_BOUND
def test_an_aggregation_range_has_them_too(bounds, path):
    ranges = [{"groups": aggregates.GROUP, **bounds}]
    aggregation = aggregates.AGGREGATION | {"manager": "a", "range": ranges}
    rig = simulate(two_ways(aggregation=aggregation))
    aggregates.join(rig, "rcv")
    flow = rig.send(group=aggregates.GROUP, dscp="EF")
    rig.wait(lambda: aggregates.tree_of(rig, "z"))
    rig.settle()

    (entry,) = rig.show("z", "mroute", class_="gold")
    assert entry["breaches"] == []
    assert rig.path(flow) == path or path == "a b c z"  # both ways keep those bounds


def test_both_branches_of_a_protected_stream_keep_them():
    long_way = [link(each, cost=1) for each in ("a b", "b c", "c z")]
    links = [link(each) for each in ("src a", "a d", "d z", "a e", "e z", "z rcv")]
    rig, _ = streaming(plan([*links, *long_way], **gold(max_hops=2, protect=True)))
    rig.settle()
    assert [row["group"] for row in rig.show("b", "mroute", class_="gold")] == []
    assert all(rig.show(router, "mroute", class_="gold") for router in "de")


@pytest.mark.parametrize("bounds", [{"max_jitter": "5ms"}, {"max_hops": 3}])
def test_between_domains_the_receivers_bounds_count_links_that_others_do_not_bound(bounds):
    """AS 2 is the shorter way by domains, and has three routers in a row."""
    inside = [(each, {"jitter": "3ms"}) for each in ("m n", "n o")]
    links = ["src a", "a m", *inside, "o z", "a v", "v w", "w z", "z rcv"]
    choosy = {"routers": "z", "config": gold(**bounds)}
    rig, flow = streaming(lab(links, "a", "m n o", "v", "w", choosy))

    assert (rig.path(flow), ("1 2 5", "bounds") in probes(rig, "z")) == ("a v w z", True)
    assert rig.show("z", "ingress", class_="gold")[0]["hops"] == 3


@pytest.mark.parametrize(
    ("bounds", "reason"),
    [({"max_jitter": "5ms"}, "jitter 6ms > 5ms"), ({"max_hops": 1}, "hops 2 > 1")],
)
def test_a_bidirectional_tree_refuses_a_member_beyond_them(bounds, reason):
    links = [("a b", {"jitter": "3ms"}), ("b c", {"jitter": "3ms"}), "a ha", "b hb", "c hc"]
    rig = simulate(lab(links, hosts="ha hb hc", **bidir("a"), **gold(**bounds)))
    for host in ("ha", "hb", "hc"):
        rig.join(host, MEETING)
        rig.pause(1)

    near, far = (rig.show(router, "admissions")[0] for router in "bc")
    assert (near["state"], far["state"], reason in far["reason"]) == ("admitted", "refused", True)

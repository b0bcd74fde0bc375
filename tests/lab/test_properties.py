"""Seeded scenarios in the simulator. `make soak` plays many more."""

from itertools import pairwise

import networkx as nx
import pytest

from mcmrpd.protocols.mcmrp.rules.reconcile import reconcile_source
from mcmrpd.protocols.mcmrp.rules.ssm_fastpath import SsmFastPath
from tests.support.bidir_scenarios import BidirScenario
from tests.support.domain_scenarios import DomainScenario
from tests.support.edge_scenarios import EdgeScenario
from tests.support.scenarios import AggregatedScenario, PlacedScenario, ProtectedScenario, Scenario


@pytest.mark.parametrize("seed", range(10))
def test_the_promises_hold_through_churn_and_lost_and_reordered_messages(seed):
    Scenario(seed, faults=False).play()


@pytest.mark.parametrize("seed", [*range(100, 125), 1436])
def test_the_promises_hold_through_failures_restarts_and_partitions(seed):
    Scenario(seed).play()


@pytest.mark.parametrize(
    ("kind", "seeds"),
    [
        (Scenario, [*range(12), 348]),
        (AggregatedScenario, [*range(6), 493]),
        (PlacedScenario, range(2)),
        (ProtectedScenario, range(2)),
        (EdgeScenario, range(5)),
        (BidirScenario, range(2)),
    ],
)
def test_the_promises_hold_in_both_families_at_once_and_in_ipv6_alone(kind, seeds):
    for seed in seeds:
        kind.with_ipv6()(seed).play()


@pytest.mark.parametrize("seed", [0, 5, 13])
def test_the_promises_hold_between_domains_in_both_families(seed):
    DomainScenario.with_ipv6()(seed, count=14).play()


def test_entries_left_without_a_daemon_close_no_loop_across_two_lans(monkeypatch):
    monkeypatch.setattr("tests.support.scenarios.MOST_ROUTERS", 5)
    Scenario(6500).play()


def test_without_bounds_source_trees_are_networkxs_directed_shortest_paths():
    compared = 0
    for seed in range(18):
        scenario = Scenario(seed, faults=False, bounded=False)
        scenario.round()
        graph, ids = nx.MultiDiGraph(), scenario.plan.router_ids
        for port in scenario.plan.ports:
            for other in scenario.facts.neighbors(port):
                cost = port.link.interface_keys(port.node)["cost"]
                graph.add_edge(str(ids[port.node]), str(ids[other.node]), weight=cost)
        upstreams = {
            (str(ids[router]), row["class"], row["source"], row["group"]): row["upstream"]
            for router, views in scenario.runner.snapshot().items()
            for row in views["mroute"]
            if row["source"] != "*" and row["path"]
        }
        for router, *tree in upstreams:
            path = [router]
            while upstream := upstreams[(path[0], *tree)]:
                path.insert(0, upstream)
            cost = sum(min(e["weight"] for e in graph[u][v].values()) for u, v in pairwise(path))
            assert cost == nx.shortest_path_length(graph, path[0], router, "weight")
            compared += len(path) > 2
    assert compared > 20


def test_the_full_rules_find_nothing_to_change_after_the_short_cut(monkeypatch):
    short_cut, make, taken = SsmFastPath.reconcile_alike, SsmFastPath.__init__, []

    def state(channel):
        return [[getattr(entry, name) for name in entry.__slots__] for entry in channel.entries]

    def remember(fast_path, mcmrp):
        make(fast_path, mcmrp)
        fast_path.mcmrp = mcmrp

    def checked(fast_path, channels):
        short_cut(fast_path, channels)
        for channel in channels:
            if channel.entries and channel not in fast_path.mcmrp.table.dirty:
                taken.append(state(channel))
                reconcile_source(fast_path.mcmrp, channel.source, channel)
                assert state(channel) == taken[-1]

    monkeypatch.setattr(SsmFastPath, "__init__", remember)
    monkeypatch.setattr(SsmFastPath, "reconcile_alike", checked)
    monkeypatch.setattr("tests.support.scenarios.GROUPS", ["232.1.1.1", "232.2.2.2"])
    for seed in range(300, 326):
        Scenario(seed).play()
    assert len(taken) > 200


def test_a_seed_gives_the_same_run_every_time():
    logs = [], []
    for log in logs:
        Scenario(7, log=log.append).play()
    assert logs[0] == logs[1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_among_100_domains_crowds_join_at_once_and_get_nothing_twice_though_messages_are_lost(seed):
    scenario = DomainScenario(seed, faults=False, count=100)
    scenario.play()

    arrivals = [[each.number for each in found] for found in scenario.network.arrivals.values()]
    assert sum(map(bool, arrivals)) > 20
    assert all(len(set(numbers)) == len(numbers) for numbers in arrivals)


@pytest.mark.parametrize(("count", "seed"), [(100, 2), *((14, seed) for seed in range(40, 56))])
@pytest.mark.slow
def test_the_promises_hold_between_domains_through_withdrawals_failures_and_restarts(count, seed):
    DomainScenario(seed, count=count).play()


@pytest.mark.parametrize("seed", [*range(25), 374])
def test_the_promises_hold_on_aggregated_trees(seed):
    AggregatedScenario(seed).play()


@pytest.mark.parametrize("seed", range(20))
def test_the_promises_hold_among_pim_routers(seed):
    EdgeScenario(seed).play()


@pytest.mark.parametrize(("count", "seed"), [(40, 0), *((12, seed) for seed in range(20, 32))])
def test_on_bidirectional_trees_the_promises_hold_and_all_values_are_the_whole_trees(count, seed):
    scenario = BidirScenario(seed, count=count)
    scenario.play()
    assert scenario.checked


@pytest.mark.parametrize("seed", range(6))
def test_on_bidirectional_trees_nothing_comes_twice_through_churn_and_lost_messages(seed):
    scenario = BidirScenario(seed, faults=False)
    scenario.play()

    arrivals = [[each.number for each in found] for found in scenario.network.arrivals.values()]
    assert any(arrivals) and all(len(set(numbers)) == len(numbers) for numbers in arrivals)


def test_a_wrong_equation_does_not_agree_with_the_whole_tree(monkeypatch):
    monkeypatch.setattr("mcmrpd.protocols.bgmp.qos_state.heard_over", lambda outlook, *_: outlook)
    with pytest.raises(AssertionError, match="feasible_bps"):
        BidirScenario(20).round()


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(558, id="members that get copies are no longer kept on the marked stream"),
        pytest.param(798, id="members on the link that a stream comes by ask for admission"),
        pytest.param(743, id="a released router hangs on a placed tree"),
        pytest.param(900, id="a released RP is not admitted"),
    ],
)
def test_the_promises_hold_in_rare_cases_of_protection_and_admission(seed):
    ProtectedScenario(seed).play()


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(257, id="a branch stops on a link where a PIM router has won the Assert"),
        pytest.param(310, id="a PIM RP that joins a silent source of ours causes no storm"),
    ],
)
def test_the_promises_hold_in_rare_cases_among_pim_routers(seed):
    EdgeScenario(seed).play()


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(29, id="a router that wins an Assert only for a moment is not joined"),
        pytest.param(331, id="an edge's route leads back through the domain"),
        pytest.param(333, id="only a stub network connects the RP in IPv6"),
        pytest.param(436, id="an edge does not win an Assert against the router that feeds it"),
        pytest.param(1165, id="a source is not pruned while a branch on the edge's LAN wants it"),
    ],
)
def test_the_promises_hold_in_rare_cases_among_pim_routers_with_ipv6(seed):
    EdgeScenario.with_ipv6()(seed).play()

"""The experiments' machinery. What they find is in docs/results.md, and is no test."""

import csv
import os
import subprocess
import sys
from random import Random
from xml.etree import ElementTree

import pytest

from mcmrpd.lab.experiments.domains import Domains
from mcmrpd.lab.experiments.samples import Estimate
from mcmrpd.lab.experiments.speakers import Speakers
from mcmrpd.lab.models.joining import SourceTree
from mcmrpd.lab.topologies import generation
from mcmrpd.lab.topologies.internet import Internet
from tests.support.borders import MEETING, bidir, lab
from tests.support.labs import BIN, simulate


@pytest.mark.parametrize(("runs", "t"), [(2, 12.706), (3, 4.303), (10, 2.262), (100, 1.984)])
def test_the_interval_is_students(runs, t):
    values = [1.0, -1.0] + [0.0] * (runs - 2)
    estimate = Estimate.of(values)
    assert estimate.high == pytest.approx(t * (2 / (runs - 1) / runs) ** 0.5, rel=1e-3)


def test_a_claim_holds_only_if_the_whole_interval_agrees():
    estimate = Estimate(5, 4, 6, 10)
    verdicts = [estimate.verdict(most=most) for most in (3, 5, 7)]
    assert verdicts == ["did not hold", "unclear", "held"]
    assert Estimate.of([5]).verdict(most=7) == Estimate.of([]).verdict(most=7) == "unclear"


def test_the_speakers_alone_search_as_whole_routers_do():
    graph = Internet(generation.preferential(Random(3), 25))
    members, speakers = [9, 14, 20, 23], Speakers(graph, 5, 2)
    for member in members:
        speakers.join(member)
    newcomers = [each for each in graph.neighbors if each not in speakers.tree][-5:]

    def leaving(asn):
        return {"gold": {"bandwidth": "1Mbit"}} if asn in newcomers else {}

    links = [(f"r{a} r{b}", {"class": [leaving(a), leaving(b)]}) for a, b in sorted(graph.links)]
    hosts = [f"h{n}" for n in (*members, *newcomers)]
    config = bidir("r5", "2Mbit", search_ttl=2, retry_interval="1h")
    each = [f"r{n}" for n in graph.neighbors]
    rig = simulate(
        lab([*links, *(f"r{h[1:]} {h}" for h in hosts)], *each, hosts=" ".join(hosts), **config)
    )
    for member in members:
        rig.join(f"h{member}", MEETING)
        rig.pause(1)
    assert speakers.tree == {n for n in graph.neighbors if rig.show(f"r{n}", "bidirectional")}

    contexts = [node.router.context for node in rig.network.nodes.values()]

    def searches():
        return sum(each.counts["sent", "tree_search"] for each in contexts)

    found = []
    for newcomer in newcomers:
        before = searches()
        rig.send(f"h{newcomer}", MEETING, count=1)
        rig.pause(0.1)
        rows = rig.show(f"r{newcomer}", "offers")
        offers = {row["domains"][0] for row in rows if row["found_by"] == "search"}
        found.append(speakers.search(newcomer))
        assert found[-1] == (offers, searches() - before)
        rig.wait(lambda n=newcomer: not rig.show(f"r{n}", "admissions"), patience=300)
    assert max(len(offers) for offers, _ in found) > 1


def test_with_one_path_to_probe_the_daemons_build_pims_tree():
    graph = Internet(generation.preferential(Random(1), 20, links=1))
    domains = Domains(graph, Random(1))
    model = SourceTree(graph, 7, domains.bandwidths, domains.delays)
    domains.begin(7, {})
    for member in (each for each in (20, 3, 12, 18) if each not in model.branches):
        waited, effort = domains.join(member), model.join_by_pim(member)
        assert domains.branch(member) == model.branches[member]
        assert waited == pytest.approx(effort.seconds, abs=0.002)


@pytest.mark.slow
def test_a_seed_gives_the_same_numbers_in_another_process():
    script = """if True:
        from mcmrpd.lab.experiments import in_tree
        from mcmrpd.lab.experiments import isp
        from mcmrpd.lab.experiments import probing
        from mcmrpd.lab.topologies.generation import preferential
        isp.SETTINGS["main"], isp.WATCHING = isp.paper.Setting(settling=0), 2
        probing.GRAPHS["main"] = lambda random: preferential(random, 20)
        print(isp._run("main", 1, 0), in_tree._run("main", 1, 0))
        print(probing._run("main", ["probing"], 1, 0))
    """
    runs = [
        subprocess.Popen(
            [sys.executable, "-c", script],
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONHASHSEED": n},
        )
        for n in "12"
    ]
    one, other = (each.communicate()[0] for each in runs)
    assert one == other and b"loss in class" in one


@pytest.mark.slow
def test_the_command_writes_each_run_the_means_the_claims_and_a_plot(tmp_path):
    graph = generation.preferential(Random(1), 200)
    (tmp_path / "as.txt").write_text("".join(f"{e.one}|{e.other}|-1\n" for e in graph.edges))
    words = ["mqma", "search", "--runs", "2", "--as-graph", tmp_path / "as.txt", "-o", tmp_path]
    done = subprocess.run([BIN / "mcmrp-lab", "reproduce", *words], capture_output=True, text=True)

    assert done.returncode == 0, done.stderr
    assert "runs on 200 domains of" in done.stdout and "search: 100%" in done.stderr

    def rows(name, **wanted):
        found = csv.DictReader((tmp_path / f"{name}.csv").read_text().splitlines())
        return [row for row in found if row.items() >= wanted.items()]

    trees = [float(row["value"]) for row in rows("mqma-runs", measure="trees", x="20")]
    (mean,) = rows("mqma-means", measure="trees", x="20")
    assert (len(trees), float(mean["mean"])) == (2, sum(trees) / 2)
    assert f"{sum(trees) / 2:.0f}" in rows("mqma-claims")[0]["found"]
    assert "on-tree search" in "".join(
        ElementTree.parse(tmp_path / "search.svg").getroot().itertext()
    )

"""Each change of state has its line, and no number of changes floods the log."""

import re

from tests.support import aggregates
from tests.support.borders import MEETING, bidir, lab
from tests.support.labs import BY_PIM, CHANNEL, ROOT, diamond, line, simulate

GOLD = f"(gold, 10.0.5.101, {CHANNEL})"


class Log:
    def __init__(self):
        self.lines = []

    def __call__(self, text):
        self.lines.append(text.split(maxsplit=1)[1])

    def take(self, router, topic):
        start = f"{router}: {topic}: "
        found = [each.removeprefix(start) for each in self.lines if each.startswith(start)]
        self.lines = [each for each in self.lines if not each.startswith(start)]
        return found


def gold(lines):
    return [each.removeprefix(f"{GOLD}: ") for each in lines if each.startswith(GOLD)]


def test_a_join_a_move_and_a_prune_each_have_a_line_and_the_manual_shows_them():
    rig = simulate(diamond(), log=(log := Log()))
    rig.join(group=CHANNEL, source="src")
    rig.settle()
    rig.do("down", link="b-d")
    rig.settle()
    rig.do("leave", "rcv", group=CHANNEL, source="src")
    rig.settle()

    manual = (ROOT / "docs/commands.md").read_text()
    for topic in ("join", "move", "prune"):
        (said,) = gold(log.take("d", topic))
        assert f"{topic}: {GOLD}: {said}\n" in manual
    assert gold(log.take("c", "join")) == [
        "upstream 10.255.0.1 on to-a, root 10.255.0.1",
        "downstream 10.255.0.3 on to-d",
    ]
    assert gold(log.take("c", "prune"))[0] == "downstream 10.255.0.3 on to-d has left"
    assert "is gone" in gold(log.take("b", "prune"))[0]


def test_a_move_names_the_bound_that_broke_and_then_the_better_path():
    rig = simulate(diamond(coslsp={"hold_down": "1s"}), log=(log := Log()))
    rig.join(group=CHANNEL, source="src")
    flow = rig.send(group=CHANNEL, dscp="EF", rate=5)
    rig.settle()
    rig.do("drop", link="b-d", node="b", share="20%")
    rig.wait(lambda: rig.path(flow) == "a c d")
    rig.do("drop", link="b-d", node="b", share="0%")
    rig.wait(lambda: rig.path(flow) == "a b d", patience=600, most=5)

    away, back = gold(log.take("d", "move"))
    assert re.search(r"the old path breaks the class's bounds \(loss .* > 1%\)", away)
    assert back.endswith("the root has found a better path")


def test_a_move_names_the_lost_link_although_the_root_has_computed_the_paths_first():
    rig = simulate(diamond(cheap={"loss": "5%"}), log=(log := Log()))  # requests go by b
    rig.join(group=CHANNEL, source="src")
    flow = rig.send(group=CHANNEL, dscp="EF", rate=5)
    rig.settle()
    coslsp = rig.network.nodes["d"].router.coslsp
    coslsp._computed_at, coslsp._spacing = rig.network.now(), 0.5

    rig.do("down", link="c-d")
    rig.wait(lambda: rig.path(flow) == "a b d")

    reasons = {each.rpartition(": ")[2] for each in log.take("d", "move")}
    assert reasons == {"a link of the old path is down"}


def test_a_change_of_rp_and_of_a_source_has_a_line():
    rig = simulate(diamond(rp="b c", mcmrp={"source_timeout": "3s"}), log=(log := Log()))
    rig.join()
    rig.send(count=50)
    rig.pause(1)
    rig.do("stop", "b")
    rig.pause(8)

    assert log.take("d", "rp")[-1] == "224.0.0.0/4: the RP is 10.255.0.4, and was 10.255.0.2"
    assert [each.split(": ")[1] for each in log.take("a", "source")] == [
        "has started",
        "has stopped",
    ]
    assert any(each.endswith("the root is now 10.255.0.4") for each in log.take("d", "move"))
    assert log.take("d", "dr")[-2:] == [
        "to-b: the designated router is 10.255.0.2",
        "to-b: the designated router is 10.255.0.3",
    ]


def test_branches_at_borders_and_moves_onto_aggregated_trees_have_lines():
    links = ["src a", "a p", ("a q", {"border": BY_PIM}), "p rcv", "q two"]
    rig = simulate(lab(links, hosts="src rcv two", **bidir("a")), log=(log := Log()))
    for do in ("join", "leave"):
        rig.do(do, "rcv", group=MEETING)
        for host in ("rcv", "two"):
            rig.do(do, host, group=CHANNEL, source="src")
        rig.pause(5)
    joins, prunes = " ".join(log.take("a", "join")), " ".join(log.take("a", "prune"))
    assert all(e in joins for e in ("AS 2 has a branch", "by the PIM neighbour", "is our child"))
    assert all(
        e in prunes for e in ("AS 2 has pruned", "by the PIM neighbour", "no longer a target")
    )

    rig = simulate(aggregates.star(), log=(log := Log()))
    aggregates.join(rig, "rcv")
    rig.wait(lambda: aggregates.tree_of(rig, "x"))
    assert "onto the aggregated tree:" in log.take("x", "move")[0]


def test_thousands_of_joins_make_few_lines_and_the_rest_are_counted():
    rig = simulate(line(), log=(log := Log()))
    for number in range(1000):
        rig.join(group=f"232.1.{number // 250}.{number % 250 + 1}", source="src")
    rig.pause(12)

    lines = log.take("c", "join")
    left_out = [int(m[1]) for each in lines if (m := re.match(r"(\d+) lines like this", each))]
    assert 40 <= len(lines) < 60
    assert len(lines) - len(left_out) + sum(left_out) == 2000

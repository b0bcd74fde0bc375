"""What the promises' checker makes of a network that is not ready yet."""

from mcmrpd.lab.checks import promises
from tests.support.borders import MEETING, bidir, lab
from tests.support.labs import CHANNEL, link, plan, simulate


def test_a_member_that_is_not_heard_yet_is_missed_though_its_router_has_the_branch():
    rig = simulate(plan([link("src a"), link("a rcv"), link("a late")], hosts="src rcv late"))
    rig.join("rcv", CHANNEL, source="src")
    rig.settle()

    rig.join("late", CHANNEL, source="src")

    (violation,) = promises.check(rig.runner.facts, rig.runner.snapshot())
    assert violation.text.startswith("a-late has no branch")
    rig.settle()


def test_a_tree_that_appears_between_two_views_is_only_unsettled():
    rig = simulate(lab(["a b", "b rcv"], hosts="rcv", **bidir("a")))
    rig.join("rcv", MEETING)
    rig.settle()
    snapshot = rig.runner.snapshot()
    snapshot["b"]["bidirectional"] = []

    assert {each.promise for each in promises.check(rig.runner.facts, snapshot)} == {"settles"}

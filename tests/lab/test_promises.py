"""The checker must be able to fail: each case spoils a good network's state in one way."""

import pytest

from mcmrpd.lab.checks.promises import check
from mcmrpd.lab.checks.violations import Promise
from tests.support.borders import lab, streaming
from tests.support.labs import CHANNEL, diamond, link, simulate


@pytest.mark.parametrize(
    ("changes", "promise", "words"),
    [
        ({"b": {"oifs": []}}, Promise.ONCE, "0 times"),
        ({"d": {"oifs": ["to-rcv", "to-idle"]}}, Promise.ONCE, "do not want it"),
        ({"d": {"iif": "to-c", "upstream": "10.255.0.4"}}, Promise.DIRECTED, "hangs on"),
        ({"a": {"flags": ["root", "registering"]}}, Promise.IN_THE_KERNEL, "to the daemon"),
        ({"d": {"flags": ["degraded"]}}, Promise.EXPLAINED, "meets its bounds"),
        ({"d": {"flags": ["joining"]}}, Promise.SETTLES, "still joining"),
        ({"b": {"downstream": ["10.255.0.3", "10.255.0.1"]}}, Promise.SETTLES, "stray branch"),
        ({"b": {"group": "232.9.9.9"}}, Promise.SETTLES, "after the last leave"),
        (
            {"b": {"oifs": ["to-d", "lan8"]}, "d": {"oifs": ["to-rcv", "lan8"]}},
            Promise.ONCE,
            "twice",
        ),
        (
            {"b": {"iif": "lan8"}, "a": {"oifs": ["lan8"]}, "d": {"oifs": ["lan8"]}},
            Promise.ONCE,
            "loops",
        ),
    ],
)
def test_a_broken_promise_is_found(changes, promise, words):
    rig = simulate(diamond(link("d idle"), link("a b d", cost=99), hosts="src rcv idle"))
    rig.join(group=CHANNEL, source="src")
    rig.send(group=CHANNEL, dscp="EF")
    rig.settle()
    snapshot = rig.runner.snapshot()

    for router, change in changes.items():
        next(row for row in snapshot[router]["mroute"] if row["class"] == "gold").update(change)

    found = check(rig.runner.facts, snapshot)
    assert any(each.promise is promise and words in each.text for each in found), found


def spoil(view, router, **changes):
    def change(facts, snapshot):
        for row in snapshot[router][view]:
            row.update(changes)

    return change


def enter_twice(facts, snapshot):
    snapshot["z"]["branches"].append({**snapshot["z"]["branches"][0], "interface": "to-c"})


def withdraw(facts, snapshot):
    facts.withdrawn.add(facts.plan.port("b", "a-b"))


@pytest.mark.parametrize(
    ("change", "promise", "words"),
    [
        (spoil("mroute", "b", oifs=[]), Promise.ONCE, "0 times"),
        (spoil("branches", "z", domains=[1, 4, 2]), Promise.ONCE, "loops"),
        (enter_twice, Promise.ONCE, "enters AS 4 twice"),
        (withdraw, Promise.DIRECTED, "policy does not allow"),
        (withdraw, Promise.SETTLES, "not as in BGP"),
        (spoil("branches", "z", loss_ppm=50_000), Promise.EXPLAINED, "breaks its bounds"),
        (spoil("branches", "b", group="232.9.9.9"), Promise.SETTLES, "after the last leave"),
        (spoil("branches", "a", source="10.9.9.9"), Promise.SETTLES, "and its other end []"),
        (spoil("peers", "a", state="down"), Promise.SETTLES, "is down"),
    ],
)
def test_a_broken_promise_between_domains_is_found(change, promise, words):
    rig, _ = streaming(lab(["src a", "a b", "b z", "a c", "c z", "z rcv"]))
    rig.settle()
    snapshot = rig.runner.snapshot()

    change(rig.runner.facts, snapshot)

    found = check(rig.runner.facts, snapshot)
    assert any(each.promise is promise and words in each.text for each in found), found

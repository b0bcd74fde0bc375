"""How quickly trees react to joins, to failures and to congestion, with default timers."""

from collections.abc import Iterator
from itertools import islice
from random import Random

from mcmrpd.lab.bench.figures import Figure, RealRig, stage
from mcmrpd.lab.bench.stream import fresh_groups, join_time
from mcmrpd.lab.rig import CHANNEL, CLASSES, Keys, diamond, link, plan
from mcmrpd.lab.spec.plan import Plan
from mcmrpd.lab.spec.schema import Flow

RATE = 1000  # packets a second, so that each lost packet is a millisecond
# Each fault's event, and its cure
GOES_DOWN: tuple[Keys, Keys] = {"do": "down"}, {"do": "up"}
FALLS_SILENT: tuple[Keys, Keys] = {"do": "drop", "share": "100%"}, {"do": "drop", "share": "0%"}


def stream(rig: RealRig, rate: int = RATE) -> Flow:
    rig.join(group=CHANNEL, source="src")
    rig.settle()
    return rig.send(group=CHANNEL, dscp="EF", rate=rate, count=3600 * rate)


def joins(runs: int) -> Iterator[Figure]:
    with stage(diamond()) as rig:
        times = [join_time(rig, group) for group in islice(fresh_groups(), 2 * runs - 1)]
    yield Figure("host's join to first packet, over three routers", "ms", times)


def failures(runs: int) -> Iterator[Figure]:
    for work, fault, target in (
        ("a link loses its carrier", GOES_DOWN, 50),
        ("a link silently drops everything", FALLS_SILENT, 1000),
    ):
        yield Figure(f"traffic lost when {work}", "ms", gaps(diamond(), *fault, runs), target)


def gaps(layout: Plan, fault: Keys, cure: Keys, runs: int) -> list[int]:
    """In milliseconds. The two links of the cheap way fail in turn, each at a random moment."""
    found, random = [], Random(0)
    with stage(layout) as rig:
        flow = stream(rig)
        for run in range(runs):
            label = ("a-b", "b-d")[run % 2]
            _await_way(rig, "to-b")
            rig.pause(1 + random.random())
            since = rig.receive(flow, 1)
            rig.do(link=label, **fault)
            rig.receive(flow, RATE)
            found.append(rig.damage(flow, since=since)[0])
            rig.do(link=label, **cure)
            rig.settle()
    return found


def congestion(runs: int) -> Iterator[Figure]:
    """From the start of the trouble until the last router takes gold from the other way."""
    for work in ("starts to lose 10%", "is overloaded by half"):
        times, random = [], Random(0)
        for _ in range(runs):
            noisy = (link("b noisy"), link("d sink"))
            with stage(
                diamond(*noisy, cheap={"bandwidth": "4Mbit"}, hosts="src rcv noisy sink")
            ) as rig:
                stream(rig, rate=100)
                rig.pause(3 + random.random())
                start = rig.network.now()
                if "lose" in work:
                    rig.do("drop", "b", link="b-d", share="10%")
                else:
                    rig.send("noisy", to="sink", dscp="EF", rate=520, size=1400)
                _await_way(rig, "to-c")
                times.append(rig.network.now() - start)
        yield Figure(f"gold has moved after a link {work}", "s", times, 5)


def _await_way(rig: RealRig, iif: str) -> None:
    rig.wait(lambda: rig.show("d", "mroute", class_="gold")[0]["iif"] == iif, most=0.05)


def planned_moves(runs: int) -> Iterator[Figure]:
    with stage(diamond(cheap={"loss": "2%"})) as rig:
        flow, damages = stream(rig), []
        for run in range(2 * runs):
            since, gold = rig.receive(flow, 100), {**CLASSES[0], "max_loss": ("3%", "1%")[run % 2]}
            for router in "abcd":
                rig.do("configure", router, config={"class": [gold]})
            rig.settle()
            damages.append(sum(rig.damage(flow, since=since)))
    yield Figure("lost or doubled in a planned move, at 1,000 a second", "packets", damages, 2)


def restarts(runs: int) -> Iterator[Figure]:
    """The first hop, a transit router, the RP and the last hop, in turn."""
    links = [link(nodes) for nodes in ("src a", "a b", "b c", "c d", "d rcv")]
    with stage(plan(links, rp="c")) as rig:
        rig.join()
        flow, damages = rig.send(rate=RATE, count=3600 * RATE), []
        for run in range(max(4, runs)):
            since, router = rig.receive(flow, RATE), "abcd"[run % 4]
            rig.do("kill", router)
            rig.do("start", router)
            rig.settle()
            damages.append(sum(rig.damage(flow, since=since)))
    yield Figure("lost or doubled across kill -9 and a restart", "packets", damages, 0)

"""How long a new member waits when the daemon of the RP, or of a border router, has been killed."""

from collections.abc import Iterator

from mcmrpd.lab.bench.figures import Figure, stage
from mcmrpd.lab.rig import CHANNEL, GROUP, domains, link, plan
from mcmrpd.lab.spec.plan import Plan

_HOSTS = "src rcv late"


def takeovers(runs: int) -> Iterator[Figure]:
    """The killed router r is also on the cheapest way to the new member."""
    cheap = [link(each, cost=1) for each in ("r y", "r z")]
    inside = [*cheap, *map(link, ("s y", "s z", "y rcv", "z late", "src a", "a r"))]
    two_rps = plan([*inside, link("a s")], _HOSTS, "r s")
    slower = link("a s", delay="5ms")
    two_borders = domains([*inside, slower], "a", "r s y z", hosts=_HOSTS)
    for what, lab, group, source in (
        ("the RP", two_rps, GROUP, None),
        ("the designated border router", two_borders, CHANNEL, "src"),
    ):
        waits = [_wait(lab, group, source) for _ in range(runs)]
        yield Figure(f"new member's first packet after kill -9 of {what}", "s", waits, 5)


def _wait(lab: Plan, group: str, source: str | None) -> float:
    with stage(lab) as rig:
        rig.join(group=group, source=source)
        flow = rig.send(group=group, dscp="EF")
        rig.receive(flow, 100)
        killed = rig.network.now()
        rig.do("kill", "r")
        rig.join("late", group, source=source)
        rig.wait(lambda: rig.arrivals(flow, "late"), most=0.01)
        return rig.network.now() - killed

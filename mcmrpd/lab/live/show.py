"""Playing a lab round after round, while `mcmrpctl web` serves one of its routers.

The server runs outside the lab's namespaces. It reaches the daemon by its control socket, which is
a file, so nothing joins the lab to this machine's network.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from mcmrpd.lab.live import browser
from mcmrpd.lab.netns.network import RealNetwork
from mcmrpd.lab.run.runner import Runner
from mcmrpd.lab.spec.plan import LabError, Plan
from mcmrpd.lab.spec.schema import Event

DEMO = Path(__file__).with_name("demo.toml")


def members_router(plan: Plan) -> str:
    """The router of the first member, where `explain` has most to say."""
    for event in plan.lab.events:
        if event.do == "join" and event.node in plan.lab.hosts:
            for node in plan.host(event.node or "").link.nodes:
                if node in plan.daemons:
                    return node
    return plan.daemons[0]


def show(plan: Plan, network: RealNetwork, router: str, listen: str, seconds: float) -> None:
    runner = Runner(plan, network)
    runner.prepare()
    zero, lab = network.now(), plan.lab
    for flow in (*lab.flows, *(flow for crowd in lab.crowds for flow, _ in crowd.channels())):
        network.send(flow, zero + flow.start, flow.count_before(seconds))
    with _serving(network.daemons[router].socket, listen) as url:
        print(f"\nThe domain, as {router} sees it: {url}")
        print(f"The lab ends after {seconds / 60:g} min, or at Ctrl-C.", flush=True)
        browser.open_if_any(url)
        for moment, event in _rounds(plan, seconds):
            _run_until(network, zero + moment)
            runner.apply(event)
        _run_until(network, zero + seconds)


def _rounds(plan: Plan, seconds: float) -> Iterator[tuple[float, Event]]:
    """Members join and leave only in the first round."""
    events = [e for e in plan.lab.events if e.at is not None and e.do != "count"]
    events.sort(key=lambda event: event.at or 0)
    for start in count(0, max(1.0, plan.lab.duration)):
        if start >= seconds:
            return
        moments = ((start + (event.at or 0), event) for event in events)
        yield from ((moment, event) for moment, event in moments if moment < seconds)
        events = [event for event in events if event.group is None]


def _run_until(network: RealNetwork, moment: float) -> None:
    while network.now() < moment:
        network.run_until(min(moment, network.now() + 1))
        network.arrivals.clear()  # nobody counts them, and they would fill the memory


@contextmanager
def _serving(socket: Path, listen: str) -> Iterator[str]:
    """Gives the page's address."""
    command = [sys.executable, "-P", "-m", "mcmrpd.ctl", "--socket", str(socket), "web"]
    with subprocess.Popen(
        [*command, "--listen", listen], stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            words = server.stdout.readline().split() if server.stdout else []
            if not words:
                raise LabError("`mcmrpctl web` did not start")
            yield words[-1]
        finally:
            server.terminate()

"""The ISP scenario on real daemons and shaped links, beside what the simulator predicts for it."""

import os
from collections.abc import Iterator
from functools import partial
from typing import Any

from mcmrpd.lab.experiments import isp, plots
from mcmrpd.lab.experiments.samples import Claim, Experiment, Job, Sample, Samples
from mcmrpd.lab.experiments.scenario import (
    CLASSES,
    DSCPS,
    STEP,
    WATCHING,
    Scenario,
    Setting,
    by_class,
)
from mcmrpd.lab.netns.network import RealNetwork, require_root, running
from mcmrpd.lab.run.runner import Runner
from mcmrpd.lab.spec.plan import LabError

REAL, SIMULATED = "real", "simulated"
ON, OFF = "class routing on", "class routing off"
_SETTINGS = {ON: Setting(), OFF: Setting(bounds=None)}
_MEASURES = (*(f"loss in {name}" for name in CLASSES), "loss")
_COMING_UP, _IN_FLIGHT = 300.0, 3.0
_CLOSE = 5  # points


def play(scenario: Scenario) -> dict[str, float]:
    """What the receivers' sockets count, of the packets that are sent in the time watched."""
    plan, steps = scenario.plan, list(scenario.steps())
    start = len(steps) * STEP + scenario.setting.settling
    with running(RealNetwork(plan, f"isp-{os.getpid()}")) as network:
        runner = Runner(plan, network)
        if violations := runner.settle(_COMING_UP):
            raise LabError(f"the network did not come up: {violations[0].text}")
        zero = network.now()
        for flow in plan.lab.flows:
            network.send(flow, zero, flow.count_before(start + WATCHING))
        for number, events in enumerate(steps):
            network.run_until(zero + number * STEP)
            for event in events:
                runner.apply(event)
        network.run_until(zero + start + WATCHING + _IN_FLIGHT)
        found = []
        for flow in plan.lab.flows:
            for host in scenario.receivers:
                got = runner.delivery(host, flow, start, start + WATCHING)
                dscp = max(got.dscps, key=got.dscps.__getitem__, default=flow.dscp)
                found.append((CLASSES[DSCPS.index(dscp)], 100 * got.lost / got.sent))
    return by_class(found)


def _run(setting: str, seed: int, run: int) -> list[Sample]:
    scenario = Scenario(f"isp {seed} {run}", _SETTINGS[setting])
    *_, (_, _, predicted) = isp.simulate(scenario, run)
    found = {SIMULATED: predicted, REAL: play(scenario)}
    return [
        Sample(setting, p, m, 0, run, each[m])
        for p, each in found.items()
        for m in _MEASURES
        if m in each
    ]


def _jobs(runs: int, seed: int, _: str | None) -> Iterator[Job]:
    require_root()
    return (partial(_run, setting, seed, run) for run in range(runs) for setting in _SETTINGS)


def _claims(samples: Samples) -> Iterator[Claim]:
    for setting in _SETTINGS:
        gap = samples.get(REAL, "loss", 0, setting) - samples.get(SIMULATED, "loss", 0, setting)
        verdict = gap.estimate.verdict(-_CLOSE, _CLOSE)
        yield Claim(
            f"The simulator predicts the loss, with {setting}",
            f"the real loss is {gap} points more",
            verdict,
        )
    for measure in _MEASURES[:-1]:
        change = samples.get(REAL, measure, 0, ON) - samples.get(REAL, measure, 0, OFF)
        yield Claim(
            f"Class routing lowers the real {measure}",
            f"it changes by {change} points",
            change.estimate.verdict(most=0),
        )


def _table(samples: Samples) -> Iterator[dict[str, str]]:
    for setting in _SETTINGS:
        for where in (REAL, SIMULATED):
            figures = {m: f"{samples.get(where, m, 0, setting):%}" for m in _MEASURES}
            runs = str(len(samples.get(where, "loss", 0, setting)))
            yield {"setting": setting, "network": where, "runs": runs, **figures}


def _draw(samples: Samples, figure: Any) -> None:
    for axes, setting in zip(figure.subplots(1, 2, sharey=True), _SETTINGS, strict=True):
        groups = {
            where: {
                name: samples.get(where, f"loss in {name}", 0, setting).estimate for name in CLASSES
            }
            for where in (REAL, SIMULATED)
        }
        plots.bars(axes, groups, "loss (%)")
        axes.set_xlabel(setting)


EXPERIMENT = Experiment("MCMRP on the real kernel", 8, _jobs, _claims, _table, _draw)

"""What the tests that run labs share."""

import sys
from pathlib import Path

from mcmrpd.lab.rig import CHANNEL, CLASSES, GROUP, Rig, diamond, line, link, plan
from mcmrpd.lab.sim.network import SimulatedNetwork

__all__ = [
    "BIN",
    "CHANNEL",
    "CLASSES",
    "EF",
    "GROUP",
    "ROOT",
    "Rig",
    "diamond",
    "line",
    "link",
    "plan",
    "simulate",
]

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
EF = 46


def simulate(plan, seed=0, log=None):
    rig = Rig(plan, SimulatedNetwork(plan, seed, log))
    rig.settle()
    return rig

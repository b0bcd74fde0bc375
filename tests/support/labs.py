"""What the tests that run labs share."""

import subprocess
import sys
from pathlib import Path

from mcmrpd.lab.rig import (
    CHANNEL,
    CLASSES,
    GROUP,
    IPV6_CHANNEL,
    IPV6_GROUP,
    Rig,
    diamond,
    domains,
    line,
    link,
    plan,
)
from mcmrpd.lab.sim.network import SimulatedNetwork
from mcmrpd.management import catalog

# Passed on.
__all__ = ["CHANNEL", "CLASSES", "GROUP", "Rig", "diamond", "domains", "line", "link", "plan"]
__all__ += ["IPV6_CHANNEL", "IPV6_GROUP"]

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent
EF = 46
# Those with stock FRR need a kernel with mroute, and have tests of their own.
OWN_LABS = sorted(set(ROOT.glob("labs/*.toml")) - set(ROOT.glob("labs/pim-*.toml")))
AS_A_FILTER = {"kernel": {"filter_priority": 253}}  # and not by tcx, as before Linux 6.6
DUAL_STACK, IPV6_ALONE = ["ipv4", "ipv6"], ["ipv6"]
EMBEDDED = "ff7e:130:fd00:ff:{}::1"  # a group whose RP is the lab's router of this number
BY_PIM = {"protocol": "pim"}
CALM = {"hello_interval": "3s", "hold_time": "1min", "echo_interval": "3s", "measure": False}


def pair(*more, **keys):
    """src - a - b - rcv"""
    return plan([link("src a"), link("a b"), link("b rcv"), *more], **keys)


def views_in(module):
    """The names of the views that one file of `management.views` has."""
    found = [n for n, f in catalog.functions().items() if f.__module__.endswith(f".{module}")]
    assert found
    return found


def simulate(plan, seed=0, log=None):
    rig = Rig(plan, SimulatedNetwork(plan, seed, log))
    rig.settle()
    return rig


def tshark(file, *words):
    script = f"lua_script:{ROOT / 'etc/mcmrpd.lua'}"
    done = subprocess.run(
        ["tshark", "-X", script, "-r", file, *words], capture_output=True, text=True
    )
    assert (done.returncode, "Lua:" in done.stderr or "Lua Error" in done.stdout) == (0, False), (
        done.stderr
    )
    return done.stdout

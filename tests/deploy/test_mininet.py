import os
import subprocess
import sys

import pytest

from mcmrpd.lab.netns import packages
from tests.support.labs import BIN, ROOT


@pytest.mark.parametrize("options", [(), ("--bw", "10")], ids=["plain", "TCLink"])
def test_the_example_runs_in_mininet(options):
    root = packages.unpacked("mininet", "net-tools", "ethtool")
    folders = [
        BIN,
        *(root / each for each in ("usr/bin", "usr/sbin", "sbin")),
        "/usr/sbin",
        "/sbin",
    ]
    environment = os.environ | {
        "PATH": ":".join([*map(str, folders), os.environ["PATH"]]),
        "PYTHONPATH": str(root / "usr/lib/python3/dist-packages"),
    }
    # In a PID namespace as well, so that nothing outlives a failure.
    apart = ["unshare", "--net", "--pid", "--mount-proc", "--kill-child"]
    command = [*apart, sys.executable, ROOT / "labs/mininet/diamond.py", *options]

    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)

    assert done.returncode == 0, done.stdout + done.stderr
    assert "gold: forwarded" in done.stdout and "best-effort: forwarded" in done.stdout
    gold, plain = done.stdout.split("), gold\n")[1].split("), best-effort\n")
    assert ("r1-eth2: 10.255.0.3" in gold, "r1-eth1: 10.255.0.2" in plain) == (True, True)
    assert done.stdout.count("htb, not ours: only read") == 3 * bool(options)

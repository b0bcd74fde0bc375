"""The unit, under a real systemd in a container that has a lab router's network."""

import re
import signal
import subprocess
import sys
import sysconfig

import pytest
import tomli_w

from mcmrpd.management.diagnosis.doctor import CHECKS
from tests.deploy.container import Container
from tests.support.labs import CHANNEL, ROOT, link, plan

UNIT = ROOT / "systemd/mcmrpd.service"
# What pip would put in /opt/mcmrpd/bin, but for this interpreter and this checkout.
PROGRAM = """#!/bin/sh
export LD_LIBRARY_PATH=/opt/python/lib PYTHONHOME=/opt/python PYTHONPATH=/opt/code:/opt/libraries
exec /opt/python/bin/python{0.major}.{0.minor} -m mcmrpd.{1} "$@"
"""


class CheckoutContainer(Container):
    """It sees this machine's /usr read-only. The rest of its files are in memory, or the test's."""

    def __init__(self, rig, router, directory):
        self.config = directory / "etc/mcmrpd.toml"
        self.config.parent.mkdir()
        self.config.write_text(tomli_w.dumps(rig.plan.config_data(router)))
        (directory / "bin").mkdir()
        for name, package in (("mcmrpd", "daemon"), ("mcmrpctl", "ctl")):
            (directory / "bin" / name).write_text(PROGRAM.format(sys.version_info, package))
            (directory / "bin" / name).chmod(0o755)
        binds = {
            sys.base_prefix: "/opt/python",
            sysconfig.get_path("purelib"): "/opt/libraries",
            ROOT / "mcmrpd": "/opt/code/mcmrpd",
            directory / "bin": "/opt/mcmrpd/bin",
            directory / "etc": "/etc/mcmrpd",
            UNIT: "/etc/systemd/system/mcmrpd.service",
            ROOT / "systemd/mcmrpd.sysusers": "/etc/sysusers.d/mcmrpd.conf",
        }
        super().__init__(rig, router, directory, ("--directory=/", "--volatile=yes"), binds)


def test_systemd_scores_the_unit_3_or_lower():
    command = ["systemd-analyze", "security", "--offline=true", "--threshold=30", UNIT]
    done = subprocess.run(command, capture_output=True, text=True)

    assert (done.returncode, done.stderr) == (0, ""), done.stdout


@pytest.mark.parametrize("dataplane", ["tc", pytest.param("mroute", marks=pytest.mark.mroute)])
def test_the_service_forwards_through_reloads_restarts_and_a_hang(build, tmp_path, dataplane):
    links = [link("src a"), link("a b", bandwidth="10Mbit"), link("b rcv")]
    overrides = {"a": {"dataplane": dataplane}}
    rig = build(plan(links, overrides=overrides, coslsp={"restart_grace": "5min"}))
    found = rig.steady_state("a")
    rig.do("start", "b")
    box = CheckoutContainer(rig, "a", tmp_path)
    try:
        rig.wait(box.has_booted)
        good = box.config.read_text()
        box.config.write_text("colour = 1\n" + good)
        assert box.systemctl("start").returncode != 0
        rig.wait(lambda: "colour: unknown key" in box.log())
        rig.wait(lambda: box.property("ActiveState") == "failed")  # and is not tried again
        assert box.property("NRestarts") == "0"
        box.config.write_text(good)
        assert box.systemctl("restart").returncode == 0
        assert box.property("StatusText") == f"routing as 10.255.0.1, on {dataplane}"
        status = box.run("cat", f"/proc/{box.property('MainPID')}/status").stdout
        assert re.search(r"Uid:\s+[1-9]", status) and "CapEff:\t000000c000003000" in status

        rig.join(group=CHANNEL, source="src")
        flow = rig.send(group=CHANNEL, dscp="EF", rate=50)
        since = rig.receive(flow, 10)
        findings = box.run("/opt/mcmrpd/bin/mcmrpctl", "doctor").stdout.splitlines()
        assert {each.split()[1] for each in findings if each.startswith("ok ")} == {*CHECKS} - {
            "keys"
        }

        box.config.write_text("colour = 1\n" + good)
        assert box.systemctl("reload").returncode != 0
        box.config.write_text(good)
        assert box.systemctl("reload").returncode == 0
        assert box.systemctl("restart").returncode == 0
        rig.wait(
            lambda: "adopted" not in box.run("/opt/mcmrpd/bin/mcmrpctl", "show", "mroute").stdout
        )
        hung = box.property("MainPID")
        box.run("kill", f"-{signal.SIGSTOP}", hung)
        rig.wait(lambda: box.property("MainPID") not in (hung, "0"), most=1)
        rig.wait(lambda: box.log().count("start: adopted 2 entries") == 2, most=1)
        assert "Watchdog timeout" in box.log()
        assert rig.damage(flow, since=since) == (0, 0)
        assert rig.metric("b", "neighbor_losses_total") == 0

        assert box.systemctl("stop").returncode == 0
        assert rig.kernel_state("a") == found
        assert "Traceback" not in box.log()
    finally:
        box.close()

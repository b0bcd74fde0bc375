"""Plays docs/tutorial.md in network namespaces.

python -m tests.support.tutorial    writes each command's present output into the page

Only systemd is stood in for: its commands start and restart the real daemon.
"""

import os
import re
import signal
import subprocess
import tempfile
import time
import tomllib
from contextlib import contextmanager
from pathlib import Path

from mcmrpd.lab.netns import namespaces
from mcmrpd.lab.netns.daemons import Daemon
from tests.support.labs import BIN, ROOT

PAGE = ROOT / "docs/tutorial.md"
ROUTERS, HOSTS = ("west", "east"), ("camera", "screen")
CABLES = ["camera eth0 west lan0", "west eth1 east eth1", "west eth2 east eth2"]
CABLES += ["east lan0 screen eth0"]
BLOCK = re.compile(r"```(console|toml)\n(.*?)```", re.DOTALL)
STEP = re.compile(r"^(\w+)# (.*)\n((?:(?!\w+# ).*\n)*)", re.MULTILINE)
# Times, and counts of packets in our own output. Ping's counts must be as they are printed.
VARIES = re.compile(
    r"\b[A-Z][a-z]{2} \d\d |\d\d:\d\d:\d\d|[\d./]+ ?m?s\b|\d+(?= packets\))|second: \d+"
)


def outline(output):
    return VARIES.sub("#", " ".join(output.split())).split()


class Machines:
    def __init__(self, folder):
        self._prefix = f"tutorial{os.getpid()}"
        self._files = dict.fromkeys(ROUTERS, "")
        self._daemons = {name: Daemon(folder, name) for name in ROUTERS}

    def wire(self):
        for name in (*ROUTERS, *HOSTS):
            namespaces.run("ip", "netns", "add", self._namespace(name))
        for one, here, other, there in map(str.split, CABLES):
            far_end = ["peer", "name", there, "netns", self._namespace(other)]
            namespaces.run(
                "ip", "-n", self._namespace(one), "link", "add", here, "type", "veth", *far_end
            )

    def close(self):
        for daemon in self._daemons.values():
            if daemon.process is not None:
                daemon.process.terminate()
                daemon.process.wait()
        for pid in namespaces.run("ip", "netns", "pids", self._namespace("camera")).split():
            os.kill(int(pid), signal.SIGTERM)  # the ping that the tutorial leaves running
        namespaces.remove(self._prefix)

    def write(self, toml):
        """A whole file names its router. Anything else is added to both."""
        name = tomllib.loads(toml).get("name")
        for router in [name] if name else ROUTERS:
            self._files[router] += toml
            self._daemons[router].write_config(tomllib.loads(self._files[router]))

    def run(self, machine, command):
        if command.startswith("systemctl"):
            daemon = self._daemons[machine]
            if "restart" in command:
                self.run(machine, "until mcmrpctl detach 2>/dev/null; do sleep 0.1; done")
                daemon.process.wait()
            daemon.start(self._namespace(machine))
            return ""
        socket = self._daemons[machine].socket if machine in ROUTERS else ""
        settings = {"PATH": f"{BIN}:/usr/sbin:/usr/bin:/sbin:/bin", "MCMRPD_SOCKET": str(socket)}
        words = ["ip", "netns", "exec", self._namespace(machine), "sh", "-c", command]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        return subprocess.run(words, env=settings, text=True, timeout=120, **streams).stdout

    def _namespace(self, name):
        return f"{self._prefix}.{name}"


@contextmanager
def machines():
    with tempfile.TemporaryDirectory() as folder:
        made = Machines(Path(folder))
        try:
            made.wire()
            yield made
        finally:
            made.close()


def record():
    def step(match):
        machine, command, _ = match.groups()
        if command.startswith(("mcmrpctl", "ping")):
            time.sleep(6 if "neighbors" in command or "links" in command else 1)
        return f"{machine}# {command}\n{made.run(machine, command)}"

    def block(match):
        if match[1] == "toml":
            made.write(match[2])
            return match[0]
        return f"```console\n{STEP.sub(step, match[2])}```"

    with machines() as made:
        PAGE.write_text(BLOCK.sub(block, PAGE.read_text()))


if __name__ == "__main__":
    record()

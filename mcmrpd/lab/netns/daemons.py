"""A lab's daemons. Their files are in one directory, so a later process can find and end them."""

import os
import select
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomli_w

from mcmrpd.lab.netns.namespaces import tool
from mcmrpd.lab.spec.plan import LabError

_PATIENCE = 20.0


class Daemon:
    def __init__(self, directory: Path, slug: str) -> None:
        self.config, self.socket, self.log, self._pid_file = (
            directory / f"{slug}.{kind}" for kind in ("toml", "sock", "log", "pid")
        )
        self.process: subprocess.Popen[bytes] | None = None  # if we started it

    def write_config(self, data: dict[str, Any]) -> None:
        self.config.write_text(tomli_w.dumps({"control_socket": str(self.socket), **data}))

    def start(self, namespace: str) -> None:
        if self.process is None or self.process.poll() is not None:
            self.process = self.launch(namespace)
            self._pid_file.write_text(str(self.process.pid))

    def launch(self, namespace: str) -> subprocess.Popen[bytes]:
        with self.log.open("ab") as log:
            return subprocess.Popen(
                [tool("ip"), "netns", "exec", namespace, *self.command()],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def command(self) -> list[str]:
        return [sys.executable, "-P", "-m", "mcmrpd.daemon", "--config", str(self.config)]

    def check_alive(self) -> None:
        if self.process is not None and self.process.poll() is not None:
            self.process = None
            ending = "\n".join(self.log.read_text(errors="replace").splitlines()[-20:])
            raise LabError(f"the daemon of {self.config.stem} has exited:\n{ending}")

    def signal(self, *numbers: int) -> None:
        with suppress(ProcessLookupError):
            if pid := self._pid():
                for number in numbers:
                    os.kill(pid, number)

    def wait(self) -> None:
        """Until it has exited, by force if need be."""
        with suppress(ProcessLookupError):
            if pid := self._pid():
                handle, exits = os.pidfd_open(pid), select.poll()
                exits.register(handle, select.POLLIN)
                if not exits.poll(1000 * _PATIENCE):
                    signal.pidfd_send_signal(handle, signal.SIGKILL)
                os.close(handle)
        if self.process is not None:
            self.process.wait()
        self.process = None

    def _pid(self) -> int | None:
        """Only if that process still runs with our file: ids are used again."""
        if self.process is not None:
            return self.process.pid if self.process.poll() is None else None
        with suppress(OSError, ValueError):
            pid = int(self._pid_file.read_text())
            words = Path(f"/proc/{pid}/cmdline").read_bytes().split(b"\0")
            if {bytes(self.config.with_suffix(kind)) for kind in (".toml", ".conf")} & set(words):
                return pid
        with suppress(OSError), socket.socket(socket.AF_UNIX) as probe:  # one started by hand
            probe.settimeout(1)
            probe.connect(str(self.socket))
            return probe.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED) or None
        return None

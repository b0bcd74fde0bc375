"""Debian's BIRD and FRR, run in a lab's namespaces from their unpacked packages."""

import socket
import time
from pathlib import Path

from mcmrpd.lab.netns import packages
from mcmrpd.lab.netns.daemons import Daemon
from mcmrpd.lab.spec.plan import LabError

# FRR insists on this group. A private mount gives it one, and the host's file stays as it is.
_WITH_GROUP = 'mount --bind "$0" /etc/group && exec "$@"'
_GROUPS = "root:x:0:\nfrrvty:x:0:root\n"
_PATIENCE = 60.0


class Program(Daemon):
    """`name` is bird, or one of FRR's daemons. It is on the router with that `slug`."""

    def __init__(self, directory: Path, slug: str, name: str, config: str) -> None:
        super().__init__(directory, f"{slug}+{name}")
        self._name = name
        self.uses_zebra = name != "bgpd"
        self._zebra = directory / f"{slug}.zserv"
        self._vty = self.config.with_suffix(".vty")
        self.config = self.config.with_suffix(".conf")
        self.config.write_text(config)

    def command(self) -> list[str]:
        root, config = unpacked(self._name), str(self.config)
        libraries = [*root.glob("usr/lib/*-linux-gnu"), *root.glob("usr/lib/*-linux-gnu/frr")]
        command = ["env", f"LD_LIBRARY_PATH={':'.join(map(str, libraries))}"]
        if self._name == "bird":
            return [*command, f"{root}/usr/sbin/bird", "-f", "-c", config, "-s", f"{config}.ctl"]
        groups = self.config.with_suffix(".group")
        groups.write_text(_GROUPS)
        self._vty.mkdir(exist_ok=True)
        return [
            *("sh", "-c", _WITH_GROUP, str(groups), *command, f"{root}/usr/lib/frr/{self._name}"),
            *("-u", "root", "-g", "root", "-P", "0", "-f", config, "-i", f"{config}.id"),
            *("--vty_socket", str(self._vty)),
            *(["-z", str(self._zebra)] if self.uses_zebra else ["--no_zebra"]),
            *(["--bfdctl", f"{config}.ctl"] if self._name == "bfdd" else []),
        ]

    def await_zebra(self) -> None:
        """Its other daemons would try again only after many seconds."""
        deadline = time.monotonic() + _PATIENCE
        while not self._zebra.exists():
            self.check_alive()
            if time.monotonic() > deadline:
                raise LabError(f"zebra did not start: {self.log.read_text()}")
            time.sleep(0.1)

    def tell(self, *commands: str) -> str:
        """As vtysh would. Gives the answer to the last, and raises OSError while FRR starts."""
        answer = b""
        with socket.socket(socket.AF_UNIX) as vty:
            vty.settimeout(_PATIENCE)
            vty.connect(str(self._vty / f"{self._name}.vty"))
            for command in ("enable", *commands):
                vty.sendall(command.encode() + b"\0")
                answer = b""
                while answer[-4:-1] != bytes(3):
                    if not (more := vty.recv(4096)):
                        raise ConnectionResetError(f"{self._name} hung up")
                    answer += more
                if answer[-1]:
                    raise LabError(f"{self._name} refuses `{command}`: {answer[:-4].decode()}")
        return answer[:-4].decode()


def unpacked(name: str) -> Path:
    if name == "bird":
        return packages.unpacked("bird2", "libssh-gcrypt-4")
    return packages.unpacked("frr", "libyang2", "libc-ares2", "libjson-c5")

"""A real systemd, in a container that has a lab router's network and no other."""

import os
import subprocess
from contextlib import suppress
from pathlib import Path

from mcmrpd.lab.netns.namespaces import NETNS


class Container:
    """`root` is systemd-nspawn's options for the file system. `binds` are read-only."""

    def __init__(self, rig, router, directory, root, binds):
        name = directory.name.replace("_", "-")[-20:].strip("-") + str(os.getpid())
        self._cgroups = [
            Path(fields[1], name)
            for fields in map(str.split, Path("/proc/mounts").read_text().splitlines())
            if fields[2] == "cgroup2" or "name=systemd" in fields[3]
        ]
        for cgroup in self._cgroups:
            cgroup.mkdir()
        enter = "".join(f"echo $$ > {cgroup}/cgroup.procs; " for cgroup in self._cgroups)
        command = [
            *("sh", "-c", enter + 'exec "$@"', "sh", "systemd-nspawn", *root),
            *("--register=no", "--keep-unit", f"--machine={name}"),
            *("--capability=CAP_NET_ADMIN,CAP_BPF,CAP_PERFMON", "--system-call-filter=bpf"),
            f"--network-namespace-path={NETNS / rig.namespace(router)}",
            *(f"--bind-ro={outside}:{inside}" for outside, inside in binds.items()),
            *(
                "--console=read-only",
                "--boot",
                "--",
                "--unit=basic.target",
                "systemd.firstboot=off",
                "systemd.mask=nftables.service",
                "systemd.show_status=no",
            ),
        ]
        self._nspawn = subprocess.Popen(command, stdin=subprocess.DEVNULL)

    def run(self, *command):
        assert self._nspawn.poll() is None
        leader = Path(f"/proc/{self._nspawn.pid}/task/{self._nspawn.pid}/children").read_text()
        enter = ["nsenter", "--all", "--target", (leader.split() or ["0"])[-1]]
        return subprocess.run([*enter, *command], capture_output=True, text=True, timeout=300)

    def has_booted(self):
        return self.run("systemctl", "is-active", "basic.target").returncode == 0

    def systemctl(self, verb, *more):
        return self.run("systemctl", verb, *more, "mcmrpd")

    def property(self, name):
        return self.systemctl("show", "--value", "-p", name).stdout.strip()

    def log(self):
        return self.run("journalctl", "-u", "mcmrpd", "--no-pager").stdout

    def close(self):
        print(self.log() if self._nspawn.poll() is None else "")
        self._nspawn.terminate()
        self._nspawn.wait()
        for cgroup in self._cgroups:
            for folder, _, _ in os.walk(cgroup, topdown=False):
                with suppress(OSError):
                    os.rmdir(folder)

"""A lab's routers, running Debian's FRR (zebra, ospfd and pimd) in place of mcmrpd."""

import os
import subprocess
import time
from pathlib import Path

from mcmrpd.lab.plan import LabError, Plan
from mcmrpd.lab.real import packages
from mcmrpd.lab.real.namespaces import tool
from mcmrpd.lab.real.network import RealNetwork

# FRR insists on this group. A private mount gives it one, and the host's file stays as it is.
_WITH_GROUP = 'mount --bind "$0" /etc/group && exec "$@"'
_GROUPS = "root:x:0:\nfrrvty:x:0:root\n"
_OSPF = """router ospf
 ospf router-id {router_id}
 network 10.0.0.0/8 area 0
 timers throttle spf 0 0 0
 timers throttle lsa all 0
 timers lsa min-arrival 0
"""


def unpacked() -> Path:
    return packages.unpacked("frr", "libyang2", "libc-ares2", "libjson-c5")


def launch(namespace: str, program: str, base: Path, *options: str) -> subprocess.Popen[bytes]:
    """One of FRR's daemons. It reads `base`.conf, and its other files go beside that."""
    root, groups = unpacked(), base.with_suffix(".group")
    groups.write_text(_GROUPS)
    base.with_suffix(".vty").mkdir(exist_ok=True)
    libraries = [*root.glob("usr/lib/*-linux-gnu"), *root.glob("usr/lib/*-linux-gnu/frr")]
    command = [
        *(tool("ip"), "netns", "exec", namespace, "sh", "-c", _WITH_GROUP, str(groups)),
        *(f"{root}/usr/lib/frr/{program}", "-u", "root", "-g", "root", "-P", "0", *options),
        *("-f", f"{base}.conf", "-i", f"{base}.id", "--vty_socket", f"{base}.vty"),
    ]
    environment = os.environ | {"LD_LIBRARY_PATH": ":".join(map(str, libraries))}
    with base.with_suffix(".log").open("wb") as log:
        return subprocess.Popen(
            command, env=environment, stdout=log, stderr=log, start_new_session=True
        )


class FrrNetwork(RealNetwork):
    """With hellos every second, no delay before SPF, and no BFD."""

    def __init__(self, plan: Plan, name: str) -> None:
        super().__init__(plan, name)
        self._processes: list[subprocess.Popen[bytes]] = []

    def pids(self) -> list[int]:
        return [process.pid for process in self._processes]

    def start(self) -> None:
        for router in self.daemons:
            self._launch(router, "zebra", "ip forwarding\n")
        for router in self.daemons:
            self._await(self.directory / f"{router}.zserv")
            ospf, pim = _OSPF.format(router_id=self._plan.router_ids[router]), ""
            for port in self._plan.ports_of[router]:
                cost = port.link.interface_keys(router).get("cost", 10)
                ospf += f"interface {port.name}\n ip ospf cost {cost}\n"
                ospf += " ip ospf network point-to-point\n"
                ospf += " ip ospf hello-interval 1\n ip ospf dead-interval 4\n"
                pim += f"interface {port.name}\n ip pim\n ip pim hello 1\n ip igmp\n"
            self._launch(router, "ospfd", ospf)
            self._launch(router, "pimd", pim)

    def close(self) -> None:
        for process in self._processes:
            process.kill()
            process.wait()
        super().close()

    def _launch(self, router: str, program: str, configuration: str) -> None:
        base, zebra = self.directory / f"{router}-{program}", f"{self.directory / router}.zserv"
        base.with_suffix(".conf").write_text(configuration)
        self._processes.append(launch(self.namespaces.of[router], program, base, "-z", zebra))

    def _await(self, path: Path) -> None:
        deadline = time.monotonic() + 60
        while not path.exists():
            if time.monotonic() > deadline:
                log = path.with_name(f"{path.stem}-zebra.log")
                raise LabError(f"zebra did not start: {log.read_text()}")
            time.sleep(0.1)

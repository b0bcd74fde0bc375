"""A lab's network as a containerlab topology. Its flows, events and expectations stay behind.

containerlab adds links after a container has started, keeps eth0 for itself, and gives a Linux
node no addresses. So the daemons wait for their interfaces, and `exec` lines do the rest.
"""

import os
from pathlib import Path
from typing import Any

import tomli_w
import yaml

from mcmrpd.lab.output.containerlab_bgp import Speakers
from mcmrpd.lab.spec.plan import LabError, Plan, Port, slug
from mcmrpd.model.address import IPV4, IPV6, Prefix

DEFAULT_IMAGE = "mcmrpd:latest"
_ETC = "/etc/mcmrpd"
_IDLE = {"entrypoint": "sleep", "cmd": "infinity"}
_HEADING = "# Written by `mcmrp-lab export containerlab`.\n"


def export(plan: Plan, name: str, image: str, directory: Path, force: bool) -> list[Path]:
    """Gives the files written, the topology first. Writes none if one is in the way."""
    for domain in plan.lab.domains:
        if domain.stock:
            raise LabError(
                f"AS {domain.asn} has `stock = true`, and an export runs mcmrpd on every router; "
                "remove that key, or use `mcmrp-lab run`"
            )
    files = {directory / f: text for f, text in _Topology(plan, image).files(_plain(name)).items()}
    for path, text in files.items():
        if not force and path.exists() and path.read_bytes() != text.encode():
            raise LabError(f"{path} exists and differs; --force replaces it")
    directory.mkdir(parents=True, exist_ok=True)
    for path, text in files.items():
        path.write_bytes(text.encode())
    return list(files)


def _plain(name: str) -> str:
    """It becomes part of a host name, so it begins and ends with a letter or a digit."""
    return slug(name).strip("_-") or "x"


def _bind_keys(data: dict[str, Any]) -> list[str]:
    """Secrets are mounted and not copied. Points `data` at their places in the container."""
    names: dict[str, str] = {}
    if "border" in data:
        data["border"] = [dict(each) for each in data["border"]]  # they may be the lab's own
    for number, table in enumerate([data, *data.get("border", ())]):
        if "key_file" in table:
            name = f"border{number}.keys" if number else "keys"
            table["key_file"] = names.setdefault(os.path.abspath(table["key_file"]), name)
    return [f"{path}:{_ETC}/{name}:ro" for path, name in names.items()]


class _Topology:
    def __init__(self, plan: Plan, image: str) -> None:
        self._plan = plan
        self._image = image
        self._names: dict[str, str] = {}
        for node in plan.slugs:
            self._names[node] = self._fresh_name(node)

    def files(self, name: str) -> dict[str, str]:
        plan = self._plan
        configurations: dict[str, str] = {}
        nodes = {self._names[host]: self._host(plan.host(host)) for host in plan.lab.hosts}
        for router in plan.lab.routers:
            nodes[self._names[router]] = self._router(router, configurations)
        links = [link for ports in plan.ports_on.values() for link in self._links(ports, nodes)]
        defaults: dict[str, Any] = {"kind": "linux", "image": self._image}
        if IPV6 in plan.lab.families:  # Docker turns it off where its own network has none
            defaults["sysctls"] = {
                f"net.ipv6.conf.{each}.disable_ipv6": 0 for each in ("all", "default")
            }
        data = {"name": name, "topology": {"defaults": defaults, "nodes": nodes, "links": links}}
        return {
            f"{name}.clab.yml": _HEADING + yaml.safe_dump(data, sort_keys=False)
        } | configurations

    def _router(self, router: str, configurations: dict[str, str]) -> dict[str, Any]:
        """Adds its files to `configurations`."""
        plan, name = self._plan, self._names[router]
        data = plan.config_data(router)
        binds = [f"{name}.toml:{_ETC}/mcmrpd.toml:ro", *_bind_keys(data)]
        data["metrics"] = {"listen": "0.0.0.0:19253", **data.get("metrics", {})}
        configurations[f"{name}.toml"] = _HEADING + tomli_w.dumps(data)
        loopbacks = plan.loopbacks[router].values()
        commands = [f"ip address add {Prefix.of(each)} dev lo" for each in loopbacks]
        commands += [each for port in plan.ports_of[router] for each in self._addresses(port)]
        if plan.borders_of(router):
            speaker = Speakers(plan).of(router)
            file = f"{name}.{os.path.basename(speaker.path)}"
            configurations[file] = _HEADING + speaker.configuration
            binds.append(f"{file}:{speaker.path}:ro")
            commands += speaker.commands
        return {"binds": binds, "exec": commands}

    def _fresh_name(self, wanted: str) -> str:
        return slug(_plain(wanted), self._names.values())

    def _interface(self, port: Port) -> str:
        return port.name if port.node in self._plan.router_ids else "eth1"

    def _addresses(self, port: Port) -> list[str]:
        """The kernel makes up the link-local one."""
        name = self._interface(port)
        return [
            f"ip address add {address}/{subnet.length} dev {name}"
            + (" nodad" if address.family is IPV6 else "")
            for address, subnet in port.attachments
        ]

    def _host(self, port: Port) -> dict[str, Any]:
        router, routes = self._plan.ports_on[port.link.label][0], []
        if IPV4 in port.families:
            routes += [
                f"ip route add 10.0.0.0/8 via {router.address}",
                "ip route add 224.0.0.0/4 dev eth1",
            ]
        if IPV6 in port.families:  # eth0 has a route for all groups too, with a metric of 256
            routes.append(f"ip route add fd00::/16 via {router.ipv6}")
            routes.append("ip -6 route add multicast ff00::/8 dev eth1 table local metric 1")
        return {**_IDLE, "exec": [*self._addresses(port), *routes]}

    def _links(self, ports: list[Port], nodes: dict[str, Any]) -> list[dict[str, Any]]:
        """A LAN is a node with a bridge in it: containerlab's own bridges live on the host."""
        link = ports[0].link
        ends = [f"{self._names[port.node]}:{self._interface(port)}" for port in ports]
        if len(ports) == 2 and not link.snooping:
            return [{"endpoints": ends, "mtu": link.mtu}]
        switch = self._names[f"\0{link.label}"] = self._fresh_name(f"lan-{link.label}")
        commands = [f"ip link add name br0 up type bridge mcast_snooping {link.snooping:d}"]
        commands += [f"ip link set dev eth{n} master br0" for n in range(1, len(ends) + 1)]
        nodes[switch] = {**_IDLE, "exec": commands}
        return [
            {"endpoints": [end, f"{switch}:eth{number}"], "mtu": link.mtu}
            for number, end in enumerate(ends, start=1)
        ]

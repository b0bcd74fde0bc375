"""Looking into a lab that runs on the real kernel."""

import json
import socket
import subprocess
from contextlib import contextmanager, suppress

from mcmrpd.lab.bench import usage
from mcmrpd.lab.netns.namespaces import inside, run, tool
from mcmrpd.linux.dataplane.tc import tcx
from tests.support.labs import BIN, CHANNEL, Rig

IPV6_MTU_DISCOVER, PMTUDISC_PROBE = 23, 3  # so that a sender ignores the MTU that it has learned


class Tap:
    """Everything on one interface, in both directions."""

    def __init__(self, handle):
        self.handle = handle
        self._frames = []

    def frames(self):
        with suppress(BlockingIOError):
            while True:
                self._frames.append(self.handle.recv(0xFFFF))
        return self._frames

    def packets(self, protocol):
        from scapy.layers.inet import Ether  # slow to import, above all in the guest

        ours = (f for f in self.frames() if f[12:14] == b"\x08\x00" and f[23] == protocol)
        return [Ether(frame) for frame in ours]

    def ipv6(self, destination=None):
        from scapy.layers.inet6 import Ether

        found = (Ether(frame) for frame in self.frames() if frame[12:14] == b"\x86\xdd")
        return [each for each in found if destination in (None, each["IPv6"].dst)]

    def data(self, group):
        return [packet for packet in self.packets(17) if packet["IP"].dst == group]


class RealRig(Rig):
    def namespace(self, node):
        return self.network.namespaces.of[node]

    def inside(self, node):
        return inside(self.namespace(node))

    def run(self, node, command, script=None):
        name, *arguments = command.split()
        return run(
            "ip", "netns", "exec", self.namespace(node), tool(name), *arguments, script=script
        )

    def ip(self, node, *lines):
        return run("ip", "-n", self.namespace(node), "-batch", "-", script="\n".join(lines) + "\n")

    def sysctl(self, node, name, value=None, family="ipv4"):
        with self.inside(node), open(f"/proc/sys/net/{family}/{name}", "r+") as file:
            return int(file.read()) if value is None else file.write(str(value))

    def ctl(self, router, *words):
        command = [BIN / "mcmrpctl", "--socket", self.network.daemons[router].socket, *words]
        return subprocess.run(command, capture_output=True, text=True, timeout=120)

    def asked(self, router, *words):
        result = self.ctl(router, *words, "--json")
        assert result.stderr == ""
        return json.loads(result.stdout)

    def daemon(self, router, *wrapper, config=None):
        """Run a daemon that is expected to refuse."""
        config = config or self.network.daemons[router].config
        command = [tool("ip"), "netns", "exec", self.namespace(router), *wrapper]
        command += [BIN / "mcmrpd", "--config", config]
        return subprocess.run(command, capture_output=True, text=True, timeout=120)

    def refusal(self, router, *preparations):
        """The same, forked. Gives its exit status and what it said."""
        daemon = self.network.daemons[router]
        daemon.preparations = preparations
        daemon.log.unlink(missing_ok=True)
        return daemon.launch(self.namespace(router)).wait(self.patience), self.log(router)

    def configure(self, router, **changes):
        """Write any keys, even those that the lab sets, and reload if the daemon runs."""
        daemon = self.network.daemons[router]
        daemon.write_config({**self.plan.config_data(router), **changes})
        if daemon.process is not None:
            self.network.ask(router, {"command": "reload"})

    def findings(self, router, state="problem"):
        rows = self.network.ask(router, {"command": "doctor"})
        return [row for row in rows if row["state"] == state]

    def explain(self, router, group):
        """The cause and the words of each row."""
        rows = self.network.ask(router, {"command": "explain", "group": group})
        return [(row["cause"], " ".join(row["sentences"])) for row in rows]

    def channel(self, host="rcv", group=CHANNEL, **keys):
        """A source-specific stream that has begun to arrive."""
        self.join(host, group, source="src")
        self.receive(flow := self.send(group=group, **keys), 5, host)
        return flow

    def tcx(self, node, name):
        """The ids of the programs at ingress and at egress."""
        with self.inside(node):
            index = socket.if_nametoindex(name)
            return [tcx.Chain(index, way).programs() if tcx.is_present() else [] for way in (1, 2)]

    def log(self, router):
        return self.network.daemons[router].log.read_text()

    def scrape(self, router):
        return usage.scrape(self.namespace(router))

    def metric(self, router, name, **labels):
        labels = {key.rstrip("_"): value for key, value in labels.items()}
        return usage.metric(self.namespace(router), name, **labels)

    def socket(self, node, *arguments):
        with self.inside(node):
            return socket.socket(*arguments)

    @contextmanager
    def tap(self, node, interface="eth0"):
        with self.socket(node, socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK) as handle:
            handle.setsockopt(socket.SOL_SOCKET, 33, 32 << 20)  # SO_RCVBUFFORCE
            handle.bind((interface, 3))
            yield Tap(handle)

    def steady_state(self, node):
        """Linux reports a new link as up a moment after it works."""
        self.wait(lambda: "DOWN" not in self.run(node, "ip link"))
        return self.kernel_state(node)

    def ipv6_state(self, node):
        """All that a daemon could have changed about IPv6."""
        commands = ["ip -6 route show table all", "ip -6 rule", "ip -6 maddress"]
        commands += ["ip -6 -brief address"]
        commands += ["nft list ruleset ip6", "sysctl net.ipv6.conf"]
        return {command: self.run(node, command) for command in commands}

    def kernel_state(self, node):
        """All that a daemon could have changed."""
        commands = ["ip -4 route show table all", "ip rule", "ip link", "ip -4 maddress"]
        commands += ["tc qdisc", "nft list ruleset"]
        settings = []
        for port in self.plan.ports_of[node]:
            commands += [f"tc filter show dev {port.name} {way}" for way in ("ingress", "egress")]
            settings += [f"conf/{port.name}/{name}" for name in ("forwarding", "rp_filter")]
        state = {command: self.run(node, command) for command in commands}
        names = ["lo", *(port.name for port in self.plan.ports_of[node])]
        state |= {f"tcx {name}": self.tcx(node, name) for name in names}
        settings.append("conf/lo/accept_local")
        return state | {setting: self.sysctl(node, setting) for setting in settings}

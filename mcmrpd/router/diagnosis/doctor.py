"""What `mcmrpctl doctor` can tell from the router's own state. The daemon adds the machine's."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from shlex import quote
from typing import Literal, NamedTuple

from mcmrpd.protocols.coslsp.neighbor import State
from mcmrpd.router.core import Router
from mcmrpd.router.views import Row, Views, World
from mcmrpd.wire.errors import Reason

# Each check, with what is said if it finds nothing.
CHECKS = {
    "privileges": "the daemon has the capabilities that it needs",
    "kernel": "the data plane, the rules and the queues are in place",
    "forwarding": "on, for every listed interface",
    "rp_filter": "lets asymmetric traffic in",
    "interfaces": "every listed interface is up",
    "neighbors": "every router that we hear is adjacent, and answers echoes",
    "mtu": "the same at both ends of every link",
    "keys": "control messages are signed, and none has failed to verify",
    "classes": "all routers agree",
    "rps": "all routers agree, and every RP is reachable",
    "limits": "none has been reached lately",
}
_LATELY = 10.0  # several hellos, so that a finding goes soon after it is mended
_SETTLING_TIME = 2.0


class Finding(NamedTuple):
    check: str
    state: Literal["ok", "warning", "problem"]
    text: str
    command: str | None = None  # that mends it


def report(findings: Iterable[Finding]) -> Iterator[Row]:
    found = list(findings)
    for check, all_is_well in CHECKS.items():
        own = [each for each in found if each.check == check]
        for finding in own or [Finding(check, "ok", all_is_well)]:
            yield finding._asdict()


def examine(router: Router, world: World, config_file: Path) -> Iterator[Finding]:
    edit = f'"${{EDITOR:-vi}}" {quote(str(config_file))} && mcmrpctl reload'
    yield from _interfaces(router, world)
    yield from _neighbors(router)
    yield from _mtus(router, world)
    yield from _rejections(router, config_file, edit)
    for about, routers in router.coslsp.dissenters().items():
        tables = "[[class]] tables or path_candidates" if about == "classes" else "[[rp]] tables"
        tables += " or source_specific ranges" * (about == "rps")
        for other in routers:
            yield Finding(about, "problem", f"{other} has other {tables}; make them alike", edit)
    rps = list(Views(router, world).rp())
    for rp in (each for each in rps if each["state"] == "unreachable"):
        has_backup = any(e["groups"] == rp["groups"] and e["state"] == "active" for e in rps)
        text = f"no reachable router has the RP address {rp['address']}; on the one that should"
        command = f"ip address add {rp['address']}/32 dev lo"
        yield Finding("rps", "warning" if has_backup else "problem", text, command)
    for name, when in router.context.limits_hit.items():
        if router.context.now < when + _LATELY:
            yield Finding("limits", "problem", f"the limit {name} is being reached", edit)


def _interfaces(router: Router, world: World) -> Iterator[Finding]:
    for row in Views(router, world).interfaces():
        name, table = row["name"], router.config.interface(row["name"])
        if row["state"] == "down":
            text = f"{name} is missing, down or without a carrier"
            yield Finding("interfaces", "warning", text, f"ip link set dev {quote(name)} up")
        elif table and table.bandwidth and "not ours" in row["queues"]:
            text = f"{name} has a bandwidth, but no queue for each class: {row['queues']}"
            yield Finding("kernel", "warning", text, f"tc qdisc del dev {quote(name)} root")


def _neighbors(router: Router) -> Iterator[Finding]:
    context, adjacencies = router.context, router.coslsp.adjacencies
    for session in (each for link in adjacencies.sessions.values() for each in link.values()):
        who, neighbor = context.describe_peer(session.peer), adjacencies.neighbors.get(session.peer)
        if neighbor is None:
            text = f"{who} does not hear us; let our protocol in, on that router"
            command = f"iptables -I INPUT -p {router.config.wire.protocol} -j ACCEPT"
            yield Finding("neighbors", "problem", text, command)
        elif neighbor.state is State.RESTARTING:
            text = f"the daemon of {who} is silent or starting; on that router"
            yield Finding("neighbors", "warning", text, "systemctl start mcmrpd")
        elif not neighbor.liveness.works and context.now > neighbor.since + _SETTLING_TIME:
            text = f"{who} answers no echo, so its failure would be found late; on that router"
            command = (
                "sysctl -w net.ipv4.icmp_echo_ignore_all=0; iptables -I INPUT -p icmp -j ACCEPT"
            )
            yield Finding("neighbors", "warning", text, command)


def _mtus(router: Router, world: World) -> Iterator[Finding]:
    context = router.context
    for peer, neighbor in router.coslsp.adjacencies.neighbors.items():
        ours, theirs = context.interfaces[peer.interface], neighbor.session.mtu
        if theirs != min(ours.mtu, 0xFFFF):
            text = f"{ours.name} has {ours.mtu}, and {peer.router} has {theirs} at its end"
            command = f"ip link set dev {quote(ours.name)} mtu {theirs}"
            yield Finding("mtu", "problem", text, command)
    largest = max((each.mtu for each in context.interfaces.values()), default=0)
    for index in sorted({drop.interface for drop in world.drops() if drop.reason == "too_big"}):
        name = context.interface_name(index)
        text = f"packets with DF set are too big for {name}; send smaller ones, or at both ends"
        yield Finding("mtu", "problem", text, f"ip link set dev {quote(name)} mtu {largest}")


def _rejections(router: Router, config_file: Path, edit: str) -> Iterator[Finding]:
    key_file = quote(str(config_file.parent / (router.config.key_file or "keys")))
    meanings = {
        Reason.AUTHENTICATION: (
            "keys",
            "give both routers the same key_file",
            f"scp NEIGHBOR:{key_file} {key_file} && mcmrpctl reload",
        ),
        Reason.DUPLICATE_ROUTER_ID: ("neighbors", "give each router its own router_id", edit),
        Reason.PASSIVE_INTERFACE: ("neighbors", "a link between routers is not passive", edit),
    }
    for reason, (when, what) in router.context.rejections.items():
        if reason in meanings and router.context.now < when + _LATELY:
            check, advice, command = meanings[reason]
            yield Finding(check, "problem", f"rejected {what}; {advice}", command)

"""What `mcmrpctl doctor` can tell from the router's own state. The daemon adds the machine's."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from shlex import quote

from mcmrpd.management.diagnosis import border_checks, edges, families, protection
from mcmrpd.management.diagnosis.findings import Finding
from mcmrpd.management.rows import EVERYTHING, KernelState, Row
from mcmrpd.management.views.coslsp import interfaces
from mcmrpd.management.views.mcmrp import rp
from mcmrpd.model.address import IPV4, IPV6, Prefix
from mcmrpd.model.edges import RouteKind
from mcmrpd.model.network import SELF_ASSIGNED
from mcmrpd.router.core import Router
from mcmrpd.services.adjacency.neighbor import State
from mcmrpd.wire.errors import Reason

# Each check, with what is said if it finds nothing.
CHECKS = {
    "privileges": "the daemon has the capabilities that it needs",
    "kernel": "the data plane, the rules and the queues are in place",
    "forwarding": "on, for every listed interface",
    "rp_filter": "lets asymmetric traffic in",
    "interfaces": "every listed interface is up",
    "families": "every link has the address families that it should",
    "neighbors": "every router that we hear is adjacent, and answers echoes",
    "mtu": "the same at both ends of every link",
    "keys": "control messages are signed, and none has failed to verify",
    "classes": "all routers agree",
    "rps": "all routers agree, and every RP is reachable",
    "borders": "every peer in another domain is up, and signs what it can",
    "edges": "every interface with `pim` has a neighbour, and routes lead there",
    "firewall": "has no rules for multicast that the data plane would bypass",
    "manager": "the tree manager answers, where there is one",
    "limits": "none has been reached lately",
}
_LATELY = 10.0  # several hellos, so that a finding goes soon after it is mended
_SETTLING_TIME = 2.0


def report(findings: Iterable[Finding]) -> Iterator[Row]:
    found = list(findings)
    for check, all_is_well in CHECKS.items():
        own = [each for each in found if each.check == check]
        for finding in own or [Finding(check, "ok", all_is_well)]:
            yield finding._asdict()


def editing(config_file: Path) -> str:
    return f'"${{EDITOR:-vi}}" {quote(str(config_file))} && mcmrpctl reload'


def examine(router: Router, kernel: KernelState, config_file: Path) -> Iterator[Finding]:
    edit = editing(config_file)
    yield from _interfaces(router, kernel)
    yield from families.examine(router)
    yield from _prefixes(router)
    yield from _neighbors(router)
    yield from _mtus(router, kernel)
    yield from border_checks.examine(router, kernel, edit)
    yield from edges.examine(router, edit)
    yield from protection.examine(router, edit)
    edge = router.mqma.edge
    is_reached = edge.session and router.topology.has_path_to(edge.session.router)
    if edge.settings and not (is_reached and edge.session and edge.session.is_synchronized):
        text = f"{edge.settings.manager} is cut off, has no daemon, or lacks [aggregation]"
        yield Finding("manager", "warning", f"{text}; on that router", "systemctl start mcmrpd")
    yield from _rejections(router, config_file, edit)
    for about, routers in router.coslsp.dissenters().items():
        tables = "[[class]] tables (name, dscp or bounds) or path_candidates"
        if about == "rps":
            tables = "[[rp]] tables, or ssm_range or bidirectional ranges"
        for other in routers:
            text = f"{other} has other {tables}; compare `mcmrpctl show config` on both, and edit"
            yield Finding(about, "problem", text, edit)
    rps = list(rp(router, kernel, EVERYTHING))
    for dead in (each for each in rps if each["state"] == "unreachable"):
        has_backup = any(e["groups"] == dead["groups"] and e["state"] == "active" for e in rps)
        address = dead["address"]
        text = f"the RP {address} is cut off, has no daemon, or lacks that address; on that router"
        known = (each.advertisement.subnets for each in router.coslsp.database.stored.values())
        was_seen = any(str(subnet.address) == address for each in known for subnet in each)
        command = (
            "systemctl start mcmrpd"
            if was_seen
            else f"ip address replace {Prefix.parse(address)} dev lo"
        )
        if RouteKind.PIM in router.topology.edges and not was_seen:
            text = (
                f"the RP {address} is neither in the domain nor behind a PIM neighbour; at an edge"
            )
            command = f"ip route get {address}"
        yield Finding("rps", "warning" if has_backup else "problem", text, command)
    for name, when in router.context.limits_hit.items():
        if router.context.now < when + _LATELY:
            yield Finding("limits", "problem", f"the limit {name} is being reached", edit)


def _interfaces(router: Router, kernel: KernelState) -> Iterator[Finding]:
    for row in interfaces(router, kernel, EVERYTHING):
        name, table = row["name"], router.config.interface(row["name"])
        if row["state"] == "down":
            text = f"{name} is missing, down or without a carrier"
            yield Finding("interfaces", "warning", text, f"ip link set dev {quote(name)} up")
        elif table and table.bandwidth and "not ours" in row["queues"]:
            text = f"{name} has a bandwidth, but no queue for each class: {row['queues']}"
            yield Finding("kernel", "warning", text, f"tc qdisc del dev {quote(name)} root")


def _neighbors(router: Router) -> Iterator[Finding]:
    context, adjacencies = router.context, router.coslsp.adjacencies
    routers = {peer.router for peer in adjacencies.neighbors}
    is_deaf = len(routers) > 1 and all(e.grace.is_set for e in adjacencies.neighbors.values())
    for session in (each for link in adjacencies.sessions.values() for each in link.values()):
        who, neighbor = context.describe_peer(session.peer), adjacencies.neighbors.get(session.peer)
        iptables = "iptables" if session.address.family is IPV4 else "ip6tables"
        let_in = f"{iptables} -I INPUT -p {router.config.wire.protocol} -j ACCEPT"
        if neighbor is None:
            text = f"{who} does not hear us; let our protocol in, on that router"
            yield Finding("neighbors", "problem", text, let_in)
        elif neighbor.grace.is_set and is_deaf:
            text = f"no hello comes from {who}, or from any other; let our protocol in, here"
            yield Finding("neighbors", "problem", text, let_in)
        elif neighbor.state is State.RESTARTING:
            text = f"no hello comes from {who}; unless a firewall here drops them, on that router"
            yield Finding("neighbors", "warning", text, "systemctl start mcmrpd")
        elif not neighbor.liveness.works and context.now > neighbor.since + _SETTLING_TIME:
            text = f"{who} answers no echo, so its failure would be found late; on that router"
            setting, icmp = "ipv4.icmp_echo_ignore_all", "icmp"
            if session.address.family is IPV6:
                setting, icmp = "ipv6.icmp.echo_ignore_all", "ipv6-icmp"
            command = f"sysctl -w net.{setting}=0; {iptables} -I INPUT -p {icmp} -j ACCEPT"
            yield Finding("neighbors", "warning", text, command)


def _prefixes(router: Router) -> Iterator[Finding]:
    """A source's address must say which link it is on."""
    context, lans = router.context, router.mcmrp.roots.lans
    first_on: dict[Prefix, int] = {}
    for index, interface in context.interfaces.items():
        elsewhere = {
            subnet.prefix: f"on a link of {other}, which we do not hear there"
            for other, subnet in lans.strangers(router.topology, index)
        }
        for _, prefix in interface.attachments:
            first = first_on.setdefault(prefix, index)
            is_a_lan = prefix != SELF_ASSIGNED and prefix.length < prefix.network.bits
            if is_a_lan and first not in lans.shared.get(index, (index,)):
                elsewhere[prefix] = f"on {context.interface_name(first)}"
        for prefix, where in elsewhere.items():
            text = f"{prefix} of {interface.name} is also {where}, so only one link's sources work"
            command = f"ip address flush dev {quote(interface.name)} to {prefix}"
            yield Finding("interfaces", "warning", f"{text}; renumber one", command)


def _mtus(router: Router, kernel: KernelState) -> Iterator[Finding]:
    context = router.context
    own, foreign = router.coslsp.adjacencies.neighbors, router.exterior.borders.neighbors
    for neighbor in (*own.values(), *foreign.values()):
        peer = neighbor.peer
        ours, theirs = context.interfaces[peer.interface], neighbor.session.mtu
        if theirs != min(ours.mtu, 0xFFFF):
            text = f"{ours.name} has {ours.mtu}, and {peer.router} has {theirs} at its end"
            name = quote(ours.name) if ours.mtu < theirs else "ITS-INTERFACE"
            command = f"ip link set dev {name} mtu {max(ours.mtu, theirs)}"
            if theirs < ours.mtu:
                text += "; on that router"
            yield Finding("mtu", "problem", text, command)
    largest = max((each.mtu for each in context.interfaces.values()), default=0)
    narrow = {drop.interface for drop in kernel.drops() if drop.reason == "too_big"}
    for name in (
        e.name for e in context.interfaces.values() if e.index in narrow and e.mtu < largest
    ):
        text = f"packets that may not be cut are too big for {name}; send smaller, or at both ends"
        yield Finding("mtu", "problem", text, f"ip link set dev {quote(name)} mtu {largest}")


def _rejections(router: Router, config_file: Path, edit: str) -> Iterator[Finding]:
    key_file = quote(str(config_file.parent / (router.config.key_file or "keys")))
    fetch = f"scp NEIGHBOR:{key_file} {key_file} && "
    _, last = router.context.rejections.get(Reason.AUTHENTICATION, (0, ""))
    if last.endswith("not signed"):
        send = f"scp {key_file} NEIGHBOR:{key_file}"
        keys = "give that router our key_file, and set it there", send
    elif router.config.key_file is None:
        keys = 'fetch that router\'s keys, and set key_file = "keys"', fetch + edit
    else:
        keys = "give both routers the same secrets", fetch + "mcmrpctl reload"
    meanings = {
        Reason.AUTHENTICATION: ("keys", *keys),
        Reason.DUPLICATE_ROUTER_ID: ("neighbors", "give each router its own router_id", edit),
        Reason.WRONG_RP: ("rps", "give the PIM routers and this domain the same RP", edit),
        Reason.PASSIVE_INTERFACE: (
            "neighbors",
            "a link between routers is not passive, and one between domains needs a [[border]]",
            edit,
        ),
    }
    for reason, (when, what) in router.context.rejections.items():
        if reason in meanings and router.context.now < when + _LATELY:
            check, advice, command = meanings[reason]
            yield Finding(check, "problem", f"rejected {what}; {advice}", command)

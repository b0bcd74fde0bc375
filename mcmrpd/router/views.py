"""What `mcmrpctl show` prints: rows of plain values, which go out as JSON as they are.

Each view is a generator over a snapshot of its keys, so its reader may pause between rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Counters, Drop, Forwarding, Key, Origin
from mcmrpd.model.network import NOWHERE, Route
from mcmrpd.model.qos import UNBOUNDED, UNLIMITED, Metrics, format_dscp
from mcmrpd.protocols.coslsp.neighbor import State
from mcmrpd.protocols.mcmrp.state import Channel, Entry, Phase
from mcmrpd.router.core import Router
from mcmrpd.wire.mcmrp import Cause

Row = dict[str, Any]

_MOST_SORTED = 20_000  # sorting cannot pause, and more would hold up the protocols
CAUSES = {
    Cause.POLICY: "the source's router does not grant this class",
    Cause.SOURCE_USES_CLASS: "the source sends in this class itself",
    Cause.CLASS_CARRIES_COPIES: "this class carries copies for other receivers",
    Cause.SHARED_LINK: "copies would reach hosts that did not ask",
    Cause.LIMIT: "a router on the way has no room",
    Cause.NO_CLASSES: "a domain on the way cannot keep copies in this class apart",
    Cause.NO_ROUTE: "no path that policy allows joins the source's domain to this one",
    Cause.NO_FEASIBLE_BRANCH: "no path from the tree to this domain can carry the class",
    Cause.BORDER_POLICY: "a border's rules bar it",
    Cause.NO_ANSWER: "the other domains do not answer",
}


class World(Protocol):
    """What only the kernel knows."""

    def counters(self, key: Key) -> Counters: ...
    def entries(self) -> Iterator[tuple[Key, Forwarding]]: ...
    def drops(self) -> list[Drop]: ...
    def queueing(self, index: int) -> str: ...


@dataclass(frozen=True, slots=True)
class Selection:
    klass: int | None = None
    source: Address | None = None
    group: Address | None = None

    def covers(self, key: Key) -> bool:
        asked = (self.klass, self.source, self.group)
        return all(a in (None, b) for a, b in zip(asked, key, strict=True))


class Views:
    def __init__(self, router: Router, world: World, selection: Selection | None = None) -> None:
        self._router = router
        self._context = router.context
        self._world = world
        self._selection = selection = selection or Selection()
        self._classes = [k for k in self._context.classes.numbers if selection.klass in (None, k)]

    def neighbors(self) -> Iterator[Row]:
        adjacencies, now = self._router.coslsp.adjacencies, self._context.now
        for session in [s for each in adjacencies.sessions.values() for s in each.values()]:
            neighbor = adjacencies.by_token.get(session.token)
            if neighbor is not None or session.peer not in adjacencies.neighbors:
                yield {
                    "router_id": str(session.peer.router),
                    "interface": self._name(session.peer.interface),
                    "state": str(neighbor.state if neighbor else State.INIT),
                    "address": str(session.address),
                    "uptime_s": round(now - neighbor.since) if neighbor else 0,
                    "echo": bool(neighbor and neighbor.liveness.works),
                    "retransmissions": neighbor.stream.retransmissions if neighbor else 0,
                }

    def interfaces(self) -> Iterator[Row]:
        router, context = self._router, self._context
        rows = []
        for index, interface in context.interfaces.items():
            link, settings = router.igmp.links[index], router.coslsp.qualities[index].settings
            peers = [p for p in router.coslsp.adjacencies.neighbors if p.interface == index]
            rows.append(
                {
                    "name": interface.name,
                    "state": "up",
                    "addresses": [f"{a}/{subnet.length}" for a, subnet in interface.attachments],
                    "passive": settings.passive,
                    "border": index in router.exterior.borders.configured,
                    "cost": settings.cost,
                    "mtu": interface.mtu,
                    "neighbors": len(peers),
                    "designated_router": str(router.mcmrp.roots.designated_router(index)),
                    "querier": str(link.querier.other or context.address_on(index)),
                    "groups": len(link.groups),
                    "queues": self._world.queueing(index),
                }
            )
        working = [router.config.interface(each.name) for each in context.interfaces.values()]
        rows += [
            {"name": table.name, "state": "down", "passive": table.passive, "cost": table.cost}
            for table in router.config.interfaces
            if table not in working
        ]
        yield from rows

    def classes(self) -> Iterator[Row]:
        for each in self._context.classes.classes:
            bounds = zip(each.bounds._fields, each.bounds, UNBOUNDED, strict=True)
            yield {
                "name": each.name,
                "dscp": [format_dscp(dscp) for dscp in each.dscps],
                **{name: None if bound == none else bound for name, bound, none in bounds},
                "share_ppm": each.share_ppm,
            }

    def links(self) -> Iterator[Row]:
        """Every direction of every link, as advertised; for our own, also as measured."""
        coslsp, classes = self._router.coslsp, self._context.classes
        for router, advertisement in coslsp.topology.routers.items():
            for link in advertisement.links:
                quality = (
                    coslsp.qualities.get(link.link) if router == self._context.router_id else None
                )
                for klass in (k for k in self._classes if k < len(link.metrics)):
                    yield {
                        "from": str(router),
                        "to": [str(end.router) for end in link.neighbors],
                        "interface": self._name(link.link) if quality else None,
                        "class": classes[klass].name,
                        "cost": link.cost,
                        **judged(self._router, link.metrics[klass], klass),
                        "steering": describe_metrics(link.steering[klass])
                        if klass < len(link.steering)
                        else None,
                        "measured": describe_metrics(quality.measured[klass].likely)
                        if quality
                        else None,
                    }

    def lsdb(self) -> Iterator[Row]:
        coslsp = self._router.coslsp
        for origin, stored in sorted(coslsp.database.stored.items(), key=lambda item: item[0]):
            advertisement = stored.advertisement
            if stored.expiry.is_set:
                yield {
                    "router_id": str(origin),
                    "sequence": stored.version.sequence,
                    "expires_s": round(stored.expiry.when - self._context.now),
                    "reachable": origin in coslsp.topology.routers,
                    "neighbors": [
                        str(end.router) for link in advertisement.links for end in link.neighbors
                    ],
                    "prefixes": [str(subnet.prefix) for subnet in advertisement.subnets],
                }

    def routes(self) -> Iterator[Row]:
        routes, topology = self._router.coslsp.routes, self._router.coslsp.topology
        for klass in self._classes:
            for prefix, branch, cost in topology.unicast_routes(klass):
                next_hop = routes.next_hops[klass].get(prefix)
                if next_hop and next_hop.gateway:
                    yield {
                        "class": self._context.classes[klass].name,
                        "prefix": str(prefix),
                        "next_hop": str(next_hop.gateway),
                        "interface": self._name(next_hop.interface),
                        "cost": cost,
                        "path": _path(self._context.router_id, branch.route),
                        **judged(self._router, branch.metrics, klass),
                    }

    def igmp(self) -> Iterator[Row]:
        selection = self._selection
        for index, link in list(self._router.igmp.links.items()):
            for group in [selection.group] if selection.group else list(link.groups):
                state = link.groups.get(group)
                if state and (selection.source is None or state.filter().wants(selection.source)):
                    expires = state.expires if state.exclude else max(state.sources.values())
                    yield {
                        "interface": self._name(index),
                        "group": str(group),
                        "mode": "exclude" if state.exclude else "include",
                        "sources": [str(source) for source in sorted(state.filter().sources)],
                        "version": state.version(self._context.now),
                        "expires_s": max(0, round(expires - self._context.now)),
                    }

    def joins(self) -> Iterator[Row]:
        """The members that the operator has declared."""
        selection, classes = self._selection, self._context.classes
        for member in [m for each in self._router.mcmrp.receivers.static.values() for m in each]:
            if (
                selection.group in (None, member.group)
                and (selection.source is None or member.source in (None, selection.source))
                and selection.klass in (None, member.klass)
            ):
                yield {
                    "group": str(member.group),
                    "source": str(member.source or "*"),
                    "interface": member.interface,
                    "class": None if member.klass is None else classes[member.klass].name,
                }

    def wishes(self) -> Iterator[Row]:
        """The classes that our members ask known sources for, and the answers."""
        for channel in self._channels():
            if channel.source is None or self._router.mcmrp.roots.settings.is_bidirectional(
                channel.group
            ):
                continue
            interest = self._router.mcmrp.reconciler.interest(channel.source, channel)
            for index, klass in {**interest.wishes, **interest.thwarted}.items():
                entry = channel.entries[klass]
                refusal = entry.refusals.get(True)
                cause = refusal.cause if refusal else None
                cause = Cause.SHARED_LINK if index in interest.thwarted else cause
                state = (
                    "refused" if cause is not None else "granted" if entry.committed else "asking"
                )
                if klass in self._classes:
                    yield {
                        **identity(self._router, entry.key),
                        "interface": self._name(index),
                        "state": state,
                        "reason": None if cause is None else CAUSES.get(cause, "none given"),
                    }

    def mroute(self) -> Iterator[Row]:
        for entry in self._entries(lambda entry: entry.forwarding or entry.graft or entry.request):
            yield self._mroute(entry)

    def sources(self) -> Iterator[Row]:
        """The sources on our own links, and those registered with us as their RP."""
        for entry in self._entries(lambda entry: entry.flow or entry.registration):
            roots = self._router.mcmrp.roots
            first_hop, rp = roots.root(*entry.channel.id), roots.root(None, entry.channel.group)
            yield {
                **identity(self._router, entry.key),
                "state": "sending" if entry.flow else "registered",
                "first_hop": first_hop and str(first_hop),
                "rp": rp and str(rp),
            }

    def rp(self) -> Iterator[Row]:
        roots, group = self._router.mcmrp.roots, self._selection.group
        served = set()
        for groups, address in sorted(roots.settings.rps, key=lambda rule: -rule.groups.length):
            owner = roots.topology.owner(address)
            state = "unreachable" if owner is None else "backup" if groups in served else "active"
            served.update([groups] if owner else [])
            if group is None or groups.covers(group):
                yield {
                    "groups": str(groups),
                    "address": str(address),
                    "router_id": owner and str(owner),
                    "state": state,
                    "local": owner == self._context.router_id,
                }

    def _mroute(self, entry: Entry) -> Row:
        mcmrp, classes = self._router.mcmrp, self._context.classes
        place, forwarding, upstream = (
            mcmrp.roots.place_of(entry),
            entry.forwarding,
            entry.upstream,
        )
        branch = mcmrp.roots.branch(entry)
        breaches = mcmrp.roots.bounds(entry).breaches(branch.metrics) if branch else []
        is_derived = bool(forwarding and forwarding.origin is Origin.DERIVED)
        shared = mcmrp.table.find(entry.key._replace(source=None))
        is_first_hop = mcmrp.roots.root(*entry.channel.id) == self._context.router_id
        is_two_way = mcmrp.roots.settings.is_bidirectional(entry.channel.group)
        is_rpt = is_derived and not (is_first_hop or is_two_way) and shared is not None
        if is_rpt and shared is not None:
            upstream = shared.upstream
        upstream = None if entry.riding else upstream
        flags = {
            "root": entry.graft and entry.upstream is None,
            "entering": entry.inlet,
            "leaving": entry.outlets,
            "aggregated": entry.riding or entry.is_labelling,
            "matching": self._router.mqma.edge.awaits_order(entry.key),
            "bidirectional": is_two_way,
            "rpt": is_rpt,
            "sending": entry.flow,
            "registering": entry.flow and entry.flow.phase is not Phase.SETTLED,
            "remarked": entry.remarked,
            "degraded": breaches,
            "joining": entry.request,
            "moving": entry.handover
            or (entry.ride and (entry.ride.is_leaving or entry.ride.old is not None)),
            "adopted": mcmrp.adoption.is_frozen(entry.channel),
        }
        return {
            **identity(self._router, entry.key),
            "iif": self._name(forwarding.iif) if forwarding and forwarding.iif != NOWHERE else None,
            "oifs": [self._name(index) for index in forwarding.oifs] if forwarding else [],
            "more_iifs": [self._name(i) for i in forwarding.more_iifs] if forwarding else [],
            "upstream": upstream and str(upstream.router),
            "flags": [flag for flag, is_set in flags.items() if is_set],
            **(self._world.counters(entry.key) if forwarding else Counters())._asdict(),
            "root": None if place.is_sought or not place.root else str(place.root),
            "path": _path(place.root, branch.route) if place.root and branch else [],
            "downstream": [str(peer.router) for peer in entry.downstream],
            "copy_to": [classes[klass].name for klass in forwarding.copy_to] if forwarding else [],
            "breaches": breaches,
        }

    def _channels(self) -> Iterator[Channel]:
        """With a source selected, shared trees count too: they may carry it."""
        table, selection = self._router.mcmrp.table, self._selection
        groups = [selection.group] if selection.group else list(table.groups)
        for group in sorted(groups) if len(groups) <= _MOST_SORTED else groups:
            for source in sorted(table.groups.get(group, ()), key=lambda each: each or b""):
                channel = table.get(source, group)
                if channel and (selection.source is None or source in (None, selection.source)):
                    yield channel

    def _entries(self, is_shown: Callable[[Entry], object]) -> Iterator[Entry]:
        table = self._router.mcmrp.table
        for channel in self._channels():
            for klass in self._classes:
                if is_shown(channel.entries[klass]) and table.get(*channel.id) is channel:
                    yield channel.entries[klass]

    def _name(self, index: int) -> str:
        return self._context.interface_name(index)


def identity(router: Router, key: Key) -> Row:
    name = router.context.classes[key.klass].name
    return {"class": name, "source": str(key.source or "*"), "group": str(key.group)}


def describe_metrics(metrics: Metrics) -> Row:
    bandwidth = None if metrics.bandwidth_bps == UNLIMITED else metrics.bandwidth_bps
    return {"delay_us": metrics.delay_us, "loss_ppm": metrics.loss_ppm, "bandwidth_bps": bandwidth}


def judged(router: Router, metrics: Metrics, klass: int) -> Row:
    breaches = router.context.classes[klass].bounds.breaches(metrics)
    return {**describe_metrics(metrics), "feasible": not breaches, "breaches": breaches}


def _path(root: Address, route: Route) -> list[str]:
    return [str(root), *(str(hop.router) for hop in route)]


VIEWS: dict[str, Callable[[Views], Iterator[Row]]] = {
    view.__name__: view
    for view in (
        Views.neighbors,
        Views.interfaces,
        Views.classes,
        Views.links,
        Views.lsdb,
        Views.routes,
        Views.igmp,
        Views.joins,
        Views.wishes,
        Views.mroute,
        Views.sources,
        Views.rp,
    )
}

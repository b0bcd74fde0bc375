"""Prometheus metrics, computed when they are scraped."""

import asyncio
from collections import Counter
from collections.abc import Iterable, Mapping, Sized
from itertools import accumulate, islice
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from mcmrpd import __version__
from mcmrpd.daemon.driver import Driver
from mcmrpd.daemon.kernel import Kernel
from mcmrpd.daemon.pacing import paced
from mcmrpd.model.histogram import Histogram
from mcmrpd.model.qos import MILLION, UNLIMITED
from mcmrpd.protocols.bgmp import quests
from mcmrpd.protocols.bgmp.state import Standing
from mcmrpd.protocols.bgp.rib import Learned
from mcmrpd.protocols.context import Limits
from mcmrpd.protocols.coslsp.neighbor import State
from mcmrpd.protocols.paqosidmr.searches import RESULTS
from mcmrpd.router.aggregates import waste_ppm
from mcmrpd.router.census import KINDS, Census
from mcmrpd.router.core import Router
from mcmrpd.router.exterior.bidirectional import STATES, state_of
from mcmrpd.router.exterior.views import peers
from mcmrpd.router.views import Views
from mcmrpd.wire.errors import Reason
from mcmrpd.wire.paqosidmr import Fate

_PEER_PROTOCOLS = ("bgp", "msdp", "paqosidmr", "pim")
_VERDICTS = (Standing.ADMITTED, Standing.REFUSED)
_FATES = [fate.name.lower() for fate in Fate]


class _Page:
    """Label values are keys: one string, or a tuple of them."""

    def __init__(self) -> None:
        self.families: list[Metric] = []

    def add(self, name: str, text: str, labels: str, values: Mapping[Any, float]) -> None:
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"mcmrpd_{name}", text, labels=labels.split())
        for key, value in values.items():
            family.add_metric(key if isinstance(key, tuple) else [key], value)
        self.families.append(family)

    def add_histogram(
        self, name: str, text: str, labels: str, values: Mapping[Any, Histogram]
    ) -> None:
        family = HistogramMetricFamily(f"mcmrpd_{name}", text, labels=labels.split())
        for key, found in values.items():
            bounds = [*(str(float(bound)) for bound in found.bounds), "+Inf"]
            buckets = list(zip(bounds, accumulate(found.counts), strict=True))
            family.add_metric(key if isinstance(key, tuple) else [key], buckets, found.total)
        self.families.append(family)

    def collect(self) -> Iterable[Metric]:
        return self.families


def _add_neighbors(page: _Page, driver: Driver, views: Views) -> None:
    context = driver.router.context
    counts = Counter({(i.name, str(s)): 0 for i in context.interfaces.values() for s in State})
    counts.update((row["interface"], row["state"]) for row in views.neighbors())
    page.add("neighbors", "Neighbouring routers.", "interface state", counts)
    lost = {(): context.counts["neighbor", "down"]}
    page.add("neighbor_losses_total", "Adjacencies that ended.", "", lost)
    routers = {(): len(driver.router.coslsp.topology.routers)}
    page.add("routers", "Reachable routers in the domain, with this one.", "", routers)
    groups = {context.interface_name(i): len(k.groups) for i, k in driver.router.igmp.links.items()}
    page.add("igmp_groups", "Groups with members.", "interface", groups)


def _add_links(page: _Page, router: Router) -> None:
    """Our own links to other routers, outwards."""
    context, coslsp, borders = router.context, router.coslsp, router.exterior.borders
    measured, admitted = {}, {}
    qualities = {
        peer.interface: coslsp.qualities[peer.interface] for peer in coslsp.adjacencies.neighbors
    }
    qualities |= {index: borders.qualities[index] for index in borders.neighbors}
    for index, quality in sorted(qualities.items()):
        for klass, each in enumerate(context.classes.classes):
            key = context.interface_name(index), each.name
            measured[key] = quality.measured[klass].likely
            admitted[key] = each.bounds.admit(quality.advertised[klass])
    delays = {key: each.delay_us / 1e6 for key, each in measured.items()}
    losses = {key: each.loss_ppm / MILLION for key, each in measured.items()}
    rates = {k: e.bandwidth_bps / 8 for k, e in measured.items() if e.bandwidth_bps != UNLIMITED}
    for name, text, values in (
        ("link_delay_seconds", "One-way delay, as measured or declared.", delays),
        ("link_loss_ratio", "Loss, as measured or declared.", losses),
        ("link_available_bytes_per_second", "The bandwidth that the class can get.", rates),
        ("link_within_bounds", "Whether the link is advertised as good enough.", admitted),
    ):
        page.add(name, text, "interface class", values)


def _add_agreement(page: _Page, router: Router, views: Views) -> None:
    counts = {about: len(routers) for about, routers in router.coslsp.dissenters().items()}
    page.add("disagreeing_routers", "Routers whose settings differ from ours.", "about", counts)
    rps = list(views.rp())
    reachable = Counter(dict.fromkeys((row["groups"] for row in rps), 0))
    reachable.update(row["groups"] for row in rps if row["router_id"])
    page.add("reachable_rps", "The RP and its backups that can be reached.", "groups", reachable)


def _add_exterior(page: _Page, router: Router) -> None:
    exterior, rows = router.exterior, list(peers(router))
    up = {(row["protocol"], row["address"]): row["state"] == "up" for row in rows}
    page.add("peer_up", "Whether the session is established.", "protocol address", up)
    losses = {name: router.context.counts["peer_losses", name] for name in _PEER_PROTOCOLS}
    page.add("peer_losses_total", "Connections to peers that ended.", "protocol", losses)
    paths = {str(learned): count for learned, count in exterior.rib.counts.items()}
    page.add("rib_paths", "Paths to other domains.", "learned", paths)
    sources = {"own": len(exterior.msdp.own), "cached": len(exterior.msdp.cache)}
    page.add("announcements", "Sources in MSDP.", "kind", sources)
    context, paqosidmr = router.context, exterior.paqosidmr
    channels = {
        context.interface_name(index): len(paqosidmr.crossings.by_interface.get(index, ()))
        for index in exterior.borders.configured
    }
    page.add("border_channels", "Channels that cross a border, either way.", "interface", channels)
    names = context.classes.names
    entering = Counter(dict.fromkeys(names, 0))
    entering.update(names[key.klass] for key in paqosidmr.board.entrances)
    page.add("entrances", "Streams of other domains that enter this one.", "class", entering)
    refused = Counter(dict.fromkeys(names, 0))
    refused.update(names[k.klass] for k, each in paqosidmr.searches.by_key.items() if each.cause)
    page.add("refused_searches", "Wanted streams for which no branch was found.", "class", refused)


def _add_aggregation(page: _Page, router: Router) -> None:
    edge, manager, names = router.mqma.edge, router.mqma.manager, router.context.classes.names

    def add(name: str, text: str, classes: Iterable[int]) -> None:
        counts = Counter(classes)
        page.add(name, text, "class", {label: counts[k] for k, label in enumerate(names)})

    add(
        "aggregated_members",
        "Entries whose members are on an aggregated tree.",
        (k.klass for k in edge.rides),
    )
    add(
        "aggregated_sources",
        "Entries that put packets on aggregated trees.",
        (k.klass for k in edge.sources),
    )
    waiting = (
        key.klass
        for key in router.mcmrp.rides.seats
        if key not in edge.rides and edge.awaits_order(key)
    )
    add("unmatched_entries", "Entries that the manager has not answered for.", waiting)
    if manager is None:
        return
    groups = [group for group in manager.groups.values() if group.plants]
    add(
        "manager_trees",
        "Aggregated trees in the domain.",
        (p.klass for p in manager.plantation.plants.values()),
    )
    add("manager_channels", "Channels that are on them.", (group.key.klass for group in groups))
    add(
        "manager_degraded_members",
        "Members' routers with no feasible path.",
        (g.key.klass for g in groups for _ in g.degraded),
    )
    waste = {
        n: waste_ppm([g for g in groups if g.key.klass == k]) / MILLION for k, n in enumerate(names)
    }
    page.add("manager_waste_ratio", "Links taken beyond the channels' own trees.", "class", waste)


def _add_bidirectional(page: _Page, router: Router) -> None:
    context, bgmp = router.context, router.exterior.bgmp
    trees = [tree for tree in bgmp.trees if tree.parties or tree.targets]
    states = Counter(dict.fromkeys(STATES, 0))
    states.update(map(state_of, trees))
    page.add("bidirectional_trees", "Those that we have a part in.", "state", states)
    roles = ("member", "sender")
    parties = Counter({(role, str(standing)): 0 for role in roles for standing in Standing})
    parties.update((roles[p.sends], str(a.standing)) for t in trees for p, a in t.parties.items())
    page.add("bidirectional_parties", "Our own members and senders.", "role state", parties)
    names = {index: context.interface_name(index) for index in bgmp.trees.borders}
    targets = {name: len(bgmp.targets.by_interface.get(i, ())) for i, name in names.items()}
    page.add("bidirectional_targets", "Trees that cross a border.", "interface", targets)
    loads = {
        context.interface_name(link.link): bps / 8
        for link, bps in bgmp.gauge.ledger.totals()
        if link.router == context.router_id
    }
    text = "What their senders have declared, on our links whose bandwidth is limited."
    page.add("bidirectional_declared_bytes_per_second", text, "interface", loads)


def _add_limits(page: _Page, router: Router) -> None:
    context, sessions = router.context, router.coslsp.adjacencies.sessions.values()
    groups = (len(link.groups) for link in router.igmp.links.values())
    paqosidmr, targets = router.exterior.paqosidmr, router.exterior.bgmp.targets
    crossing: list[Sized] = [
        *paqosidmr.crossings.by_interface.values(),
        *targets.by_interface.values(),
    ]
    used = {
        "entries": router.mcmrp.table.size * len(context.classes),
        "groups_per_interface": max(groups, default=0),
        "neighbors_per_interface": max(map(len, sessions), default=0),
        "routers": len(router.coslsp.database.stored),
        "bgp_paths": router.exterior.rib.counts[Learned.BGP],
        "announcements": len(router.exterior.msdp.cache),
        "border_channels": max(map(len, crossing), default=0),
        "searches": max(len(paqosidmr.searches.by_key), len(paqosidmr.probing.awaited)),
    }
    shares = {name: count / getattr(context.limits, name) for name, count in used.items()}
    page.add("limit_usage_ratio", "How much of a limit is in use.", "limit", shares)


def _add_trees(page: _Page, census: Census, names: list[str]) -> None:
    entries = {
        (names[k], kind): census.entries[k, kind] for k in range(len(names)) for kind in KINDS
    }
    page.add("tree_entries", "Forwarding entries.", "class kind", entries)
    for name, text, counts in (
        ("degraded_entries", "Entries whose branch breaks the class's bounds.", census.degraded),
        ("joining_entries", "Entries that wait for a Join-Ack.", census.joining),
        ("refused_entries", "Requests for this class that stand refused.", census.refused),
        ("sources", "Sources that send on our own links.", census.sources),
    ):
        page.add(name, text, "class", {label: counts[k] for k, label in enumerate(names)})


def _add_traffic(page: _Page, kernel: Kernel, names: list[str]) -> None:
    totals = {name: kernel.dataplane.totals(klass) for klass, name in enumerate(names)}
    for name, text, field in (
        ("received_packets_total", "Multicast packets that an entry accepted.", "in_packets"),
        ("received_bytes_total", "IP bytes that an entry accepted.", "in_bytes"),
        ("forwarded_packets_total", "Copies of multicast packets sent on.", "out_packets"),
        ("forwarded_bytes_total", "IP bytes sent on.", "out_bytes"),
        (
            "suppressed_notices_total",
            "Notices of sources held back by their rate.",
            "notices_suppressed",
        ),
    ):
        page.add(name, text, "class", {label: getattr(t, field) for label, t in totals.items()})
    drops = {(name, why): n for name, t in totals.items() for why, n in t.dropped.items()}
    page.add("dropped_packets_total", "Multicast packets not forwarded.", "class reason", drops)


def _add_counts(page: _Page, driver: Driver, kernel: Kernel, names: list[str]) -> None:
    for name, text, label, what, always in (
        ("control_messages_sent_total", "Control messages sent.", "type", "sent", ()),
        ("control_messages_received_total", "Control messages received.", "type", "received", ()),
        ("rejected_messages_total", "Input that was turned down.", "reason", "rejected", Reason),
        ("notices_total", "Notices from the data plane.", "kind", "notices", ()),
        ("limit_hits_total", "Things turned away at a limit.", "limit", "limit", Limits._fields),
        ("path_moves_total", "Entries that moved to another upstream.", "class", "moves", names),
        (
            "aggregation_moves_total",
            "Moves onto an aggregated tree.",
            "class",
            "aggregation_moves",
            names,
        ),
        (
            "border_moves_total",
            "Streams that moved to another border.",
            "class",
            "border_moves",
            names,
        ),
        (
            "searches_total",
            "Searches for a branch from another domain.",
            "result",
            "searches",
            RESULTS,
        ),
        (
            "tree_joins_total",
            "Attempts to join a bidirectional tree.",
            "result",
            "tree_joins",
            quests.RESULTS,
        ),
        (
            "admissions_total",
            "Verdicts on its members and senders.",
            "result",
            "admissions",
            _VERDICTS,
        ),
        ("probes_total", "Paths that we weighed for a Join-Request.", "result", "probes", _FATES),
        (
            "relayed_packets_total",
            "First packets that the daemon sent on.",
            "class",
            "relayed",
            names,
        ),
    ):
        values = dict.fromkeys(map(str, always), 0)
        values.update(
            {str(k): n for (w, k), n in driver.router.context.counts.items() if w == what}
        )
        page.add(name, text, label, values)
    errors = kernel.sockets.send_errors
    page.add("send_errors_total", "Packets that the kernel would not send.", "error", errors)
    rereads = {(): kernel.links.resynchronizations}
    page.add("netlink_overruns_total", "Times that interface events were lost.", "", rereads)


async def render(driver: Driver, kernel: Kernel, reload_failed: bool) -> bytes:
    router, page = driver.router, _Page()
    names, views, census = router.context.classes.names, Views(router, kernel), Census(router)
    async for _ in paced(census.take()):
        pass
    identity = {(__version__, str(router.context.router_id), kernel.dataplane.name): 1}
    page.add("info", "This daemon.", "version router_id dataplane", identity)
    page.add("reload_failed", "Whether the last reload was refused.", "", {(): reload_failed})
    page.add_histogram("event_loop_delay_seconds", "How late timers ran.", "", {(): driver.delays})
    latencies = dict(zip(names, router.mcmrp.requests.latencies, strict=True))
    page.add_histogram(
        "join_latency_seconds", "From asking for a branch to having it.", "class", latencies
    )
    _add_links(page, router)
    _add_agreement(page, router, views)
    _add_exterior(page, router)
    _add_aggregation(page, router)
    _add_bidirectional(page, router)
    _add_limits(page, router)
    _add_neighbors(page, driver, views)
    _add_trees(page, census, names)
    _add_traffic(page, kernel, names)
    _add_counts(page, driver, kernel, names)
    if cap := router.config.metrics.entries:
        rows = [row async for row in paced(islice(views.mroute(), cap))]
        for unit in ("packets", "bytes"):
            values = {(row["class"], row["source"], row["group"]): row[unit] for row in rows}
            page.add(f"entry_{unit}_total", f"An entry's {unit}.", "class source group", values)
        omitted = {(): max(0, census.entries.total() - len(rows))}
        page.add("entry_series_omitted", "Entries past the cap, which have no series.", "", omitted)
    return await asyncio.to_thread(generate_latest, page)

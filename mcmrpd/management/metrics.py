"""The Prometheus metrics of the protocols. The daemon adds those of the kernel."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sized
from copy import deepcopy
from itertools import accumulate
from typing import TYPE_CHECKING, Any

from mcmrpd.management.rows import EVERYTHING, KernelState
from mcmrpd.management.views import protection
from mcmrpd.management.views.bgmp import STATES, state_of
from mcmrpd.management.views.borders import peers
from mcmrpd.management.views.coslsp import neighbors
from mcmrpd.management.views.mcmrp import rp
from mcmrpd.management.views.mqma import waste_ppm
from mcmrpd.model.forwarding import Origin
from mcmrpd.model.histogram import Histogram
from mcmrpd.model.qos import MILLION, UNLIMITED
from mcmrpd.protocols.bgmp import join
from mcmrpd.protocols.bgmp.state import Standing
from mcmrpd.protocols.mcmrp.state import Entry
from mcmrpd.protocols.paqosidmr.searches import RESULTS
from mcmrpd.router.core import Router
from mcmrpd.runtime.context import Context, Limits
from mcmrpd.services.adjacency.neighbor import State
from mcmrpd.services.borders.rib import Learned
from mcmrpd.wire.errors import Reason
from mcmrpd.wire.paqosidmr import ProbeResult

if TYPE_CHECKING:
    from prometheus_client import Metric

KINDS = ("shared", "source", "remarked", "derived", "aggregated")
_KIND_OF = {Origin.TREE: "source", Origin.REMARKED: "remarked", Origin.DERIVED: "derived"}
_PEER_PROTOCOLS = ("bgp", "msdp", "paqosidmr", "pim")
_RESULTS = [result.name.lower() for result in ProbeResult]


class Page:
    """Label values are keys: one string, or a tuple of them."""

    def __init__(self) -> None:
        self._numbers: list[tuple[str, str, str, dict[Any, float]]] = []
        self._histograms: list[tuple[str, str, str, dict[Any, Histogram]]] = []

    def add(self, name: str, text: str, labels: str, values: Mapping[Any, float]) -> None:
        self._numbers.append((f"mcmrpd_{name}", text, labels, dict(values)))

    def add_histogram(
        self, name: str, text: str, labels: str, values: Mapping[Any, Histogram]
    ) -> None:
        self._histograms.append((f"mcmrpd_{name}", text, labels, deepcopy(dict(values))))

    def collect(self) -> "Iterator[Metric]":
        from prometheus_client import core

        for name, text, labels, values in self._numbers:
            kind = core.CounterMetricFamily if name.endswith("_total") else core.GaugeMetricFamily
            family = kind(name, text, labels=labels.split())
            for key, value in values.items():
                family.add_metric(key if isinstance(key, tuple) else [key], value)
            yield family
        for name, text, labels, histograms in self._histograms:
            series = core.HistogramMetricFamily(name, text, labels=labels.split())
            for key, found in histograms.items():
                bounds = [*(str(float(bound)) for bound in found.bounds), "+Inf"]
                buckets = list(zip(bounds, accumulate(found.counts), strict=True))
                series.add_metric(key if isinstance(key, tuple) else [key], buckets, found.total)
            yield series


class Census:
    """How many entries there are of each kind, class by class."""

    def __init__(self, router: Router, kernel: KernelState) -> None:
        self._router, self._kernel = router, kernel
        self.protected: Counter[int] = Counter()
        self.unprotected: Counter[int] = Counter()
        self._mcmrp = router.mcmrp
        self._trees = router.mqma.edge.trees
        self.entries: Counter[tuple[int, str]] = Counter()
        self.degraded: Counter[int] = Counter()
        self.joining: Counter[int] = Counter()
        self.refused: Counter[int] = Counter()
        self.sources: Counter[int] = Counter()

    def take(self) -> Iterator[None]:
        """Count, with a chance to pause after each group."""
        aggregation = self._mcmrp.aggregation
        self.entries.update((part.state.klass, "aggregated") for part in self._trees.parts.values())
        for group in self._mcmrp.table.groups():
            for channel in self._mcmrp.table.of_group(group).values():
                for entry in channel.entries:
                    klass = entry.klass
                    if entry.forwarding:
                        kind = _KIND_OF[entry.forwarding.origin] if channel.source else "shared"
                        self.entries[klass, kind] += 1
                    is_on_tree = entry.joined or aggregation.binding(entry)
                    if is_on_tree and (branch := aggregation.branch(entry)) and not branch.feasible:
                        self.degraded[klass] += 1
                    if entry.request:
                        self.joining[klass] += 1
                    if True in entry.refusals:
                        self.refused[klass] += 1
                    if entry.flow:
                        self.sources[klass] += 1
                    if klass in self._router.context.classes.protected:
                        self._count_protection(entry)
            yield

    def _count_protection(self, entry: Entry) -> None:
        found = protection.protected(self._router, self._kernel, entry)
        if found and found.state is protection.State.PROTECTED:
            self.protected[entry.klass] += 1
        elif found or any(each.is_silent for each in self._kernel.inputs(entry.key)):
            self.unprotected[entry.klass] += 1


def _add_neighbors(page: Page, router: Router, kernel: KernelState) -> None:
    context = router.context
    counts = Counter({(i.name, str(s)): 0 for i in context.interfaces.values() for s in State})
    counts.update((row["interface"], row["state"]) for row in neighbors(router, kernel, EVERYTHING))
    page.add("neighbors", "Neighbouring routers.", "interface state", counts)
    lost = {(): context.counts["neighbor", "down"]}
    page.add("neighbor_losses_total", "Adjacencies that ended.", "", lost)
    routers = {(): len(router.coslsp.topology.routers)}
    page.add("routers", "Reachable routers in the domain, with this one.", "", routers)
    groups = {context.interface_name(i): len(k.groups) for i, k in router.igmp.links.items()}
    page.add("igmp_groups", "Groups with members.", "interface", groups)
    groups = {context.interface_name(i): len(k.groups) for i, k in router.mld.links.items()}
    page.add("mld_groups", "IPv6 groups with members.", "interface", groups)
    families = {
        (each.name, str(family)): int(family in each.families)
        for each in context.interfaces.values()
        for family in context.families
    }
    page.add("interface_family", "Whether the family runs there.", "interface family", families)


def _add_links(page: Page, router: Router) -> None:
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
    jitters = {key: each.jitter_us / 1e6 for key, each in measured.items()}
    losses = {key: each.loss_ppm / MILLION for key, each in measured.items()}
    rates = {k: e.bandwidth_bps / 8 for k, e in measured.items() if e.bandwidth_bps != UNLIMITED}
    for name, text, values in (
        ("link_delay_seconds", "One-way delay, as measured or declared.", delays),
        ("link_jitter_seconds", "Variation of that delay, as measured or declared.", jitters),
        ("link_loss_ratio", "Loss, as measured or declared.", losses),
        ("link_available_bytes_per_second", "The bandwidth that the class can get.", rates),
        ("link_within_bounds", "Whether the link is advertised as good enough.", admitted),
    ):
        page.add(name, text, "interface class", values)


def _add_agreement(page: Page, router: Router, kernel: KernelState) -> None:
    counts = {about: len(routers) for about, routers in router.coslsp.dissenters().items()}
    page.add("disagreeing_routers", "Routers whose settings differ from ours.", "about", counts)
    rps = list(rp(router, kernel, EVERYTHING))
    reachable = Counter(dict.fromkeys((row["groups"] for row in rps), 0))
    reachable.update(row["groups"] for row in rps if row["router_id"])
    page.add("reachable_rps", "The RP and its backups that can be reached.", "groups", reachable)


def _add_exterior(page: Page, router: Router, kernel: KernelState) -> None:
    exterior, rows = router.exterior, list(peers(router, kernel, EVERYTHING))
    up = {(row["protocol"], row["address"]): row["state"] == "up" for row in rows}
    page.add("peer_up", "Whether the session is established.", "protocol address", up)
    losses = {name: router.context.counts["peer_losses", name] for name in _PEER_PROTOCOLS}
    page.add("peer_losses_total", "Connections to peers that ended.", "protocol", losses)
    paths = {str(learned): count for learned, count in exterior.rib.counts.items()}
    page.add("rib_paths", "Paths to other domains.", "learned", paths)
    sources = {"own": len(exterior.msdp.own), "cached": len(exterior.msdp.cache)}
    page.add("announcements", "MSDP's Source-Active cache, and our own sources.", "kind", sources)
    context, paqosidmr = router.context, exterior.paqosidmr
    channels = {
        context.interface_name(index): len(exterior.borders.channels.get(index, ()))
        for index in exterior.borders.configured
    }
    page.add("border_channels", "Channels that cross a border, either way.", "interface", channels)
    names = context.classes.names
    entering = Counter(dict.fromkeys(names, 0))
    entering.update(names[key.klass] for key in exterior.borders.database.ingresses)
    page.add("entrances", "Streams of other domains that have an ingress here.", "class", entering)
    refused = Counter(dict.fromkeys(names, 0))
    refused.update(names[k.klass] for k, each in paqosidmr.searches.by_key.items() if each.cause)
    page.add("refused_searches", "Wanted streams for which no branch was found.", "class", refused)


def _add_aggregation(page: Page, router: Router) -> None:
    edge, manager, names = router.mqma.edge, router.mqma.manager, router.context.classes.names

    def add(name: str, text: str, classes: Iterable[int]) -> None:
        counts = Counter(classes)
        page.add(name, text, "class", {label: counts[k] for k, label in enumerate(names)})

    bound, labelled = ([key.klass for key in each] for each in (edge.bindings, edge.sources))
    add("aggregated_members", "Entries whose members are on an aggregated tree.", bound)
    add("aggregated_sources", "Entries that put packets on aggregated trees.", labelled)
    waiting = (
        key.klass for key in edge.native if key not in edge.bindings and edge.awaits_order(key)
    )
    add("unmatched_entries", "Entries that the manager has not answered for.", waiting)
    if manager is None:
        return
    groups = [group for group in manager.groups.values() if group.trees]
    trees = [tree.klass for tree in manager.tree_set.trees.values()]
    add("manager_trees", "Aggregated trees in the domain.", trees)
    add("manager_channels", "Channels that are on them.", (group.key.klass for group in groups))
    degraded = [group.key.klass for group in groups for _ in group.degraded]
    add("manager_degraded_members", "Members' routers with no feasible path.", degraded)
    waste = {
        n: waste_ppm([g for g in groups if g.key.klass == k]) / MILLION for k, n in enumerate(names)
    }
    page.add("manager_waste_ratio", "Links taken beyond the channels' own trees.", "class", waste)


def _add_bidirectional(page: Page, router: Router) -> None:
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
    own = [each for each in bgmp.qos.link_loads.totals() if each[0].router == context.router_id]
    loads = {context.interface_name(end.link): bps / 8 for end, bps in own}
    text = "What their senders have declared, on our links whose bandwidth is limited."
    page.add("bidirectional_declared_bytes_per_second", text, "interface", loads)


def _add_placement(page: Page, router: Router) -> None:
    context, database = router.context, router.placement.database
    names, us = context.classes.names, context.router_id
    own = {context.interface_name(end.link): end for end in database.links if end.router == us}
    capacities = {name: database.links[end].capacity_bps / 8 for name, end in own.items()}
    page.add("link_capacity_bytes_per_second", "For placement.", "interface", capacities)
    loads = {
        (name, klass): bps / 8
        for name, end in own.items()
        for klass, bps in zip(names, database.load(end), strict=True)
    }
    page.add("link_load_bytes_per_second", "As placement counts it.", "interface class", loads)
    streams = Counter({(name, tree): 0 for name in names for tree in ("class", "own")})
    for stream in database.all_streams():
        if stream.origin == us:
            streams[names[stream.key.klass], "own" if stream.is_placed else "class"] += 1
    page.add(
        "heavy_streams", "Those that start here, by the tree they take.", "class tree", streams
    )
    refused = Counter(dict.fromkeys(names, 0))
    for stream in database.all_streams():
        refused[names[stream.key.klass]] += len(stream.refused) if stream.origin == us else 0
    page.add("members_not_admitted", "Routers that wait for a stream of ours.", "class", refused)
    moves = {name: context.counts["placements", name] for name in names}
    page.add("placements_total", "Times that we have moved one of our streams.", "class", moves)


def _add_limits(page: Page, router: Router) -> None:
    context, sessions = router.context, router.coslsp.adjacencies.sessions.values()
    groups = (len(link.groups) for gmp in router.gmps.values() for link in gmp.links.values())
    paqosidmr, targets = router.exterior.paqosidmr, router.exterior.bgmp.targets
    borders = router.exterior.borders
    crossing: list[Sized] = [*borders.channels.values(), *targets.by_interface.values()]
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


def _add_trees(page: Page, census: Census, names: list[str]) -> None:
    entries = {
        (names[k], kind): census.entries[k, kind] for k in range(len(names)) for kind in KINDS
    }
    page.add("tree_entries", "Forwarding entries.", "class kind", entries)
    for name, text, counts in (
        ("degraded_entries", "Entries whose branch breaks the class's bounds.", census.degraded),
        ("joining_entries", "Entries that wait for a Join-Ack.", census.joining),
        ("refused_entries", "Requests for this class that stand refused.", census.refused),
        ("protected_streams", "Streams that come by two disjoint branches.", census.protected),
        ("unprotected_streams", "Streams that should, and do not.", census.unprotected),
        ("sources", "Sources that send on our own links.", census.sources),
    ):
        page.add(name, text, "class", {label: counts[k] for k, label in enumerate(names)})


def _add_counts(page: Page, context: Context) -> None:
    def add(name: str, text: str, label: str, always: Iterable[str] = (), what: str = "") -> None:
        """`what` is the name in `context.counts`, if that is another."""
        values, what = dict.fromkeys(map(str, always), 0), what or name
        values.update({str(k): n for (w, k), n in context.counts.items() if w == what})
        page.add(f"{name}_total", text, label, values)

    names, verdicts = context.classes.names, (Standing.ADMITTED, Standing.REFUSED)
    add("control_messages_sent", "Control messages sent.", "type", what="sent")
    add("control_messages_received", "Control messages received.", "type", what="received")
    add("rejected_messages", "Input that was turned down.", "reason", Reason, what="rejected")
    add("notices", "Upcalls from the data plane.", "kind", what="upcalls")
    add("limit_hits", "Things turned away at a limit.", "limit", Limits._fields, what="limit")
    add("path_moves", "Entries that moved to another upstream.", "class", names, what="moves")
    add("aggregation_moves", "Moves onto an aggregated tree.", "class", names)
    add("border_moves", "Streams that moved to another border.", "class", names)
    add("searches", "Searches for a branch from another domain.", "result", RESULTS)
    add("tree_joins", "Attempts to join a bidirectional tree.", "result", join.RESULTS)
    add("search_checks", "QoS checks for an on-tree search.", "result", ("passed", "failed"))
    add("admissions", "Verdicts on its members and senders.", "result", verdicts)
    add("probes", "Paths that we weighed for a Join-Request.", "result", _RESULTS)
    add("relayed_packets", "First packets that the daemon sent on.", "class", names, what="relayed")


def add_router(page: Page, router: Router, kernel: KernelState, census: Census) -> None:
    names = router.context.classes.names
    latencies = dict(zip(names, router.mcmrp.requests.latencies, strict=True))
    text = "From asking for a branch to having it."
    page.add_histogram("join_latency_seconds", text, "class", latencies)
    _add_links(page, router)
    _add_agreement(page, router, kernel)
    _add_exterior(page, router, kernel)
    _add_aggregation(page, router)
    _add_bidirectional(page, router)
    _add_placement(page, router)
    _add_limits(page, router)
    _add_neighbors(page, router, kernel)
    _add_trees(page, census, names)
    _add_counts(page, router.context)

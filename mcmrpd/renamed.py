"""Every name that a release has had and that is now another. All of them still work.

The package installs `Finder` when it is imported. A public name (docs/compatibility.md) works as it
did. Any other module or class that has moved is imported with a DeprecationWarning.
"""

import re
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# From the old name to the new.
VIEW_NAMES = {"wishes": "class-requests", "entrances": "ingress", "announcements": "sa-cache"}
KEY_NAMES = {
    "switch_after": "spt_threshold",
    "source_specific": "ssm_range",
    "way": "direction",
    "notices_per_second": "upcalls_per_second",
}
# From the new to the old, which metrics and `mcmrpctl decode` keep.
RECORD_NAMES = {"border_lsa": "bulletin", "group_lsa": "presence", "qos_violation": "complaint"}

# An old module; the modules that have its contents now; and its renamed names, as old=new. The
# modules of a moved package follow it, unless they have a line of their own.
_PYTHON = """
dissect.bgmp: Gate=BorderHop Applicant=Originator Room=Residual Reach=WorstPath Asker=SourceMembers
    Outlook=TargetQos Presence=GroupLsa
dissect.paqosidmr: Step=RecordedHop Quest=Requester Posting=IngressRecord Bulletin=BorderLsa
    Complaint=QosViolation
lab.baselines: lab.models
lab.both_ways: lab.checks.bidir BothWays=BidirChecks
lab.director: lab.run.runner Director=Runner
lab.facts: lab.checks.ground_truth Facts=GroundTruth
lab.foreign: lab.checks.interdomain Foreign=InterdomainChecks
lab.real: lab.netns
lab.real.others: lab.netns.routing_suites Others=RoutingSuites
lab.reproduce: lab.experiments
lab.reproduce.samples: lab.experiments.samples lab.experiments.experiment
lab.rig: Director=Runner
lab.sim.wires: Weather=Impairment
lab.topologies.atlas: lab.topologies.topology Way=Direction Atlas=TopologyMap
linux.dataplane.mroute: linux.dataplane.mroute.plane
linux.dataplane.sieve: linux.dataplane.mroute.nft_rules Sieve=NftRules
linux.dataplane.tc: linux.dataplane.tc.plane
linux.supervisor: store_parcel=store_fd_bundle take_parcel=take_fd_bundle
model.actions: Attend=Heartbeat
model.exterior: Announcement=ActiveSource Entrance=Ingress
model.network: homes=connected_subnets
model.outlook: model.target_qos Room=Residual Reach=WorstPath Asker=SourceMembers Outlook=TargetQos
paths.propagation: Passage=LinkQos
protocols.bgmp.domain: api.border Domain=BorderService
protocols.bgmp.gauge: protocols.bgmp.qos_state Reading=QosByTarget Gauge=TreeQos
protocols.bgmp.inside: protocols.bgmp.virtual_links Inside=VirtualLinks
protocols.bgmp.ledger: protocols.bgmp.link_load Ledger=LinkLoads
protocols.bgmp.objections: protocols.bgmp.qos_check
protocols.bgmp.quests: protocols.bgmp.join HITCHES=REJECT_REASONS Quests=Joins
protocols.bgmp.relay: protocols.bgmp.on_tree_search
protocols.bgmp.roster: protocols.bgmp.group_db Roster=GroupDatabase
protocols.bgmp.settings: api.border runtime.filters
protocols.bgmp.state: Anchor=Parent Plan=JoinPath Bid=WeighedOffer Quest=JoinAttempt
protocols.connection: runtime.tcp_session Speech=SessionHandlers Connection=TcpSession
protocols.coslsp.protocol: runtime.bus Listener=Bus
protocols.crossing: api.transit api.domain Inlet=BorderIif Supply=InteriorState Demand=PendingJoin
protocols.flood: services.opaque_lsa wire.paqosidmr api.domain Page=BorderLsa Neighborhood=Transport
    Author=Advertiser
protocols.igmp.group: Doubt=PendingQuery
protocols.igmp.protocol: api.domain Membership=MembershipChanged
protocols.junction: api.bidir Locals=LocalHosts Valve=BorderOif Junction=BidirState
    NO_LOCALS=NO_HOSTS
protocols.mcmrp.adoption: protocols.mcmrp.graceful_restart Adoption=GracefulRestart
protocols.mcmrp.attendance: protocols.mcmrp.heartbeat Attendance=HeartbeatTimer
protocols.mcmrp.footing: protocols.mcmrp.rules.upstream protocols.mcmrp.instance Footing=Instance
protocols.mcmrp.frontier: protocols.mcmrp.border Frontier=BorderState
protocols.mcmrp.interest: protocols.mcmrp.rules.interest protocols.mcmrp.rules.olist
    winners=election_winners
protocols.mcmrp.junctions: protocols.mcmrp.rules.bidir Junctions=BidirTrees
protocols.mcmrp.plain: protocols.mcmrp.rules.ssm_fastpath PlainChannels=SsmFastPath
protocols.mcmrp.post: api.domain wire.mcmrp Post=Transport
protocols.mcmrp.reconcile: protocols.mcmrp.rules.reconcile protocols.mcmrp.instance
    Reconciler=Instance
protocols.mcmrp.rides: protocols.mcmrp.aggregation Rides=Aggregation
protocols.mcmrp.roots: Place=RootInfo
protocols.mcmrp.settings: model.edges RpRule=CandidateRp
protocols.mcmrp.sources: protocols.mcmrp.register
protocols.mcmrp.state: protocols.mcmrp.table Graft=Upstream Handover=Move
protocols.mcmrp.upkeep: protocols.mcmrp.refresh Upkeep=SoftState
protocols.mqma.edge: runtime.bus Channels=Bus
protocols.mqma.plantation: protocols.mqma.tree_set Plant=AggregatedTree Plantation=TreeSet
protocols.mqma.session: api.domain Domain=Transport
protocols.msdp.protocol: services.borders.nexthop runtime.bus Way=RpfInfo Domain=Bus
protocols.paqosidmr.board: services.borders.database Board=BorderDatabase
protocols.paqosidmr.compass: services.borders.nexthop api.border Compass=NextHops
protocols.paqosidmr.complaints: protocols.paqosidmr.qos_violation Complaints=QosViolations
protocols.paqosidmr.courier: protocols.paqosidmr.record_route Courier=RouteRecorder
protocols.paqosidmr.domain: api.domain api.border Interior=Transport Links=BorderService
protocols.paqosidmr.inlets: protocols.paqosidmr.upstream Inlets=Upstreams
protocols.paqosidmr.outlets: protocols.paqosidmr.downstream Outlets=Downstreams
protocols.paqosidmr.settings: api.border
protocols.paqosidmr.state: End=BranchEnd Intake=BorderUpstream Outlet=BorderDownstream
    Crossing=BorderEntry Crossings=BorderEntries
protocols.pim.protocol: protocols.pim.settings runtime.bus protocols.pim.link Listener=Bus
protocols.riding: api.aggregation HANDOVER_STEP=MOVE_STEP Ride=TreeBinding Seat=NativeState
protocols.seals: runtime.cookie Seals=Cookies
router.aggregates: management.views.mqma
router.census: management.metrics
router.diagnosis: management.diagnosis
router.diagnosis.both_ways: management.diagnosis.bidir
router.diagnosis.foreign: management.diagnosis.interdomain entrance_of=ingress_of
router.diagnosis.subject: management.diagnosis.subject management.rows breath=yield_point
router.diagnosis.survey: management.diagnosis.trace
router.exterior: router.interdomain
router.exterior.bidirectional: management.views.bgmp
router.exterior.borders: services.borders.service
router.exterior.branches: management.views.paqosidmr entrances=ingress
router.exterior.core: router.interdomain
router.exterior.interior: api.domain Interior=Transport
router.exterior.settings: router.interdomain_settings
router.exterior.surroundings: api.border Surroundings=BorderService
router.exterior.views: management.views.borders announcements=sa_cache
router.gate: router.auth Gate=Authenticator
router.requests: management.requests management.rows
router.views: management.rows management.requests World=KernelState
wire.bgmp: Gate=BorderHop Way=ExplicitRoute Applicant=Originator Hitch=RejectReason
    Presence=GroupLsa Crossing=PeerMessage
wire.mcmrp: Cause=NackReason
wire.paqosidmr: MAX_POSTINGS=MAX_INGRESS_RECORDS Step=RecordedHop Trail=RecordRoute Quest=Requester
    Fate=ProbeResult Posting=IngressRecord Bulletin=BorderLsa Complaint=QosViolation
"""
# The modules that have only changed their package: the old one, the new one, and their names.
_REGROUPED = """
lab lab.topologies abilene extras
lab lab.models comparison fluid
lab lab.output containerlab picture report
lab lab.spec plan policy schema
lab lab.run probe
lab lab.checks promises violations walk
lab.sim lab.experiments flows
linux.dataplane linux.dataplane.tc hooks libbpf
linux.dataplane linux.dataplane.mroute ipmr libnftables loop
protocols.bgp services.borders rib
protocols runtime context filters rounds stream timers
protocols.coslsp services.adjacency adjacency damping liveness monitor neighbor
protocols.coslsp services.adjacency neighborhood probes quality settings
"""
_MOVES = {old: rest.split() for old, rest in re.findall(r"(\S+):((?: +\S+|\n(?= ))+)", _PYTHON)}
for _old, _new, *_names in map(str.split, _REGROUPED.strip().splitlines()):
    _MOVES |= {f"{_old}.{name}": [f"{_new}.{name}"] for name in _names}
_PUBLIC = ("model.", "paths.", "wire.", "config.", "dissect.", "lab.rig")


class Finder:
    """A finder for `sys.meta_path`, and the loader of what it finds."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        old = name.removeprefix("mcmrpd.")
        if old == name or _move_of(old) is None:
            return None
        present = PathFinder.find_spec(name, path)
        if present and present.loader and old in _MOVES:
            present.loader, present.loader_state = self, present.loader  # type: ignore[assignment]
            return present
        if present and present.loader:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        spec, old = module.__spec__, module.__name__.removeprefix("mcmrpd.")
        places, names = _move_of(old) or ([], {})
        if spec.loader_state:  # it is still there, and has only lost some names
            module.__loader__ = spec.loader = spec.loader_state
            spec.loader.exec_module(module)
        elif old.startswith(_PUBLIC):
            contents = vars(import_module(places[0]))
            vars(module).update({k: v for k, v in contents.items() if not k.startswith("__")})
        else:
            import_module(places[0])
            warnings.warn(f"{spec.name} is now {places[0]}", DeprecationWarning, stacklevel=2)
        if old.startswith(_PUBLIC):
            for name, new in names.items():
                vars(module)[name] = vars(module)[new]
                if old.startswith("dissect."):  # scapy finds a layer by this, and `decode` shows it
                    vars(module)[new]._name = name
        else:
            module.__getattr__ = partial(_moved_name, module, places, names)


def _move_of(old: str) -> tuple[list[str], dict[str, str]] | None:
    """The modules that have its contents, and its renamed names."""
    if old in _MOVES:
        places = [f"mcmrpd.{word}" for word in _MOVES[old] if "=" not in word]
        return places, dict(word.split("=") for word in _MOVES[old] if "=" in word)
    package, _, name = old.rpartition(".")
    if package in _MOVES and not getattr(sys.modules[f"mcmrpd.{package}"], "__file__", None):
        return [f"mcmrpd.{_MOVES[package][0]}.{name}"], {}
    return None


def _moved_name(module: ModuleType, places: list[str], names: dict[str, str], name: str) -> object:
    if name == "__all__":  # for `import *`
        held = (each for place in places for each in vars(import_module(place)).items())
        plain = [key for key, value in held if not isinstance(value, ModuleType)]
        return [key for key in (*vars(module), *plain, *names) if not key.startswith("_")]
    new, folders = names.get(name, name), vars(module).get("__path__", [])
    is_submodule = PathFinder.find_spec(name, folders) is not None
    for place in () if is_submodule or name.startswith("__") else (module.__name__, *places):
        found = vars(import_module(place))
        if new in found and not isinstance(found[new], ModuleType):
            text = f"{module.__name__}.{name} is now {place}.{new}"
            warnings.warn(text, DeprecationWarning, stacklevel=2)
            return found[new]
    raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

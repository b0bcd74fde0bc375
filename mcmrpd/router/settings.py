"""The configuration, as each protocol wants it."""

from collections.abc import Iterable
from dataclasses import replace

from mcmrpd.config import schema
from mcmrpd.config.bidirectional import Sender
from mcmrpd.config.schema import Config
from mcmrpd.model.address import IPV4, IPV6, Family, Prefix, PrefixMap
from mcmrpd.model.edges import (
    DEFAULT_HASH_MASK,
    DEFAULT_IPV6_HASH_MASK,
    Announcements,
    Boundary,
    CandidateRp,
    ExternalRoute,
    RouteKind,
)
from mcmrpd.model.network import Interface
from mcmrpd.model.placement import LinkMtu
from mcmrpd.model.qos import MILLION, UNLIMITED
from mcmrpd.model.rates import RateRule, Streams, policed_rates
from mcmrpd.protocols.igmp.settings import IgmpSettings
from mcmrpd.protocols.mcmrp.settings import ClassRule, McmrpSettings
from mcmrpd.protocols.mqma.settings import MqmaSettings
from mcmrpd.protocols.pim_sm.settings import PimInterface, PimSmSettings
from mcmrpd.protocols.placement.settings import PlacementSettings
from mcmrpd.protocols.proxy.settings import HostSettings
from mcmrpd.runtime.context import Limits
from mcmrpd.services.adjacency.settings import CoslspSettings, LinkSettings

_DEFAULT_MEMBERSHIP_INTERVAL = 260.0


def limits(config: Config) -> Limits:
    return Limits(*(getattr(config.limits, name) for name in Limits._fields))


def candidate_rps(config: Config) -> tuple[CandidateRp, ...]:
    """Without a `priority`, each comes after those written before it for the same groups."""
    found: list[CandidateRp] = []
    for rp in config.rps:
        position = min(sum(each.groups == rp.groups for each in found), 255)
        priority = position if rp.priority is None else rp.priority
        hash_mask = DEFAULT_HASH_MASK if rp.address.family is IPV4 else DEFAULT_IPV6_HASH_MASK
        found.append(CandidateRp(rp.groups, rp.address, priority, hash_mask))
    return tuple(found)


def for_announcing(config: Config, interfaces: Iterable[Interface]) -> Announcements:
    routes, boundaries = list[ExternalRoute](), list[Boundary]()
    for interface in interfaces:
        if table := config.interface(interface.name):
            kind = RouteKind.UPSTREAM if table.upstream else RouteKind.SOURCES
            every = [each.every_source for each in Family] if table.upstream else []
            prefixes = [e for e in table.sources or every if e.family in interface.families]
            routes += [ExternalRoute(e, kind, interface.index, cost=table.cost) for e in prefixes]
            if table.pim or prefixes or not table.passive:
                boundaries += [Boundary(interface.index, groups) for groups in table.barred]
    ranges = {
        family: (
            sorted(each for each in config.mcmrp.source_specific if each.family is family),
            [each for each in bidirectional_ranges(config) if each[0].family is family],
        )
        for family in config.families_in_use
    }
    head = tuple(routes), candidate_rps(config), tuple(boundaries)
    return Announcements(*head, ranges.get(IPV4), ranges.get(IPV6))


def bidirectional_ranges(config: Config) -> list[tuple[Prefix, int]]:
    classes = config.class_table
    return sorted(
        (each.groups, classes.number(each.klass) if each.klass else classes.default)
        for each in config.bidirectional.ranges
    )


def for_coslsp(config: Config) -> CoslspSettings:
    return CoslspSettings(**dict(config.coslsp))


def capacity(config: Config, table: schema.Interface, interface: Interface) -> int | None:
    if not config.mcmrp.placement:
        return None
    return table.capacity or table.bandwidth or interface.speed_bps


def for_link(config: Config, table: schema.Interface, interface: Interface) -> LinkSettings:
    """Jitter and hops are advertised only where some bound, here or in another domain, may ask."""
    ranges = config.aggregation.ranges if config.aggregation else []
    declared = []
    for each in config.class_table.classes:
        counts_hops = each.bounds.max_hops != UNLIMITED or any(e.max_hops for e in ranges)
        declared.append(table.metrics(each.name).with_hops(1 if counts_hops else 0))
    return LinkSettings(
        table.has_no_neighbors,
        table.cost,
        tuple(declared),
        table.bandwidth,
        capacity_bps=capacity(config, table, interface),
        reports_jitter=bool(config.asn) or any(each.max_jitter is not None for each in ranges),
    )


def for_own_link(config: Config, table: schema.Interface, interface: Interface) -> LinkSettings:
    """To the domain's own routing a border is passive: its subnet is known, and no more."""
    passive = table.has_no_neighbors or config.border(interface.name) is not None
    labels = config.aggregation is not None and interface.is_ethernet
    return replace(for_link(config, table, interface), passive=passive, labels=labels)


def for_placement(config: Config, interfaces: Iterable[Interface]) -> PlacementSettings:
    """Placement has a choice only among the links between the domain's routers."""
    capacities, mtus = {}, []
    for interface in interfaces:
        table = config.interface(interface.name)
        link = table and for_own_link(config, table, interface)
        if link and link.capacity_bps and not link.passive:
            capacities[interface.index] = link.capacity_bps
        if link and config.class_table.protected and not link.passive:
            mtus.append(LinkMtu(interface.index, min(interface.mtu, 0xFFFF)))
    rates = rate_rules(config, config.streams)
    return PlacementSettings(config.mcmrp.placement, capacities, rates, tuple(sorted(mtus)))


def rate_rules(config: Config, tables: Iterable[schema.Stream | Sender]) -> tuple[RateRule, ...]:
    return tuple(
        RateRule(groups, each.sources, each.rate, each.police)
        for each in tables
        for groups in each.ranges(config.families_in_use)
    )


def policers(config: Config) -> dict[Streams, int]:
    """For the data plane. A bidirectional range has its own rules, and no others count there."""
    ranges = [each.groups for each in config.bidirectional.ranges]
    rules = [
        r
        for r in rate_rules(config, config.streams)
        if not any(e.includes(r.groups) for e in ranges)
    ]
    senders = rate_rules(config, config.bidirectional.senders)
    if not any(rule.is_policed for rule in (*rules, *senders)):
        return {}
    found = policed_rates(rules)
    for groups in ranges:
        found |= {(groups, groups.family.every_source): 0} | policed_rates(senders, within=groups)
    return found


def for_igmp(
    config: Config, interface: schema.Interface | None = None, family: Family = IPV4
) -> IgmpSettings:
    """Without an interface, for `lo`."""
    version = interface.igmp_version if interface else 3
    if interface and family is IPV6:
        version = interface.mld_version + 1
    ranges = tuple(each for each in config.ssm_range if each.family is family)
    mapped = PrefixMap((each.groups, tuple(each.sources)) for each in reversed(config.ssm_maps))
    return IgmpSettings(version=version, ssm_range=ranges, ssm_map=mapped, **dict(config.igmp))


def for_proxy(
    config: Config, interfaces: Iterable[Interface]
) -> dict[tuple[int, Family], HostSettings]:
    found = {}
    for interface in interfaces:
        table = config.interface(interface.name)
        for family in interface.families if table and table.upstream else ():
            igmp = for_igmp(config, table, family)
            # An older querier does not tell its interval (RFC 3376 section 8.12).
            timeout = max(igmp.membership_interval, _DEFAULT_MEMBERSHIP_INTERVAL)
            found[interface.index, family] = HostSettings(igmp.version, igmp.robustness, timeout)
    return found


def for_pim_sm(config: Config, interfaces: Iterable[Interface], family: Family) -> PimSmSettings:
    links = {}
    for interface in interfaces:
        table = config.interface(interface.name)
        if table and table.pim and family in interface.families:
            links[interface.index] = PimInterface(
                table.dr_priority, table.cost, tuple(table.barred)
            )
    return PimSmSettings(links=links, **dict(config.pim))


def for_mcmrp(config: Config, can_copy: bool = True) -> McmrpSettings:
    number, families = config.class_table.number, config.families_in_use
    sources = config.sources if can_copy else [schema.Source(grant=[])]
    return McmrpSettings(
        rps=candidate_rps(config),
        ssm_range=config.ssm_range,
        class_requests=tuple(
            ClassRule(groups, r.sources, (number(r.klass),))
            for r in config.receivers
            for groups in r.ranges(families)
        ),
        grants=tuple(
            ClassRule(groups, s.sources, tuple(map(number, s.grant)))
            for s in sources
            for groups in s.ranges(families)
        ),
        aggregated=tuple(config.aggregation.groups) if config.aggregation else (),
        bidirectional=PrefixMap(bidirectional_ranges(config)),
        spt_threshold=config.mcmrp.switch_after,
        refresh_interval=config.mcmrp.refresh_interval,
        source_timeout=config.mcmrp.source_timeout,
    )


def for_mqma(config: Config) -> MqmaSettings | None:
    if (table := config.aggregation) is None:
        return None
    ranges = sorted(table.ranges, key=lambda each: -each.groups.length)
    bounds = []
    for klass in config.class_table.classes:
        own = [each for each in ranges if each.classes is None or klass.name in each.classes]
        tighter = tuple((each.groups, klass.bounds.tightened(each.bounds)) for each in own)
        bounds.append((klass.bounds, tighter))
    return MqmaSettings(table.manager, table.waste / MILLION, tuple(bounds))

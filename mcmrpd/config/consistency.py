"""The checks that compare the tables of mcmrpd.toml with each other."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mcmrpd.config.values import MistakeError, Place, nearest
from mcmrpd.model import qos
from mcmrpd.model.address import IPV6, Family

if TYPE_CHECKING:
    from mcmrpd.config.schema import Config

_SMALLEST_SHARE = qos.MILLION // 100


def check(config: Config) -> None:
    if not config.interfaces:
        raise MistakeError((), "lists no interface; add an [[interface]] with its name")
    names = [each.name for each in config.interfaces]
    for number, name in enumerate(names):
        if name in names[:number]:
            raise MistakeError(("interface", number, "name"), f"{name!r} is listed twice")
    _check_families(config)
    _check_classes(config)
    _check_class_references(config)
    _check_borders(config)
    _check_ranges(config)


def _check_families(config: Config) -> None:
    """The session with the BGP daemon is within this router, and may be of either family."""
    for family in (each for each in Family if each not in config.families_in_use):
        for key in (each for each in config.keys_in(family) if each != "bgp"):
            cause = f'has {family.title}, and `families` lacks "{family}"'
            raise MistakeError((key,), cause)
    if config.msdp.peers and config.router_id and config.router_id.family is IPV6:
        lacks_address = any(peer.local_address is None for peer in config.msdp.peers)
        if lacks_address or config.msdp.originator is None:
            cause = "needs `originator` and each peer's `local_address`, as router_id is IPv6"
            raise MistakeError(("msdp",), cause)


def _check_ranges(config: Config) -> None:
    specific = config.ssm_range
    for groups in config.aggregation.groups if config.aggregation else ():
        if not any(e.length <= groups.length and e.covers(groups.network) for e in specific):
            cause = f"{groups} is not source-specific; see mcmrp.ssm_range"
            raise MistakeError(("aggregation", "groups"), cause)
    for number, each in enumerate(config.bidirectional.ranges):
        for other in specific:
            if other.covers(each.groups.network) or each.groups.covers(other.network):
                cause = f"{each.groups} overlaps {other}, which is source-specific"
                raise MistakeError(("bidirectional", "range", number, "groups"), cause)


def _check_borders(config: Config) -> None:
    needing: dict[Place, object] = {
        ("border", 0): config.borders,
        ("bgp",): config.bgp,
        ("bidirectional", "range", 0): config.bidirectional.ranges,
    }
    for place in (place for place, value in needing.items() if value and config.asn is None):
        raise MistakeError(place, "needs our own AS number: put asn = N at the top of the file")
    for number, each in enumerate(config.borders):
        earlier, table = config.borders[:number], config.interface(each.interface)
        faults = (
            ("interface", not table, "is no listed [[interface]]"),
            (
                "interface",
                bool(table and (table.pim or table.upstream)),
                "has `pim` or `upstream`, which need no [[border]]",
            ),
            ("interface", bool(set(each.interface) & set("*?[")), "must be one interface"),
            (
                "interface",
                any(other.interface == each.interface for other in earlier),
                "has a peer already; give each peer a VLAN or a tunnel of its own",
            ),
            ("address", any(each.address in e.addresses for e in earlier), "is listed twice"),
            (
                "ipv6_address",
                any(each.ipv6_address in e.addresses for e in earlier),
                "is listed twice",
            ),
            ("asn", each.asn == config.asn, "is our own"),
            (
                "key_file",
                each.key_file is not None and each.key_file == config.key_file,
                "holds the domain's own secrets, which no other domain may have",
            ),
        )
        for key, is_wrong, cause in faults:
            if is_wrong:
                value = getattr(each, key)
                raise MistakeError(("border", number, key), f"{value!r} {cause}")


def _check_classes(config: Config) -> None:
    classes = config.with_default_class()
    owners: dict[int, str] = {}
    for number, each in enumerate(classes):
        place = ("class", min(number, len(config.classes) - 1))
        if number >= qos.MAX_CLASSES:
            cause = f"there can be {qos.MAX_CLASSES} classes, counting the one with no dscp"
            raise MistakeError(place, cause)
        for other in classes[:number]:
            if other.name == each.name:
                cause = f"{each.name!r} is listed twice"
                if number == len(config.classes):
                    cause = "one class must have no dscp, to take all other packets"
                raise MistakeError((*place, "name"), cause)
            if not other.dscp and not each.dscp:
                cause = f"{other.name!r} has no dscp either; only one class can take the rest"
                raise MistakeError(place, cause)
        for dscp in each.dscp:
            if owners.setdefault(dscp, each.name) != each.name:
                cause = f"{qos.format_dscp(dscp)} is in class {owners[dscp]!r} already"
                raise MistakeError((*place, "dscp"), cause)
    if len(owners) == 64:
        raise MistakeError(("class",), "leave a DSCP for the class that takes the rest")
    shares = [each.share_ppm for each in config.class_table.classes]
    is_starved = min(shares) < _SMALLEST_SHARE or any(c.share == 0 for c in classes)
    if is_starved or sum(shares) > qos.MILLION:
        raise MistakeError(("class",), "shares must leave each class 1%, and not exceed 100%")


def _check_class_references(config: Config) -> None:
    references: list[tuple[Place, str]] = []
    references += [(("receiver", n, "class"), r.klass) for n, r in enumerate(config.receivers)]
    for number, source in enumerate(config.sources):
        references += [(("source", number, "grant"), name) for name in source.grant]
    for number, interface in enumerate(config.interfaces):
        references += [(("interface", number, "class"), name) for name in interface.classes]
    for number, border in enumerate(config.borders):
        for turn, rule in enumerate(border.filters):
            where = ("border", number, "filter", turn, "class")
            references += [(where, name) for name in rule.classes or ()]
    for number, each in enumerate(config.aggregation.ranges if config.aggregation else ()):
        references += [(("aggregation", "range", number, "class"), n) for n in each.classes or ()]
    for number, shared in enumerate(config.bidirectional.ranges):
        if shared.klass is not None:
            references.append((("bidirectional", "range", number, "class"), shared.klass))
    known = config.class_table.names
    for place, name in references:
        if name not in known:
            raise MistakeError(place, f"no class {name!r}; {nearest(name, known, 'classes')}")
    table = config.class_table
    for number, shared in enumerate(config.bidirectional.ranges):
        klass = table[table.number(shared.klass) if shared.klass else table.default]
        if klass.protect:
            cause = f"the class {klass.name!r} has `protect`, and a bidirectional tree cannot"
            raise MistakeError(("bidirectional", "range", number), cause)

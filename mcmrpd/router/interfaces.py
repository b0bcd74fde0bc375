"""Of all the machine's interfaces and addresses: those that the router works with."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from mcmrpd.config.schema import Config
from mcmrpd.model.address import IPV4, IPV6, Address, Family
from mcmrpd.model.ipv6_groups import can_be_embedded
from mcmrpd.model.network import LOOPBACK, Interface


class Concerns(NamedTuple):
    interfaces: list[Interface]
    addresses: dict[Family, Address]  # that the router is reached at
    rp_addresses: set[Address]


def concerns_among(config: Config, interfaces: Sequence[Interface], router_id: Address) -> Concerns:
    addresses = reachable_addresses(config, interfaces, router_id)
    ours = _listed(config, interfaces, has_ipv4=IPV4 in addresses)
    return Concerns(ours, addresses, _rp_addresses(config, interfaces))


def listed(
    config: Config, interfaces: Sequence[Interface], router_id: Address | None = None
) -> list[Interface]:
    """The interfaces that the configuration makes ours, the oldest first.

    Each has only the families that can run there. IPv4 can borrow the router's own address, and
    IPv6 needs a link-local one.
    """
    has_ipv4 = IPV4 in reachable_addresses(config, interfaces, router_id or config.router_id)
    return _listed(config, interfaces, has_ipv4)


def _listed(config: Config, interfaces: Sequence[Interface], has_ipv4: bool) -> list[Interface]:
    found = []
    for interface in sorted(interfaces, key=lambda each: each.index):
        if table := config.interface(interface.name):
            can_run = {IPV4: has_ipv4, IPV6: bool(interface.link_locals)}
            wanted = table.families or config.families_in_use
            found.append(_with_only(interface, tuple(each for each in wanted if can_run[each])))
    return found


def own_addresses(interfaces: Sequence[Interface]) -> list[Address]:
    found = (attachment.address for each in interfaces for attachment in each.attachments)
    return [address for address in found if address.is_unicast]


def choose_router_id(config: Config, interfaces: Sequence[Interface]) -> Address | None:
    """As configured; else the router's IPv4 address; else its IPv6 one. None until it exists."""
    if config.router_id is not None:
        return config.router_id if config.router_id in own_addresses(interfaces) else None
    rps = {rp.address for rp in config.rps}  # may be on several routers, so they come last
    found = sorted(_candidates(config, interfaces), key=lambda each: (each.family, each in rps))
    return found[0] if found else None


def reachable_addresses(
    config: Config, interfaces: Sequence[Interface], router_id: Address | None
) -> dict[Family, Address]:
    """One for each family: the router id; else the lowest on `lo`; else on a listed interface."""
    if router_id is not None and config.families_in_use == (router_id.family,):
        return {router_id.family: router_id}
    found = {address.family: address for address in reversed(_candidates(config, interfaces))}
    if router_id is not None:
        found[router_id.family] = router_id
    return {family: found[family] for family in config.families_in_use if family in found}


def _candidates(config: Config, interfaces: Sequence[Interface]) -> list[Address]:
    """Those on `lo` first, as they outlive every link. Within each kind, an RP's comes last."""
    rps = {rp.address for rp in config.rps}
    ranked = [
        (interface.index != LOOPBACK, address in rps, address)
        for interface in interfaces
        if interface.index == LOOPBACK or config.interface(interface.name)
        for address in own_addresses([interface])
        if address.family in config.families_in_use
    ]
    return [address for *_, address in sorted(ranked)]


def _rp_addresses(config: Config, interfaces: Sequence[Interface]) -> set[Address]:
    """Ours that an `[[rp]]` names, and those on `lo` that a group could."""
    found = {rp.address for rp in config.rps}.intersection(own_addresses(interfaces))
    if IPV6 in config.families_in_use:
        on_lo = own_addresses([each for each in interfaces if each.index == LOOPBACK])
        found.update(filter(can_be_embedded, on_lo))
    return found


def _with_only(interface: Interface, families: tuple[Family, ...]) -> Interface:
    return replace(
        interface,
        families=families,
        attachments=tuple(e for e in interface.attachments if e.address.family in families),
        link_locals=interface.link_locals if IPV6 in families else (),
    )

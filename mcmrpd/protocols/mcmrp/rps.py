"""Each group's RP, among those that are on our side of its boundaries."""

from collections.abc import Mapping

from mcmrpd.model.address import IPV6, Address, Family, Prefix
from mcmrpd.model.ipv6_groups import embedded_rp
from mcmrpd.model.network import NOWHERE
from mcmrpd.paths.rp_set import Rp, RpSet
from mcmrpd.paths.topology import Topology
from mcmrpd.protocols.mcmrp.settings import McmrpSettings
from mcmrpd.runtime.context import Context
from mcmrpd.runtime.timers import NEVER

_MOST_EMBEDDED = 4096  # RPs that are remembered
_HANDOVER_TIME = 1.0


class Rps:
    def __init__(self, context: Context, settings: McmrpSettings, topology: Topology) -> None:
        self._context = context
        self._settings = settings
        self._topology = topology
        self._by_zone: dict[tuple[Topology, Family], RpSet] = {}
        self._usual: dict[Topology, dict[Family, RpSet]] = {}  # with no router unavailable
        self._changed_at = -NEVER
        self._borders: Mapping[Family, Address] = {}
        self._embedded: dict[tuple[Topology, Address], tuple[Address, Rp | None]] = {}
        self._outline: object = None
        self._acting: list[tuple[Prefix, list[Address]]] = []
        self._logged: dict[Prefix, str] = {}

    def update(
        self, settings: McmrpSettings, topology: Topology, borders: Mapping[Family, Address]
    ) -> bool:
        """Say whether some group may have another RP now. `borders` are the designated ones."""
        self._settings, self._topology, self._by_zone = settings, topology, {}
        self._usual = {}
        self._borders, families = borders, self._context.families
        ranges = [each for family in families for each in self.whole_set(family).ranges]
        zones = [self.set_for(groups.network).ranges for _, groups in topology.boundaries]
        last_resorts = [self._lowest(topology.of(e.family)) for e in settings.bidirectional]
        before, self._outline = self._outline, (ranges, zones, last_resorts)
        if self._outline != before:
            self._log_changes(ranges)
        acting = [(groups, [rp.router for rp in rps]) for groups, rps in ranges]
        if acting != self._acting and self._acting:
            self._changed_at = self._context.now
        self._acting = acting
        return self._has_other_embedded() or self._outline != before

    @property
    def have_just_changed(self) -> bool:
        """If so, an earlier RP's shared trees may still be bringing their sources' packets."""
        return self._context.now < self._changed_at + _HANDOVER_TIME

    def whole_set(self, family: Family) -> RpSet:
        """That of the whole domain."""
        return self._set_in(self._topology.of(family), family)

    def set_for(self, group: Address) -> RpSet:
        topology, family = self._topology, group.family
        return self._set_in(
            topology.zone(group) if topology.boundaries else topology.of(family), family
        )

    def of(self, group: Address) -> Rp | None:
        """A bidirectional group needs only a place to meet, so the lowest router is its backup."""
        if self._settings.is_source_specific(group):
            return None
        address = embedded_rp(group)
        rp = (
            self._embedded_or_stand_in(group, address) if address else self.set_for(group).of(group)
        )
        if not self._settings.is_bidirectional(group):
            return rp
        if rp is None or rp.router in self._topology.unavailable:
            return self._lowest(self._topology.zone(group))
        return rp._replace(link=NOWHERE)

    def displaced(self, group: Address) -> Address | None:
        """The unavailable router that would be the group's RP, if another has taken over."""
        if not self._topology.unavailable:
            return None
        zone = self._topology.zone(group)
        if zone not in self._usual:
            us, rps = self._context.router_id, self._settings.rps
            self._usual[zone] = {e: RpSet(zone, us, rps, e, takes_over=False) for e in Family}
        usual, acting = self._usual[zone][group.family].of(group), self.of(group)
        router = usual.router if usual else min(zone.routers)
        return router if router in zone.unavailable and acting and acting.router != router else None

    def _set_in(self, zone: Topology, family: Family) -> RpSet:
        if (zone, family) not in self._by_zone:
            rps = RpSet(zone, self._context.router_id, self._settings.rps, family)
            self._by_zone[zone, family] = rps
        return self._by_zone[zone, family]

    def _embedded_or_stand_in(self, group: Address, address: Address) -> Rp | None:
        """For an RP outside the domain, the designated border router stands in, or a proxy."""
        zone, border = self._topology.zone(group), self._borders.get(IPV6)
        if (zone, address) in self._embedded:
            return self._embedded[zone, address][1]
        rp = self.set_for(group).of(group)
        if rp is None and border and border in zone.routers:
            rp = Rp(address, border, zone.routers[border].epoch)
        rp = rp or self.set_for(group).proxy()
        if len(self._embedded) < _MOST_EMBEDDED:
            self._embedded[zone, address] = group, rp
        return rp

    def _has_other_embedded(self) -> bool:
        """Than were given out before the update."""
        before, self._embedded = self._embedded, {}
        return len(before) >= _MOST_EMBEDDED or any(
            self._embedded_or_stand_in(group, address) != rp
            for (_, address), (group, rp) in before.items()
        )

    def _lowest(self, topology: Topology) -> Rp:
        router = min(topology.routers, key=lambda each: (each in topology.unavailable, each))
        return Rp(router, router, topology.routers[router].epoch)

    def _log_changes(self, ranges: list[tuple[Prefix, tuple[Rp, ...]]]) -> None:
        old = self._logged
        new = {
            groups: str(self._lowest(self._topology.of(groups.family)).router)
            for groups in self._settings.bidirectional
        }
        new |= {groups: " and ".join(map(_describe, rps)) for groups, rps in ranges}
        for groups in sorted(old | new):
            if old.get(groups) != new.get(groups):
                was = f", and was {old[groups]}" if groups in old else ""
                self._context.info(
                    "rp", f"{groups}: the RP is {new.get(groups, 'unreachable')}{was}"
                )
        self._logged = new


def _describe(rp: Rp) -> str:
    return f"{rp.address} behind {rp.router}" if rp.link else str(rp.router)

"""Where each tree is rooted, and where we belong on it."""

from dataclasses import dataclass, field

from mcmrpd.model.address import Address, Prefix, PrefixMap
from mcmrpd.model.exterior import Entrance
from mcmrpd.model.forwarding import Key
from mcmrpd.model.network import NOWHERE, homes
from mcmrpd.model.qos import Bounds
from mcmrpd.paths.topology import Branch, Topology
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.mcmrp.settings import McmrpSettings
from mcmrpd.protocols.mcmrp.state import Channel, Entry, Table


@dataclass(slots=True, eq=False)
class Place:
    """What all channels of one source, or all shared trees of one RP, have in common."""

    root: Address | None
    branches: tuple[Branch, ...]  # from the root to us, by class; none without a root
    home: int  # the interface that the source is on, if it is on one of ours
    channels: set[Channel] = field(default_factory=set)
    is_sought: bool = False  # the stream is not in the domain yet; `root` is who looks for it

    @property
    def outline(self) -> object:
        return self.root, self.home, [branch.upstream for branch in self.branches]


class Roots:
    def __init__(
        self, context: Context, settings: McmrpSettings, table: Table, topology: Topology
    ) -> None:
        self._context = context
        self.settings = settings
        self._table = table
        self.topology = topology
        self.designated: set[int] = set()  # the interfaces whose hosts we serve
        self._homes: PrefixMap[int] = PrefixMap()
        self._rps: list[tuple[Prefix, Address, int]] = []  # reachable ones, best first
        self._by_source: dict[Address, Place] = {}
        self._by_rp: dict[Address | None, Place] = {}
        self._by_border: dict[tuple[Address | None, bool], Place] = {}
        self.nowhere = Place(None, (), NOWHERE)
        self.seeker: Address | None = None  # the border router that looks for foreign streams
        self.entrances: dict[Key, Entrance] = {}

    def configure(self, settings: McmrpSettings) -> None:
        self.settings = settings
        self._by_rp.clear()
        self._table.touch_all()
        self.update(self.topology)

    def update(self, topology: Topology) -> None:
        """Take in a new topology or interfaces, and touch the channels that care."""
        self.topology = topology
        self._homes = PrefixMap(homes(self._context.router_id, self._context.interfaces.values()))
        rps, designated = self._reachable_rps(), set(filter(self._elect, self._context.interfaces))
        if (rps, designated) != (self._rps, self.designated):
            self._rps, self.designated = rps, designated
            self._by_rp.clear()
            self._table.touch_all()
        for source, place in self._by_source.items():
            self._refresh(place, self._locate(topology.first_hop(source), self.home(source)))
        for rp, place in self._by_rp.items():
            self._refresh(place, self._locate(rp, NOWHERE))
        before, self._by_border = self._by_border, {}
        if any(place.outline != self._at_border(*slot).outline for slot, place in before.items()):
            self._touch_foreign()

    def set_seeker(self, router: Address | None) -> None:
        if router != self.seeker:
            self.seeker = router
            self._touch_foreign()

    def set_entrance(self, key: Key, entrance: Entrance | None) -> None:
        self.entrances.pop(key, None)
        if entrance is not None:
            self.entrances[key] = entrance
        if channel := self._table.get(key.source, key.group):
            self._table.touch(channel)

    def rp(self, group: Address) -> tuple[Address, int] | None:
        """The router id and epoch of the group's RP."""
        if not self.settings.is_source_specific(group):
            for groups, router, epoch in self._rps:
                if groups.covers(group):
                    return router, epoch
        return None

    def home(self, source: Address) -> int:
        return self._homes.lookup(source) or NOWHERE

    def root(self, source: Address | None, group: Address) -> Address | None:
        if source is None:
            return (rp := self.rp(group)) and rp[0]
        place = self._by_source.get(source)
        return place.root if place else self.topology.first_hop(source)

    def place(self, channel: Channel) -> Place:
        """The channel is touched whenever this changes, until `release`."""
        source = channel.source
        if source is None:
            rp = self.root(None, channel.group)
            if rp not in self._by_rp:
                self._by_rp[rp] = self._locate(rp, NOWHERE)
            place = self._by_rp[rp]
        else:
            if source not in self._by_source:
                first_hop = self.topology.first_hop(source)
                self._by_source[source] = self._locate(first_hop, self.home(source))
            place = self._by_source[source]
        place.channels.add(channel)
        return place

    def place_of(self, entry: Entry) -> Place:
        """Each class of a foreign stream has a root of its own: the border that it enters by."""
        place = self.place(entry.channel)
        if place.root or entry.channel.source is None:
            return place
        entrance = self.entrances.get(entry.key)
        return self._at_border(entrance.router if entrance else self.seeker, entrance is None)

    def branch(self, entry: Entry) -> Branch | None:
        """The way that the entry should hang by, judged all the way from the source."""
        if ride := entry.riding:
            return Branch(ride.route, None, 0, ride.metrics, ride.bounds.admit(ride.metrics))
        place = self.place_of(entry)
        if place.root is None or place.is_sought or entry.graft is None:
            return None
        branch = place.branches[entry.klass]
        if self.entrances and not self.place(entry.channel).root:
            metrics = self.entrances[entry.key].metrics.then(branch.metrics)
            feasible = self._context.classes[entry.klass].bounds.admit(metrics)
            return branch._replace(metrics=metrics, feasible=feasible)
        return branch

    def bounds(self, entry: Entry) -> Bounds:
        return entry.ride.bounds if entry.ride else self._context.classes[entry.klass].bounds

    def release(self, channel: Channel) -> None:
        place = self.place(channel)
        place.channels.remove(channel)
        if not place.channels and channel.source is not None:
            del self._by_source[channel.source]

    def _locate(self, root: Address | None, home: int) -> Place:
        us, classes = self._context.router_id, self._context.classes.numbers
        found = [self.topology.branch(root, klass, us) for klass in classes] if root else []
        return Place(root, tuple(branch for branch in found if branch), home)

    def _at_border(self, router: Address | None, is_sought: bool) -> Place:
        place = self._by_border.get((router, is_sought))
        if place is None:
            root = router if router in self.topology.routers else None
            place = self._by_border[router, is_sought] = self._locate(root, NOWHERE)
            place.is_sought = is_sought and root is not None
        return place

    def _touch_foreign(self) -> None:
        for place in self._by_source.values():
            if place.root is None:
                self._touch(place)

    def _touch(self, place: Place) -> None:
        self._table.dirty.update(dict.fromkeys(sorted(place.channels, key=_by_address)))

    def _refresh(self, place: Place, now: Place) -> None:
        if place.outline != now.outline:
            self._touch(place)
        place.root, place.branches, place.home = now.root, now.branches, now.home

    def _reachable_rps(self) -> list[tuple[Prefix, Address, int]]:
        """The longest match first. Among equals the first written is the RP, the rest backups.

        A bidirectional group needs only a place to meet, so the lowest router is its last backup.
        """
        rules = sorted(self.settings.rps, key=lambda rule: -rule.groups.length)
        owners = [(rule.groups, self.topology.owner(rule.address)) for rule in rules]
        owners += [(groups, min(self.topology.routers)) for groups in self.settings.bidirectional]
        return [(g, owner, self.topology.routers[owner].epoch) for g, owner in owners if owner]

    def designated_router(self, index: int) -> Address:
        """The lowest router id on the link, but one with a passive interface only if all are.

        The election reads the database, so it works where no hello is allowed.
        """
        us, topology = self._context.router_id, self.topology
        contenders = [
            contender
            for _, subnet in self._context.interfaces[index].attachments
            for contender in topology.contenders(subnet)
        ]
        for link in topology.routers[us].links:
            if link.link == index:
                others = [end.router for end in link.neighbors if topology.link(end)]
                contenders += [(False, router) for router in (us, *others)]
        return min(contenders)[1] if contenders else us

    def _elect(self, index: int) -> bool:
        return self.designated_router(index) == self._context.router_id


def _by_address(channel: Channel) -> bytes:
    """Sets of objects iterate by memory address, which would make simulations unrepeatable."""
    return channel.group

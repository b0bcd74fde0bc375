"""What all parts of PAQoSIDMR on one router work with."""

from mcmrpd.api.domain import Transport
from mcmrpd.api.placement import GetRoom
from mcmrpd.api.transit import GetInteriorState, InteriorState
from mcmrpd.model.address import Address, Family
from mcmrpd.model.forwarding import Key
from mcmrpd.model.qos import Metrics
from mcmrpd.protocols.paqosidmr.history import History
from mcmrpd.protocols.paqosidmr.settings import PaqosidmrSettings
from mcmrpd.protocols.paqosidmr.state import BorderEntries, BorderEntry, BranchEnd
from mcmrpd.runtime.context import Context
from mcmrpd.services.borders.service import Borders
from mcmrpd.wire.paqosidmr import Tree

_RECHECK_INTERVAL = 1.0


class Instance:
    def __init__(
        self, context: Context, settings: PaqosidmrSettings, transport: Transport, borders: Borders
    ) -> None:
        self.context = context
        self.settings = settings
        self.transport = transport
        self.borders = borders
        self.entries = BorderEntries(context, borders)
        self.history = History()

    def address_in(self, family: Family) -> Address:
        return self.settings.addresses.get(family) or self.context.address_in(family)

    def key_of(self, tree: Tree) -> Key:
        return Key(self.context.classes.of_dscp[tree.dscp], tree.source, tree.group)

    def interior(self, key: Key) -> InteriorState:
        return self.context.ask(GetInteriorState(key))

    def has_expired(self, entry: BorderEntry, end: BranchEnd) -> bool:
        """If it has not, the entry is looked at again in time."""
        now = self.context.now
        if not entry.has_passed(end.expires, now):
            return False
        entry.alarm.set_by(now + _RECHECK_INTERVAL)
        return self.borders.has_peer_let_expire(end.interface, end.expires)

    def across(self, metrics: Metrics, key: Key, start: Address, end: Address) -> Metrics:
        """`metrics`, and then the branch that MCMRP would build between two of our routers.

        Hops always count, since a domain further down may have a bound on them.
        """
        branch = self.transport.topology.of(key.group.family).branch(start, key.klass, end)
        return metrics.then(branch.metrics.with_hops(len(branch.route))) if branch else metrics

    def probed_across(self, metrics: Metrics, key: Key, start: Address, end: Address) -> Metrics:
        """The same for a new branch, which can have only the room that other streams leave."""
        room = Metrics(bandwidth_bps=self.context.ask(GetRoom(key, start, end)))
        return self.across(metrics, key, start, end).then(room)

    def is_poor_at(self, key: Key, router: Address) -> bool:
        """Whether a foreign stream enters within its bounds, and is out of them at that router."""
        ingress = self.borders.database.ingresses.get(key)
        bounds = self.context.classes[key.klass].bounds
        if ingress is None or not bounds.admit(ingress.metrics):
            return False
        return not bounds.admit(self.across(ingress.metrics, key, ingress.router, router))


class Component:
    """One part, with short names for what it uses most."""

    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        self._context = instance.context
        self._transport = instance.transport
        self._borders = instance.borders
        self._database = instance.borders.database
        self._next_hops = instance.borders.next_hops
        self._entries = instance.entries

    @property
    def _settings(self) -> PaqosidmrSettings:
        return self._instance.settings

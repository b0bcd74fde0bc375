"""Where the domain's trees meet other domains: inlets, outlets, and announced sources.

To MCMRP an inlet is the source's link, and an outlet is a member that names its source in one
class. Who sets them up, and how, it does not know.
"""

from collections.abc import Mapping, Sequence

from mcmrpd.model.address import Address
from mcmrpd.model.exterior import Announcement
from mcmrpd.model.forwarding import Key
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.crossing import Demand, Inlet, Supply
from mcmrpd.protocols.mcmrp.adoption import Adoption
from mcmrpd.protocols.mcmrp.receivers import Receivers
from mcmrpd.protocols.mcmrp.roots import Roots
from mcmrpd.protocols.mcmrp.state import EMPTY, Channel, Entry, Table
from mcmrpd.wire.mcmrp import Cause, Purpose


class Frontier:
    def __init__(
        self, context: Context, table: Table, roots: Roots, receivers: Receivers, adoption: Adoption
    ) -> None:
        self._context = context
        self._table = table
        self._roots = roots
        self._receivers = receivers
        self._adoption = adoption
        self._announced: dict[Address, dict[Address, set[int | None]]] = {}  # by group, source
        self.demands: list[Demand] = []  # these two are emptied by whoever acts on them
        self.reconciled: dict[tuple[Address, Address], None] = {}

    def connect(
        self,
        source: Address,
        group: Address,
        inlets: Sequence[Inlet | None],
        outlets: Sequence[Mapping[int, Purpose]],
    ) -> None:
        """Both by class."""
        channel = self._table.get(source, group)
        if channel is None and (any(inlets) or any(outlets)):
            channel = self._table.open(source, group)
        for entry in channel.entries if channel else ():
            ends = inlets[entry.klass], outlets[entry.klass] or EMPTY
            if ends != (entry.inlet, entry.outlets):
                entry.inlet, entry.outlets = ends
                self._table.touch(entry.channel)

    def supply(self, key: Key) -> Supply:
        entry = self._table.find(key)
        if entry is None:
            return Supply()
        as_marked, copies = entry.refusals.get(False), entry.refusals.get(True)
        return Supply(
            is_root=entry.graft is not None and entry.upstream is None,
            is_served=entry.attached
            or (as_marked is not None and as_marked.cause is Cause.CLASS_CARRIES_COPIES),
            has_members=any(
                e.wants(key.source) for e in self._receivers.members(key.group).values()
            ),
            active=entry.active,
            remarked=entry.remarked,
            committed=entry.committed,
            refusal=copies.cause if copies else None,
            adopted=entry.forwarding if self._adoption.is_frozen(entry.channel) else None,
        )

    def can_answer(self, requester: Address, key: Key, purpose: Purpose) -> bool:
        """For a foreign source. If not, the request is repeated, and meanwhile it is noted."""
        entry, entrance = self._table.find(key), self._roots.entrances.get(key)
        is_ours = entrance is not None and entrance.router == self._context.router_id
        inlet = entry.inlet if entry and is_ours else None
        if inlet is None or purpose.remarked:
            self.demands.append(Demand(requester, key, purpose))
        if inlet is None:
            return False
        is_ready = inlet.flowing if purpose is Purpose.COMMIT_COPY else inlet.remarked
        return not purpose.remarked or is_ready or inlet.refusal is not None

    # Sources that other domains announce. The RP joins them as it joins those that register.

    def announce(self, announcement: Announcement, is_active: bool) -> None:
        source, group, dscp = announcement
        sources = self._announced.setdefault(group, {})
        dscps = sources.setdefault(source, set())
        (dscps.add if is_active else dscps.discard)(dscp)
        if not dscps:
            del sources[source]
        if not sources:
            del self._announced[group]
        if self._table.get(None, group) and self._is_rp(group):
            self._table.open(source, group)

    def set_seeker(self, router: Address | None) -> None:
        """Without one, announced sources have no root, and so no channel to touch."""
        if router != self._roots.seeker:
            self._roots.set_seeker(router)
            for group in self._announced:
                self._table.touch_group(group)

    def open_announced(self, shared: Channel) -> None:
        if shared.group in self._announced and self._is_rp(shared.group):
            for source in self._announced[shared.group]:
                self._table.open(source, shared.group)

    def is_announced(self, entry: Entry) -> bool:
        classes, (source, group) = self._context.classes, entry.channel.id
        dscps = self._announced.get(group, {}).get(source, ()) if source else ()
        return any(classes.of_announced(dscp) == entry.klass for dscp in dscps)

    def _is_rp(self, group: Address) -> bool:
        return self._roots.root(None, group) == self._context.router_id

"""Where the domain's trees meet other domains: borders in and out, and announced sources.

To MCMRP an incoming border is the source's link, and an outgoing one is a member that names its
source in one class. PAQoSIDMR and PIM set them up, and how they do so it does not know.
"""

from collections.abc import Mapping, Sequence

from mcmrpd.api import transit as api
from mcmrpd.api.sources import SharedTreeReviewed
from mcmrpd.model.address import Address, Family
from mcmrpd.model.exterior import ActiveSource
from mcmrpd.model.forwarding import Key
from mcmrpd.model.ipv6_groups import embedded_rp
from mcmrpd.protocols.mcmrp.graceful_restart import GracefulRestart
from mcmrpd.protocols.mcmrp.receivers import Receivers
from mcmrpd.protocols.mcmrp.roots import Component, Roots
from mcmrpd.protocols.mcmrp.state import EMPTY, Channel, Entry
from mcmrpd.wire.mcmrp import NackReason, Purpose


class BorderState(Component):
    def __init__(self, roots: Roots, receivers: Receivers, restart: GracefulRestart) -> None:
        super().__init__(roots)
        self._receivers = receivers
        self._restart = restart
        self._announced: dict[Address, dict[Address, set[int | None]]] = {}  # by group, source
        self._iifs: dict[Entry, api.BorderIif] = {}
        self._oifs: dict[Entry, dict[str, Mapping[int, Purpose]]] = {}  # by protocol

    def iif(self, entry: Entry) -> api.BorderIif | None:
        return self._iifs.get(entry)

    def oifs(self, entry: Entry) -> Mapping[int, Purpose]:
        if entry not in self._oifs:
            return EMPTY
        return {index: why for each in self._oifs[entry].values() for index, why in each.items()}

    def copy_oifs(self, entry: Entry) -> list[int]:
        return [index for index, purpose in self.oifs(entry).items() if purpose.remarked]

    @property
    def holds_any(self) -> bool:
        return bool(self._iifs or self._oifs)

    def holds(self, channel: Channel) -> bool:
        if not self.holds_any:
            return False
        return any(entry in self._iifs or entry in self._oifs for entry in channel.entries)

    def set_iifs(self, event: api.BorderIifsChanged) -> None:
        for entry in self._entries(event.source, event.group, any(event.iifs)):
            iif = event.iifs[entry.klass]
            if iif != self._iifs.pop(entry, None):
                self._table.touch(entry.channel)
            if iif is not None:
                self._iifs[entry] = iif

    def set_oifs(self, event: api.BorderOifsChanged) -> None:
        for entry in self._entries(event.source, event.group, any(event.oifs)):
            oifs, by_protocol = event.oifs[entry.klass], self._oifs.setdefault(entry, {})
            if oifs != by_protocol.pop(event.protocol, {}):
                self._table.touch(entry.channel)
            if oifs:
                by_protocol[event.protocol] = oifs
            if not by_protocol:
                del self._oifs[entry]

    def _entries(self, source: Address, group: Address, is_needed: bool) -> Sequence[Entry]:
        channel = self._table.get(source, group)
        if channel is None and is_needed:
            channel = self._table.open(source, group)
        return channel.entries if channel else ()

    def interior_state(self, key: Key) -> api.InteriorState:
        entry = self._table.find(key)
        if entry is None:
            return api.InteriorState()
        as_marked, copies = entry.refusals.get(False), entry.refusals.get(True)
        members = self._receivers.members(key.group).values()
        has_members = any(each.wants(key.source) for each in members)
        has_other_oifs = any(protocol != "paqosidmr" for protocol in self._oifs.get(entry, ()))
        is_for_rp = self._table.get(None, key.group) is not None and self._is_rp(key.group)
        return api.InteriorState(
            is_root=entry.joined is not None and entry.upstream is None,
            is_served=entry.attached
            or (as_marked is not None and as_marked.cause is NackReason.CLASS_CARRIES_COPIES),
            has_members=has_members,
            active=entry.active,
            remarked=entry.remarked,
            committed=entry.committed,
            refusal=copies.cause if copies else None,
            adopted=entry.forwarding if self._restart.is_frozen(entry.channel) else None,
            is_wanted_here=has_members or has_other_oifs or is_for_rp,
        )

    def can_answer(self, requester: Address, key: Key, purpose: Purpose) -> bool:
        """For a foreign source. If not, the request is repeated, and meanwhile it is noted."""
        entry, ingress = self._table.find(key), self._roots.ingresses.get(key)
        is_ours = ingress is not None and ingress.router == self._context.router_id
        iif = self.iif(entry) if entry and is_ours else None
        if iif is None or purpose.remarked:
            self._context.publish(api.PendingJoin(requester, key, purpose))
        if iif is None:
            return False
        is_ready = iif.flowing if purpose is Purpose.COMMIT_COPY else iif.remarked
        return not purpose.remarked or is_ready or iif.refusal is not None

    # Sources that other domains announce. The RP joins them as it joins those that register.

    def announce(self, announcement: ActiveSource, is_active: bool) -> None:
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

    def set_designated_borders(self, routers: Mapping[Family, Address]) -> None:
        """Without one, announced sources have no root, and so no channel to touch."""
        if routers != self._roots.designated_borders:
            self._roots.set_designated_borders(routers)
            for group in self._announced:
                self._table.touch_group(group)

    def open_announced(self, shared: Channel) -> None:
        if embedded_rp(shared.group) and self._is_rp(shared.group):
            self._context.publish(SharedTreeReviewed(shared.group))
        if shared.group in self._announced and self._is_rp(shared.group):
            for source in self._announced[shared.group]:
                self._table.open(source, shared.group)

    def announced_classes(self, channel: Channel) -> set[int]:
        source, group = channel.id
        dscps = self._announced.get(group, {}).get(source, ()) if source else ()
        return {self._context.classes.of_announced(dscp) for dscp in dscps}

    def _is_rp(self, group: Address) -> bool:
        return self._roots.root(None, group) == self._context.router_id

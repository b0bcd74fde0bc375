"""Where a channel's own tree gives way to aggregated ones: at its root, and at its members."""

from collections.abc import Mapping

from mcmrpd.model.forwarding import Forwarding, Key, Origin
from mcmrpd.model.network import LOOPBACK, NOWHERE, Peer
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.mcmrp.adoption import Adoption
from mcmrpd.protocols.mcmrp.interest import Interest
from mcmrpd.protocols.mcmrp.receivers import Receivers
from mcmrpd.protocols.mcmrp.roots import Place, Roots
from mcmrpd.protocols.mcmrp.state import Channel, Entry, Table
from mcmrpd.protocols.riding import OWN_TREE, Ride, Seat


class Rides:
    def __init__(
        self,
        context: Context,
        table: Table,
        roots: Roots,
        receivers: Receivers,
        adoption: Adoption,
        peers: Mapping[int, list[Peer]],
    ) -> None:
        self._context = context
        self._table = table
        self._roots = roots
        self._receivers = receivers
        self._adoption = adoption
        self._peers = peers
        self.seats: dict[Key, Seat] = {}  # but for the empty ones
        self.changed: dict[Key, None] = {}  # emptied by whoever acts on it

    def set_labels(self, key: Key, labels: tuple[int, ...]) -> None:
        if entry := self._table.open_entry(key):
            entry.labels = labels

    def set_ride(self, key: Key, ride: Ride | None) -> None:
        if entry := self._table.open_entry(key):
            entry.ride = ride

    def holds(self, channel: Channel) -> bool:
        return bool(self.seats) and any(entry.key in self.seats for entry in channel.entries)

    def note(self, channel: Channel, place: Place, interest: Interest) -> None:
        """Call after reconciling the channel. Other domains' streams keep their own trees."""
        is_ours = place.root is not None and self._roots.settings.is_aggregated(channel.group)
        if not (is_ours or self.holds(channel)):
            return
        is_far = place.root != self._context.router_id and not place.home
        is_wanted = is_far and interest.names_source(interest.marked())
        shares_link = any(index in self._peers for index in interest.wanting)
        is_frozen = self._adoption.is_frozen(channel)
        for entry in channel.entries:
            needs_tree = is_wanted and bool(is_ours or (entry.ride and place.root))
            seat = Seat(
                is_wanted=is_ours and is_wanted and not entry.outlets,
                shares_link=is_ours and shares_link,
                is_sending=is_ours and not is_far and entry.flow is not None,
                has_own_tree=needs_tree and (entry.attached or False in entry.refusals),
                needs_tree=needs_tree,
                adopted_iif=entry.forwarding.iif
                if is_ours and is_frozen and entry.forwarding
                else None,
            )
            if seat != self.seats.get(entry.key, _EMPTY):
                self.seats[entry.key], self.changed[entry.key] = seat, None
                if seat == _EMPTY:
                    del self.seats[entry.key]

    def forwarding(
        self, entry: Entry, own: Forwarding | None, place: Place, interest: Interest
    ) -> Forwarding | None:
        """`own` is what it would be by the channel's own tree alone."""
        if entry.remarked:
            return own
        if own and entry.is_labelling:
            return own._replace(oifs=(*own.oifs, *sorted(entry.labels)))
        ride, links = entry.ride, interest.marked()
        if ride is None or not links:
            return own
        if own and not entry.riding:
            return own if entry.handover else own._replace(deduplicate=True, also_iif=ride.label)
        old = own.iif if own and ride.old == OWN_TREE else ride.old or NOWHERE
        iif, also_iif = (ride.label, old) if ride.both or not old else (old, NOWHERE)
        return Forwarding(
            iif=iif,
            oifs=tuple(sorted(set(links) - {LOOPBACK, place.home})),
            origin=Origin.TREE,
            local=self._receivers.listens_locally(entry.channel.group),
            deduplicate=ride.old is not None or ride.is_leaving,
            also_iif=also_iif,
        )


_EMPTY = Seat()

"""From what we know about a channel to what must be: branches, requests and forwarding.

Events only record facts and touch channels. Every rule is here, and is applied to the facts as
they stand, so the outcome does not depend on the order in which they came.
"""

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Forwarding, Notify, Origin
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.mcmrp.adoption import Adoption
from mcmrpd.protocols.mcmrp.branches import Branches
from mcmrpd.protocols.mcmrp.footing import Footing, is_refused
from mcmrpd.protocols.mcmrp.frontier import Frontier
from mcmrpd.protocols.mcmrp.interest import Interest
from mcmrpd.protocols.mcmrp.outputs import Outputs
from mcmrpd.protocols.mcmrp.plain import PlainChannels
from mcmrpd.protocols.mcmrp.receivers import Receivers
from mcmrpd.protocols.mcmrp.requests import Requests
from mcmrpd.protocols.mcmrp.rides import Rides
from mcmrpd.protocols.mcmrp.roots import Place, Roots
from mcmrpd.protocols.mcmrp.sources import Sources
from mcmrpd.protocols.mcmrp.state import EMPTY, Channel, Entry, Phase, Table, without
from mcmrpd.wire.mcmrp import Cause, Purpose, Rank


class Reconciler:
    def __init__(
        self,
        context: Context,
        table: Table,
        roots: Roots,
        receivers: Receivers,
        branches: Branches,
        requests: Requests,
        sources: Sources,
        adoption: Adoption,
        frontier: Frontier,
        rides: Rides,
        outputs: Outputs,
        footing: Footing,
    ) -> None:
        self._context = context
        self._us = context.router_id
        self._table = table
        self._roots = roots
        self._receivers = receivers
        self._branches = branches
        self._requests = requests
        self._sources = sources
        self._adoption = adoption
        self._frontier = frontier
        self._rides = rides
        self._outputs = outputs
        self._footing = footing
        self.plain = PlainChannels(context, roots, receivers, branches, requests, outputs)

    def interest(self, source: Address, channel: Channel) -> Interest:
        shared, home = self._table.get(None, channel.group), self._roots.place(channel).home
        return Interest(source, channel, shared, home, self._receivers)

    def reconcile(self, channel: Channel) -> None:
        table, source = self._table, channel.source
        shared = table.groups[channel.group].get(None)
        if source and shared and shared in table.dirty:
            self.reconcile(shared)
        del table.dirty[channel]
        is_wanted = None
        if source is None:
            is_wanted = self._reconcile_shared(channel)
        elif not (
            shared
            or channel.heard
            or self._adoption.is_frozen(channel)
            or self._rides.holds(channel)
        ):
            is_wanted = self.plain.reconcile(source, channel, self._roots.place(channel))
        if source and is_wanted is None:
            is_wanted = self.reconcile_source(source, channel)
        if is_wanted or channel.heard or channel.entries[0].graft:
            return
        if all(entry.is_blank for entry in channel.entries):
            self._roots.release(channel)
            table.close(channel)

    # Shared trees

    def _reconcile_shared(self, channel: Channel) -> bool:
        group, receivers, place = channel.group, self._receivers, self._roots.place(channel)
        members = receivers.members(group)
        any_source = [index for index, wanted in members.items() if wanted.exclude]
        served = [index for index in any_source if receivers.serves(index, group)]
        for entry in channel.entries:
            if not served:
                entry.refusals = EMPTY
            self._footing.keep_or_leave(entry, place, bool(served))
            self._footing.request(
                entry, place, Purpose.AS_MARKED if served or entry.downstream else None
            )
            ranks = dict.fromkeys(served if entry.graft else (), Rank.SHARED_FOR_MEMBERS)
            ranks.update((peer.interface, Rank.SHARED_BRANCH) for peer in entry.downstream)
            forwarding = self._footing.forwarding(entry, place, ranks, members)
            entry.won = forwarding.oifs if forwarding else ()
            if forwarding and served:
                forwarding = forwarding._replace(watch_after=self._threshold(group))
            self._outputs.install(entry, forwarding)
        self._frontier.open_announced(channel)
        sources = self._table.groups[group].values()
        self._table.dirty.update((each, None) for each in sources if each is not channel)
        return bool(any_source)

    def _threshold(self, group: Address) -> int:
        """A wish can be put to a source only once we know of it, so its first packet counts."""
        return 1 if self._receivers.may_wish(group) else self._roots.settings.switch_after

    # Source trees

    def reconcile_source(self, source: Address, channel: Channel) -> bool:
        place, interest = self._roots.place(channel), self.interest(source, channel)
        is_root, entries = place.root == self._us, channel.entries
        places = [place if place.root else self._roots.place_of(entry) for entry in entries]
        for entry, own in zip(entries, places, strict=True):
            if entry.inlet or entry.outlets:
                self._frontier.reconciled[source, channel.group] = None
            if entry.refusals:
                kept = {k: e for k, e in entry.refusals.items() if not _is_moot(e.cause, own)}
                entry.refusals = kept or EMPTY
            if entry.flow and not place.home:
                self._sources.end(entry)
            if entry.flow:
                self._sources.keep_registered(entry, entry.flow, is_root)
            if entry.registration and entry.attached and not (entry.active or entry.remarked):
                self._sources.answer(entry, entry.registration, has_stopped=True)
            if (is_root or entry.inlet) and entry.graft and entry.upstream is None:
                self._review_at_root(entry)
        # Copies first: whether they flow decides who still needs the stream as marked.
        for entry, own in zip(entries, places, strict=True):
            if entry.remarked or _is_wished(entry, interest):
                self._steer_copies(entry, own, interest)
            elif True in entry.refusals:
                entry.refusals = without(entry.refusals, True)
        for entry, own in zip(entries, places, strict=True):
            if not entry.remarked:
                self._steer_marked(entry, own, interest)

        forwardings = [self._source_forwarding(e, places[e.klass], interest) for e in entries]
        if is_root:
            forwardings = self._at_first_hop(channel, place, interest, forwardings)
        for entry, forwarding in zip(entries, forwardings, strict=True):
            if entry.ride or entry.labels:
                forwarding = self._rides.forwarding(entry, forwarding, place, interest)
            self._outputs.install(entry, forwarding)
        self._rides.note(channel, place, interest)
        for entry in entries:
            if entry.flow and entry.flow.waiting and not _is_holding(entry):
                self._sources.release(entry, entry.flow)
            if entry.registration and entry.request is None:
                self._sources.answer(entry, entry.registration)
        return interest.is_listed

    def _review_at_root(self, entry: Entry) -> None:
        branches = self._branches
        objection = branches.objection(entry, remarked=True) if entry.remarked else None
        if objection is Cause.POLICY:
            branches.refuse(entry, True, objection)
            return
        # Once the source itself sends in the class, the tree goes on as an ordinary one.
        remarked = entry.remarked and objection is None
        active = branches.is_active(entry, remarked)
        if (remarked, active) != (entry.remarked, entry.active):
            branches.announce(entry, remarked, active)
        if objection is not None:
            branches.reopen_class(entry)

    def _steer_copies(self, entry: Entry, place: Place, interest: Interest) -> None:
        """A tree in the class that receivers ask for."""
        channel, wishing = entry.channel, interest.wishing(entry.klass)
        is_root = place.root == self._us
        is_sending = channel.heard or any(e.active or (is_root and e.flow) for e in channel.entries)
        is_wanted_here = interest.names_source(wishing) or bool(wishing and is_sending)
        wanted = is_wanted_here or bool(entry.copy_outlets)
        if entry.remarked:
            barred = [
                peer
                for peer in entry.downstream
                if not interest.admits_copies(peer.interface, entry.klass, is_root)
            ]
            self._branches.revoke(entry, barred, Cause.SHARED_LINK)
            self._footing.keep_or_leave(entry, place, wanted)
        if not wanted and True in entry.refusals and not entry.refusals[True].holds:
            entry.refusals = without(entry.refusals, True)
        purpose = None
        if entry.remarked and not self._footing.is_misplaced(entry, place):
            is_awaited = (
                is_wanted_here
                or any(not branch.pending for branch in entry.downstream.values())
                or Purpose.COMMIT_COPY in entry.outlets.values()
            )
            purpose = Purpose.COMMIT_COPY if is_awaited and not entry.flowing else None
        elif wanted or (entry.remarked and entry.downstream and not place.is_sought):
            purpose = Purpose.PREPARE_COPY
        if entry.remarked or (purpose and not is_refused(entry, purpose)):
            self._footing.request(entry, place, purpose)
        elif entry.request and entry.request.purpose.remarked:
            self._requests.drop(entry)

    def _steer_marked(self, entry: Entry, place: Place, interest: Interest) -> None:
        """A tree in the class that the source itself uses, or may come to use."""
        marked, insisting, inherited = (
            interest.marked(),
            interest.insisting(),
            interest.inherited(entry),
        )
        if entry.ride and not entry.ride.needs_own_tree:
            marked = insisting = []
        is_needed = bool(marked or inherited)
        joins = (
            interest.names_source(insisting)
            or bool(entry.outlets or (entry.labels and place.root == self._us))
            or (entry.switching and bool(insisting or inherited))
        )
        is_foreign = not self._roots.place(entry.channel).root
        for_rp = bool(
            (entry.registration or (is_foreign and self._frontier.is_announced(entry)))
            and self._roots.root(None, entry.channel.group) == self._us
            and interest.by_shared_tree(entry)[1]
        )
        if place.root == self._us and not is_foreign:
            joins |= is_needed and not _is_holding(entry) and _needs_own_entry(entry, interest)
        stays = joins or for_rp or interest.names_source(marked) or (entry.active and is_needed)
        self._footing.keep_or_leave(entry, place, stays)
        if False in entry.refusals and not (joins or for_rp):
            entry.refusals = without(entry.refusals, False)

        if entry.request and entry.request.purpose.remarked and _is_wished(entry, interest):
            return  # this class has been asked for as copies, and the answer is still to come
        purpose = None
        if for_rp and entry.graft is None:
            purpose = Purpose.FOR_RP
        elif joins or (entry.graft and (stays or not place.is_sought)):
            purpose = Purpose.AS_MARKED
        self._footing.request(entry, place, purpose)

    def _source_forwarding(
        self, entry: Entry, place: Place, interest: Interest
    ) -> Forwarding | None:
        shared_channel = self._table.get(None, entry.channel.group)
        shared = shared_channel.entries[entry.klass] if shared_channel else None
        ranks: dict[int, Rank] = {}
        if entry.remarked:
            wishing = [*interest.wishing(entry.klass), *entry.copy_outlets]
            ranks = dict.fromkeys([*wishing, *(p.interface for p in entry.downstream)], Rank.COPY)
        elif entry.graft:
            others = [*interest.marked(), *interest.inherited(entry), *entry.outlets]
            ranks = dict.fromkeys(others, Rank.SOURCE_FOR_OTHERS)
            ranks.update((peer.interface, Rank.SOURCE_BRANCH) for peer in entry.downstream)
            ranks.pop(place.home, None)
        forwarding = self._footing.forwarding(entry, place, ranks, interest.members)

        if forwarding is None:
            oifs, needs_shared = interest.by_shared_tree(entry)
            forwarding = self._exception(entry, shared, place, oifs, needs_shared)
        elif entry.remarked:
            ready = {peer.interface for peer, each in entry.downstream.items() if not each.pending}
            if entry.committed:
                ready.update(interest.wishing(entry.klass))
                ready.update(i for i, each in entry.outlets.items() if each is Purpose.COMMIT_COPY)
            oifs = [index for index in forwarding.oifs if index in ready]
            forwarding = forwarding._replace(oifs=tuple(oifs), origin=Origin.REMARKED)
            needs_shared = True  # the source sends nothing in this class that could be pruned
        else:
            needs_shared = entry.handover is not None and entry.handover.old is None
        if not _is_holding(entry):
            upstream = shared.upstream if shared and not needs_shared else None
            self._outputs.prune_from_shared_tree(entry, upstream)
        return forwarding

    def _exception(
        self, entry: Entry, shared: Entry | None, place: Place, oifs: list[int], is_needed: bool
    ) -> Forwarding | None:
        """The RPT-bit entry, where a source is not to go everywhere that the shared tree goes.

        A source on one of our own links always gets one, so that the kernel stops reporting it.
        """
        base = shared.forwarding if shared and shared.upstream else None
        if shared is None or base is None:
            return Forwarding(place.home) if entry.flow else None
        if entry.flow or not is_needed or oifs != [i for i in shared.won if i != place.home]:
            watch_after = base.watch_after if is_needed else 0
            return base._replace(oifs=tuple(oifs), origin=Origin.DERIVED, watch_after=watch_after)
        return None

    def _at_first_hop(
        self, channel: Channel, place: Place, interest: Interest, found: list[Forwarding | None]
    ) -> list[Forwarding | None]:
        """Packets come from the source's link; the kernel copies them, and reports new classes."""
        copies = [k for k, f in enumerate(found) if f and f.oifs and f.origin is Origin.REMARKED]
        is_source_specific = self._roots.settings.is_source_specific(channel.group)
        result: list[Forwarding | None] = []
        for entry, forwarding in zip(channel.entries, found, strict=True):
            if entry.graft is None:
                forwarding = Forwarding(place.home) if _needs_own_entry(entry, interest) else None
            if forwarding is None or _is_holding(entry):
                result.append(None)
                continue
            notify = Notify.NOTHING
            if entry.flow is None or entry.flow.phase is Phase.ENCLOSING:
                notify = Notify.FLOW if is_source_specific else Notify.PACKETS
            copy_to = tuple(klass for klass in copies if klass != entry.klass)
            result.append(forwarding._replace(copy_to=copy_to, notify=notify))
        return result


def _is_holding(entry: Entry) -> bool:
    return entry.flow is not None and entry.flow.phase is Phase.HOLDING


def _is_wished(entry: Entry, interest: Interest) -> bool:
    return entry.klass in interest.wishes.values() or bool(entry.outlets and entry.copy_outlets)


def _is_moot(cause: Cause, place: Place) -> bool:
    """A refusal ends when a foreign stream enters the domain, or ceases to."""
    return cause is Cause.CLASS_CARRIES_COPIES if place.is_sought else cause.is_about_search


def _needs_own_entry(entry: Entry, interest: Interest) -> bool:
    """At the first hop: whether the shared tree's entry will not do for this source."""
    return bool(
        entry.flow
        or entry.pruned_by
        or entry.claims
        or (interest.is_listed and any(each.exclude for each in interest.members.values()))
        or any(each.remarked for each in entry.channel.entries)
    )

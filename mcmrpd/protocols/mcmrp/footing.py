"""The rules that hold for an entry on any kind of tree: to stay, to ask, and where to forward."""

from collections.abc import Mapping

from mcmrpd.model.forwarding import Forwarding, Origin
from mcmrpd.model.network import LOOPBACK, NOWHERE
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.mcmrp.adoption import Adoption
from mcmrpd.protocols.mcmrp.branches import Branches
from mcmrpd.protocols.mcmrp.interest import winners
from mcmrpd.protocols.mcmrp.outputs import Outputs
from mcmrpd.protocols.mcmrp.receivers import Receivers
from mcmrpd.protocols.mcmrp.requests import Requests
from mcmrpd.protocols.mcmrp.roots import Place
from mcmrpd.protocols.mcmrp.state import Entry, without
from mcmrpd.wire.mcmrp import JoinRequest, Purpose, Rank


class Footing:
    def __init__(
        self,
        context: Context,
        receivers: Receivers,
        branches: Branches,
        requests: Requests,
        adoption: Adoption,
        outputs: Outputs,
    ) -> None:
        self._us = context.router_id
        self._receivers = receivers
        self._branches = branches
        self._requests = requests
        self._adoption = adoption
        self._outputs = outputs

    def keep_or_leave(self, entry: Entry, place: Place, is_wanted: bool) -> None:
        if entry.graft is None or (place.root and (is_wanted or entry.downstream)):
            return
        if not self._adoption.is_frozen(entry.channel):
            self._branches.leave(entry)

    def is_misplaced(self, entry: Entry, place: Place) -> bool:
        """Each router checks its own upstream against the root's tree.

        So the router just below a change asks again, for all below it at once. And once the
        databases agree, no mixture of old and new Join-Acks can leave a loop or a stray branch.
        """
        graft = entry.graft
        return not (
            graft
            and entry.attached
            and not place.is_sought
            and graft.root == place.root
            and graft.upstream == place.branches[entry.klass].upstream
        )

    def request(self, entry: Entry, place: Place, purpose: Purpose | None) -> None:
        if (
            purpose is None
            or place.root is None
            or is_refused(entry, purpose)
            or not (purpose.remarked or self.is_misplaced(entry, place))
        ):
            self._requests.drop(entry)
        elif place.root == self._us and not (place.is_sought or (purpose.remarked and entry.inlet)):
            self._requests.drop(entry)
            request = JoinRequest(purpose, (entry.klass,), (entry.channel.id,))
            self._branches.on_request(self._us, request)
        else:
            self._requests.ask(entry, place.root, purpose, place.branches[entry.klass])

    def forwarding(
        self, entry: Entry, place: Place, ranks: dict[int, Rank], members: Mapping[int, object]
    ) -> Forwarding | None:
        """Claim the links in `ranks`, and forward to those that we win. None if off the tree."""
        upstream, handover = entry.upstream, entry.handover
        way_in = upstream or entry.inlet
        iif = way_in.interface if way_in else place.home
        ranks.pop(LOOPBACK, None)
        # Copies do go back onto the source's link, and during a move either input may be an output.
        if handover is None and not (entry.remarked and upstream is None):
            ranks.pop(iif, None)
        if ranks or entry.claimed:
            claimed = ranks if handover is None else without(ranks, iif)
            self._outputs.claim(entry, claimed, members)
        if entry.graft is None:
            return None
        oifs = winners(entry, ranks, self._us)
        local = self._receivers.listens_locally(entry.channel.group)
        if handover is None:
            return Forwarding(iif, oifs, Origin.TREE, local=local)
        iif, also_iif = (iif, handover.old_iif) if handover.both else (handover.old_iif, NOWHERE)
        return Forwarding(iif, oifs, Origin.TREE, local=local, deduplicate=True, also_iif=also_iif)


def is_refused(entry: Entry, purpose: Purpose) -> bool:
    refusal = entry.refusals.get(purpose.remarked)
    return refusal is not None and refusal.holds

"""A short cut through `reconcile` for the channels that come in their thousands.

A source-specific channel with no wishes, no copies and no rival on any link needs few of the
rules. The tests run the full rules after this, and require that they find nothing to change.
"""

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Forwarding, Notify, Origin
from mcmrpd.model.network import Peer
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.mcmrp.branches import Branches
from mcmrpd.protocols.mcmrp.outputs import Outputs
from mcmrpd.protocols.mcmrp.receivers import Receivers
from mcmrpd.protocols.mcmrp.requests import Requests
from mcmrpd.protocols.mcmrp.roots import Place, Roots
from mcmrpd.protocols.mcmrp.state import Channel
from mcmrpd.wire.mcmrp import Purpose

_MAX_KNOWN = 1024
_AS_MARKED = Purpose.AS_MARKED  # looking up a member of an enum is slow


class PlainChannels:
    def __init__(
        self,
        context: Context,
        roots: Roots,
        receivers: Receivers,
        branches: Branches,
        requests: Requests,
        outputs: Outputs,
    ) -> None:
        self._us = context.router_id
        self._roots = roots
        self._receivers = receivers
        self._branches = branches
        self._requests = requests
        self._outputs = outputs
        self._known: dict[tuple[object, ...], Forwarding] = {}

    def reconcile(self, source: Address, channel: Channel, place: Place) -> bool | None:
        """Say whether a member names the source. None, with nothing done, if it is not plain."""
        root, home, group, receivers = place.root, place.home, channel.group, self._receivers
        is_root, peers = root == self._us, self._branches.peers
        if root is None or bool(home) != is_root or not receivers.are_plain(group):
            return None
        members = receivers.members(group)
        is_named = False
        served: tuple[int, ...] = ()
        for index, wanted in members.items():
            if source in wanted.sources:
                if is_root or index in peers:
                    return None
                is_named = True
                served += (index,) * (index in self._roots.designated)
        for entry in channel.entries:
            if entry.is_special or (is_root and entry.graft and entry.graft.upstream):
                return None
            for peer in entry.downstream:
                index = peer[0]
                if index in members or (index in peers and len(peers[index]) > 1):
                    return None

        for entry in channel.entries:
            graft, below = entry.graft, entry.downstream
            if graft is not None and not (served or below):
                self._branches.leave(entry)
                graft = None
            if graft is None:
                is_misplaced = bool(served)
                forwarding = Forwarding(home) if entry.flow else None
            else:
                upstream = graft.upstream
                is_misplaced = not (
                    entry.attached
                    and graft.root == root
                    and upstream == place.branches[entry.klass].upstream
                )
                iif, is_unheard = upstream[0] if upstream else home, is_root and not entry.flow
                forwarding = self._known.get((iif, is_unheard, served, *below))
                forwarding = forwarding or self._work_out(iif, is_unheard, served, *below)
            if is_misplaced:
                self._requests.ask(entry, root, _AS_MARKED, place.branches[entry.klass])
            elif entry.request is not None:
                self._requests.drop(entry)
            if forwarding != entry.forwarding:
                self._outputs.write(entry, forwarding)
        return is_named

    def _work_out(
        self, iif: int, is_unheard: bool, served: tuple[int, ...], *below: Peer
    ) -> Forwarding:
        if len(self._known) >= _MAX_KNOWN:
            self._known.clear()
        oifs = tuple(sorted({*served, *(peer.interface for peer in below)} - {iif}))
        notify = Notify.FLOW if is_unheard else Notify.NOTHING
        forwarding = Forwarding(iif, oifs, Origin.TREE, notify=notify)
        return self._known.setdefault((iif, is_unheard, served, *below), forwarding)

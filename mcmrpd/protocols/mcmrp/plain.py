"""A short cut through `reconcile` for the channels that come in their thousands.

A source-specific channel with no wishes, no copies and no rival on any link needs few of the
rules. The tests run the full rules after this, and require that they find nothing to change.
"""

from collections.abc import Mapping

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Forwarding, Notify, Origin
from mcmrpd.model.network import Peer
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.mcmrp.branches import Branches
from mcmrpd.protocols.mcmrp.outputs import Outputs
from mcmrpd.protocols.mcmrp.receivers import Receivers
from mcmrpd.protocols.mcmrp.requests import Requests
from mcmrpd.protocols.mcmrp.roots import Place, Roots
from mcmrpd.protocols.mcmrp.state import Channel, Downstream
from mcmrpd.wire.mcmrp import Purpose

_MAX_KNOWN = 1024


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
        if root is None or not receivers.are_plain(group) or bool(home) != is_root:
            return None
        members = receivers.members(group)
        named = [index for index, wanted in members.items() if source in wanted.sources]
        if named and (is_root or any(index in peers for index in named)):
            return None
        for entry in channel.entries:
            if entry.is_special or (is_root and entry.graft and entry.graft.upstream):
                return None
            for index, _ in entry.downstream:
                if index in members or len(peers.get(index, ())) > 1:
                    return None

        served = tuple([index for index in named if index in self._roots.designated])
        for entry, branch in zip(channel.entries, place.branches, strict=True):
            if entry.graft and not (served or entry.downstream):
                self._branches.leave(entry)
            graft = entry.graft
            if graft is None:
                is_misplaced = bool(served)
                forwarding = Forwarding(home) if entry.flow else None
            else:
                is_misplaced = not (
                    entry.attached and graft.root == root and graft.upstream == branch.upstream
                )
                iif = graft.upstream.interface if graft.upstream else home
                notify = Notify.FLOW if is_root and not entry.flow else Notify.NOTHING
                forwarding = self._forwarding(iif, served, entry.downstream, notify)
            if is_misplaced:
                self._requests.ask(entry, root, Purpose.AS_MARKED, branch)
            elif entry.request:
                self._requests.drop(entry)
            if forwarding != entry.forwarding:
                self._outputs.write(entry, forwarding)
        return bool(named)

    def _forwarding(
        self, iif: int, served: tuple[int, ...], below: Mapping[Peer, Downstream], notify: Notify
    ) -> Forwarding:
        inputs = (iif, served, notify, *below)
        forwarding = self._known.get(inputs)
        if forwarding is None:
            if len(self._known) >= _MAX_KNOWN:
                self._known.clear()
            oifs = tuple(sorted({*served, *(peer.interface for peer in below)} - {iif}))
            forwarding = self._known[inputs] = Forwarding(iif, oifs, Origin.TREE, notify=notify)
        return forwarding

"""A fast path beside `reconcile` for the SSM channels that come in their thousands.

A source-specific channel with no class request, no copies and no rival on any link needs few of
the rules. Channels that follow each other and have the same facts are dealt with together. The
tests run the full rules after this, and require that they find nothing to change.
"""

from collections.abc import Container, Iterable
from itertools import groupby

from mcmrpd.model.forwarding import Forwarding, Notify, Origin
from mcmrpd.protocols.mcmrp.instance import Instance
from mcmrpd.protocols.mcmrp.roots import RootInfo
from mcmrpd.protocols.mcmrp.rules.upstream import ask, is_misplaced
from mcmrpd.protocols.mcmrp.state import Channel, Entry
from mcmrpd.wire.mcmrp import Purpose


class SsmFastPath:
    def __init__(self, mcmrp: Instance) -> None:
        self._mcmrp = mcmrp
        self._may_have_exceptions = False

    def reconcile(self, channels: Iterable[Channel]) -> None:
        """Those that are not plain are left as they are, and so stay dirty."""
        mcmrp = self._mcmrp
        if mcmrp.roots.lans.shared or mcmrp.edges.is_in_use:
            return
        self._may_have_exceptions = self._has_exceptions()
        runs = [list(run) for facts, run in groupby(channels, self._facts) if facts]
        for alike in runs:
            self.reconcile_alike(alike)

    def reconcile_alike(self, channels: list[Channel]) -> None:
        mcmrp, first = self._mcmrp, channels[0]
        source, info = first.source, mcmrp.roots.info(first)
        if source is None or info.root is None:
            return
        members = mcmrp.receivers.members(first.group)
        naming = {index for index, wanted in members.items() if source in wanted.sources}
        if not self._is_plain(first, info, members, naming):
            return
        for channel in channels:
            del mcmrp.table.dirty[channel]
        served = naming & mcmrp.roots.designated[len(source)]
        for entry in first.entries:
            entries = [channel.entries[entry.klass] for channel in channels]
            if entry.joined and not (served or entry.downstream):
                for each in entries:
                    mcmrp.branches.leave(each)
            if is_misplaced(entry, info) if entry.joined else served:
                ask(mcmrp, entries, info, Purpose.AS_MARKED)
            else:
                mcmrp.requests.drop(entries)
            forwarding = self._forwarding(entry, info, served)
            if forwarding != entry.forwarding:
                mcmrp.outputs.write_all(source, entries, forwarding)
        if not (naming or first.entries[0].joined):
            for channel in channels:
                mcmrp.close_if_unused(channel)

    def _facts(self, channel: Channel) -> list[object] | None:
        """All that `reconcile_alike` looks at. None for a channel that is clearly not plain."""
        mcmrp, group = self._mcmrp, channel.group
        if channel.heard or not mcmrp.receivers.is_plain_ssm(group):
            return None
        if mcmrp.table.shared_count and mcmrp.table.get(None, group):
            return None
        if self._may_have_exceptions and self._is_exception(channel):
            return None
        facts: list[object] = [
            channel.source,
            mcmrp.roots.info(channel),
            mcmrp.receivers.members(group),
        ]
        for e in channel.entries:
            is_starting = e.flow and e.flow.is_starting  # none, and not false, without a flow
            facts += (
                e.joined,
                e.attached,
                e.downstream,
                e.request,
                e.forwarding,
                e.extras,
                is_starting,
            )
        return facts

    def _has_exceptions(self) -> bool:
        """Whether `_is_exception` could hold of any channel."""
        mcmrp = self._mcmrp
        is_protecting = bool(mcmrp.context.classes.protected)
        is_restarting = bool(mcmrp.restart.frozen)
        return is_restarting or mcmrp.holds_any or mcmrp.admission.is_in_use or is_protecting

    def _is_exception(self, channel: Channel) -> bool:
        mcmrp = self._mcmrp
        return (
            mcmrp.restart.is_frozen(channel)
            or mcmrp.is_held(channel)
            or mcmrp.admission.concerns(channel)
            or mcmrp.protections.may_start(channel)
        )

    def _is_plain(
        self, channel: Channel, info: RootInfo, members: Container[int], naming: set[int]
    ) -> bool:
        is_root, peers = info.root == self._mcmrp.us, self._mcmrp.branches.peers
        if bool(info.source_iif) != is_root:
            return False
        if naming and (is_root or any(index in peers for index in naming)):
            return False
        for entry in channel.entries:
            if entry.is_special or (is_root and entry.upstream):
                return False
            for index, _ in entry.downstream:
                if index in members or len(peers.get(index, ())) > 1:
                    return False
        return True

    def _forwarding(self, entry: Entry, info: RootInfo, served: set[int]) -> Forwarding | None:
        intern, upstream = self._mcmrp.outputs.intern, entry.upstream
        if entry.joined is None:
            return intern(Forwarding(info.source_iif)) if entry.flow else None
        iif = upstream.interface if upstream else info.source_iif
        oifs = tuple(sorted({*served, *(peer.interface for peer in entry.downstream)} - {iif}))
        is_unheard = info.root == self._mcmrp.us and not entry.flow
        notify = Notify.FLOW if is_unheard else Notify.NOTHING
        return intern(Forwarding(iif, oifs, Origin.TREE, notify=notify))

"""A fast path beside `reconcile` for the SSM channels that come in their thousands.

A source-specific channel with no class request, no copies and no rival on any link needs few of
the rules. A channel with the same facts as the one before it gets the same outcome. The tests run
the full rules after this, and require that they find nothing to change.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Forwarding, Notify, Origin, SourceFilter
from mcmrpd.protocols.mcmrp.instance import Instance
from mcmrpd.protocols.mcmrp.roots import RootInfo
from mcmrpd.protocols.mcmrp.state import Channel, Entry
from mcmrpd.wire.mcmrp import Purpose

_AS_MARKED = Purpose.AS_MARKED  # looking up a member of an enum is slow


class _Step(NamedTuple):
    """What one entry must do, and what it must forward."""

    leaves: bool
    asks: bool
    forwarding: Forwarding | None


class _Outcome(NamedTuple):
    root: Address
    steps: list[_Step]  # by class
    may_be_unused: bool


class SsmFastPath:
    def __init__(self, mcmrp: Instance) -> None:
        self._mcmrp = mcmrp

    def reconcile(self, channels: Iterable[Channel]) -> None:
        """Those that are not plain are left as they are, and so stay dirty."""
        mcmrp = self._mcmrp
        if mcmrp.roots.lans.shared or mcmrp.edges.is_in_use:
            return
        table, receivers, has_exceptions = mcmrp.table, mcmrp.receivers, self._has_exceptions()
        last_facts: object = None
        outcome = None
        for channel in channels:
            source, group = channel.source, channel.group
            if source is None or channel.heard or not receivers.is_plain_ssm(group):
                continue
            if table.get(None, group) or (has_exceptions and self._is_exception(channel)):
                continue
            info, members = mcmrp.roots.info(channel), receivers.members(group)
            facts: list[object] = [source, info, members]
            for e in channel.entries:
                facts += e.joined, e.attached, e.downstream, e.extras, e.flow and e.flow.is_starting
            if facts != last_facts:
                last_facts, outcome = facts, self._work_out(source, channel, info, members)
            if outcome is not None:
                self.carry_out(channel, info, outcome)

    def carry_out(self, channel: Channel, info: RootInfo, outcome: _Outcome) -> None:
        mcmrp, (root, steps, may_be_unused) = self._mcmrp, outcome
        del mcmrp.table.dirty[channel]
        for entry in channel.entries:
            leaves, asks, forwarding = steps[entry.klass]
            if leaves:
                mcmrp.branches.leave(entry)
            if asks:
                mcmrp.requests.ask(entry, root, _AS_MARKED, info.branches[entry.klass])
            elif entry.request is not None:
                mcmrp.requests.drop(entry)
            if forwarding is not entry.forwarding and forwarding != entry.forwarding:
                mcmrp.outputs.write(entry, forwarding)
        if may_be_unused:
            mcmrp.close_if_unused(channel)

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

    def _work_out(
        self, source: Address, channel: Channel, info: RootInfo, members: Mapping[int, SourceFilter]
    ) -> _Outcome | None:
        """None if it is not plain."""
        mcmrp, root = self._mcmrp, info.root
        is_root, peers = root == mcmrp.us, mcmrp.branches.peers
        if root is None or bool(info.source_iif) != is_root:
            return None
        naming = [index for index, wanted in members.items() if source in wanted.sources]
        if naming and (is_root or any(index in peers for index in naming)):
            return None
        for entry in channel.entries:
            if entry.is_special or (is_root and entry.upstream):
                return None
            for index, _ in entry.downstream:
                if index in members or len(peers.get(index, ())) > 1:
                    return None
        served = mcmrp.roots.designated[len(source)].intersection(naming)
        steps = [self._step(entry, info, served) for entry in channel.entries]
        is_on_tree = any(step.forwarding and step.forwarding.origin for step in steps)
        return _Outcome(root, steps, may_be_unused=not (naming or is_on_tree))

    def _step(self, entry: Entry, info: RootInfo, served: set[int]) -> _Step:
        joined, intern = entry.joined, self._mcmrp.outputs.intern
        if joined is None or not (served or entry.downstream):
            unwanted = intern(Forwarding(info.source_iif)) if entry.flow else None
            return _Step(leaves=joined is not None, asks=bool(served), forwarding=unwanted)
        upstream, expected = joined.neighbor, info.branches[entry.klass].upstream
        is_in_place = entry.attached and joined.root == info.root and upstream == expected
        iif = upstream.interface if upstream else info.source_iif
        oifs = tuple(sorted({*served, *(peer.interface for peer in entry.downstream)} - {iif}))
        is_unheard = info.root == self._mcmrp.us and not entry.flow
        notify = Notify.FLOW if is_unheard else Notify.NOTHING
        forwarding = intern(Forwarding(iif, oifs, Origin.TREE, notify=notify))
        return _Step(leaves=False, asks=not is_in_place, forwarding=forwarding)

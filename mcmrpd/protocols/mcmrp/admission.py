"""Which branches of a tree may carry its stream, in a class with `admission`.

A branch is built as any other is. It is left out of the outgoing list until placement admits it.
"""

from collections.abc import Iterable

from mcmrpd.api.placement import AdmittedChanged, AdmittingChanged, AwaitsAdmission
from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Key
from mcmrpd.model.network import Peer
from mcmrpd.protocols.mcmrp.roots import Component, Roots
from mcmrpd.protocols.mcmrp.state import EMPTY, Channel, Entry, Verdict
from mcmrpd.wire.mcmrp import ChannelId

_MOVE_TIME = 1.0  # a branch that is no longer listed goes on for so long, for make-before-break


class Admission(Component):
    def __init__(self, roots: Roots) -> None:
        super().__init__(roots)
        self._is_admitting = False
        self.capable = frozenset[Address]()
        self._admitted: dict[ChannelId, dict[int, frozenset[Peer]]] = {}  # by class
        self._lingering: dict[Key, dict[Peer, float]] = {}  # until when

    def set_admitting(self, changed: AdmittingChanged) -> None:
        is_or_was_admitting = changed.is_admitting or self._is_admitting
        if self._admitted or (is_or_was_admitting and self._has_class()):
            self._table.touch_all()
        self._is_admitting, self.capable = changed.is_admitting, changed.capable

    def set_admitted(self, changed: AdmittedChanged) -> None:
        key, name = changed.key, (changed.key.source, changed.key.group)
        by_class = self._admitted.setdefault(name, {})
        before = by_class.pop(key.klass, frozenset())
        if changed.peers is not None:
            by_class[key.klass] = changed.peers
            if (gone := before - changed.peers) and not changed.is_revoked:
                until = self._context.now + _MOVE_TIME
                self._lingering.setdefault(key, {}).update(dict.fromkeys(gone, until))
                self._context.after(_MOVE_TIME, lambda: self._end_lingering(key))
        if not by_class:
            del self._admitted[name]
        self._touch(key)

    def found_light(self, key: Key) -> None:
        if (entry := self._table.find(key)) and entry.verdict is not Verdict.LIGHT:
            entry.verdict = Verdict.LIGHT
            self._touch(key)

    @property
    def is_in_use(self) -> bool:
        return bool(self._admitted) or (self._is_admitting and self._has_class())

    def concerns(self, channel: Channel) -> bool:
        if self._admitted and channel.id in self._admitted:
            return True
        return self._is_admitting and any(map(self.is_ours_to_judge, channel.entries))

    def is_ours_to_judge(self, entry: Entry) -> bool:
        """A shared tree that members leave for the sources' trees only lets them find those."""
        if not (self._is_admitting and self._context.classes[entry.klass].admission):
            return False
        settings, (source, group) = self._roots.settings, entry.channel.id
        is_protected = self._context.classes[entry.klass].protect
        if (settings.is_aggregated(group) and not is_protected) or settings.is_bidirectional(group):
            return False
        if source is None and (settings.spt_threshold or is_protected):
            return False
        return self._roots.info_of(entry).root == self._context.router_id

    def flowing(self, entry: Entry) -> frozenset[Peer]:
        """The branches that the kernel forwards the stream to."""
        if entry.verdict is Verdict.AWAITED:
            return frozenset()  # what goes out there has come by the shared tree
        carriers = [entry]
        if entry.channel.source is None:  # the RP forwards by each source's own entry
            channels = self._table.of_group(entry.channel.group).values()
            carriers = [each.entries[entry.klass] for each in channels if each.source]
        oifs = {index for each in carriers if each.forwarding for index in each.forwarding.oifs}
        return frozenset(peer for peer in entry.downstream if peer.interface in oifs)

    def downstream(self, entry: Entry) -> Iterable[Peer]:
        """The branches that get the packets. A router of an older version cannot ask, and does."""
        admitted = self._admitted.get(entry.channel.id, EMPTY).get(entry.klass)
        if admitted is not None:
            admitted, entry.verdict = admitted.union(self._lingering.get(entry.key, ())), None
        elif not self.is_ours_to_judge(entry):
            entry.verdict = None
            return entry.downstream
        elif entry.verdict is Verdict.LIGHT:
            return entry.downstream
        else:
            # Until there is a verdict, what flows goes on, and nothing new starts.
            may_be_sending = self._may_be_sending(entry)
            admitted = self.flowing(entry) if may_be_sending else frozenset()
            entry.verdict = None if admitted else Verdict.AWAITED
            if may_be_sending and entry.downstream:
                self._context.publish(AwaitsAdmission(entry.key))
        return [p for p in entry.downstream if p in admitted or p.router not in self.capable]

    def withheld(self, entry: Entry) -> set[int]:
        """The interfaces that have branches, and none that is admitted."""
        admitted = self.downstream(entry)
        if admitted is entry.downstream:
            return set()
        return {p.interface for p in entry.downstream} - {p.interface for p in admitted}

    def _may_be_sending(self, entry: Entry) -> bool:
        """Only of a source on our own link do we know that it is not."""
        if not self._roots.info(entry.channel).source_iif:
            return True
        return bool(entry.flow or (entry.remarked and any(e.flow for e in entry.channel.entries)))

    def _has_class(self) -> bool:
        return any(each.admission for each in self._context.classes.classes)

    def _end_lingering(self, key: Key) -> None:
        left = {p: at for p, at in self._lingering.pop(key, {}).items() if at > self._context.now}
        if left:
            self._lingering[key] = left
        self._touch(key)

    def _touch(self, key: Key) -> None:
        if channel := self._table.get(key.source, key.group):
            self._table.touch(channel)

"""Telling the router by which a stream enters which domains it now comes for.

A branch is shared by all who have joined below it, and outlives the domain that asked first. Its
upper end checks its routes to those who are there now. Only the periodic refreshes carry them up,
so a join is still heard no further than the domain that answers it.
"""

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Key
from mcmrpd.protocols.paqosidmr.instance import Component, Instance
from mcmrpd.runtime.rounds import Round
from mcmrpd.wire.paqosidmr import MAX_ASKERS, AskerReport


class AskerReports(Component):
    def __init__(self, instance: Instance) -> None:
        super().__init__(instance)
        self._reported: set[Key] = set()  # with some askers, the last time
        self._round = Round(self._context, self._report)
        self._next_round = self._context.alarm(self._begin_round)

    def ingress_changed(self, key: Key) -> None:
        if key in self._database.ingresses:
            self._next_round.set_by(self._context.now + self._settings.state_interval)
        else:
            self._reported.discard(key)

    def _begin_round(self) -> None:
        if self._database.ingresses:
            self._next_round.set(self._context.now + self._settings.state_interval)
            self._round.begin(self._database.ingresses)

    def _report(self, keys: list[Key]) -> None:
        for key in keys:
            ingress, addresses = self._database.ingresses.get(key), self._askers(key)
            if ingress and (addresses or key in self._reported):
                report = AskerReport(key, self._settings.hold_s, addresses)
                self._transport.to_router(ingress.router, report)
            if ingress and addresses:
                self._reported.add(key)
            else:
                self._reported.discard(key)

    def _askers(self, key: Key) -> tuple[Address, ...]:
        """Our own domain, if this router wants the stream itself, and those beyond its borders."""
        found = []
        if self._instance.interior(key).is_wanted_here:
            found.append(self._instance.address_in(key.group.family))
        entry = self._entries.get(key.source, key.group)
        for downstream in entry.downstreams.values() if entry else ():
            if self._instance.key_of(downstream.tree) == key:
                askers = downstream.askers
                found += askers.with_members if askers else [downstream.address]
        return tuple(dict.fromkeys(found))[:MAX_ASKERS]

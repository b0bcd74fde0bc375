"""New sources: at their first hop, and at the RP.

The first packet goes to the RP in a Register, and the RP sends it down the shared tree. The next
few wait at the first hop while the RP joins the source's tree. The Register-Stop says that this
branch is whole; they follow it, and the kernel takes over. So each packet goes one way only.

Packets cannot wait where the kernel, or another router on the source's link, already forwards
them. Then each is also enclosed in a Register until the Register-Stop, as in PIM.

Other domains need longer for their branches. So in a domain with borders, the RP gets all the
packets of the first second, and encloses them in MSDP's Source-Active messages. The same goes
for the PIM Registers to an RP beyond one of the domain's edges.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from mcmrpd.api.domain import Transport
from mcmrpd.api.edges import SenderChanged
from mcmrpd.api.sources import SourceHeard
from mcmrpd.model.actions import ReadCounters, Relay
from mcmrpd.model.address import Address
from mcmrpd.model.events import SourceSeen
from mcmrpd.model.exterior import ActiveSource
from mcmrpd.model.forwarding import FIRST_LABEL, Counters, Key, Notify
from mcmrpd.protocols.mcmrp.branches import Branches
from mcmrpd.protocols.mcmrp.roots import Component, RootInfo, Roots
from mcmrpd.protocols.mcmrp.state import Entry, Flow, Phase, Registration
from mcmrpd.runtime.context import RateLimit
from mcmrpd.runtime.rounds import Round
from mcmrpd.wire import ip
from mcmrpd.wire.errors import malformed
from mcmrpd.wire.mcmrp import Register, RegisterStop

_LONGEST_START = 1.0  # without a Register-Stop by then, the kernel takes over regardless
_FIRST_RETRY = 0.05
_LONGEST_RETRY = 3.0
_MAX_WAITING = 256  # packets of one flow
_IDLE_LOOKS = 3


class Sources(Component):
    def __init__(self, roots: Roots, branches: Branches, transport: Transport) -> None:
        super().__init__(roots)
        self._branches = branches
        self._transport = transport
        self.sending: dict[Entry, None] = {}
        self._number = self._context.random.getrandbits(62)
        self._enclosures, self._announcements = RateLimit(), RateLimit()
        self._round = Round(self._context, self._look_at)
        self._next_round = self._context.alarm(self._begin_round)

    # At the first hop

    def on_seen(self, seen: SourceSeen) -> None:
        source, group = seen.key.source, seen.key.group
        source_iif = source and self._roots.source_iif(source)
        is_unwanted = self._is_unwanted(group)
        entry = self._table.open_entry(seen.key, source_iif) if source_iif else None
        if not source_iif or entry is None:
            return
        is_root = self._roots.root(source, group) == self._context.router_id
        if self._roots.info(entry.channel).kind.is_registered_by_pim:
            seen = replace(seen, packet=b"")  # a PIM router has sent it to the RP already
        flow = entry.flow or self._begin(entry, seen, is_root, source_iif in self._branches.peers)
        if not seen.packet or not is_root:
            self._context.publish(SourceHeard(seen.key))
            return
        if flow.phase is Phase.ENCLOSING or (flow.phase is Phase.HOLDING and not flow.first[0]):
            self._number += 1
            self._register(entry, flow, self._number, seen.packet)
            if flow.phase is Phase.HOLDING:
                flow.first = (self._number, seen.packet)
                return
        if not (seen.forwarded or is_unwanted) and len(flow.waiting) < _MAX_WAITING:
            flow.waiting += (seen.packet,)
        if flow.phase is Phase.SETTLED:
            self._announce(entry, flow, seen.packet)
        elif flow.phase is Phase.HOLDING and len(flow.unannounced) < _MAX_WAITING:
            flow.unannounced += (seen.packet,)  # the RP would send it down the shared tree too

    def _is_unwanted(self, group: Address) -> bool:
        """Nobody has joined the group, and nobody will on hearing of a source."""
        is_known = self._table.of_group(group) or self._roots.topology.edges
        return not is_known and self._roots.settings.is_source_specific(group)

    def review(self, entry: Entry, info: RootInfo) -> None:
        """Before the rules are applied."""
        if entry.flow and not info.source_iif:
            self.end(entry)
        if entry.flow:
            self.keep_registered(entry, entry.flow, info.root == self._context.router_id)
        if entry.registration and entry.attached and not (entry.active or entry.remarked):
            self._answer(entry, entry.registration, has_stopped=True)

    def conclude(self, entry: Entry) -> None:
        """After the rules have been applied."""
        if entry.flow and entry.flow.waiting and not entry.is_holding:
            self.release(entry, entry.flow)
        if entry.registration and entry.request is None:
            self._answer(entry, entry.registration)

    def adopt(self, entry: Entry) -> None:
        """An adopted entry that asks for no upcall is that of a source already known."""
        source, forwarding = entry.channel.source, entry.forwarding
        source_iif = source and self._roots.source_iif(source)
        if forwarding and forwarding.iif == source_iif and forwarding.notify is Notify.NOTHING:
            self._track(entry, Flow(self._context.classes.marking(entry.klass)))

    def keep_registered(self, entry: Entry, flow: Flow, is_root: bool) -> None:
        """Start over whenever the RP is another router, or another run of the same one."""
        rp = self._foreign_rp(entry) if is_root else None
        if rp != flow.rp:
            flow.rp, flow.attempt = rp, 0
            self._repeat(entry, flow)

    def release(self, entry: Entry, flow: Flow) -> None:
        """Send on the packets that waited, the way the kernel now would."""
        context, forwarding = self._context, entry.forwarding
        waiting, flow.waiting = flow.waiting, ()
        for packet in waiting if forwarding else ():
            self.relay(packet, entry)
            for klass in forwarding.copy_to if forwarding else ():
                self.relay(packet, entry.channel.entries[klass], context.classes.marking(klass))

    def relay(
        self,
        packet: bytes,
        entry: Entry,
        dscp: int | None = None,
        oifs: tuple[int, ...] | None = None,
        unless_forwarded: Key | None = None,
    ) -> None:
        forwarding = entry.forwarding
        if forwarding is None:
            return
        outputs = forwarding.oifs if oifs is None else oifs
        if self._context.filters:
            channel = ip.addresses_of(packet)
            outputs = tuple(i for i in outputs if self._context.filters_on(i).lets_out(*channel))
        if oifs := tuple(each for each in outputs if each < FIRST_LABEL):  # only the kernel labels
            self._context.counts["relayed", self._context.classes[entry.klass].name] += 1
            self._context.actions.append(
                Relay(packet, oifs, dscp, forwarding.local, unless_forwarded)
            )

    def on_stop(self, sender: Address, stop: RegisterStop) -> None:
        entry = self._table.find(stop.key)
        flow = entry and entry.flow
        if entry and flow and flow.alarm and flow.rp and flow.rp[0] == sender:
            flow.attempt = 0
            # Once more soon: news that the source had stopped may have crossed our first Register.
            is_new = flow.phase is not Phase.SETTLED
            delay = _LONGEST_START if is_new else self._roots.settings.refresh_interval
            flow.alarm.set(self._context.now + delay)
            self._settle(entry, flow)

    def _begin(self, entry: Entry, seen: SourceSeen, is_root: bool, shares_link: bool) -> Flow:
        flow = Flow(
            ip.dscp_of(seen.packet) if seen.packet else self._context.classes.marking(entry.klass)
        )
        self._track(entry, flow)
        self._log(entry, "has started")
        if is_root and seen.packet and (rp := self._foreign_rp(entry)):
            can_hold = not (seen.forwarded or entry.forwarding or shares_link)
            flow.rp, flow.phase = rp, Phase.HOLDING if can_hold else Phase.ENCLOSING
            self._repeat_later(entry, flow)
            self._context.after(_LONGEST_START, partial(self._settle, entry, flow))
        group, roots = entry.channel.group, self._roots
        own_rp = roots.rps.of(group) if is_root and seen.packet else None
        if own_rp and (group.family in roots.designated_borders or own_rp.link):
            flow.is_announcing = not roots.settings.is_bidirectional(group)
            self._context.after(_LONGEST_START, partial(self._stop_announcing, entry, flow))
        return flow

    def _announce(self, entry: Entry, flow: Flow, packet: bytes) -> None:
        context = self._context
        is_due = flow.is_announcing and self._announcements.allows(
            context.now, context.limits.registers_per_second
        )
        if flow.rp is None:
            context.publish(SourceHeard(entry.key, packet if is_due else b""))
        elif is_due:
            self._number += 1
            self._send_register(entry, flow, self._number, packet)

    def _stop_announcing(self, entry: Entry, flow: Flow) -> None:
        flow.is_announcing = False
        self._table.touch(entry.channel)

    def _foreign_rp(self, entry: Entry) -> tuple[Address, int] | None:
        group = entry.channel.group
        rp = None if self._roots.settings.is_bidirectional(group) else self._roots.rps.of(group)
        return (rp.router, rp.epoch) if rp and rp.router != self._context.router_id else None

    def _settle(self, entry: Entry, flow: Flow) -> None:
        if flow.phase is not Phase.SETTLED:
            flow.phase, flow.first = Phase.SETTLED, (0, b"")
            self._table.touch(entry.channel)
            packets, flow.unannounced = flow.unannounced, ()
            for packet in packets if entry.flow is flow else ():
                self._announce(entry, flow, packet)

    def _repeat(self, entry: Entry, flow: Flow) -> None:
        if entry.flow is flow and flow.rp is not None:
            self._register(entry, flow, *flow.first)
            self._repeat_later(entry, flow)

    def _repeat_later(self, entry: Entry, flow: Flow) -> None:
        flow.alarm = flow.alarm or self._context.alarm(partial(self._repeat, entry, flow))
        delay = min(_FIRST_RETRY * 2 ** min(flow.attempt, 10), _LONGEST_RETRY)
        flow.alarm.set(self._context.now + delay)
        flow.attempt += 1

    def _register(self, entry: Entry, flow: Flow, number: int, packet: bytes) -> None:
        context = self._context
        if packet and not self._enclosures.allows(context.now, context.limits.registers_per_second):
            context.hit_limit("registers_per_second", "new sources lose their first packets")
        else:
            self._send_register(entry, flow, number, packet)

    def _send_register(self, entry: Entry, flow: Flow, number: int, packet: bytes) -> None:
        if flow.rp is not None:
            register = Register(entry.key, flow.dscp, self._roots.settings.hold_s, number, packet)
            self._transport.to_router(flow.rp[0], register)

    # Noticing that a source has stopped

    def _track(self, entry: Entry, flow: Flow) -> None:
        entry.flow = flow
        self.sending[entry] = None
        self._context.publish(SenderChanged(entry.key, True))
        self._next_round.set_by(self._context.now + self._look_interval())

    def _look_interval(self) -> float:
        return self._roots.settings.source_timeout / _IDLE_LOOKS

    def _begin_round(self) -> None:
        if self.sending:
            self._next_round.set(self._context.now + self._look_interval())
            self._round.begin(self.sending)

    def _look_at(self, entries: list[Entry]) -> None:
        self._context.actions.append(ReadCounters(tuple(entry.key for entry in entries)))

    def on_counters(self, counters: Mapping[Key, Counters]) -> None:
        for key, counted in counters.items():
            entry = self._table.find(key)
            if entry is not None and (flow := entry.flow):
                count = counted.packets + counted.wrong_iif
                flow.idle_looks = flow.idle_looks + 1 if count == flow.count else 0
                flow.count = count
                if flow.idle_looks >= _IDLE_LOOKS:
                    self.end(entry)

    def end(self, entry: Entry) -> None:
        self._log(entry, "has stopped")
        entry.flow = entry.verdict = None
        del self.sending[entry]
        self._context.publish(SenderChanged(entry.key, False))
        self._table.touch(entry.channel)

    def _log(self, entry: Entry, text: str) -> None:
        if self._context.may_log("source"):
            self._context.info("source", f"{self._context.describe_key(entry.key)}: {text}")

    # For MSDP

    def active(self, key: Key | None) -> list[ActiveSource]:
        classes, found = self._context.classes, []
        for entry in self.sending if key is None else filter(None, [self._table.find(key)]):
            source, group = entry.channel.id
            if source and (known := entry.flow or entry.registration):
                is_plain = known.dscp == classes.marking(classes.default)
                found.append(ActiveSource(source, group, None if is_plain else known.dscp))
        return found

    def is_ours(self, announcement: ActiveSource) -> bool:
        source, group, dscp = announcement
        entry = self._table.find(Key(self._context.classes.of_announced(dscp), source, group))
        is_rp = self._roots.root(None, group) == self._context.router_id
        is_announced = is_rp and not self._roots.settings.is_bidirectional(group)
        return bool(is_announced and entry and (entry.flow or entry.registration))

    # At the RP

    def on_register(self, sender: Address, register: Register) -> Entry | None:
        """Note the source. Give its entry if the enclosed packet is ours to send on."""
        context, key = self._context, register.key
        roots = self._roots.root(None, key.group), self._roots.root(key.source, key.group)
        if register.packet:
            inner = ip.decode(register.packet)
            if Key(context.classes.of_dscp[inner.dscp], inner.source, inner.destination) != key:
                raise malformed("a Register encloses another flow's packet")
        entry = self._table.open_entry(key) if roots == (context.router_id, sender) else None
        if entry is None:
            return None
        if entry.registration is None:
            entry.registration = Registration(sender, context.alarm(partial(self._forget, entry)))
            self._branches.reconsider(entry)
            self._log(entry, f"is registered by {sender}")
        registration = entry.registration
        registration.first_hop, registration.owes_stop = sender, True
        registration.dscp = register.dscp
        registration.expiry.set(context.now + register.hold_s)
        is_new = bool(register.packet) and register.number != registration.relayed
        context.publish(SourceHeard(key, register.packet if is_new else b""))
        if not is_new:
            return None
        registration.relayed = register.number
        return None if entry.joined and not entry.remarked else entry

    def _answer(self, entry: Entry, registration: Registration, has_stopped: bool = False) -> None:
        """Call once we have the source's branch, or need none."""
        if registration.owes_stop:
            registration.owes_stop = False
            self._transport.to_router(registration.first_hop, RegisterStop(entry.key))
        if has_stopped:
            registration.expiry.cancel()
            self._forget(entry)

    def _forget(self, entry: Entry) -> None:
        entry.registration = None
        self._table.touch(entry.channel)

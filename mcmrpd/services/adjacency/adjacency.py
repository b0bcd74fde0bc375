"""Finding neighbours, keeping a stream to each, and noticing when one is gone."""

from collections.abc import Callable, Sequence
from typing import Protocol

from mcmrpd.api.domain import STALE_TIME
from mcmrpd.model.actions import SendEcho, SendOnLink
from mcmrpd.model.address import IPV6, Address, Family
from mcmrpd.model.network import Peer
from mcmrpd.model.qos import CONTROL_DSCP
from mcmrpd.runtime.context import Context
from mcmrpd.runtime.stream import Stream
from mcmrpd.runtime.timers import NEVER
from mcmrpd.services.adjacency.liveness import Liveness
from mcmrpd.services.adjacency.neighbor import Neighbor, Session, Speaker
from mcmrpd.services.adjacency.probes import ProbeCounter, Prober
from mcmrpd.services.adjacency.settings import CoslspSettings
from mcmrpd.wire import packet, records
from mcmrpd.wire.coslsp import Heard, Hello, Segment
from mcmrpd.wire.errors import Reason, RejectedError
from mcmrpd.wire.records import Message

_HELLO_SPACING = 0.02  # between hellos that a change triggers
_SEGMENT_OVERHEAD = packet.OVERHEAD + len(records.encode(Segment(0, 0, 0, b"")))
_SMALLEST_MTU, _LARGEST_MTU = 256, 1500
_MAX_BACKLOG = 32 << 20
_MOST_ADDRESSES = 8
_SILENCE = 0.7  # of its hold time; then others take over what needs its daemon


class Listener(Protocol):
    def session_opened(self, neighbor: Neighbor, restarted: bool) -> None: ...
    def neighbor_lost(self, neighbor: Neighbor) -> None: ...
    def silence_changed(self) -> None: ...


class Adjacencies:
    def __init__(
        self,
        context: Context,
        settings: CoslspSettings,
        encode: Callable[[int, Message], bytes],
        listener: Listener,
        their_classes: int,
    ) -> None:
        self._context = context
        self.settings = settings
        self._encode = encode
        self._listener = listener
        self._their_classes = their_classes
        self.sessions: dict[int, dict[Speaker, Session]] = {}  # by interface
        self.neighbors: dict[Peer, Neighbor] = {}
        self.by_token: dict[int, Neighbor] = {}
        self._to_flush: dict[Neighbor, None] = {}
        self._hello_due: set[int] = set()
        self._hello_sent = -NEVER
        self._triggered = context.alarm(self._send_due_hellos)
        self._periodic = context.after(0, self._send_all_hellos)

    def add_interface(self, index: int) -> None:
        self.sessions.setdefault(index, {})
        self._trigger_hello(index)

    def remove_interface(self, index: int, why: str) -> None:
        for session in list(self.sessions.get(index, {}).values()):
            self._close(session, why)
        self.sessions.pop(index, None)

    def reset(self, neighbor: Neighbor) -> None:
        """End its session. The next hellos open another."""
        self._close(neighbor.session, "the operator has cleared it")

    def say_goodbye(self, index: int) -> None:
        """A hello that lists nobody ends every session on the link at once."""
        if index in self.sessions:
            self._send_hello(index, ())

    def receive_hello(self, index: int, header: packet.Header, hello: Hello) -> None:
        context = self._context
        if header.sender == context.router_id:
            if header.epoch == context.epoch:
                return  # two of our interfaces share a link
            raise RejectedError(Reason.DUPLICATE_ROUTER_ID, f"{hello.address} has our router id")
        addresses, ours = (hello.address, *hello.addresses), context.interfaces[index].families
        if hello.address.family != min({e.family for e in addresses} & {*ours}, default=None):
            return  # it says the same in another family that we share
        speaker = Speaker(header.sender, header.epoch, hello.link)
        us = (context.router_id, context.epoch, index)
        heard = next((each for each in hello.heard if each[:3] == us), None)
        peer_token = heard.token if heard else 0

        session = self.sessions[index].get(speaker)
        if session is not None and header.counter <= session.counter:
            raise RejectedError(Reason.REPLAY, f"an old hello from {header.sender}")
        if session and session.token in self.by_token and peer_token != session.peer_token:
            self._close(session, "it ended the session")
            session = None
        session = session or self._open(index, speaker, hello.address)
        if session is None:
            return

        session.counter, session.address, session.mtu = header.counter, hello.address, hello.mtu
        session.addresses = addresses
        if peer_token != session.peer_token:
            session.peer_token = peer_token
            self._trigger_hello(index)
        if heard and heard.echo == session.token and session.token not in self.by_token:
            self._bind(session)
        # Only a neighbour may ask to be held for long: one-way sessions must not fill the limit.
        neighbor, hold_time = self.by_token.get(session.token), hello.hold_ms / 1000
        session.hold.set(
            context.now + (hold_time if neighbor else min(hold_time, self.settings.hold_time))
        )
        if neighbor is not None:
            mtu = min(hello.mtu, context.interfaces[index].mtu, _LARGEST_MTU)
            if IPV6 in (hello.address.family, context.router_id.family):
                mtu -= packet.IPV6_OVERHEAD
            neighbor.stream.segment_size = max(mtu, _SMALLEST_MTU) - _SEGMENT_OVERHEAD
            neighbor.heard_at = neighbor.active_at = context.now
            neighbor.hold_time = hold_time
            neighbor.silence.set(context.now + _SILENCE * hold_time)
            if neighbor.is_silent:
                self._end_silence(neighbor)
            if neighbor.grace.is_set:
                neighbor.grace.cancel()
                neighbor.relearned_at = context.now + STALE_TIME
                self._log(neighbor.peer, "its daemon is back")

    def receive_segment(self, neighbor: Neighbor, segment: Segment) -> list[tuple[int, bytes]]:
        self._to_flush[neighbor] = None
        return neighbor.stream.receive(segment, self._context.now)

    def write(self, neighbor: Neighbor, message: Message) -> None:
        """Send reliably and in order."""
        self.write_to_each([neighbor], message)

    def write_to_each(self, neighbors: Sequence[Neighbor], message: Message) -> None:
        if not neighbors:
            return
        context, record = self._context, records.encode(message)
        context.counts["sent", records.NAMES[type(message)]] += len(neighbors)
        for neighbor in neighbors:
            if context.is_debugging:
                context.debug("sent", f"{context.describe_peer(neighbor.peer)}: {message}")
            neighbor.stream.write(record)
            self._to_flush[neighbor] = None

    def send(self, session: Session, message: Message, dscp: int = CONTROL_DSCP) -> int:
        """Send once, in a packet of its own. Give the size of its payload."""
        index, address = session.peer.interface, session.address
        return self._emit(index, address.family, address, message, dscp)

    def flush(self) -> None:
        context = self._context
        waiting, self._to_flush = self._to_flush, {}
        for neighbor in waiting:
            if self.neighbors.get(neighbor.peer) is not neighbor:
                continue
            if neighbor.stream.backlog > _MAX_BACKLOG:
                context.hit_limit("backlog", "resetting a neighbour that does not keep up")
                self._close(neighbor.session, "too much is waiting for it")
                continue
            for segment in neighbor.stream.flush(context.now):
                self.send(neighbor.session, segment)
            neighbor.retransmit.set(neighbor.stream.deadline)

    def _open(self, index: int, speaker: Speaker, address: Address) -> Session | None:
        context, sessions = self._context, self.sessions[index]
        if len(sessions) >= context.limits.neighbors_per_interface:
            where = context.interface_name(index)
            context.hit_limit("neighbors_per_interface", f"ignoring further routers on {where}")
            return None
        hold = context.alarm(lambda: self._hellos_stopped(session))
        token = context.random.getrandbits(63) + 1
        session = Session(Peer(index, speaker.router), speaker, address, token, hold)
        sessions[speaker] = session
        self._trigger_hello(index)
        return session

    def _bind(self, session: Session) -> None:
        context, old = self._context, self.neighbors.get(session.peer)
        if old is not None:
            if old.session.speaker.epoch == session.speaker.epoch:
                return  # a second interface of the same router; one is enough
            self._forget(old.session)
        neighbor: Neighbor = Neighbor(
            session=session,
            stream=Stream(session.peer_token, _SMALLEST_MTU - _SEGMENT_OVERHEAD),
            prober=Prober(len(context.classes)),
            probe_counter=ProbeCounter(self._their_classes),
            liveness=Liveness(
                context,
                send=lambda number: self._send_echo(session, number),
                on_dead=lambda: self._close(session, "its kernel stopped answering"),
            ),
            grace=context.alarm(lambda: self._close(session, "its daemon did not come back")),
            retransmit=context.alarm(lambda: self._to_flush.setdefault(neighbor)),
            silence=context.alarm(lambda: self._check_silence(neighbor)),
            since=old.since if old else context.now,
            adjacent=old is not None and old.adjacent,
        )
        self.neighbors[session.peer] = self.by_token[session.token] = neighbor
        # The hello goes first: it makes the session two-way for the segments that follow.
        self._send_hello(session.peer.interface, self._heard(session.peer.interface))
        neighbor.liveness.tick(self.settings.echo_interval)
        if old is not None:
            neighbor.relearned_at = context.now + STALE_TIME
            self._log(session.peer, "its daemon restarted")
        if old is not None and old.silent_epoch is not None:
            neighbor.silent_epoch = old.silent_epoch
            context.after(STALE_TIME, lambda: self._has_relearned(neighbor))
        self._listener.session_opened(neighbor, restarted=old is not None)

    def _check_silence(self, neighbor: Neighbor) -> None:
        """On a lossy link, its other packets show that it is there when its hellos do not."""
        deadline = neighbor.active_at + _SILENCE * neighbor.hold_time
        if self._context.now < deadline:
            neighbor.silence.set(deadline)
        elif neighbor.adjacent:
            neighbor.silent_epoch = neighbor.session.speaker.epoch
            self._listener.silence_changed()

    def _has_relearned(self, neighbor: Neighbor) -> None:
        if not neighbor.is_silent:
            self._end_silence(neighbor)

    def _end_silence(self, neighbor: Neighbor) -> None:
        neighbor.silent_epoch = None
        self._listener.silence_changed()

    def _hellos_stopped(self, session: Session) -> None:
        neighbor = self.by_token.get(session.token)
        if neighbor is not None and neighbor.adjacent and neighbor.liveness.works:
            neighbor.grace.set(self._context.now + self.settings.restart_grace)
            self._log(session.peer, "its daemon is silent and its kernel answers; waiting")
        else:
            self._close(session, "its hellos stopped")

    def _close(self, session: Session, why: str) -> None:
        self._trigger_hello(session.peer.interface)
        if neighbor := self._forget(session):
            self._log(session.peer, f"down: {why}")
            self._context.counts["neighbor", "down"] += 1
            self._listener.neighbor_lost(neighbor)

    def _forget(self, session: Session) -> Neighbor | None:
        session.hold.cancel()
        del self.sessions[session.peer.interface][session.speaker]
        neighbor = self.by_token.pop(session.token, None)
        if neighbor is not None:
            del self.neighbors[session.peer]
            neighbor.liveness.stop()
            neighbor.grace.cancel()
            neighbor.retransmit.cancel()
            neighbor.silence.cancel()
        return neighbor

    def _log(self, peer: Peer, text: str) -> None:
        self._context.info("neighbor", f"{self._context.describe_peer(peer)}: {text}")

    def _trigger_hello(self, index: int) -> None:
        self._hello_due.add(index)
        self._triggered.set_by(max(self._context.now, self._hello_sent + _HELLO_SPACING))

    def _send_all_hellos(self) -> None:
        self._hello_due.update(self.sessions)
        self._send_due_hellos()
        self._periodic.set(self._context.next_beat(self.settings.hello_interval))

    def _send_due_hellos(self) -> None:
        for index in sorted(self._hello_due & self.sessions.keys()):
            self._send_hello(index, self._heard(index))
        self._hello_due.clear()
        self._hello_sent = self._context.now

    def _heard(self, index: int) -> tuple[Heard, ...]:
        return tuple(
            Heard(*s.speaker, s.token, s.peer_token) for s in self.sessions[index].values()
        )

    def _send_hello(self, index: int, heard: tuple[Heard, ...]) -> None:
        """In each family, as a router there may have only one."""
        context, interface = self._context, self._context.interfaces[index]
        mtu, hold_ms = min(interface.mtu, 0xFFFF), round(1000 * self.settings.hold_time)
        speakers = [context.address_on(index, family) for family in interface.families]
        more = [address for address, _ in interface.attachments_in(IPV6)[:_MOST_ADDRESSES]]
        for address in speakers:
            others = tuple(each for each in (*speakers, *more) if each != address)
            hello = Hello(index, address, mtu, hold_ms, heard, others)
            self._emit(index, address.family, None, hello, CONTROL_DSCP)

    def _send_echo(self, session: Session, number: int) -> None:
        index = session.peer.interface
        source = self._context.address_on(index, session.address.family)
        self._context.actions.append(
            SendEcho(index, source, session.address, session.token, number)
        )

    def _emit(
        self, index: int, family: Family, destination: Address | None, message: Message, dscp: int
    ) -> int:
        source = self._context.address_on(index, family)
        action = SendOnLink(index, source, destination, self._encode(index, message), dscp)
        self._context.actions.append(action)
        return len(action.payload)

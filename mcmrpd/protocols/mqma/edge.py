"""Every router's side of mQMA: reporting to the manager, and doing as it says.

A member starts on its channel's own tree, and moves when it is told to. It moves back by itself
when the aggregated tree breaks. So nothing waits for the manager, and nothing ends with it.
"""

from collections.abc import Mapping
from functools import partial
from itertools import islice
from typing import Protocol

from mcmrpd.model.forwarding import Key
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.mqma.session import Domain, Session
from mcmrpd.protocols.mqma.settings import MqmaSettings
from mcmrpd.protocols.mqma.trees import Trees
from mcmrpd.protocols.riding import HANDOVER_STEP, OWN_TREE, Ride, Seat
from mcmrpd.wire.coslsp import Synchronized
from mcmrpd.wire.errors import malformed
from mcmrpd.wire.mqma import (
    FromManager,
    MemberOrder,
    MemberReport,
    SourceState,
    ToManager,
    TreeGone,
    TreeState,
)

_ENTRIES_PER_TURN = 600
_LIFE_SIGNS = 10.0  # so that a manager that has forgotten the session can say so
_LEAVING_TIME = 3.0  # a busy router may pass a Join-Ack on well before it has written the entry
_DRAIN_TIME = 15.0  # for the members to go back to their own trees, when aggregation is turned off
_EMPTY = Seat()


class Channels(Protocol):
    """The channels' own trees."""

    @property
    def seats(self) -> Mapping[Key, Seat]: ...
    @property
    def changed(self) -> dict[Key, None]: ...
    def set_labels(self, key: Key, labels: tuple[int, ...]) -> None: ...
    def set_ride(self, key: Key, ride: Ride | None) -> None: ...


class Edge:
    def __init__(self, context: Context, domain: Domain, channels: Channels) -> None:
        self._context = context
        self._domain = domain
        self._channels = channels
        self._dirty = channels.changed
        self.settings: MqmaSettings | None = None
        self.session: Session | None = None
        self.trees = Trees(context, domain, self._tree_changed)
        self.sources: dict[Key, tuple[int, ...]] = {}  # with the trees that each is put on
        self.orders: dict[Key, MemberOrder] = {}
        self.rides: dict[Key, Ride] = {}
        self._told: dict[tuple[Key, type], object] = {}
        self._changed_trees: set[int] = set()
        self._stepping: set[Key] = set()  # in a move, until their next step
        self._has_told_all = False
        self._token = 0
        self._life_sign = context.alarm(self._show_life)
        self._drain = context.alarm(self._forget_all)

    @property
    def is_busy(self) -> bool:
        return bool(self._dirty or self._changed_trees)

    def awaits_order(self, key: Key) -> bool:
        """Whether the members would move, and the manager has not said where, or why not."""
        order, is_wanted = self.orders.get(key), self._channels.seats.get(key, _EMPTY).is_wanted
        return is_wanted and (order is None or bool(order.label and key not in self.rides))

    def configure(self, settings: MqmaSettings | None) -> None:
        if settings == self.settings:
            return
        self.settings = settings
        self._dirty.update(dict.fromkeys(self.rides))
        if settings is None:
            self.orders.clear()
            self._drain.set(self._context.now + _DRAIN_TIME)
        else:
            self._drain.cancel()
        self.topology_changed()

    def topology_changed(self) -> None:
        self.trees.review()
        old = self.session
        manager = self.settings and self._domain.topology.owner(self.settings.manager)
        if old and (self.settings is None or old.epoch != self._domain.epoch_of(old.router)):
            self.close()
        if manager and (self.session is None or self.session.router != manager):
            self.close()
            self._token = (
                self._token + 1 if self._token else self._context.random.getrandbits(62) + 1
            )
            self.session = Session(self._context, self._domain, manager, self._token, ToManager)
            self._told, self._has_told_all = {}, False
            for part in self.trees.parts.values():
                self.session.write(part.state)
            self._dirty.update(dict.fromkeys([*self._channels.seats, *self.sources, *self.rides]))
            self._life_sign.set(self._context.now + _LIFE_SIGNS)

    def close(self) -> None:
        if self.session is not None:
            self.session.close()
            self.session = None

    def receive(self, session: Session, segment: FromManager) -> None:
        for message in session.read(segment):
            match message:
                case TreeState():
                    if self.trees.set(message):
                        session.write(message)
                case TreeGone():
                    self.trees.remove(message.label)
                    session.write(message)
                case SourceState():
                    self._set_source(message.key, message.labels)
                case MemberOrder():
                    self.orders[message.key], self._dirty[message.key] = message, None
                case Synchronized():
                    session.is_synchronized = True
                    self._context.info("aggregation", f"the manager is {session.router}")
                case _:
                    error = malformed(f"{type(message).__name__} is not an order")
                    self._context.reject(error, f"the manager {session.router}")

    def work(self) -> None:
        if changed := self._changed_trees:
            self._dirty.update(
                (k, None) for k, each in self.orders.items() if each.label in changed
            )
            self._dirty.update((k, None) for k, each in self.rides.items() if each.label in changed)
            changed.clear()
        for key in list(islice(self._dirty, _ENTRIES_PER_TURN)):
            del self._dirty[key]
            seat = self._channels.seats.get(key, _EMPTY)
            self._steer(key, seat)
            self._report(key, seat)
        if not self._dirty:
            self._dirty.clear()  # frees the space of the removed keys
        if session := self.session:
            if not (self._dirty or self._has_told_all):
                self._has_told_all = True
                session.write(Synchronized())
            session.flush()
            if session.is_stuck:
                self.close()
                self.topology_changed()

    def _steer(self, key: Key, seat: Seat) -> None:
        if not seat.is_wanted and seat.adopted_iif is None:
            self.orders.pop(key, None)
        ride, offer = self.rides.get(key), self._offer(key)
        if not seat.needs_tree:
            self._set_ride(key, None)
        elif key in self._stepping:
            return
        elif offer and ride and offer.label == ride.label:
            self._set_ride(key, offer)
        elif offer:
            is_on_own = seat.has_own_tree and seat.adopted_iif != offer.label
            old = (
                OWN_TREE if is_on_own and (ride is None or ride.is_leaving) else ride and ride.label
            )
            self._set_ride(key, offer._replace(old=old), None if old is None else HANDOVER_STEP)
            self._context.counts["aggregation_moves", self._context.classes[key.klass].name] += 1
        elif ride:
            # The order goes as well: by the time that the tree is whole again, it may be void.
            if key in self.orders and self.orders[key].label == ride.label:
                del self.orders[key]
            self._set_ride(
                key, ride._replace(is_leaving=True), _LEAVING_TIME if seat.has_own_tree else None
            )

    def _offer(self, key: Key) -> Ride | None:
        order = self.orders.get(key)
        part = self.trees.parts.get(order.label) if order else None
        if part is None or part.metrics is None or self.settings is None:
            return None
        state = part.state
        return Ride(state.label, state.root, state.route, part.metrics, self.settings.bounds(key))

    def _set_ride(self, key: Key, ride: Ride | None, step_after: float | None = None) -> None:
        if ride != self.rides.pop(key, None):
            self._channels.set_ride(key, ride)
        if ride is not None:
            self.rides[key] = ride
        if step_after is not None:
            self._stepping.add(key)
            self._context.after(step_after, partial(self._step, key))

    def _step(self, key: Key) -> None:
        self._stepping.discard(key)
        self._dirty[key] = None
        if (ride := self.rides.get(key)) is None:
            return
        if ride.is_leaving:
            self._set_ride(key, None)
        elif ride.both:
            self._set_ride(key, ride._replace(old=None, both=False))
        else:
            self._set_ride(key, ride._replace(both=True), HANDOVER_STEP)

    def _report(self, key: Key, seat: Seat) -> None:
        ride, order = self.rides.get(key), self.orders.get(key)
        named = (order.label if order else 0, *((ride.label, ride.old) if ride else ()))
        labels = tuple(dict.fromkeys(filter(None, named)))
        self._tell(
            MemberReport(key, seat.is_wanted, seat.shares_link, labels),
            MemberReport(key, False, False, ()),
        )
        self._tell(
            SourceState(key, self.sources.get(key, ()), seat.is_sending), SourceState(key, ())
        )

    def _tell(self, report: MemberReport | SourceState, blank: object) -> None:
        slot = report.key, type(report)
        if self.session and report != self._told.pop(slot, blank):
            self.session.write(report)
        if self.session and report != blank:
            self._told[slot] = report

    def _set_source(self, key: Key, labels: tuple[int, ...]) -> None:
        if labels != self.sources.pop(key, ()):
            self._channels.set_labels(key, labels)
        if labels:
            self.sources[key] = labels
        self._dirty[key] = None

    def _tree_changed(self, label: int) -> None:
        self._changed_trees.add(label)

    def _show_life(self) -> None:
        if self.session is not None:
            self.session.show_life()
            self._life_sign.set(self._context.now + _LIFE_SIGNS)

    def _forget_all(self) -> None:
        for key in list(self.sources):
            self._set_source(key, ())
        for label in list(self.trees.parts):
            self.trees.remove(label)

"""Every router's side of mQMA: reporting to the manager, and doing as it says.

A member starts on its channel's own tree, and moves when it is told to. It moves back by itself
when the aggregated tree breaks. So nothing waits for the manager, and nothing ends with it.
"""

from functools import partial
from itertools import islice

from mcmrpd.api import aggregation as api
from mcmrpd.api.domain import Transport
from mcmrpd.model.forwarding import Key, tree_name
from mcmrpd.protocols.mqma.session import Session
from mcmrpd.protocols.mqma.settings import MqmaSettings
from mcmrpd.protocols.mqma.trees import Trees
from mcmrpd.runtime.context import Context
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
_LEAVING_TIME = 3.0  # a router of the first release may pass a Join-Ack on before it has the entry
_DRAIN_TIME = 15.0  # for the members to go back to their own trees, when aggregation is turned off


class Edge:
    def __init__(self, context: Context, transport: Transport) -> None:
        self._context = context
        self._transport = transport
        self.native: dict[Key, api.NativeState] = {}  # but for the empty ones
        self._dirty: dict[Key, None] = {}
        self.settings: MqmaSettings | None = None
        self.session: Session | None = None
        self.trees = Trees(context, transport, self._tree_changed)
        self.sources: dict[Key, tuple[int, ...]] = {}  # with the trees that each is put on
        self.orders: dict[Key, MemberOrder] = {}
        self.bindings: dict[Key, api.TreeBinding] = {}
        self._told: dict[tuple[Key, type], MemberReport | SourceState] = {}
        self._changed_trees: set[int] = set()
        self._stepping: set[Key] = set()  # in a move, until their next step
        self._unwritten_steps: list[tuple[Key, float]] = []  # with how long each lasts
        self._has_told_all = False
        self._token = 0
        self._life_sign = context.alarm(self._show_life)
        self._drain = context.alarm(self._forget_all)

    @property
    def is_busy(self) -> bool:
        return bool(self._dirty or self._changed_trees or self._unwritten_steps)

    def awaits_order(self, key: Key) -> bool:
        """Whether the members would move, and the manager has not said where, or why not."""
        order, is_wanted = self.orders.get(key), self.native.get(key, api.NO_NATIVE_STATE).is_wanted
        return is_wanted and (order is None or bool(order.label and key not in self.bindings))

    def configure(self, settings: MqmaSettings | None) -> None:
        if settings == self.settings:
            return
        self.settings = settings
        self._dirty.update(dict.fromkeys(self.bindings))
        if settings is None:
            self.orders.clear()
            self._drain.set(self._context.now + _DRAIN_TIME)
        else:
            self._drain.cancel()
        self.topology_changed()

    def topology_changed(self) -> None:
        self.trees.review()
        old = self.session
        manager = self.settings and self._transport.topology.owner(self.settings.manager)
        if old and (self.settings is None or old.epoch != self._transport.epoch_of(old.router)):
            self.close()
        if manager and (self.session is None or self.session.router != manager):
            self.close()
            self._token = (
                self._token + 1 if self._token else self._context.random.getrandbits(62) + 1
            )
            self.session = Session(self._context, self._transport, manager, self._token, ToManager)
            self._told, self._has_told_all = {}, False
            for part in self.trees.parts.values():
                self.session.write(part.state)
            self._dirty.update(dict.fromkeys([*self.native, *self.sources, *self.bindings]))
            self._life_sign.set(self._context.now + _LIFE_SIGNS)

    def set_native_state(self, key: Key, state: api.NativeState) -> None:
        self.native[key], self._dirty[key] = state, None
        if state == api.NO_NATIVE_STATE:
            del self.native[key]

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
        """Call only when the kernel has all bindings so far. A move's step counts from then."""
        for key, length in self._unwritten_steps:
            self._context.after(length, partial(self._step, key))
        self._unwritten_steps.clear()
        if changed := self._changed_trees:
            self._dirty.update(
                (k, None) for k, each in self.orders.items() if each.label in changed
            )
            self._dirty.update(
                (k, None) for k, each in self.bindings.items() if each.label in changed
            )
            changed.clear()
        for key in list(islice(self._dirty, _ENTRIES_PER_TURN)):
            del self._dirty[key]
            native = self.native.get(key, api.NO_NATIVE_STATE)
            self._steer(key, native)
            self._report(key, native)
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

    def _steer(self, key: Key, native: api.NativeState) -> None:
        if not native.is_wanted and native.adopted_iif is None:
            self.orders.pop(key, None)
        binding, offer = self.bindings.get(key), self._offer(key)
        if not native.needs_tree:
            self._bind(key, None)
        elif key in self._stepping:
            return
        elif offer and binding and offer.label == binding.label:
            self._bind(key, offer)
        elif offer:
            is_on_own = native.has_own_tree and native.adopted_iif != offer.label
            old = binding.label if binding else None
            if is_on_own and (binding is None or binding.is_leaving):
                old = api.OWN_TREE
            self._bind(key, offer._replace(old=old), None if old is None else api.MOVE_STEP)
            self._context.counts["aggregation_moves", self._context.classes[key.klass].name] += 1
            self._log_move(
                key, f"onto the aggregated {tree_name(offer.label)}, as the manager says"
            )
        elif binding:
            if not binding.is_leaving:
                self._log_move(key, f"to its own tree: {tree_name(binding.label)} cannot serve it")
            # The order goes as well: by the time that the tree is whole again, it may be void.
            if key in self.orders and self.orders[key].label == binding.label:
                del self.orders[key]
            delay = _LEAVING_TIME if native.has_own_tree else None
            self._bind(key, binding._replace(is_leaving=True), delay)

    def _log_move(self, key: Key, text: str) -> None:
        if self._context.may_log("move"):
            self._context.info("move", f"{self._context.describe_key(key)}: {text}")

    def _offer(self, key: Key) -> api.TreeBinding | None:
        order = self.orders.get(key)
        part = self.trees.parts.get(order.label) if order else None
        if part is None or part.metrics is None or self.settings is None:
            return None
        state = part.state
        return api.TreeBinding(
            state.label, state.root, state.route, part.metrics, self.settings.bounds(key)
        )

    def _bind(
        self, key: Key, binding: api.TreeBinding | None, step_after: float | None = None
    ) -> None:
        if binding != self.bindings.pop(key, None):
            self._context.publish(api.BindingChanged(key, binding))
        if binding is not None:
            self.bindings[key] = binding
        if step_after is not None:
            self._stepping.add(key)
            self._unwritten_steps.append((key, step_after))

    def _step(self, key: Key) -> None:
        self._stepping.discard(key)
        self._dirty[key] = None
        if (binding := self.bindings.get(key)) is None:
            return
        if binding.is_leaving:
            self._bind(key, None)
        elif binding.both:
            self._bind(key, binding._replace(old=None, both=False))
        else:
            self._bind(key, binding._replace(both=True), api.MOVE_STEP)

    def _report(self, key: Key, native: api.NativeState) -> None:
        binding, order = self.bindings.get(key), self.orders.get(key)
        named = (order.label if order else 0, *((binding.label, binding.old) if binding else ()))
        labels = tuple(dict.fromkeys(filter(None, named)))
        report = MemberReport(key, native.is_wanted, native.shares_link, labels)
        self._tell(report, MemberReport(key, False, False, ()))
        self._tell(
            SourceState(key, self.sources.get(key, ()), native.is_sending), SourceState(key, ())
        )

    def _tell(self, report: MemberReport | SourceState, blank: MemberReport | SourceState) -> None:
        slot = report.key, type(report)
        if self.session and report != self._told.pop(slot, blank):
            self.session.write(report)
        if self.session and report != blank:
            self._told[slot] = report

    def _set_source(self, key: Key, labels: tuple[int, ...]) -> None:
        if labels != self.sources.pop(key, ()):
            self._context.publish(api.LabelsChanged(key, labels))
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

"""What mQMA has told us of the channels on aggregated trees, and what we have told it."""

from mcmrpd.api.aggregation import NO_NATIVE_STATE, NativeState, NativeStateChanged, TreeBinding
from mcmrpd.model.forwarding import Key
from mcmrpd.model.qos import Bounds
from mcmrpd.paths.topology import Branch
from mcmrpd.protocols.mcmrp.border import BorderState
from mcmrpd.protocols.mcmrp.roots import Component, Roots
from mcmrpd.protocols.mcmrp.state import Channel, Entry


class Aggregation(Component):
    def __init__(self, roots: Roots, border: BorderState) -> None:
        super().__init__(roots)
        self._border = border
        self._labels: dict[Entry, tuple[int, ...]] = {}  # all three without the empty ones
        self._bindings: dict[Entry, TreeBinding] = {}
        self._native: dict[Key, NativeState] = {}

    def set_labels(self, key: Key, labels: tuple[int, ...]) -> None:
        if entry := self._table.open_entry(key):
            self._labels[entry] = labels
            if not labels:
                del self._labels[entry]

    def set_binding(self, key: Key, binding: TreeBinding | None) -> None:
        if entry := self._table.open_entry(key):
            self._bindings.pop(entry, None)
            if binding is not None:
                self._bindings[entry] = binding

    def set_native_state(self, key: Key, state: NativeState) -> None:
        if state != self._native.pop(key, NO_NATIVE_STATE):
            self._context.publish(NativeStateChanged(key, state))
        if state != NO_NATIVE_STATE:
            self._native[key] = state

    def has_native_state(self, channel: Channel) -> bool:
        return bool(self._native) and any(entry.key in self._native for entry in channel.entries)

    @property
    def holds_any(self) -> bool:
        return bool(self._native or self._labels or self._bindings)

    def holds(self, channel: Channel) -> bool:
        if not self.holds_any:
            return False
        is_bound = any(each in self._labels or each in self._bindings for each in channel.entries)
        return is_bound or self.has_native_state(channel)

    def labels(self, entry: Entry) -> tuple[int, ...]:
        """At the root: the aggregated trees that it goes on."""
        return self._labels.get(entry, ())

    def is_labelling(self, entry: Entry) -> bool:
        is_root = entry.joined is not None and entry.upstream is None
        return is_root and entry in self._labels and not entry.remarked

    def binding(self, entry: Entry) -> TreeBinding | None:
        return self._bindings.get(entry)

    def in_use(self, entry: Entry) -> TreeBinding | None:
        """Its binding, unless other routers need the channel's own tree to come through here."""
        binding = self._bindings.get(entry)
        if binding is None or entry.joined is None:
            return binding
        serves_others = entry.downstream or self._border.oifs(entry) or entry.remarked
        return None if serves_others or binding.is_leaving else binding

    def branch(self, entry: Entry) -> Branch | None:
        """The way that its packets should come: by the aggregated tree, or else by its own."""
        if tree := self.in_use(entry):
            return Branch(tree.route, None, 0, tree.metrics, tree.bounds.admit(tree.metrics))
        return self._roots.branch(entry)

    def bounds(self, entry: Entry) -> Bounds:
        binding = self._bindings.get(entry)
        return binding.bounds if binding else self._context.classes[entry.klass].bounds

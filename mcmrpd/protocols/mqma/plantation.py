"""The manager's trees: their routes, which routers have them, and which are still in use."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import FIRST_LABEL, MAX_TREES, Key
from mcmrpd.paths import additive
from mcmrpd.paths.additive import Scale
from mcmrpd.paths.aggregation import Forest, Tree
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.mqma.session import Domain, Session, stamp
from mcmrpd.protocols.mqma.settings import MqmaSettings
from mcmrpd.wire.mqma import TreeGone, TreeState


@dataclass(eq=False)
class Plant:
    """A tree's routes never change. A group that needs others moves to another tree."""

    label: int
    klass: int
    root: Address
    parts: dict[Address, TreeState] = field(default_factory=dict)  # without stamps
    shape: Tree | None = None  # none while a link of it is gone
    told: dict[Address, TreeState] = field(default_factory=dict)
    confirmed: dict[Address, TreeState] = field(default_factory=dict)
    users: dict[Key, None] = field(default_factory=dict)

    def reaches(self, router: Address) -> bool:
        """Whether every router on the way there has its part."""
        part = self.parts.get(router)
        on_the_way = (self.root, *(hop.router for hop in part.route)) if part else ()
        return part is not None and all(self._is_confirmed(each) for each in on_the_way)

    def _is_confirmed(self, router: Address) -> bool:
        has = self.confirmed.get(router)
        return has is not None and replace(has, stamp=0) == self.parts.get(router)


class Plantation:
    def __init__(
        self,
        context: Context,
        domain: Domain,
        sessions: Mapping[Address, Session],
        touch: Callable[[Collection[Key]], None],
    ) -> None:
        self._context = context
        self._domain = domain
        self._sessions = sessions
        self._touch = touch
        self.plants: dict[int, Plant] = {}  # by label
        self.forests: list[Forest] = []  # by class, like the scales
        self.scales: list[Scale] = []
        self.dirty: dict[Plant, None] = {}
        self.has_strangers = False  # parts that we did not order, as after our restart
        self._by_shape: dict[Tree, Plant] = {}

    def survey(self, settings: MqmaSettings, is_forced: bool) -> bool:
        """Take in the topology. Say whether the groups must be matched again."""
        topology, classes = self._domain.topology, self._context.classes.numbers
        routers = {each: None for each in topology.routers if each in self._sessions}
        scales = [Scale(settings.all_bounds(klass)) for klass in classes]
        networks = [additive.network(topology, klass, scales[klass], routers) for klass in classes]
        self.dirty.update(dict.fromkeys(self.plants.values()))  # a stamp may have changed
        if not (is_forced or self.has_strangers) and networks == [e.network for e in self.forests]:
            return False
        self.forests, self.scales = [Forest(each, settings.waste) for each in networks], scales
        self._by_shape, self.has_strangers = {}, False
        for plant in self.plants.values():
            routes, klass = [part.route for part in plant.parts.values()], plant.klass
            plant.shape = additive.tree_along(networks[klass], plant.root, routes, scales[klass])
            if plant.shape is not None:
                self.forests[klass].add(plant.shape)
                self._lay_out(plant, plant.shape)
        return True

    def plant_of(self, shape: Tree, klass: int) -> Plant | None:
        """For a tree that a match has given. None at the limit, and then the tree is forgotten."""
        if shape not in self._by_shape and isinstance(shape.root, Address):
            if len(self.plants) >= MAX_TREES:
                self._context.hit_limit("aggregated_trees", "further groups keep their own trees")
                self.forests[klass].remove(shape)
                return None
            while (label := FIRST_LABEL | self._context.random.getrandbits(31)) in self.plants:
                pass
            self.plants[label] = plant = Plant(label, klass, shape.root, shape=shape)
            self._lay_out(plant, shape)
        return self._by_shape[shape]

    def on_state(self, router: Address, state: TreeState) -> None:
        if state.label not in self.plants and len(self.plants) >= MAX_TREES:
            self._sessions[router].write(TreeGone(state.label))
            return
        plant = self.plants.setdefault(state.label, Plant(state.label, state.klass, state.root))
        if router not in plant.parts:
            plant.parts[router], self.has_strangers = replace(state, stamp=0), True
        plant.confirmed[router], self.dirty[plant] = state, None

    def on_gone(self, router: Address, label: int) -> None:
        if plant := self.plants.get(label):
            self._forget(plant, router)

    def session_ended(self, router: Address) -> None:
        for plant in self.plants.values():
            self._forget(plant, router)

    def tend(self, plant: Plant) -> None:
        for router, part in plant.parts.items():
            if session := self._sessions.get(router):
                has = plant.told.get(router) or plant.confirmed.get(router)
                mark = stamp(self._domain, plant.root, part.route) if plant.reaches(router) else 0
                order = replace(part, stamp=mark or (has.stamp if has else 0))
                if order != has:
                    plant.told[router] = order
                    session.write(order)
        self._touch(plant.users)

    def remove(self, plant: Plant) -> None:
        del self.plants[plant.label]
        self.dirty.pop(plant, None)
        if plant.shape is not None:
            del self._by_shape[plant.shape]
            self.forests[plant.klass].remove(plant.shape)
        for router in (each for each in plant.parts if each in self._sessions):
            self._sessions[router].write(TreeGone(plant.label))

    def _lay_out(self, plant: Plant, shape: Tree) -> None:
        self._by_shape[shape], self.dirty[plant] = plant, None
        for router, route, iif, oifs in additive.routes(shape):
            plant.parts[router] = TreeState(plant.label, plant.klass, plant.root, route, iif, oifs)

    def _forget(self, plant: Plant, router: Address) -> None:
        if router in plant.parts:
            plant.told.pop(router, None)
            plant.confirmed.pop(router, None)
            self.dirty[plant] = None

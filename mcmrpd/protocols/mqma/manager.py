"""The tree manager: from what the routers report to what each must be told.

A move is made before the old way is broken. The new tree is set up, and the root puts the group on
it. When both have been reported, the members are told. The root keeps the group on a tree for as
long as any member reports that, and a tree goes when no group is on it.

All of this follows from the reports as they stand. So a manager that has restarted only has to
hear them again, and leaves alone whatever is still good.
"""

from collections.abc import Collection
from functools import partial
from itertools import islice

from mcmrpd.api.domain import STALE_TIME, Transport
from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import MAX_LABELS, Key
from mcmrpd.protocols.mqma.groups import Group, match
from mcmrpd.protocols.mqma.session import Session
from mcmrpd.protocols.mqma.settings import MqmaSettings
from mcmrpd.protocols.mqma.tree_set import AggregatedTree, TreeSet
from mcmrpd.runtime.context import Context
from mcmrpd.wire import mqma as wire
from mcmrpd.wire.coslsp import Synchronized
from mcmrpd.wire.errors import malformed

_GROUPS_PER_TURN = 100
_GATHERING_TIME = 0.05  # the members of a group tend to join together
_ROLL_CALL = 1.0, 10.0  # the least and the most that we wait at the start, for all routers' reports


class Manager:
    def __init__(self, context: Context, transport: Transport, settings: MqmaSettings) -> None:
        self._context = context
        self._transport = transport
        self._settings = settings
        self.sessions: dict[Address, Session] = {}
        self.groups: dict[Key, Group] = {}
        self.tree_set = TreeSet(context, transport, self.sessions, self._touch)
        self._dirty: dict[Key, None] = {}
        self._gathering: dict[Key, None] = {}
        self._gathered = context.alarm(self._end_gathering)
        self._must_survey = self._is_changed = True
        self._is_listening = True
        self._roll_call = [context.after(each, lambda: None) for each in _ROLL_CALL]

    @property
    def is_busy(self) -> bool:
        return not self._is_listening and bool(self._dirty or self.tree_set.dirty)

    def configure(self, settings: MqmaSettings) -> None:
        self._is_changed |= settings != self._settings
        self._settings, self._must_survey = settings, True

    def topology_changed(self) -> None:
        self._must_survey = True
        for router, session in list(self.sessions.items()):
            if session.epoch != self._transport.epoch_of(router):
                self._end(router)

    def close(self) -> None:
        for session in self.sessions.values():
            session.close()

    # Listening

    def receive(self, router: Address, segment: wire.ToManager) -> None:
        session = self.sessions.get(router)
        if session is None or session.token < segment.token:
            if segment.expected:
                self._transport.to_router(router, wire.SessionUnknown(segment.token))
                return
            self._end(router)
            session = Session(
                self._context, self._transport, router, segment.token, wire.FromManager
            )
            self.sessions[router], self._must_survey = session, True
            session.write(Synchronized())
        for message in session.read(segment) if session.token == segment.token else ():
            match message:
                case wire.TreeState():
                    self.tree_set.on_state(router, message)
                case wire.TreeGone():
                    self.tree_set.on_gone(router, message.label)
                case wire.MemberReport() | wire.SourceState():
                    self._on_report(router, message)
                case Synchronized():
                    session.is_synchronized = True
                case _:
                    error = malformed(f"{type(message).__name__} is not a report")
                    self._context.reject(error, f"the aggregation stream from {router}")

    def _on_report(self, router: Address, report: wire.MemberReport | wire.SourceState) -> None:
        context, key = self._context, report.key
        if key not in self.groups and len(self.groups) >= context.limits.entries:
            context.hit_limit("entries", "further channels keep their own trees")
            return
        group = self.groups[key] = self.groups.get(key) or Group(key)
        if isinstance(report, wire.SourceState):
            group.sources[router], self._dirty[key] = report, None
            if not (report.labels or report.is_sending):
                del group.sources[router]
            return
        old, told = group.members.pop(router, None), group.members_told.get(router)
        if report.is_wanted or report.shares_link or report.labels:
            group.members[router] = report
        if told and not (report.is_wanted and told.label in report.labels):
            del group.members_told[router]  # it may have dropped the order, so it gets it again
        if old and (old.is_wanted, old.shares_link) == (report.is_wanted, report.shares_link):
            self._dirty[key] = None
        else:
            self._gathering[key] = None
            self._gathered.set_by(context.now + _GATHERING_TIME)

    def _end_gathering(self) -> None:
        for key in self._gathering:
            if group := self.groups.get(key):
                group.is_matched, self._dirty[key] = False, None
        self._gathering = {}

    def _end(self, router: Address) -> None:
        """Its reports hold for a while, since its kernel may forward while its daemon relearns."""
        if (session := self.sessions.pop(router, None)) is None:
            return
        session.close()
        self.tree_set.session_ended(router)
        said = []
        for group in self.groups.values():
            group.members_told.pop(router, None)
            group.sources_told.pop(router, None)
            said += [each[router] for each in (group.members, group.sources) if router in each]
        self._context.after(STALE_TIME, partial(self._expire, router, said))

    def _expire(self, router: Address, said: list[wire.MemberReport | wire.SourceState]) -> None:
        for old in said:
            group = self.groups.get(old.key)
            if group and group.members.get(router) is old:
                self._on_report(router, wire.MemberReport(old.key, False, False, ()))
            elif group and group.sources.get(router) is old:
                self._on_report(router, wire.SourceState(old.key, ()))

    # Telling

    def work(self) -> None:
        self._is_listening = self._is_listening and not self._has_heard_all()
        if not self._is_listening:
            self._decide()
        for router, session in list(self.sessions.items()):
            session.flush()
            if session.is_stuck:
                self._context.hit_limit("backlog", "resetting a router that does not keep up")
                self._end(router)

    def _has_heard_all(self) -> bool:
        is_early, is_in_time = (alarm.is_set for alarm in self._roll_call)
        routers = self._transport.topology.routers.items()
        awaited = (router for router, said in routers if any(link.labels for link in said.links))
        return not is_in_time or (
            not is_early
            and all(r in self.sessions and self.sessions[r].is_synchronized for r in awaited)
        )

    def _decide(self) -> None:
        tree_set = self.tree_set
        if self._must_survey or tree_set.has_strangers:
            is_new = tree_set.survey(self._settings, self._is_changed)
            self._must_survey = self._is_changed = False
            for key, group in self.groups.items():
                if is_new or group.root != self._root_of(key):
                    group.is_matched, self._dirty[key] = False, None
        for tree in [each for each in tree_set.dirty if each.users]:
            del tree_set.dirty[tree]
            tree_set.tend(tree)
        for key in list(islice(self._dirty, _GROUPS_PER_TURN)):
            del self._dirty[key]
            if found := self.groups.get(key):
                self._reconcile(found)
        if not self._dirty:
            self._dirty.clear()  # frees the space of the removed keys
            for tree in [each for each in tree_set.dirty if not each.users]:
                tree_set.remove(tree)

    def _root_of(self, key: Key) -> Address | None:
        return self._transport.topology.first_hop(key.source) if key.source else None

    def _touch(self, keys: Collection[Key]) -> None:
        self._dirty.update(dict.fromkeys(keys))

    def _reconcile(self, group: Group) -> None:
        topology, context = self._transport.topology, self._context
        if not group.is_matched:
            before = group.degraded
            match(group, topology, self.tree_set, self._settings)
            for member in sorted(map(str, group.degraded - before)):
                where = f"{context.describe_key(group.key)} at {member}"
                context.warn("aggregation", f"{where}: no path keeps its bounds")
        # If we are cut off from the root, those beyond the cut go on as they are.
        members = [each for each in group.members if not group.root or each in topology.routers]
        in_use = [label for each in members for label in group.members[each].labels]
        in_use += [group.members_told[each].label for each in members if each in group.members_told]
        wanted = dict.fromkeys([*in_use, *(tree.label for tree in group.trees)])
        labels = tuple(
            sorted([each for each in wanted if each in self.tree_set.trees][:MAX_LABELS])
        )
        for router in dict.fromkeys([group.root, *group.sources, *group.sources_told]):
            if router and router in topology.routers:
                self._tell_source(group, router, labels if router == group.root else ())
        for router in group.members:
            self._tell_member(group, router)
        self._hold(group, {*wanted, *(label for e in group.sources.values() for label in e.labels)})
        if not (group.members or group.sources or group.sources_told or group.held):
            del self.groups[group.key]

    def _tell_source(self, group: Group, router: Address, labels: tuple[int, ...]) -> None:
        has = group.sources[router].labels if router in group.sources else ()
        told = group.sources_told.pop(router, None)
        if router not in self.sessions:
            return
        if labels != told and (labels or has or told):
            self.sessions[router].write(wire.SourceState(group.key, labels))
        if labels or has:
            group.sources_told[router] = labels

    def _tell_member(self, group: Group, router: Address) -> None:
        target, source = group.targets.get(router), group.root and group.sources.get(group.root)
        if target is None or router not in self.sessions or not group.members[router].is_wanted:
            return
        if not isinstance(target, AggregatedTree):
            order = wire.MemberOrder(group.key, 0, target)
        elif source and target.label in source.labels and target.reaches(router):
            order = wire.MemberOrder(group.key, target.label)
        else:
            return
        if order != group.members_told.get(router):
            group.members_told[router] = order
            self.sessions[router].write(order)

    def _hold(self, group: Group, labels: set[int]) -> None:
        trees = self.tree_set.trees
        before, group.held = group.held, labels & trees.keys()
        for label in sorted(before ^ group.held):
            tree = trees[label]
            if label in group.held:
                tree.users[group.key] = None
            else:
                del tree.users[group.key]
            if not tree.users:
                self.tree_set.dirty[tree] = None

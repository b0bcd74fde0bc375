"""QoS-BGMP: one shared tree between domains, rooted at the group's root domain, used both ways.

Each router on the tree knows, for each of its targets, what is sent from there and what more
could be sent there. So it can check a new member or sender against the whole tree by itself.
Within a domain MCMRP builds the tree. docs/bgmp.md has the rules; here they are divided so:

    state       a `Tree` for each group, with its targets and its own hosts
    roster      what the routers of one domain tell each other
    gauge       the values, with `inside` for the domain's own links and `ledger` for other groups
    admission   who is let in, by `objections`
    quests      a router that looks for a place on the tree
    relay       requests, searches and offers on their way
    targets     Joins, Updates, Prunes and Revokes

Events only record facts and touch trees. `_reconcile` derives from the facts what must be.
"""

from collections.abc import Iterable, Mapping
from itertools import islice

from mcmrpd.model.address import Address
from mcmrpd.model.network import NOWHERE
from mcmrpd.protocols.bgmp.admission import Admissions
from mcmrpd.protocols.bgmp.domain import Domain
from mcmrpd.protocols.bgmp.gauge import Gauge, Reading, wanted_by
from mcmrpd.protocols.bgmp.quests import Quests
from mcmrpd.protocols.bgmp.relay import Relay
from mcmrpd.protocols.bgmp.roster import Roster
from mcmrpd.protocols.bgmp.settings import BgmpSettings, Border, is_barred
from mcmrpd.protocols.bgmp.state import Plan, Standing, Tree, Trees
from mcmrpd.protocols.bgmp.targets import Targets
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.crossing import STALE_TIME
from mcmrpd.protocols.junction import CLOSED, Junction, Valve
from mcmrpd.protocols.rounds import Round
from mcmrpd.wire import bgmp as wire

_TREES_PER_TURN = 50
_REVIEW_DELAY = 0.1  # routes and metrics change in bursts, and each review looks at every tree


class Bgmp:
    def __init__(self, context: Context, settings: BgmpSettings, domain: Domain) -> None:
        self._context = context
        self._domain = domain
        self.trees = trees = Trees(context, settings)
        self.roster = roster = Roster(context, domain, trees.open)
        self.gauge = gauge = Gauge(context, trees, roster, domain)
        self._admissions = Admissions(context, trees)
        self._quests = Quests(context, trees, domain, gauge, self._admissions)
        self._relay = Relay(context, trees, roster, domain, gauge)
        self.targets = Targets(context, trees, domain, gauge, self._relay)
        self._review = context.alarm(trees.touch_all)
        self._round = Round(context, self._refresh, _TREES_PER_TURN)
        self._next_round = context.alarm(self._begin_round)

    @property
    def is_busy(self) -> bool:
        return bool(self.trees.dirty)

    def configure(self, settings: BgmpSettings) -> None:
        trees = self.trees
        if settings == trees.settings:
            return
        trees.settings = settings
        for tree in list(trees):
            group = tree.group
            if settings.ranges.lookup(group) != tree.klass:
                for index in list(tree.targets):
                    self.targets.drop(tree, index, wire.Hitch.NOT_BIDIRECTIONAL)
                self._close(tree)
                trees.open(group)
        for group in self.roster.others:
            trees.open(group)
        if trees.by_group:
            self._next_round.set(self._context.now)

    def set_border(self, interface: int, border: Border | None) -> None:
        """None when its peer is down. Its targets go at once, since it may be back at once."""
        if border is not None:
            self.trees.borders[interface] = border
        elif self.trees.borders.pop(interface, None):
            for group in list(self.targets.by_interface.get(interface, ())):
                self.targets.forget(self.trees.by_group[group], interface)
        self.ways_changed()

    def tell_peer_again(self, interface: int) -> None:
        """It may have restarted, and then says nothing until it has relearned its trees."""
        for group in self.targets.by_interface.get(interface, ()):
            target = self.trees.by_group[group].targets[interface]
            target.said = None
            if target.is_up:
                target.expires = max(target.expires, self._context.now + STALE_TIME)
            self.trees.touch(group)

    def ways_changed(self) -> None:
        """The routes to other domains, the paths within this one, or a border's metrics."""
        if self.trees.by_group:
            self._review.set_by(self._context.now + _REVIEW_DELAY)

    def receive_from_peer(self, interface: int, message: wire.Crossing) -> None:
        border = self.trees.borders[interface]
        match message:
            case wire.TreeRequest():
                self._relay.request_enters(self._current(message.group), message, border)
            case wire.TreeSearch():
                self._relay.search_enters(self._current(message.group), message, border)
            case wire.TreeOffer():
                self._relay.offer_enters(self._current(message.group), message, border)
            case wire.TreeJoin():
                self.targets.on_join(border, message)
            case wire.TreeUpdate():
                self.targets.on_update(border, message)
            case wire.TreePrune():
                self.targets.on_prune(border, message)
            case wire.TreeRevoke():
                self.targets.on_revoke(border, message)
                if tree := self.trees.by_group.get(message.group):
                    self._quests.on_revoke(tree, border.asn, message.hitch)

    def receive_routed(self, sender: Address, message: wire.Routed) -> None:
        tree = self._current(message.group)
        match message:
            case wire.TreeOffer() if message.ahead:
                self._relay.offer_leaves(tree, message, sender)
            case wire.TreeOffer() if tree:
                self._quests.on_offer(tree, message, sender)
                self.trees.touch(tree.group)
            case wire.TreeRequest() if tree:
                self._relay.pass_request(tree, message)
            case wire.TreeSearch() if tree:
                self._relay.pass_search(tree, message, NOWHERE)

    def work(self, changed: Iterable[Address]) -> None:
        """`changed` are the groups whose hosts have. While `is_busy`, call again."""
        trees = self.trees
        for group in changed:
            trees.open(group)
        for group in list(islice(trees.dirty, _TREES_PER_TURN)):
            del trees.dirty[group]
            if tree := trees.by_group.get(group):
                self._reconcile(tree)
        if not trees.dirty:
            trees.dirty.clear()  # frees the space of the removed keys

    def _current(self, group: Address) -> Tree | None:
        """For a message that only passes. A tree that is not dirty has its anchor already."""
        tree = self.trees.by_group.get(group) or self.trees.open(group)
        if tree and group in self.trees.dirty:
            tree.anchor = self.targets.anchor(tree, self.roster.of(group))
        return tree

    def _reconcile(self, tree: Tree) -> None:
        """After a restart we only listen, until we know again what our entries were for."""
        hosts, others = self._domain.locals_of(tree.group), self.roster.of(tree.group)
        self.targets.weed(tree)
        tree.anchor = self.targets.anchor(tree, others)
        self._admissions.enrol(tree, hosts)
        if not hosts.is_frozen:
            self._quests.steer(tree)
            is_needed = _needs_tree(tree) or any(each.needs_tree for each in others.values())
            self.targets.follow(tree, _plan(tree, others), is_needed, hosts.is_attached)
            if tree.anchor != self.targets.anchor(tree, others):
                return  # its parent has just been dropped, which has touched it again
        reading = self.gauge.read(tree)
        may_admit = (tree.anchor or tree.is_alone) and not hosts.is_frozen
        if may_admit and self._admissions.review(tree, reading.others):
            reading = self.gauge.read(tree)
        self.gauge.ledger.set(tree.group, tree.klass, reading.loads)
        self._domain.set_junction(tree.group, self._junction(tree))
        if hosts.is_frozen:
            return
        self.targets.tell(tree, reading, hosts.is_attached)
        self._post(tree, reading, others)
        tree.is_due = False
        self._next_round.set_by(self._context.now + self.trees.settings.refresh_interval)
        if not (tree.parties or tree.targets or others):
            self._close(tree)

    def _post(self, tree: Tree, reading: Reading, others: Mapping[Address, wire.Presence]) -> None:
        """The lowest border tells routers without a G-RIB that theirs is the root domain."""
        anchor, plan = self.targets.own_anchor(tree), _own_plan(tree)
        speaks_for_root = (
            anchor is not None
            and any(each.needs_tree or not each.is_anchor for each in others.values())
            and [each.router for each in self._domain.exits()[:1]] == [self._context.router_id]
        )
        if not (tree.parties or tree.targets or speaks_for_root):
            self.roster.withdraw(tree.group)
            return
        self.roster.post(
            tree.group,
            is_exact=tree.is_due,
            needs_tree=_needs_tree(tree),
            has_targets=bool(tree.targets),
            is_anchor=anchor is not None,
            as_path=anchor.as_path if anchor else (),
            is_counted=tree.anchor is not None,
            outlook=reading.own,
            plan=plan.way if plan else (),
            plan_number=plan.number if plan else 0,
            plan_for=plan.asn if plan else 0,
        )

    def _junction(self, tree: Tree) -> Junction:
        group, numbers, valves = tree.group, self._context.classes.numbers, []
        for index, target in sorted(tree.targets.items()):
            border = self.trees.borders[index]
            barred_in, barred_out = (
                frozenset(klass for klass in numbers if is_barred(filters, group, klass))
                for filters in (border.incoming, border.outgoing)
            )
            valves += [Valve(index, wanted_by(target), barred_in, barred_out)] * target.is_up
        admitted, refused = (
            frozenset(party for party, each in tree.parties.items() if each.standing is standing)
            for standing in (Standing.ADMITTED, Standing.REFUSED)
        )
        return Junction(_needs_tree(tree) or bool(tree.targets), admitted, refused, tuple(valves))

    def _close(self, tree: Tree) -> None:
        tree.alarm.cancel()
        self.roster.withdraw(tree.group)
        self.gauge.ledger.set(tree.group, tree.klass, {})
        self._domain.set_junction(tree.group, CLOSED)
        del self.trees.by_group[tree.group]

    def _begin_round(self) -> None:
        self._round.begin(self.trees)

    def _refresh(self, trees: list[Tree]) -> None:
        for tree in trees:
            tree.is_due = True
            self.trees.touch(tree.group)


def _needs_tree(tree: Tree) -> bool:
    return (
        any(each.standing is not Standing.REFUSED for each in tree.parties.values())
        or any(not each.is_parent for each in tree.targets.values())
        or _own_plan(tree) is not None
    )


def _own_plan(tree: Tree) -> Plan | None:
    plans = [each.plan for each in tree.targets.values() if not each.is_parent]
    plans += [tree.quest.plan] if tree.quest else []
    found = (plan for plan in plans if plan and plan.way and tree.anchor is None)
    return min(found, key=lambda plan: plan.number, default=None)


def _plan(tree: Tree, others: Mapping[Address, wire.Presence]) -> Plan | None:
    """The domain follows one at a time, the lowest router's, so that it gets one parent."""
    plans = [
        Plan(r, each.plan_number, each.plan, each.plan_for)
        for r, each in others.items()
        if each.plan
    ]
    plans += filter(None, [_own_plan(tree)])
    return None if tree.anchor else min(plans, default=None)

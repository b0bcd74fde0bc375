"""Our own joins and prunes (RFC 7761 sections 4.5.4 to 4.5.7)."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial

from mcmrpd.model.address import Address
from mcmrpd.protocols.pim_sm.downstream import Tree
from mcmrpd.protocols.pim_sm.link import Link
from mcmrpd.protocols.pim_sm.mrib import Mrib, Rpf
from mcmrpd.runtime.context import Context
from mcmrpd.runtime.timers import Alarm
from mcmrpd.wire import pim
from mcmrpd.wire.pim import GroupSet, JoinPrune

_FIRST_REPEAT = 1.0


@dataclass(slots=True, eq=False)
class Join:
    address: Address  # the source's or the RP's
    timer: Alarm
    rpf: Rpf | None = None  # whom we have joined


class Upstream:
    def __init__(self, context: Context, links: Mapping[int, Link], mrib: Mrib) -> None:
        self._context = context
        self._links = links
        self._mrib = mrib
        self.joins: dict[Tree, Join] = {}
        self._by_group: dict[Address, set[Tree]] = {}
        self.rpt_prunes: dict[Address, set[Address]] = {}  # by group
        self._overrides: dict[Tree, Alarm] = {}  # of others' (S,G,rpt) prunes
        self._unsent: defaultdict[Rpf, dict[Tree, tuple[Address, bool]]] = defaultdict(dict)

    def set_join(self, tree: Tree, address: Address | None) -> None:
        """`address` is the source's or the RP's. Without one, we leave."""
        if (join := self.joins.get(tree)) and join.address != address:
            self._queue(tree, join, joins=False)
            self.joins.pop(tree).timer.cancel()
            self._by_group[tree.group].remove(tree)
            if not self._by_group[tree.group]:
                del self._by_group[tree.group]
        if address is not None and tree not in self.joins:
            self.joins[tree] = Join(address, self._context.alarm(partial(self._refresh, tree)))
            self._by_group.setdefault(tree.group, set()).add(tree)
            self.review([tree])

    def set_rpt_prune(self, source: Address, group: Address, is_desired: bool) -> None:
        """A (*,G) join with all the prunes that hold says both a new prune and the end of one."""
        sources = self.rpt_prunes.setdefault(group, set())
        (sources.add if is_desired else sources.discard)(source)
        if not sources:
            del self.rpt_prunes[group]
        if Tree(None, group) in self.joins:
            self._refresh(Tree(None, group))

    def review(self, trees: Iterable[Tree]) -> None:
        """Follow a change of RPF', which is the Assert winner where there is one."""
        for tree in trees:
            join = self.joins.get(tree)
            if join is None:
                continue
            rpf = self._mrib.rpf(join.address)
            if rpf and not self._context.filters_on(rpf.interface).lets_in(*tree[:2]):
                rpf = None
            winner = self._links[rpf.interface].asserts.lost_to(tree) if rpf else None
            if rpf and winner:
                rpf = Rpf(rpf.interface, winner)
            if rpf == join.rpf:
                continue
            if winner and rpf and join.rpf and join.rpf.interface == rpf.interface:
                # The join waits, as a better Assert may be on its way (RFC 7761 section 4.5.5).
                join.rpf = rpf
                join.timer.set_by(self._override_time(rpf))
            else:
                self._queue(tree, join, joins=False)
                join.rpf = rpf
                self._refresh(tree)

    def neighbor_restarted(self, rpf: Rpf) -> None:
        for tree, join in self.joins.items():
            if join.rpf == rpf:
                self._refresh(tree)

    def overhear(self, rpf: Rpf, message: JoinPrune) -> None:
        """Another router's joins suppress ours, and we override its prunes."""
        joins = [Tree(*channel) for channel in message.joins]
        endangered = [Tree(*channel) for channel in message.prunes]
        for source, group in message.prunes:
            self._override_rpt_prune(Tree(source, group, True), rpf)
        for group, address, is_wildcard, is_join in message.shared:
            if is_wildcard and is_join:
                joins.append(Tree(None, group))
            elif is_wildcard:
                endangered += sorted(self._by_group.get(group, ()), key=lambda e: e.source or b"")
            elif is_join:
                self._end_override(Tree(address, group, True))
            else:
                endangered.append(Tree(address, group))
                self._override_rpt_prune(Tree(address, group, True), rpf)
        context, neighbors = self._context, self._links[rpf.interface].neighbors
        for join in self._joined_at(rpf, joins):
            suppressed = context.random.uniform(1.1, 1.4) * neighbors.settings.join_interval
            join.timer.set(max(join.timer.when, context.now + min(suppressed, message.hold_s)))
        for join in self._joined_at(rpf, endangered):
            join.timer.set_by(self._override_time(rpf))

    def leave_link(self, index: int) -> None:
        for tree, join in self.joins.items():
            if join.rpf and join.rpf.interface == index:
                self._queue(tree, join, joins=False)
                join.rpf = None

    def flush(self) -> None:
        if not self._unsent:
            return
        unsent, self._unsent = self._unsent, defaultdict(dict)
        for (index, neighbor), entries in unsent.items():
            link = self._links.get(index)
            if link is None or neighbor not in link.neighbors.by_address:
                continue
            hold_s = pim.hold_time(link.neighbors.settings.join_interval)
            mtu = max(self._context.interfaces[index].mtu, pim.SMALLEST_MTU)
            sets = (self._group_set(tree, *entry) for tree, entry in entries.items())
            for message in pim.encode_sets(neighbor, hold_s, sets, min(mtu, 0xFFFF)):
                link.neighbors.send(message, "join_prune")

    def _group_set(self, tree: Tree, address: Address, joins: bool) -> GroupSet:
        flags = pim.RPT if tree.is_rpt else 0 if tree.source else pim.WILDCARD | pim.RPT
        if not joins:
            return GroupSet(tree.group, prunes=[(address, flags)])
        pruned = () if tree.source else sorted(self.rpt_prunes.get(tree.group, ()))
        return GroupSet(tree.group, [(address, flags)], [(source, pim.RPT) for source in pruned])

    def _joined_at(self, rpf: Rpf, trees: list[Tree]) -> list[Join]:
        return [join for join in map(self.joins.get, trees) if join and join.rpf == rpf]

    def _override_time(self, rpf: Rpf) -> float:
        longest = self._links[rpf.interface].neighbors.override_interval
        return self._context.now + self._context.random.uniform(0, longest)

    def _override_rpt_prune(self, tree: Tree, rpf: Rpf) -> None:
        if self._joined_at(rpf, [Tree(None, tree.group)]) and tree not in self._overrides:
            self._overrides[tree] = self._context.alarm(partial(self._send_override, tree))
            self._overrides[tree].set(self._override_time(rpf))

    def _send_override(self, tree: Tree) -> None:
        self._end_override(tree)
        shared, source = self.joins.get(Tree(None, tree.group)), tree.source
        if shared and shared.rpf and source and source not in self.rpt_prunes.get(tree.group, ()):
            self._unsent[shared.rpf][tree] = source, True

    def _end_override(self, tree: Tree) -> None:
        if alarm := self._overrides.pop(tree, None):
            alarm.cancel()

    def _refresh(self, tree: Tree) -> None:
        join = self.joins[tree]
        join.timer.cancel()
        if join.rpf is not None:
            join.timer.set(self._context.now + self._interval(join.rpf))
            self._queue(tree, join, joins=True)

    def _interval(self, rpf: Rpf) -> float:
        """Nothing acknowledges a join, and a neighbour that has just met us may ignore one.

        So the interval starts short, and doubles until it is the usual one.
        """
        index, address = rpf
        neighbors = self._links[index].neighbors
        usual, neighbor = neighbors.settings.join_interval, neighbors.by_address.get(address)
        if neighbor is None:
            return usual
        return min(usual, max(_FIRST_REPEAT, self._context.now - neighbor.since))

    def _queue(self, tree: Tree, join: Join, joins: bool) -> None:
        if join.rpf is not None:
            self._unsent[join.rpf][tree] = join.address, joins

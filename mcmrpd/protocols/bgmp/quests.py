"""A router whose hosts want a tree that the domain is not on: it asks, weighs offers, and plans."""

from dataclasses import replace

from mcmrpd.model.address import Address
from mcmrpd.protocols.bgmp.admission import Admissions
from mcmrpd.protocols.bgmp.domain import Domain
from mcmrpd.protocols.bgmp.gauge import Gauge
from mcmrpd.protocols.bgmp.objections import objection
from mcmrpd.protocols.bgmp.state import Bid, Plan, Quest, Standing, Tree, Trees
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.timers import NEVER
from mcmrpd.wire.bgmp import Applicant, Hitch, TreeOffer, TreeRequest
from mcmrpd.wire.paqosidmr import MAX_DOMAINS

RESULTS = ("default", "searched", "refused", "unreachable")
HITCHES = {
    Hitch.NO_ROUTE: "has no path to the group's root domain",
    Hitch.POLICY: "bars the group at a border",
    Hitch.NOT_BIDIRECTIONAL: "does not have the group in a bidirectional range",
    Hitch.LIMIT: "has no room for another tree at its border",
}
_MAX_BIDS = 64
_FIRST_RETRY = 0.25  # of the time-out


class Quests:
    def __init__(
        self, context: Context, trees: Trees, domain: Domain, gauge: Gauge, admissions: Admissions
    ) -> None:
        self._context = context
        self._trees = trees
        self._domain = domain
        self._gauge = gauge
        self._admissions = admissions

    def steer(self, tree: Tree) -> None:
        now, quest = self._context.now, tree.quest
        if tree.anchor or not tree.parties:
            if tree.anchor and quest and quest.plan:
                self._context.counts["tree_joins", RESULTS[quest.is_searching]] += 1
            tree.quest, tree.trouble, tree.is_alone = None, None, False
            if not tree.parties or any(
                e.standing is Standing.ADMITTED for e in tree.parties.values()
            ):
                tree.failures, tree.hitches, tree.retry_at = 0, 0, -NEVER
            return
        if not self._domain.exits():
            tree.quest, tree.is_alone, tree.retry_at = None, True, -NEVER
            tree.trouble = "no border of this domain has its peer up"
            return
        if quest and now >= quest.deadline:
            if quest.is_searching and not quest.plan:
                self._choose(tree, quest)
            else:
                self._give_up(tree, "the other domains do not answer", is_alone=True)
        has_news = not (tree.is_alone or all(each.is_asked_for for each in tree.parties.values()))
        if tree.quest is None and (has_news or now >= tree.retry_at):
            tree.quest = Quest(self._trees.next_number(), now + self._trees.settings.timeout)
            self._ask(tree, tree.quest, search_ttl=0)
        tree.alarm.set_by(tree.quest.deadline if tree.quest else tree.retry_at)

    def on_offer(self, tree: Tree, offer: TreeOffer, entry: Address) -> None:
        quest, settings = tree.quest, self._trees.settings
        if quest is None or quest.number != offer.applicant.number or quest.plan or tree.anchor:
            return
        if offer.hitch or not offer.way:
            if not quest.is_searching:
                tree.bids, why = [], HITCHES.get(offer.hitch, "does not pass the request on")
                self._give_up(tree, f"AS {offer.asn} {why}", is_alone=True)
                tree.hitches += 1
            return
        offer = replace(
            offer, outlook=self._gauge.across(tree.group, tree.klass, offer.outlook, entry)
        )
        if not quest.is_searching:
            tree.bids, tree.chosen = [], None
        if len(tree.bids) < _MAX_BIDS:
            tree.bids.append(self._weigh(tree, offer))
        if quest.is_searching:
            return
        if tree.bids[0].objections and settings.search_ttl:
            quest.is_searching, quest.deadline = True, self._context.now + settings.search_time
            self._ask(tree, quest, settings.search_ttl)
        else:
            self._choose(tree, quest)

    def on_revoke(self, tree: Tree, asn: int, hitch: Hitch) -> None:
        if (
            tree.quest
            and tree.quest.plan
            and tree.quest.plan.way[0].asn == asn
            and hitch in HITCHES
        ):
            self._give_up(tree, f"AS {asn} {HITCHES[hitch]}", is_alone=True)
            tree.hitches += 1

    def _ask(self, tree: Tree, quest: Quest, search_ttl: int) -> None:
        """Where all members name their sources, the branch heads for the first of those.

        Should that fail, every other attempt heads for the root.
        """
        settings, us = self._trees.settings, self._context.router_id
        named = [party.source for party in tree.parties if party.source and not party.sends]
        are_named = len(named) == len(tree.parties)
        source = min(named) if are_named and tree.failures % 2 == 0 else None
        choice = tree.hitches // (1 + are_named) % 256
        applicant = Applicant(settings.asn, us, quest.number, settings.address)
        routers = [each.router for each in self._domain.exits()]
        for each in tree.parties.values():
            each.is_asked_for = True
        for router in [us] if us in routers else routers[:1]:
            request = TreeRequest(
                tree.group, applicant, source, search_ttl, choice, MAX_DOMAINS, False, ()
            )
            self._domain.to_router(router, request)

    def _weigh(self, tree: Tree, offer: TreeOffer) -> Bid:
        bounds = self._context.classes[tree.klass].bounds
        found = {
            p: objection(p, each.asked_bps, offer.outlook, bounds)
            for p, each in tree.parties.items()
        }
        return Bid(offer, {party: reason for party, reason in found.items() if reason})

    def _choose(self, tree: Tree, quest: Quest) -> None:
        tree.bids = [self._weigh(tree, bid.offer) for bid in tree.bids]
        best, default = min(tree.bids, key=_rank), tree.bids[0]
        if len(best.objections) < len(tree.parties):
            quest.plan = Plan(self._context.router_id, quest.number, best.offer.way)
            quest.deadline = self._context.now + self._trees.settings.patience
            tree.chosen, tree.trouble, tree.is_alone = best, None, False
            self._back_off(tree)  # in case nobody is admitted after all
            return
        for party, reason in default.objections.items():
            if tree.parties[party].standing is not Standing.ADMITTED:
                self._admissions.refuse(tree, party, reason)
        reason = next(iter(default.objections.values()), "nobody asks any more")
        self._give_up(tree, f"no join point will do; by the default path, {reason}", is_alone=False)

    def _give_up(self, tree: Tree, trouble: str, is_alone: bool) -> None:
        self._context.counts["tree_joins", RESULTS[2 + is_alone]] += 1
        if is_alone and trouble != tree.trouble:
            self._context.info("off the tree", f"{tree.group}: {trouble}")
        tree.quest, tree.chosen, tree.trouble, tree.is_alone = None, None, trouble, is_alone
        self._back_off(tree)

    def _back_off(self, tree: Tree) -> None:
        """At random, so that two domains that plan to join by each other do not do so again."""
        settings = self._trees.settings
        pause = min(
            _FIRST_RETRY * settings.timeout * 2 ** min(tree.failures, 16), settings.retry_interval
        )
        tree.failures += 1
        tree.retry_at = self._context.now + pause * self._context.random.uniform(0.5, 1)


def _rank(bid: Bid) -> tuple[int, bool, int, int]:
    """The one that serves most; then the default path, the shortest branch, the least delay."""
    offer = bid.offer
    delay = max(offer.outlook.inward.metrics.delay_us, offer.outlook.outward.metrics.delay_us)
    return len(bid.objections), not offer.is_default, len(offer.way), delay

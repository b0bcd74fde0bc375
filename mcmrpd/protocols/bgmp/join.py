"""A router whose hosts want a tree that the domain is not on: it asks, weighs offers, and plans."""

from dataclasses import replace

from mcmrpd.model.address import Address
from mcmrpd.model.target_qos import MAX_NAMED
from mcmrpd.protocols.bgmp.admission import Admissions
from mcmrpd.protocols.bgmp.instance import Component, Instance
from mcmrpd.protocols.bgmp.qos_check import objection
from mcmrpd.protocols.bgmp.qos_state import TreeQos
from mcmrpd.protocols.bgmp.state import JoinAttempt, JoinPath, Standing, Tree, WeighedOffer
from mcmrpd.runtime.timers import NEVER
from mcmrpd.wire.bgmp import Need, Needs, Originator, RejectReason, TreeOffer, TreeRequest
from mcmrpd.wire.paqosidmr import MAX_DOMAINS

RESULTS = ("default", "searched", "refused", "unreachable")
REJECT_REASONS = {
    RejectReason.NO_ROUTE: "has no path to the group's root domain",
    RejectReason.POLICY: "bars the group at a border",
    RejectReason.NOT_BIDIRECTIONAL: "does not have the group in a bidirectional range",
    RejectReason.LIMIT: "has no room for another tree at its border",
}
_MAX_OFFERS = 64
_FIRST_RETRY = 0.25  # of the time-out


class Joins(Component):
    def __init__(self, instance: Instance, qos: TreeQos, admissions: Admissions) -> None:
        super().__init__(instance)
        self._qos = qos
        self._admissions = admissions

    def steer(self, tree: Tree) -> None:
        now, attempt = self._context.now, tree.attempt
        if tree.parent or not tree.parties:
            if tree.parent and attempt and attempt.plan:
                result = "searched" if attempt.is_searching else "default"
                self._context.counts["tree_joins", result] += 1
            tree.attempt, tree.trouble, tree.is_alone = None, None, False
            if not tree.parties or any(
                e.standing is Standing.ADMITTED for e in tree.parties.values()
            ):
                tree.failures, tree.rejections, tree.retry_at = 0, 0, -NEVER
            return
        if not self._borders.all_qos_exits(tree.group.family):
            tree.attempt, tree.is_alone, tree.retry_at = None, True, -NEVER
            tree.trouble = "no border of this domain has its peer up"
            return
        if attempt and now >= attempt.deadline:
            if attempt.is_searching and not attempt.plan:
                self._choose(tree, attempt)
            else:
                self._give_up(tree, "the other domains do not answer", is_alone=True)
        has_news = not (tree.is_alone or all(each.is_asked_for for each in tree.parties.values()))
        if tree.attempt is None and (has_news or now >= tree.retry_at):
            tree.attempt = JoinAttempt(
                self._trees.next_number(), now + self._trees.settings.timeout
            )
            self._ask(tree, tree.attempt, search_ttl=0)
        tree.alarm.set_by(tree.attempt.deadline if tree.attempt else tree.retry_at)

    def on_offer(self, tree: Tree, offer: TreeOffer, entry: Address) -> None:
        attempt, settings = tree.attempt, self._trees.settings
        is_answer = attempt is not None and attempt.number == offer.applicant.number
        if attempt is None or not is_answer or attempt.plan or tree.parent:
            return
        if offer.hitch or not offer.way:
            if not attempt.is_searching:
                tree.offers = []
                why = REJECT_REASONS.get(offer.hitch, "does not pass the request on")
                self._give_up(tree, f"AS {offer.asn} {why}", is_alone=True)
                tree.rejections += 1
            return
        offer = replace(
            offer, outlook=self._qos.across(tree.group, tree.klass, offer.outlook, entry)
        )
        if not attempt.is_searching:
            tree.offers, tree.chosen = [], None
        if len(tree.offers) < _MAX_OFFERS:
            tree.offers.append(self._weigh(tree, offer))
        if attempt.is_searching:
            return
        if tree.offers[0].objections and settings.search_ttl:
            attempt.is_searching, attempt.deadline = True, self._context.now + settings.search_time
            self._ask(tree, attempt, settings.search_ttl)
        else:
            self._choose(tree, attempt)

    def on_revoke(self, tree: Tree, asn: int, reason: RejectReason) -> None:
        plan = tree.attempt.plan if tree.attempt else None
        if plan and plan.way[0].asn == asn and reason in REJECT_REASONS:
            self._give_up(tree, f"AS {asn} {REJECT_REASONS[reason]}", is_alone=True)
            tree.rejections += 1

    def _ask(self, tree: Tree, attempt: JoinAttempt, search_ttl: int) -> None:
        """Where all members name their sources, the branch heads for the first of those.

        Should that fail, every other attempt heads for the root.
        """
        settings, us = self._trees.settings, self._context.router_id
        named = [party.source for party in tree.parties if party.source and not party.sends]
        are_named = len(named) == len(tree.parties)
        source = min(named) if are_named and tree.failures % 2 == 0 else None
        choice = tree.rejections // (2 if are_named else 1) % 256
        originator = Originator(
            settings.asn, us, attempt.number, self._trees.address_in(tree.group.family)
        )
        routers = [each.router for each in self._borders.all_qos_exits(tree.group.family)]
        for each in tree.parties.values():
            each.is_asked_for = True
        for router in [us] if us in routers else routers[:1]:
            needs = self._needs(tree) if search_ttl else None
            request = TreeRequest(
                tree.group, originator, source, search_ttl, choice, MAX_DOMAINS, False, (), needs
            )
            self._transport.to_router(router, request)

    def _needs(self, tree: Tree) -> Needs | None:
        """With too many parties to list, we hear every offer and check it ourselves."""
        if len(tree.parties) > MAX_NAMED:
            return None
        parties = tuple(Need(*party, each.asked_bps) for party, each in tree.parties.items())
        return Needs(parties, self._context.classes[tree.klass].bounds)

    def _weigh(self, tree: Tree, offer: TreeOffer) -> WeighedOffer:
        bounds = self._context.classes[tree.klass].bounds
        found = {
            p: objection(p, each.asked_bps, offer.outlook, bounds)
            for p, each in tree.parties.items()
        }
        return WeighedOffer(offer, {party: reason for party, reason in found.items() if reason})

    def _choose(self, tree: Tree, attempt: JoinAttempt) -> None:
        tree.offers = [self._weigh(tree, weighed.offer) for weighed in tree.offers]
        best, default = min(tree.offers, key=_rank), tree.offers[0]
        if len(best.objections) < len(tree.parties):
            attempt.plan = JoinPath(self._context.router_id, attempt.number, best.offer.way)
            attempt.deadline = self._context.now + self._trees.settings.patience
            tree.chosen, tree.trouble, tree.is_alone = best, None, False
            self._back_off(tree)  # in case nobody is admitted after all
            return
        for party, reason in default.objections.items():
            if tree.parties[party].standing is not Standing.ADMITTED:
                self._admissions.refuse(tree, party, reason)
        reason = next(iter(default.objections.values()), "nobody asks any more")
        self._give_up(tree, f"no join point will do; by the default path, {reason}", is_alone=False)

    def _give_up(self, tree: Tree, trouble: str, is_alone: bool) -> None:
        self._context.counts["tree_joins", "unreachable" if is_alone else "refused"] += 1
        if is_alone and trouble != tree.trouble:
            self._context.info("off the tree", f"{tree.group}: {trouble}")
        tree.attempt, tree.chosen, tree.trouble, tree.is_alone = None, None, trouble, is_alone
        self._back_off(tree)

    def _back_off(self, tree: Tree) -> None:
        """At random, so that two domains that plan to join by each other do not do so again."""
        settings = self._trees.settings
        pause = min(
            _FIRST_RETRY * settings.timeout * 2 ** min(tree.failures, 16), settings.retry_interval
        )
        tree.failures += 1
        tree.retry_at = self._context.now + pause * self._context.random.uniform(0.5, 1)


def _rank(weighed: WeighedOffer) -> tuple[int, bool, int, int]:
    """The one that serves most; then the default path, the shortest branch, the least delay."""
    offer = weighed.offer
    delay = max(offer.outlook.inward.metrics.delay_us, offer.outlook.outward.metrics.delay_us)
    return len(weighed.objections), not offer.is_default, len(offer.way), delay

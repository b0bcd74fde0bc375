"""A Join-Answer on its way down, gathering metrics, and the Ack that builds the branch back up."""

from dataclasses import replace

from mcmrpd.model.network import NOWHERE
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.filters import passes
from mcmrpd.protocols.paqosidmr.compass import Compass
from mcmrpd.protocols.paqosidmr.courier import Courier
from mcmrpd.protocols.paqosidmr.domain import Links
from mcmrpd.protocols.paqosidmr.inlets import Inlets
from mcmrpd.protocols.paqosidmr.outlets import Outlets
from mcmrpd.protocols.paqosidmr.probing import Probing
from mcmrpd.protocols.paqosidmr.settings import Border
from mcmrpd.wire.paqosidmr import MAX_DOMAINS, AnswerAck, Fate, JoinAnswer


class Answers:
    def __init__(
        self,
        context: Context,
        compass: Compass,
        courier: Courier,
        links: Links,
        probing: Probing,
        inlets: Inlets,
        outlets: Outlets,
    ) -> None:
        self._context = context
        self._compass = compass
        self._courier = courier
        self._links = links
        self._probing = probing
        self._inlets = inlets
        self._outlets = outlets

    def enter(self, answer: JoinAnswer, border: Border) -> None:
        compass, asn, quest = self._compass, self._compass.settings.asn, answer.quest
        tree = answer.tree._replace(dscp=border.markings[answer.tree.dscp])
        answer, key = replace(answer, tree=tree, peer=None), compass.key_of(tree)
        answer, entrance = self._courier.seal(answer, NOWHERE), compass.entrance(key)
        if not passes(border.incoming, tree.source, tree.group, key.klass) or (
            border.rpf and not compass.leads_to(border, tree.source)
        ):
            self._courier.nack(answer, Fate.POLICY)
        elif asn in answer.as_path or (entrance and not entrance.as_path):
            self._courier.nack(answer, Fate.LOOP)
        elif not compass.agrees(key, border.marking) and (asn == quest.asn or not entrance):
            self._courier.nack(answer, Fate.OTHER_CLASS)
        elif asn == quest.asn:
            self._courier.to_router(quest.router, answer)
        elif entrance:
            self._meet_tree(answer, border)
        else:
            self._cross(answer)

    def _meet_tree(self, answer: JoinAnswer, border: Border) -> None:
        """Two branches must not meet in one domain. The paper names three ways out."""
        settings, entrance = self._compass.settings, self._probing.entrance_for(answer)
        choice = "answer" if answer.quest.last_resort else settings.in_tree
        if entrance and answer.quest.bounds.admit(entrance.metrics):
            if choice == "refuse" or not self._probing.take_over(answer, entrance):
                self._courier.nack(answer, Fate.IN_TREE)
        elif choice == "replace" and self._would_move(answer, border):
            self._cross(replace(answer, replacing=(*answer.replacing, settings.asn)))
        else:
            self._courier.nack(answer, Fate.IN_TREE)

    def _would_move(self, answer: JoinAnswer, border: Border) -> bool:
        """Not out of our own bounds, since our own search would then move us back."""
        compass, key = self._compass, self._compass.key_of(answer.tree)
        entrance, bounds = compass.entrance(key), self._context.classes[key.klass].bounds
        return (
            (bounds.admit(answer.metrics) or not (entrance and bounds.admit(entrance.metrics)))
            and compass.agrees(key, border.marking)
            and not compass.has_just_moved(key)
            and len(answer.replacing) < MAX_DOMAINS
        )

    def _cross(self, answer: JoinAnswer) -> None:
        """Only along a path that we have ourselves. Static routes may name just its start."""
        compass, ahead = self._compass, answer.ahead[1:]
        for way in compass.exits(answer.quest.address):
            agrees = all(a == b for a, b in zip(ahead, way.domains, strict=False))
            if agrees and not way.peer.speaks_pim:
                klass, us = compass.key_of(answer.tree).klass, self._context.router_id
                onward = replace(
                    answer,
                    ahead=max(ahead, way.domains, key=len),
                    peer=way.peer.address,
                    metrics=compass.across(answer.metrics, klass, us, way.router),
                )
                self._courier.to_router(way.router, onward)
                return
        self._courier.nack(answer, Fate.NO_ROUTE)

    def leave(self, answer: JoinAnswer) -> None:
        tree, border = answer.tree, self._compass.border_to(answer.peer)
        if border is None or len(answer.as_path) >= MAX_DOMAINS:
            self._courier.nack(answer, Fate.NO_ROUTE)
            return
        klass = self._compass.key_of(tree).klass
        answer = replace(
            answer,
            as_path=(*answer.as_path, self._compass.settings.asn),
            peer=None,
            metrics=answer.metrics.then(self._links.metrics(border.interface, klass)),
        )
        if not passes(border.outgoing, tree.source, tree.group, klass):
            self._courier.nack(answer, Fate.POLICY)
        elif not answer.quest.bounds.admit(answer.metrics):
            self._courier.nack(answer, Fate.BOUNDS)
        else:
            self._courier.to_peer(border.interface, self._courier.seal(answer, border.interface))

    def on_ack(self, ack: AnswerAck, came_by: Border | None) -> None:
        """It builds until it meets the tree, and then only tells the router that probed."""
        settings, step = self._compass.settings, ack.trail[-1]
        if came_by or step.link:
            self._courier.check_seal(ack, came_by.interface if came_by else NOWHERE)
        if ack.builds and came_by:
            ack = replace(ack, builds=self._outlets.open(ack.tree, came_by, ack.address))
        if len(ack.trail) == 1:
            self._probing.on_ack(ack)
            return
        if border := self._compass.borders.get(step.link):
            tree = ack.tree._replace(dscp=step.dscp)
            agrees = settings.in_tree == "replace" and settings.asn in ack.replacing
            moves = agrees or ack.asn == settings.asn
            builds = ack.builds and self._inlets.open(tree, border, ack.address, moves)
            ack = replace(ack, tree=tree, builds=builds)
        self._courier.send_back(ack)

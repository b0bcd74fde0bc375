"""A Join-Answer on its way down, gathering metrics, and the Ack that builds the branch back up."""

from dataclasses import replace

from mcmrpd.api.border import Border
from mcmrpd.model.network import NOWHERE
from mcmrpd.model.qos import Metrics
from mcmrpd.protocols.paqosidmr.downstream import Downstreams
from mcmrpd.protocols.paqosidmr.instance import Component, Instance
from mcmrpd.protocols.paqosidmr.probing import Probing
from mcmrpd.protocols.paqosidmr.record_route import RouteRecorder
from mcmrpd.protocols.paqosidmr.upstream import Upstreams
from mcmrpd.runtime.timers import NEVER
from mcmrpd.wire.paqosidmr import MAX_DOMAINS, AnswerAck, JoinAnswer, ProbeResult

_MOVE_SPACING = 300.0  # two domains below us may each want another branch


class Answers(Component):
    def __init__(
        self,
        instance: Instance,
        recorder: RouteRecorder,
        probing: Probing,
        upstreams: Upstreams,
        downstreams: Downstreams,
    ) -> None:
        super().__init__(instance)
        self._recorder = recorder
        self._probing = probing
        self._upstreams = upstreams
        self._downstreams = downstreams

    def enter(self, answer: JoinAnswer, border: Border) -> None:
        asn, requester = self._settings.asn, answer.quest
        tree = answer.tree._replace(dscp=border.markings[answer.tree.dscp])
        answer, key = replace(answer, tree=tree, peer=None), self._instance.key_of(tree)
        answer, ingress = self._recorder.add_cookie(answer, NOWHERE), self._database.ingress(key)
        if not border.lets_in(key) or (
            border.rpf and not self._next_hops.leads_to(border, tree.source)
        ):
            self._recorder.nack(answer, ProbeResult.POLICY)
        elif asn in answer.as_path or (ingress and not ingress.as_path):
            self._recorder.nack(answer, ProbeResult.LOOP)
        elif not self._database.agrees(key, border.marking) and (
            asn == requester.asn or not ingress
        ):
            self._recorder.nack(answer, ProbeResult.OTHER_CLASS)
        elif asn == requester.asn:
            self._transport.to_router(requester.router, answer)
        elif ingress:
            self._meet_tree(answer, border)
        else:
            self._cross(answer)

    def _meet_tree(self, answer: JoinAnswer, border: Border) -> None:
        """Two branches must not meet in one domain. The paper names three ways out."""
        settings, ingress = self._settings, self._probing.ingress_for(answer)
        choice = "answer" if answer.quest.last_resort else settings.in_tree
        if ingress and answer.quest.bounds.admit(ingress.metrics):
            if choice == "refuse" or not self._probing.take_over(answer, ingress):
                self._recorder.nack(answer, ProbeResult.IN_TREE)
        elif choice == "replace" and self._would_move(answer, border):
            self._cross(replace(answer, replacing=(*answer.replacing, settings.asn)))
        else:
            self._recorder.nack(answer, ProbeResult.IN_TREE)

    def _would_move(self, answer: JoinAnswer, border: Border) -> bool:
        """Not out of our own bounds, since our own search would then move us back."""
        key = self._instance.key_of(answer.tree)
        ingress, bounds = self._database.ingress(key), self._context.classes[key.klass].bounds
        return (
            (bounds.admit(answer.metrics) or not (ingress and bounds.admit(ingress.metrics)))
            and self._database.agrees(key, border.marking)
            and self._context.now >= self._database.moved_at.get(key, -NEVER) + _MOVE_SPACING
            and len(answer.replacing) < MAX_DOMAINS
        )

    def _cross(self, answer: JoinAnswer) -> None:
        """Only along a path that we have ourselves. Static routes may name just its start."""
        ahead = answer.ahead[1:]
        for way in self._next_hops.exits(answer.quest.address):
            agrees = all(a == b for a, b in zip(ahead, way.domains, strict=False))
            if agrees and not way.peer.speaks_pim:
                key, us = self._instance.key_of(answer.tree), self._context.router_id
                metrics = self._instance.probed_across(answer.metrics, key, us, way.router)
                ahead = max(ahead, way.domains, key=len)
                onward = replace(answer, ahead=ahead, peer=way.peer.address, metrics=metrics)
                self._transport.to_router(way.router, onward)
                return
        self._recorder.nack(answer, ProbeResult.NO_ROUTE)

    def leave(self, answer: JoinAnswer) -> None:
        tree, border = answer.tree, self._borders.border_to(answer.peer)
        if border is None or len(answer.as_path) >= MAX_DOMAINS:
            self._recorder.nack(answer, ProbeResult.NO_ROUTE)
            return
        is_silent = answer.peer in self._next_hops.silent_peers
        if is_silent and self._pass_to_another_border(answer, border):
            return
        key = self._instance.key_of(tree)
        metrics = answer.metrics.then(self._borders.metrics(border.interface, key.klass))
        if self._downstreams.find(tree, border) is None:
            room_bps = self._borders.room_bps(border.interface, key.klass)
            metrics = metrics.then(Metrics(bandwidth_bps=room_bps))
        as_path = (*answer.as_path, self._settings.asn)
        answer = replace(answer, as_path=as_path, peer=None, metrics=metrics)
        if not border.lets_out(key):
            self._recorder.nack(answer, ProbeResult.POLICY)
        elif not answer.quest.bounds.admit(answer.metrics):
            self._recorder.nack(answer, ProbeResult.BOUNDS)
        else:
            self._borders.to_peer(
                border.interface, self._recorder.add_cookie(answer, border.interface)
            )

    def _pass_to_another_border(self, answer: JoinAnswer, border: Border) -> bool:
        """Only we know that our peer is silent, and its domain may have other border routers."""
        been_at = {step.router for step in answer.trail[:-1] if step.asn == self._settings.asn}
        key, us = self._instance.key_of(answer.tree), self._context.router_id
        for way in self._borders.qos_exits(answer.quest.address):
            is_open = way.router not in been_at and not self._next_hops.is_silent(way)
            if is_open and way.peer.asn == border.asn:
                metrics = self._instance.probed_across(answer.metrics, key, us, way.router)
                onward = replace(answer, ahead=way.domains, peer=way.peer.address, metrics=metrics)
                self._transport.to_router(way.router, onward)
                return True
        return False

    def on_ack(self, ack: AnswerAck, came_by: Border | None) -> None:
        """It builds until it meets the tree, and then only tells the router that probed."""
        settings, step = self._settings, ack.trail[-1]
        if came_by or step.link:
            self._recorder.check_cookie(ack, came_by.interface if came_by else NOWHERE)
        if ack.builds and came_by:
            ack = replace(ack, builds=self._downstreams.open(ack.tree, came_by, ack.address))
        if len(ack.trail) == 1:
            self._probing.on_ack(ack)
            return
        if border := self._borders.up.get(step.link):
            tree = ack.tree._replace(dscp=step.dscp)
            agrees = settings.in_tree == "replace" and settings.asn in ack.replacing
            moves = agrees or ack.asn == settings.asn
            builds = ack.builds and self._upstreams.open(tree, border, ack.address, moves)
            ack = replace(ack, tree=tree, builds=builds)
        self._recorder.send_back(ack)

"""Letting this router's members and senders onto a tree, each checked against the whole of it.

Who is in stays in, for as long as the domain hangs on the tree by the same way. But values take
time to spread, and two newcomers may each get the last of a link. So for a short while a newcomer
is checked again and again, and one that finds the tree overloaded backs off for a random time.
"""

from mcmrpd.api.bidir import LocalHosts, Party
from mcmrpd.model.target_qos import TargetQos
from mcmrpd.protocols.bgmp.instance import Component
from mcmrpd.protocols.bgmp.qos_check import objection
from mcmrpd.protocols.bgmp.state import Admission, Standing, Tree
from mcmrpd.runtime.timers import NEVER

_SPREADING = 0.25  # of the time-out: until the values have a newcomer in them


class Admissions(Component):
    def enrol(self, tree: Tree, hosts: LocalHosts) -> None:
        """Take in who has come and gone, and who must be checked anew."""
        settings, known = self._trees.settings, tree.parties
        tree.parties = {party: known.get(party) or Admission() for party in hosts.parties}
        has_moved = tree.parent not in (None, tree.basis) and not hosts.is_frozen
        for party, each in tree.parties.items():
            if party.sends and party.source:
                each.asked_bps = settings.rate(party.source, tree.group)
            if party in hosts.exempt:
                each.standing, each.reason, each.since = Standing.ADMITTED, None, -NEVER
            elif has_moved and tree.basis and each.standing is Standing.ADMITTED:
                each.since = self._context.now  # the values may still have it in them
            elif has_moved:
                each.standing = Standing.WAITING
            if party in hosts.exempt or each.asked_bps < each.rate_bps:
                each.rate_bps = each.asked_bps
        tree.basis = tree.parent

    def review(self, tree: Tree, others: TargetQos) -> bool:
        """Say whether what the tree must carry has changed."""
        now, settings = self._context.now, self._trees.settings
        bounds, changed = self._context.classes[tree.klass].bounds, False
        for party, each in tree.parties.items():
            before = each.standing, each.rate_bps
            if each.standing is not Standing.ADMITTED or each.asked_bps > each.rate_bps:
                if now >= each.not_before:
                    self._judge(tree, party, each, others)
            elif now < each.since + settings.patience and objection(party, 0, others, bounds):
                pause = settings.timeout * (_SPREADING + self._context.random.random())
                each.standing, each.not_before = Standing.WAITING, now + pause
            if each.not_before > now:
                tree.alarm.set_by(each.not_before)
            changed |= before != (each.standing, each.rate_bps)
        return changed

    def refuse(self, tree: Tree, party: Party, reason: str) -> None:
        admission = tree.parties[party]
        if admission.standing is not Standing.REFUSED:
            self._context.counts["admissions", Standing.REFUSED] += 1
            self._context.info("refused", f"{tree.group}, {party}: {reason}")
        admission.standing, admission.reason, admission.has_paused = Standing.REFUSED, reason, False

    def _judge(self, tree: Tree, party: Party, admission: Admission, others: TargetQos) -> None:
        now, bounds = self._context.now, self._context.classes[tree.klass].bounds
        need = admission.asked_bps
        if admission.standing is Standing.ADMITTED:
            need -= admission.rate_bps
        spreading = _SPREADING * self._trees.settings.timeout
        if reason := objection(party, need, others, bounds):
            self.refuse(tree, party, reason)
        elif party.sends and admission.standing is Standing.REFUSED and not admission.has_paused:
            # Many may be waiting for the same room.
            pause = self._trees.settings.timeout * self._context.random.random()
            admission.not_before, admission.has_paused = now + pause, True
        elif objection(party, need + _recent(tree, party, others, now - spreading), others, bounds):
            admission.not_before = now + spreading
        else:
            self._context.counts["admissions", Standing.ADMITTED] += 1
            admission.standing, admission.reason, admission.since = Standing.ADMITTED, None, now
            admission.rate_bps = admission.asked_bps


def _recent(tree: Tree, party: Party, others: TargetQos, since: float) -> int:
    """What parties of the same kind have just taken, which the values may not show yet."""
    recent = {
        other.source: each.rate_bps
        for other, each in tree.parties.items()
        if each.standing is Standing.ADMITTED and each.since > since and other.sends == party.sends
    }
    if party.sends:
        return sum(recent.values())
    coming = (e.rate_bps for e in others.senders if e.source in recent and not e.comes)
    return sum(coming) if party.source else 0

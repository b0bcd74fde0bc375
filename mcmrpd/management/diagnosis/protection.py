"""What `explain` and `doctor` have to say of protected classes."""

from collections.abc import Iterator

from mcmrpd.management.diagnosis.findings import Finding
from mcmrpd.management.diagnosis.subject import Verdict, listed
from mcmrpd.management.rows import KernelState
from mcmrpd.management.views.protection import Branch, Protected, State, protected, root_protects
from mcmrpd.model.address import Address
from mcmrpd.model.units import format_duration
from mcmrpd.protocols.mcmrp.state import Entry
from mcmrpd.router.core import Router


def add_to(verdict: Verdict, router: Router, kernel: KernelState, entry: Entry) -> Verdict:
    name, sentences = router.context.interface_name, list(verdict.sentences)
    found, is_amiss = protected(router, kernel, entry), False
    if found is not None:
        sentences += _at_member(router, entry, found)
        is_amiss = found.state is not State.PROTECTED
    else:
        for each in kernel.inputs(entry.key):
            sentences.append(f"A protected branch comes in on {name(each.interface)}.")
            if each.is_silent:
                sentences.append("That branch is silent, while the stream goes on.")
                is_amiss = True
    own = entry.forwarding.protection if entry.forwarding else None
    if own and own.oifs:
        sentences.append(f"Protected branches go out on {listed(map(name, own.oifs))}.")
    cause = verdict.cause or ("unprotected" if is_amiss else None)
    return Verdict(cause, sentences, verdict.forwards)


def _at_member(router: Router, entry: Entry, found: Protected) -> Iterator[str]:
    if not found.branches:
        if root_protects(router, entry):
            yield "It is not protected: no path of routers that all have `protect` leads here yet."
            yield from _bystanders(router, entry.klass)
        else:
            yield "It is not protected: its root has no `protect` in this class, or is not heard."
        return
    if len({branch.links for branch in found.branches}) == 1:
        only = found.branches[0]
        path = " > ".join(map(str, only.routers))
        yield f"It has only one branch, {path}, which {_figures(router, only)}."
        if only.breaches:
            yield f"It breaks the class's bounds: {listed(only.breaches)}."
        yield "There is no other way, so a failure on it is not covered."
        yield from _bystanders(router, entry.klass)
        return
    for number, branch in enumerate(found.branches, start=1):
        path = " > ".join(map(str, branch.routers))
        yield f"Branch {number}, {path}, {_figures(router, branch)}."
        if branch.breaches:
            yield f"It breaks the class's bounds: {listed(branch.breaches)}."
    if (difference := found.delay_difference_us) is not None:
        yield f"The branches' delays differ by {format_duration(difference)}."
    if found.shared:
        yield f"Both branches pass {listed(found.shared)}: a failure there is not covered."
        yield from _bystanders(router, entry.klass)


def examine(router: Router, edit: str) -> Iterator[Finding]:
    for number, klass in enumerate(router.context.classes.classes):
        lacking = _without_protect(router, number)
        if lacking and len(lacking) < len(router.topology.routers):
            text = f"{klass.name} lacks `protect` on {listed(lacking)}, so no branch passes there"
            yield Finding("classes", "warning", f"{text}; set it on every router", edit)


def _without_protect(router: Router, klass: int) -> list[Address]:
    mergers = router.placement.database.mergers
    protecting = {each for each, lsa in mergers.items() if klass in lsa.protected}
    return sorted(router.topology.routers.keys() - protecting)


def _bystanders(router: Router, klass: int) -> Iterator[str]:
    if lacking := _without_protect(router, klass):
        yield f"This class lacks `protect` on {listed(lacking)}, so no branch passes there."


def _figures(router: Router, branch: Branch) -> str:
    if branch.counted is None:
        return "is not merged yet"
    where, counted = router.context.interface_name(branch.interface), branch.counted
    text = f"has delivered {counted.packets:,} packets on {where} and lost {counted.lost:,}"
    return f"{text}, and is silent now" if counted.is_silent else text

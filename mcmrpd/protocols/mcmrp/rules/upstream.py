"""When a router sends a Join-Request: to join (the paper, section 3.3), or to repair its branch.

The paper has only the receivers' routers ask. Here every router on a tree checks its own upstream
neighbour, much as PIM follows a change of its RPF neighbour (RFC 7761 section 4.5.5).
"""

from mcmrpd.protocols.mcmrp.instance import Instance
from mcmrpd.protocols.mcmrp.roots import RootInfo
from mcmrpd.protocols.mcmrp.rules import root_answer
from mcmrpd.protocols.mcmrp.state import Entry
from mcmrpd.wire.mcmrp import JoinRequest, Purpose


def is_misplaced(entry: Entry, info: RootInfo) -> bool:
    """Each router checks its own upstream against the root's tree.

    So the router just below a change asks again, for all below it at once. And once the
    databases agree, no mixture of old and new Join-Acks can leave a loop or a stray branch.
    """
    joined = entry.joined
    if joined is None or not entry.attached or info.is_sought:
        return True
    if joined.root != info.root:
        return True
    if (detour := info.detour(entry.klass)) and joined.neighbor == detour.upstream:
        return False
    return joined.neighbor != info.branches[entry.klass].upstream


def request(mcmrp: Instance, entry: Entry, info: RootInfo, purpose: Purpose | None) -> None:
    is_due = purpose is not None and info.root and (purpose.remarked or is_misplaced(entry, info))
    if purpose is None or info.root is None or is_refused(entry, purpose) or not is_due:
        mcmrp.requests.drop([entry])
    elif info.root == mcmrp.us and not (
        info.is_sought or (purpose.remarked and mcmrp.border.iif(entry))
    ):
        mcmrp.requests.drop([entry])
        request = JoinRequest(purpose, (entry.klass,), (entry.channel.id,))
        root_answer.answer(mcmrp, mcmrp.us, request)
    else:
        ask(mcmrp, [entry], info, purpose)


def ask(mcmrp: Instance, entries: list[Entry], info: RootInfo, purpose: Purpose) -> None:
    """For entries that are alike. A Join-Ack cannot pass a router that has no daemon, so a new
    branch goes round it. A branch that is only asked for again stays, for it loses nothing."""
    joined, usual = entries[0].joined, info.branches[entries[0].klass]
    is_in_place = joined and (joined.root, joined.neighbor) == (info.root, usual.upstream)
    if info.root is None:
        return
    if not is_in_place and (detour := info.detour(entries[0].klass)):
        mcmrp.requests.ask(entries, info.root, purpose, detour, is_detour=True)
    else:
        mcmrp.requests.ask(entries, info.root, purpose, usual)


def is_refused(entry: Entry, purpose: Purpose) -> bool:
    refusal = entry.refusals.get(purpose.remarked)
    return refusal is not None and refusal.holds

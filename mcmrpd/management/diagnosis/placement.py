"""Why a heavy stream takes the way that it does."""

from collections.abc import Iterator

from mcmrpd.management.diagnosis.subject import listed
from mcmrpd.management.views.placement import advertised, links_on
from mcmrpd.model.placement import TreeLink
from mcmrpd.model.units import format_rate
from mcmrpd.protocols.mcmrp.state import Entry
from mcmrpd.protocols.placement.choice import Choice
from mcmrpd.router.core import Router


def reasons(router: Router, entry: Entry) -> Iterator[str]:
    if (stream := advertised(router, entry)) is None:
        return
    how = "is declared as" if stream.is_declared else "is measured at"
    yield f"Its rate {how} {format_rate(stream.rate_bps)}."
    if not stream.is_placed:
        return
    choice = Choice(router.placement.database, router.topology, stream)
    uses = {link: choice.utilisation(link.end) for link in choice.usual().links}
    shares = {link: use.with_stream for link, use in uses.items() if use}
    text = f"Its root, {stream.origin}, has placed it on a tree of its own."
    if shares:
        link = max(shares, key=shares.__getitem__)
        text += f" On its class's tree it would fill {_name(link)} to {shares[link]:.0%}."
    yield text


def overloads(router: Router, entry: Entry) -> Iterator[str]:
    """The links on the way here that are offered more than they can carry."""
    stream, branch = advertised(router, entry), router.mcmrp.roots.branch(entry)
    if stream is None or branch is None:
        return
    database = router.placement.database
    full = [e for e in links_on(stream.origin, branch.route) if database.utilisation(e.end) > 1]
    for link in full:
        capacity = database.links[link.end].capacity_bps
        lacking = format_rate(sum(database.load(link.end)) - capacity)
        yield f"It is overloaded: {_name(link)} has {format_rate(capacity)}, and lacks {lacking}."
    older = sorted(router.topology.routers.keys() - database.capable)
    if full and older:
        why = "an older version runs there, or on the way there"
        yield f"No stream is placed through {listed(older)}: {why}."


def _name(link: TreeLink) -> str:
    return f"the link from {link.sender} to {link.receiver}"

"""Why nothing comes down a branch that is whole here, by asking the other routers."""

from collections.abc import Generator, Iterator
from itertools import pairwise

from mcmrpd.management.diagnosis import edges
from mcmrpd.management.diagnosis.subject import ATTEMPTS, PAUSES, Subject, Verdict
from mcmrpd.management.diagnosis.trace import Survey
from mcmrpd.management.rows import CAUSES, Pause, Row, identity
from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Key
from mcmrpd.router.core import Router
from mcmrpd.wire.mcmrp import DropsReply

_MOST_ASKED = 256
_MOST_OBSTACLES = 3
# By the reason for a drop: the cause, and what to say of the router and its interface
_DROPS = {
    "ttl_expired": (
        "ttl",
        "they arrive on {} with a TTL of 1. The sender must set IP_MULTICAST_TTL higher.",
    ),
    "too_big": ("too_big", "they have DF set, and exceed the MTU of {}."),
    "policed": ("policed", "they exceed their declared rate, and are policed on {}."),
    "filtered": ("filtered", "the boundary or a filter of {} denies them."),
    "wrong_iif": ("wrong_iif", "they arrive on {}, which is not where their tree comes in."),
}
_BREAKS = {
    "no answer": "does not answer. Its daemon may be down.",
    "no entry": "has no entry for it.",
    "joining": "is still waiting for its own branch.",
    "loop": "leads round in a loop.",
}


def causes(
    router: Router, subject: Subject, keys: list[Key]
) -> Generator[Pause, None, dict[Key, Verdict]]:
    """For each key. The cause stays `no_traffic` if nothing is wrong on the way."""
    rows = []
    for item in Survey(router, subject).trace():
        if isinstance(item, Pause):
            yield item
        else:
            rows.append(item)
    on_the_way = {row["router"] for row in rows}
    everyone = sorted(router.topology.routers, key=lambda each: str(each) not in on_the_way)
    replies = yield from _ask(router, everyone[:_MOST_ASKED], subject.group)
    found = {}
    for key in keys:
        walk = [row for row in rows if identity(router, key).items() <= row.items()]
        found[key] = (
            _without_root(router, key, replies)
            or _dropped(router, key, walk, replies)
            or _refused(key, walk, replies)
            or _along(key, walk, replies)
        )
    return found


def _ask(
    router: Router, routers: list[Address], group: Address
) -> Generator[Pause, None, dict[Address, DropsReply]]:
    """A router of an older version does not answer."""
    tracing = router.mcmrp.tracing
    numbers = {each: tracing.open(each) for each in routers}
    try:
        for step, seconds in enumerate(PAUSES * (ATTEMPTS // 2)):
            waiting = [each for each in routers if tracing.drops(each, numbers[each]) is None]
            if not waiting:
                break
            for each in waiting if step % len(PAUSES) == 0 else ():
                tracing.ask_for_drops(each, numbers[each], group)
            yield Pause(seconds)
        return {e: reply for e in routers if (reply := tracing.drops(e, numbers[e]))}
    finally:
        for each, number in numbers.items():
            tracing.close(each, number)


def _dropped(
    router: Router, key: Key, walk: list[Row], replies: dict[Address, DropsReply]
) -> Verdict | None:
    """By a router on the branch, or by the source's own, which a shared tree does not lead to."""
    rates = {row["router"]: row["rate_pps"] for row in walk}
    for reason, (cause, words) in _DROPS.items():
        for other, reply in replies.items():
            for (klass, source, _), why, interface in reply.drops:
                if (klass, why) != (key.klass, reason) or source is None:
                    continue
                is_involved = str(other) in rates or router.topology.first_hop(source) == other
                # On a LAN, packets come to a wrong input while all is well.
                is_harmless = reason in ("wrong_iif", "filtered") and rates.get(str(other)) != 0
                if key.source in (None, source) and is_involved and not is_harmless:
                    text = f"{other} drops the packets of {source}: {words.format(interface)}"
                    notes = edges.local_group(key.group) if reason == "filtered" else ()
                    return Verdict(cause, [text, *notes])
    return None


def _without_root(router: Router, key: Key, replies: dict[Address, DropsReply]) -> Verdict | None:
    """A source that sends to a shared tree from an address that no router leads to."""
    roots = router.mcmrp.roots
    if key.source or key.group.family in roots.designated_borders:
        return None
    for other, reply in replies.items():
        for (klass, source, _), why, interface in reply.drops:
            is_unclaimed = klass == key.klass and why in ("no_entry", "wrong_iif")
            if is_unclaimed and source and not router.topology.source_route(source):
                text = f"they arrive on {interface}, from outside its subnets and `sources`"
                return Verdict("no_first_hop", [f"{other} drops the packets of {source}: {text}."])
    return None


def _refused(key: Key, walk: list[Row], replies: dict[Address, DropsReply]) -> Verdict | None:
    """The RP joins another domain's sources for all members of the shared tree."""
    for other, reply in replies.items():
        for (klass, source, _), cause in reply.refusals:
            is_on_the_way = any(row["router"] == str(other) for row in walk)
            if klass == key.klass and key.source in (None, source) and is_on_the_way:
                reason = CAUSES.get(cause, "no reason was given")
                return Verdict(
                    "no_branch", [f"{other} has found no branch for {source}: {reason}."]
                )
    return None


def _along(key: Key, walk: list[Row], replies: dict[Address, DropsReply]) -> Verdict:
    for below, above in pairwise(walk):
        if above["rate_pps"]:
            passing = f"{above['rate_pps']} packets a second pass {_name(above, walk)}"
            text = f"{passing}, and none is forwarded by {_name(below, walk)}, which comes next."
            suspects = {below["router"], above["router"]}
            said = list(_obstacles({r: e for r, e in replies.items() if str(r) in suspects}))
            look = "The link between them may drop them. Run `mcmrpctl doctor` on both."
            return Verdict("upstream", [text, *(said or [look])])
    said = list(_obstacles(replies))[:_MOST_OBSTACLES]
    if walk and walk[-1]["state"] in _BREAKS and len(walk) > 1:
        text = f"Upstream, {_name(walk[-1], walk)} {_BREAKS[walk[-1]['state']]}"
        return Verdict("upstream", [text, *said])
    if key.source and len(walk) > 1 and walk[-1]["state"] == "root":
        said.insert(0, f"Nor does any come to the root, {_name(walk[-1], walk)}, in this class.")
    return Verdict("no_traffic", said)


def _name(row: Row, walk: list[Row]) -> str:
    return str(row["router"]) if row["asn"] == walk[0]["asn"] else f"AS {row['asn']}"


def _obstacles(replies: dict[Address, DropsReply]) -> Iterator[str]:
    for other, reply in replies.items():
        yield from (f"On {other}, {text}." for text in reply.obstacles)

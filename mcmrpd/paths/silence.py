"""Routers whose kernels forward while their daemons do not answer.

The trees through such a router stay, as it may be restarting. But it cannot be an RP, look for a
foreign stream or pass on a Join-Ack, so other routers take that over.
"""

from collections.abc import Container, Mapping
from dataclasses import replace
from typing import NamedTuple

from mcmrpd.model.address import Address
from mcmrpd.model.network import Advertisement
from mcmrpd.model.qos import MILLION, Metrics

_DEAREST = 1 << 28  # more than any path of real costs
_WORST = Metrics(1 << 32, MILLION, 0, 1 << 32, 1 << 16)


class Silence(NamedTuple):
    silent: frozenset[Address] = frozenset()
    unavailable: frozenset[Address] = frozenset()  # those, and those that were and still relearn


def is_watched(routers: Mapping[Address, Advertisement]) -> bool:
    """Whether no router is of the first release, which knows nothing of all this."""
    return all(each.silent is not None or not each.links for each in routers.values())


def find(routers: Mapping[Address, Advertisement], us: Address) -> Silence:
    """A router counts if all its neighbours that we can still hear from say so."""
    heard, silent, unavailable = _heard_from(routers, us), set(), set()
    named = {each.router for router in heard for each in routers[router].silent or ()}
    for router in named & routers.keys():
        witnesses = [routers[each] for each in heard if router in _neighbors(routers[each])]
        epochs = [dict(each.silent or ()).get(router) for each in witnesses]
        if epochs and None not in epochs:
            unavailable.add(router)
            if routers[router].epoch in epochs:
                silent.add(router)
    return Silence(frozenset(silent), frozenset(unavailable))


def _heard_from(routers: Mapping[Address, Advertisement], us: Address) -> set[Address]:
    """No advertisement is flooded through a silent daemon, so those behind one are stale."""
    heard, pending = {us}, [us]
    while pending:
        advertisement = routers[pending.pop()]
        for router in (_neighbors(advertisement) - heard) & routers.keys():
            if (router, routers[router].epoch) not in (advertisement.silent or ()):
                heard.add(router)
                pending.append(router)
    return heard


def avoiding(
    routers: Mapping[Address, Advertisement], unavailable: Container[Address]
) -> dict[Address, Advertisement]:
    """With the links that leave those routers so bad that any other way is better."""
    return {r: _as_worst(each) if r in unavailable else each for r, each in routers.items()}


def _as_worst(advertisement: Advertisement) -> Advertisement:
    links = (replace(e, cost=_DEAREST, metrics=(_WORST,), steering=()) for e in advertisement.links)
    return replace(advertisement, links=tuple(links))


def _neighbors(advertisement: Advertisement) -> set[Address]:
    return {end.router for link in advertisement.links for end in link.neighbors}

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


def find(routers: Mapping[Address, Advertisement]) -> Silence:
    """A router counts if all its neighbours say so, apart from those that are silent themselves.

    All routers must pick the same RP. So none counts while some router knows nothing of this.
    """
    named = {each.router for router in routers.values() for each in router.silent or ()}
    if not named or any(each.silent is None and each.links for each in routers.values()):
        return Silence()
    silent, unavailable = set(), set()
    for router in named & routers.keys():
        ends = {end.router for link in routers[router].links for end in link.neighbors}
        witnesses = [routers[each] for each in ends - named if each in routers]
        epochs = [dict(each.silent or ()).get(router) for each in witnesses if _lists(each, router)]
        if epochs and None not in epochs:
            unavailable.add(router)
            if routers[router].epoch in epochs:
                silent.add(router)
    return Silence(frozenset(silent), frozenset(unavailable))


def avoiding(
    routers: Mapping[Address, Advertisement], unavailable: Container[Address]
) -> dict[Address, Advertisement]:
    """With the links that leave those routers so bad that any other way is better."""
    return {r: _as_worst(each) if r in unavailable else each for r, each in routers.items()}


def _as_worst(advertisement: Advertisement) -> Advertisement:
    links = (replace(e, cost=_DEAREST, metrics=(_WORST,), steering=()) for e in advertisement.links)
    return replace(advertisement, links=tuple(links))


def _lists(advertisement: Advertisement, router: Address) -> bool:
    return any(end.router == router for link in advertisement.links for end in link.neighbors)

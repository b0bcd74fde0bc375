"""Abilene's 11 routers and 14 links, with random groups as in the mQMA paper."""

from random import Random

from mcmrpd.paths.samcra import Arc, Network, Weights

LINKS = (
    *((0, 1), (0, 3), (1, 2), (1, 3), (2, 5), (3, 4), (4, 5)),
    *((4, 7), (5, 8), (7, 8), (6, 7), (8, 9), (6, 10), (9, 10)),
)
ROUTERS = range(11)

Group = tuple[int, list[int], Weights]  # source, members, limits


def network(random: Random) -> Network:
    """Two metrics from 1 to 5, the same both ways."""
    arcs: dict[object, list[Arc]] = {router: [] for router in ROUTERS}
    for one, other in LINKS:
        weights = random.randint(1, 5), random.randint(1, 5)
        arcs[one].append(Arc(one, other, weights))
        arcs[other].append(Arc(other, one, weights))
    return arcs


def groups(random: Random, count: int, loosest: int = 500) -> list[Group]:
    """From four sources, to 2 to 11 members, with limits from 5 to `loosest`."""
    sources = random.sample(ROUTERS, 4)
    return [
        (
            random.choice(sources),
            random.sample(ROUTERS, random.randint(2, len(ROUTERS))),
            (random.randint(5, loosest), random.randint(5, loosest)),
        )
        for _ in range(count)
    ]

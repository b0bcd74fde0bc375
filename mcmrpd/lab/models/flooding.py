"""Searching for a tree by flooding, as YAM and QoSMIC's local search do.

A search ends at the tree, or when its TTL is spent. Messages are counted for each hop.
"""

from collections import Counter
from collections.abc import Container
from typing import NamedTuple

from mcmrpd.lab.topologies.internet import Internet
from mcmrpd.model.exterior import AsPath


class Flooded(NamedTuple):
    reached: dict[int, AsPath]  # the domains on the tree, each with the way that the search came
    messages: int


def flood(internet: Internet, tree: Container[int], start: int, ttl: int) -> Flooded:
    """Each domain passes it on once, to all neighbours that it has not come through."""
    ways: dict[int, AsPath] = {start: (start,)}
    front, messages = [start], 0
    for _ in range(ttl):
        senders, front = [each for each in front if each not in tree], []
        for sender in senders:
            for hearer in (each for each in internet.neighbors[sender] if each not in ways[sender]):
                messages += 1
                if hearer not in ways:
                    ways[hearer] = (*ways[sender], hearer)
                    front.append(hearer)
    return Flooded({asn: way for asn, way in ways.items() if asn in tree}, messages)


def unrestricted_messages(internet: Internet, tree: Container[int], start: int, ttl: int) -> int:
    """Where every copy is passed on, to all neighbours but the one that sent it."""
    sent = Counter((start, each) for each in internet.neighbors[start])
    total = sent.total()
    for _ in range(ttl - 1):
        heard = Counter[int]()
        for (_, hearer), count in sent.items():
            heard[hearer] += 0 if hearer in tree else count
        sent = Counter(
            {
                (sender, each): count - sent[each, sender]
                for sender, count in (+heard).items()
                for each in internet.neighbors[sender]
            }
        )
        total += sent.total()
    return total

"""A root chooses the links on which one of its streams is protected. docs/protocol.md has why.

Each member gets two paths that share as little as they can. The stream flows on the links of all
those paths, once on each, and every router on them forwards the first copy of a packet.
"""

from typing import NamedTuple

from mcmrpd.model.address import Address
from mcmrpd.model.network import LinkEnd
from mcmrpd.model.placement import TreeLinks
from mcmrpd.paths.disjoint import within_bounds
from mcmrpd.paths.graph import Edge
from mcmrpd.paths.placement import LIMIT, lacking
from mcmrpd.paths.topology import Topology
from mcmrpd.protocols.placement.candidates import Choice, served
from mcmrpd.protocols.placement.database import LoadDatabase
from mcmrpd.wire.placement import StreamLsa, most_tree_links

# A link's cost counts so many times if the stream is on it anyway, is on it now, or would be new.
_ANYWAY, _AS_BEFORE, _NEW = 1, 2, 4
_FULL = 1 << 32  # a link without room is dearer than any detour


class Basis(NamedTuple):
    """All that the choice depends on, but for the last one. Many streams have the same."""

    topology: Topology
    klass: int
    members: tuple[Address, ...]
    mergers: frozenset[Address]
    tree: TreeLinks
    full: frozenset[LinkEnd]
    needs_admission: bool


def basis_of(database: LoadDatabase, topology: Topology, stream: StreamLsa) -> Basis:
    topology = topology.of(stream.key.group.family)
    klass, choice = stream.key.klass, Choice(database, topology, stream, ())
    mergers = frozenset(e for e, lsa in database.mergers.items() if klass in lsa.protected)
    members = served(database, stream) & mergers & topology.routers.keys()
    granted = stream.ends if stream.needs_admission else set()
    full = set()
    for end, link in database.links.items():
        may_be_full = database.utilisation(end) + stream.rate_bps / link.capacity_bps > LIMIT
        use = choice.utilisation(end) if may_be_full and end not in granted else None
        if use and lacking(use, topology.classes) > 1e-9:
            full.add(end)
    return Basis(
        *(topology, klass, tuple(sorted(members)), mergers, stream.links),
        *(frozenset(full), stream.needs_admission),
    )


def choose(basis: Basis, before: TreeLinks) -> TreeLinks:
    topology, klass = basis.topology, basis.klass
    graph, bounds = topology.graph, topology.classes[klass].bounds
    anyway, had = {link.end for link in basis.tree}, {link.end for link in before}

    def weight(edge: Edge) -> int | None:
        end, router = graph.end_of(edge), graph.routers[edge.head]
        if router is not None and router not in basis.mergers:
            return None
        cost = edge.cost * (_ANYWAY if end in anyway else _AS_BEFORE if end in had else _NEW)
        if end in basis.full:
            return None if basis.needs_admission else cost + _FULL
        return cost

    links: TreeLinks = ()
    root = graph.nodes[topology.router_id]
    for member in basis.members:
        if pair := within_bounds(graph, root, graph.nodes[member], klass, bounds, weight):
            more = tuple(dict.fromkeys((*links, *topology.links_of(pair))))
            if len(more) <= most_tree_links(topology.routers):
                links = more
                anyway.update(link.end for link in links)
    return links

"""The paper's virtual links: what the domain's own tree does to the values that cross it."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from typing import NamedTuple

from mcmrpd.model.address import Address
from mcmrpd.model.network import LinkEnd
from mcmrpd.model.target_qos import BLANK, TargetQos
from mcmrpd.paths.propagation import LinkQos, heard_over, merge, sent_over
from mcmrpd.paths.topology import Topology


class _Tie(NamedTuple):
    """A router's interface on a link of the tree. On a LAN, what one sends all others hear."""

    end: LinkEnd
    link: LinkEnd  # named by its end towards the root


class VirtualLinks:
    """MCMRP's tree from `root` to some routers, with what each of those brings to it."""

    def __init__(
        self,
        topology: Topology,
        root: Address | None,
        klass: int,
        parts: Mapping[Address, TargetQos],
    ) -> None:
        self._parts = parts
        self._at_router: dict[Address, list[_Tie]] = {}
        self._on_link: dict[LinkEnd, list[_Tie]] = {}
        for tie in dict.fromkeys(_ties(topology, root, klass, parts) if root else ()):
            self._at_router.setdefault(tie.end.router, []).append(tie)
            self._on_link.setdefault(tie.link, []).append(tie)
        self._rate_from = cache(self._add_rates)

    def loads(self) -> dict[LinkEnd, int]:
        """What each interface of the tree sends."""
        return {tie.end: self._rate_from(tie) for ties in self._on_link.values() for tie in ties}

    def seen_from(self, router: Address, passages: Mapping[LinkEnd, LinkQos]) -> TargetQos:
        """All parts but the router's own."""

        def beyond(here: Address, came_by: _Tie | None) -> Iterator[TargetQos]:
            for own in (tie for tie in self._at_router.get(here, ()) if tie != came_by):
                others = (tie for tie in self._on_link[own.link] if tie != own)
                heard = merge(sent_over(told(tie), passages[tie.end]) for tie in others)
                yield heard_over(heard, passages[own.end], self._rate_from(own))

        def told(tie: _Tie) -> TargetQos:
            return merge([self._parts.get(tie.end.router, BLANK), *beyond(tie.end.router, tie)])

        return merge(beyond(router, None))

    def _add_rates(self, tie: _Tie) -> int:
        others = (own for own in self._at_router[tie.end.router] if own != tie)
        heard = (each for own in others for each in self._on_link[own.link] if each != own)
        return self._parts.get(tie.end.router, BLANK).received_bps + sum(
            map(self._rate_from, heard)
        )


def _ties(
    topology: Topology, root: Address, klass: int, routers: Iterable[Address]
) -> Iterator[_Tie]:
    for router in routers:
        branch = topology.branch(root, klass, router)
        for hop in branch.route if branch else ():
            below = topology.branch(root, klass, hop.router)
            if below and below.upstream:
                link = LinkEnd(below.upstream.router, hop.link)
                yield _Tie(link, link)
                yield _Tie(LinkEnd(hop.router, below.upstream.interface), link)

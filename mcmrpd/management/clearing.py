"""`mcmrpctl clear`: a neighbour's session, memberships, and the counters that `show` gives."""

from collections.abc import Iterator

from mcmrpd.management.rows import Answer, KernelState, RequestError, Row, yield_point
from mcmrpd.model.address import Address, Family
from mcmrpd.model.forwarding import Counters, Drop, Forwarding, Key
from mcmrpd.model.network import Interface
from mcmrpd.model.protection import InputCounters
from mcmrpd.router.core import Router
from mcmrpd.services.adjacency.adjacency import Adjacencies


class CountedSinceClear:
    """The kernel, with its entries' counters as since they were last cleared.

    The kernel's own go on counting, since rates and metrics are taken from them.
    """

    def __init__(self, kernel: KernelState) -> None:
        self._kernel = kernel
        self.at_clear: dict[Key, tuple[Counters, tuple[InputCounters, ...]]] = {}

    def clear(self, router: Router) -> Answer:
        for number, (key, _) in enumerate(self._kernel.entries()):
            counters, inputs = self._kernel.counters(key), self._kernel.inputs(key)
            if any(counters):
                self.at_clear[key] = counters, inputs
            yield from yield_point(number)
        for adjacencies in _adjacencies(router):
            for neighbor in adjacencies.neighbors.values():
                neighbor.stream.retransmissions = 0
        router.context.rejections.clear()
        router.context.limits_hit.clear()
        router.context.info("clear", "the counters")

    def counters(self, key: Key) -> Counters:
        now, (then, _) = self._kernel.counters(key), self.at_clear.get(key, (Counters(), ()))
        if now.packets < then.packets:  # the kernel has made the entry anew
            return now
        return Counters(*(max(0, a - b) for a, b in zip(now, then, strict=True)))

    def inputs(self, key: Key) -> tuple[InputCounters, ...]:
        _, earlier = self.at_clear.get(key, (None, ()))
        found = []
        for now in self._kernel.inputs(key):
            then = next((each for each in earlier if each.interface == now.interface), None)
            if then is not None and then.packets <= now.packets:
                now = now._replace(
                    packets=now.packets - then.packets, lost=max(0, now.lost - then.lost)
                )
            found.append(now)
        return tuple(found)

    def entries(self) -> Iterator[tuple[Key, Forwarding]]:
        return self._kernel.entries()

    def drops(self) -> list[Drop]:
        return self._kernel.drops()

    def queueing(self, index: int) -> str:
        return self._kernel.queueing(index)

    def plane_name(self) -> str:
        return self._kernel.plane_name()

    def dead_interfaces(self) -> list[Interface]:
        return self._kernel.dead_interfaces()


def clear_neighbor(router: Router, neighbor: Address, interface: str | None) -> list[Row]:
    """By its router id, or by its address on the link. It may be a border's peer."""
    context, index, rows = router.context, _index_of(router, interface), []
    for adjacencies in _adjacencies(router):
        for each in list(adjacencies.neighbors.values()):
            is_named = neighbor in (each.peer.router, *each.session.addresses)
            if is_named and index in (None, each.peer.interface):
                adjacencies.reset(each)
                where = context.interface_name(each.peer.interface)
                rows.append({"router_id": str(each.peer.router), "interface": where})
    if not rows:
        there = f" on {interface}" if interface else ""
        raise RequestError(
            f"{neighbor} is no neighbour{there}; `mcmrpctl show neighbors` lists them"
        )
    return rows


def clear_memberships(
    router: Router, family: Family | None, interface: str | None, group: Address | None
) -> list[Row]:
    index, rows = _index_of(router, interface), []
    for gmp in (each for each in router.gmps.values() if family in (None, each.family)):
        for each, link in gmp.links.items():
            if index in (None, each) and (count := link.clear(group)):
                where = router.context.interface_name(each)
                router.context.info("clear", f"{count} of the {gmp.codec.NAME} groups on {where}")
                rows.append({"interface": where, "family": str(gmp.family), "groups": count})
    return rows


def _index_of(router: Router, name: str | None) -> int | None:
    if name is None:
        return None
    for index, interface in router.context.interfaces.items():
        if interface.name == name:
            return index
    raise RequestError(f"no listed interface {name!r} is up; `mcmrpctl show interfaces` lists them")


def _adjacencies(router: Router) -> list[Adjacencies]:
    neighborhoods = router.coslsp.neighborhood, router.exterior.borders.neighborhood
    return [each.adjacencies for each in neighborhoods if each is not None]

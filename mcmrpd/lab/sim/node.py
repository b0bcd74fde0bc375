"""A simulated Linux router: a kernel that outlives its daemon, and the real `Router` in that."""

import struct
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from random import Random
from typing import assert_never

from mcmrpd.config.files import Keyring, read_keys
from mcmrpd.config.schema import Config
from mcmrpd.lab.sim.clock import Clock
from mcmrpd.lab.sim.dataplane import SimulatedPlane
from mcmrpd.lab.sim.wires import Kind, Packet, Shaper, Wires
from mcmrpd.lab.spec.plan import Plan, Port
from mcmrpd.management import requests
from mcmrpd.management.rows import Row
from mcmrpd.model import actions, events
from mcmrpd.model.address import Prefix, PrefixMap
from mcmrpd.model.edges import KernelRoute
from mcmrpd.model.forwarding import DROP_MEMORY, GUARD_TIME, Counters, Drop, Forwarding, Key
from mcmrpd.model.network import LOOPBACK, Interface, connected_subnets
from mcmrpd.model.protection import InputCounters
from mcmrpd.router.core import Router
from mcmrpd.router.filters import of_interfaces
from mcmrpd.router.interdomain_settings import markings
from mcmrpd.router.settings import policers
from mcmrpd.runtime.timers import NEVER
from mcmrpd.wire import ip, pim

_ECHO = struct.Struct("!QQ")
_REACTION_TIME = 0.00005
_UDP_HEADER = 8  # which the wires add to a packet's size, and a control packet lacks
_QUEUE_INTERVAL = 1.0


class Node:
    def __init__(
        self,
        name: str,
        plan: Plan,
        clock: Clock,
        wires: Wires,
        random: Random,
        log: Callable[[str], None],
    ) -> None:
        self._clock = clock
        self._wires = wires
        self._random = random
        self._log = log
        self._router_id = plan.router_ids[name]
        self._ports = {port.index: port for port in plan.ports_of[name]}
        self._lo = plan.loopback_interface(name)
        interfaces = self._lo, *(port.interface for port in self._ports.values())
        self._addresses = {address for each in interfaces for address, _ in each.attachments}
        self._addresses.update(address for each in interfaces for address in each.link_locals)
        self.config = plan.configs[name]
        self._families = self.config.families_in_use
        self.router: Router | None = None
        self.plane = SimulatedPlane(self.config.class_table, self._feed)
        self.routes: dict[tuple[int, Prefix], actions.NextHop] = {}
        self._static_routes: tuple[KernelRoute, ...] = ()
        self._static_table: PrefixMap[actions.NextHop] = PrefixMap()
        self._stale_routes: set[tuple[int, Prefix]] = set()
        self._tables: dict[int, PrefixMap[actions.NextHop]] = {}
        self._joins: list[Row] = []
        self._frozen: list[events.Event] | None = None  # what waits for a stopped process
        self._wake_at = NEVER
        self.configure(self.config)
        for port in self._ports.values():
            if (table := self.config.interface(port.name)) and table.bandwidth:
                wires.shapers[port] = Shaper(table.bandwidth, self.config.class_table)
        if wires.shapers.keys() & self._ports.values():
            self._read_queues()

    # The daemon

    def start(self) -> None:
        if self.router is not None:
            return
        random = Random(self._random.getrandbits(64))
        self.router = Router(self.config, self._router_id, self._keys(), random, self._clock.now)
        self._stale_routes = set(self.routes)
        self.plane.source_links = PrefixMap()
        self.links_changed()
        self.set_static_routes(self._static_routes)
        if self.plane.entries:
            self._feed(events.EntriesAdopted(dict(self.plane.entries)))
        for join in self._joins:
            requests.change_membership(self.router, requests.parse(join))

    def kill(self) -> None:
        if self.router is not None:
            self._joins = requests.standing_joins(self.router, self)
        self.router = self._frozen = None
        self._wires.tcp.process_ended(self._feed)

    detach = kill

    def stop(self) -> None:
        if self.router is not None:
            self._perform(self.router.withdraw(self._clock.now))
        self.router, self._frozen, self._joins = None, None, []
        self._wires.tcp.process_ended(self._feed)
        self.plane.entries.clear()
        self.routes.clear()
        self._tables.clear()

    def freeze(self) -> None:
        self._frozen = self._frozen or []

    def thaw(self) -> None:
        waiting, self._frozen = self._frozen or [], None
        for event in waiting:
            self._feed(event)
        self.wake()

    def configure(self, config: Config) -> None:
        self.config, self.plane.classes = config, config.class_table
        interfaces = [port.interface for port in self._ports.values()]
        self.plane.markings = markings(config, interfaces)
        self.plane.filters = of_interfaces(config, interfaces)
        self.plane.policers = policers(config)
        if self.router is not None:
            self.router.reconfigure(config, self._keys(), self._clock.now)
            self.wake()

    def wake(self, moment: float | None = None) -> None:
        moment = self._clock.now + _REACTION_TIME if moment is None else moment
        if moment < self._wake_at:
            self._wake_at = moment
            self._clock.at(moment, self._poll, moment)

    def counters(self, key: Key) -> Counters:
        return self.plane.counters(key)

    def inputs(self, key: Key) -> tuple[InputCounters, ...]:
        return self.plane.inputs(key)

    def entries(self) -> Iterator[tuple[Key, Forwarding]]:
        return iter(list(self.plane.entries.items()))

    def drops(self) -> list[Drop]:
        return [d for d, at in self.plane.drops.items() if at > self._clock.now - DROP_MEMORY]

    def plane_name(self) -> str:
        return "simulated"

    def dead_interfaces(self) -> list[Interface]:
        return [port.interface for port in self._ports.values() if port in self._wires.dead]

    def queueing(self, index: int) -> str:
        return "per class" if self._ports[index] in self._wires.shapers else "none"

    def _keys(self) -> Keyring:
        return {name: read_keys(Path(name)) for name in self.config.key_files}

    def _feed(self, event: events.Event) -> None:
        if self._frozen is not None:
            self._frozen.append(event)
        elif self.router is not None:
            self.router.handle(event, self._clock.now)
            self.wake()

    def _poll(self, moment: float) -> None:
        if moment == self._wake_at:
            self._wake_at = NEVER
            if self.router is not None and self._frozen is None:
                self._perform(self.router.poll(self._clock.now))
                self.wake(max(self.router.deadline, self._clock.now + 1e-6))

    def _read_queues(self) -> None:
        self._clock.at(self._clock.now + _QUEUE_INTERVAL, self._read_queues)
        for index, port in self._ports.items():
            if shaper := self._wires.shapers.get(port):
                self._feed(events.QueuesRead(index, tuple(shaper.counters)))

    def _perform(self, todo: Iterable[actions.Action]) -> None:
        for action in todo:
            match action:
                case actions.SendOnLink(index, source, destination, payload, dscp):
                    target = destination or self.config.wire.group_in(source.family)
                    ttl, size = actions.ONE_HOP_TTL, len(payload) - _UDP_HEADER
                    packet = Packet(Kind.CONTROL, source, target, payload, dscp, ttl, size)
                    self._wires.send(self._ports[index], packet, destination)
                case actions.SendEcho(index, source, destination, token, number):
                    packet = Packet(Kind.ECHO, source, destination, _ECHO.pack(token, number))
                    self._wires.send(self._ports[index], packet, destination)
                case actions.SendIgmp(index, source, destination, payload):
                    packet = Packet(Kind.IGMP, source, destination, payload)
                    if index != LOOPBACK:  # no program runs on a simulated router
                        self._wires.send(self._ports[index], packet)
                case actions.SendPim(_, source, payload, destination, dscp) if destination:
                    self._route(Packet(Kind.PIM, source, destination, payload, dscp, ttl=64))
                case actions.SetSourceLinks(links):
                    self.plane.source_links = PrefixMap((each.prefix, each) for each in links)
                case actions.SendPim(index, source, payload):
                    packet = Packet(Kind.PIM, source, pim.all_routers(source.family), payload)
                    self._wires.send(self._ports[index], packet)
                case actions.SendRouted(source, destination, payload):
                    self._route(Packet(Kind.CONTROL, source, destination, payload, ttl=64))
                case actions.SetEntry():
                    self.plane.set_entry(*action, self._clock.now)
                case actions.Heartbeat():
                    self.plane.heartbeat_until = self._clock.now + GUARD_TIME
                case actions.SetRoute(klass, prefix, next_hop):
                    self._set_route((klass, prefix), next_hop)
                case actions.RoutesComplete():
                    for slot in list(self._stale_routes):
                        self._set_route(slot, None)
                case actions.Relay():
                    self._relay(action)
                case actions.ReadCounters(with_drops=True):
                    self._feed(events.CountersRead({}, action.ticket, drops=tuple(self.drops())))
                case actions.ReadCounters(keys, ticket):
                    counters = {key: self.counters(key) for key in keys}
                    inputs = self.inputs(keys[0]) if len(keys) == 1 else ()
                    self._feed(events.CountersRead(counters, ticket, inputs))
                case actions.Connect() | actions.SendTcp() | actions.Disconnect():
                    self._wires.tcp.perform(action, self._feed)
                case actions.Log():
                    self._log(action.text)
                case _:
                    assert_never(action)

    # The kernel

    def links_changed(self) -> None:
        working = [p.interface for p in self._ports.values() if p not in self._wires.dead]
        own = [address for address, _ in self._lo.attachments]
        self.plane.connected_subnets = PrefixMap(connected_subnets(self._router_id, working, own))
        self._feed(events.InterfacesChanged((self._lo, *working)))

    def set_static_routes(self, routes: tuple[KernelRoute, ...]) -> None:
        self._static_routes = routes
        self._static_table = PrefixMap((e.prefix, actions.NextHop(*e[1:3])) for e in routes)
        if routes or any(each.pim for each in self.config.interfaces):
            self._feed(events.RoutesRead(routes))

    def receive(self, port: Port, packet: Packet) -> None:
        kind, source, destination, payload, _, ttl, *_ = packet
        if len(source) not in self._families:
            return  # it has neither a socket nor a data plane for it
        if kind is Kind.ECHO:
            self._wires.send(port, Packet(Kind.ECHO_REPLY, destination, source, payload), source)
        elif kind is Kind.ECHO_REPLY:
            self._feed(events.EchoReturned(*_ECHO.unpack(payload)))
        elif kind is Kind.IGMP:
            self._feed(events.IgmpReceived(port.index, source, payload))
        elif kind is Kind.PIM and destination.is_multicast:
            self._feed(events.PimReceived(port.index, source, payload))
        elif destination in self._addresses or destination == self.config.wire.group_in(
            source.family
        ):
            if kind is Kind.CONTROL:
                self._feed(events.ControlReceived(port.index, ttl, payload))
            elif kind is Kind.PIM:
                self._feed(events.PimReceived(port.index, source, payload, destination))
        elif destination.is_multicast:
            for index, copy in self.plane.forward(port.index, packet, self._clock.now):
                self._wires.send(self._ports[index], copy)
        elif ttl > 1:
            self._route(packet._replace(ttl=ttl - 1))

    def _set_route(self, slot: tuple[int, Prefix], next_hop: actions.NextHop | None) -> None:
        self._stale_routes.discard(slot)
        self._tables.pop(slot[0], None)
        if next_hop is None:
            self.routes.pop(slot, None)
        else:
            self.routes[slot] = next_hop

    def _route(self, packet: Packet) -> None:
        klass, destination = self.plane.classes.of_dscp[packet.dscp], packet.destination
        if klass not in self._tables:
            self._tables[klass] = PrefixMap(
                (p, h) for (k, p), h in self.routes.items() if k == klass
            )
        index = self.plane.connected_subnets.lookup(destination)
        next_hop = (
            actions.NextHop(index, None) if index else self._tables[klass].lookup(destination)
        )
        next_hop = next_hop or self._static_table.lookup(destination)
        if next_hop is not None and next_hop.interface in self._ports:
            self._wires.send(
                self._ports[next_hop.interface], packet, next_hop.gateway or destination
            )

    def _relay(self, relay: actions.Relay) -> None:
        if data := ip.forwarded(relay.packet, relay.dscp):
            source, group, _, dscp, ttl, _, payload = ip.decode(data)
            key = relay.unless_forwarded
            for index in (
                relay.oifs if key is None or self.plane.is_first_copy(key, payload) else ()
            ):
                self._wires.send(
                    self._ports[index], Packet(Kind.DATA, source, group, payload, dscp, ttl)
                )

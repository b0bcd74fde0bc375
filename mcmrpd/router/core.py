"""A router as a value: events and the time go in, actions and a deadline come out."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from random import Random
from typing import assert_never

from mcmrpd.api import domain
from mcmrpd.api.placement import RATES_TICKET
from mcmrpd.config import schema
from mcmrpd.config.files import Keyring
from mcmrpd.config.schema import Config
from mcmrpd.model import events
from mcmrpd.model.actions import ONE_HOP_TTL, Action, Log, SendRouted, SetEntries, SetEntry
from mcmrpd.model.address import IPV4, IPV6, Address
from mcmrpd.model.events import Event
from mcmrpd.model.forwarding import TREE_GROUPS
from mcmrpd.model.network import LOOPBACK, MAX_INTERFACES, Interface, Peer
from mcmrpd.paths.topology import Topology
from mcmrpd.protocols.coslsp.protocol import Coslsp
from mcmrpd.protocols.igmp.protocol import Igmp
from mcmrpd.protocols.mcmrp.protocol import Mcmrp
from mcmrpd.protocols.mqma.protocol import Mqma
from mcmrpd.protocols.pim_sm.protocol import PimSm
from mcmrpd.protocols.placement.protocol import Placement
from mcmrpd.protocols.proxy.protocol import Proxy
from mcmrpd.router import filters, settings, wiring
from mcmrpd.router.auth import Authenticator
from mcmrpd.router.budgets import Budgets
from mcmrpd.router.interdomain import Exterior
from mcmrpd.router.interfaces import Concerns, concerns_among
from mcmrpd.router.interfaces import listed as listed
from mcmrpd.runtime.context import Context
from mcmrpd.services.adjacency.quality import LinkQuality
from mcmrpd.wire import (
    bgmp,
    edges,
    embedded_rp,
    mcmrp,
    mqma,
    packet,
    paqosidmr,
    pim,
    placement,
    records,
)
from mcmrpd.wire.errors import Reason, RejectedError, malformed
from mcmrpd.wire.mcmrp import Envelope
from mcmrpd.wire.records import Message, RoutedMessage, StreamMessage

_TIMERS_PER_TURN = 500
_PASSES_PER_TURN = 4  # at a border, the protocols each act on what another has done
_Arrival = events.ControlReceived | events.IgmpReceived | events.PimReceived


class Router:
    """Call `handle` for every event at hand, then `poll`; and `poll` again at `deadline`."""

    def __init__(
        self,
        config: Config,
        router_id: Address,
        keys: Keyring,
        random: Random,
        now: float,
        host_name: str = "",
    ) -> None:
        self.config, self._host_name = config, host_name
        self.context = context = Context(
            router_id,
            config.class_table,
            settings.limits(config),
            random,
            now,
            config.families_in_use,
        )
        context.name = config.name or host_name
        self._auth = Authenticator(context, config, keys)
        self.igmp, self.mld = Igmp(context, IPV4), Igmp(context, IPV6)
        self.gmps = {e.family: e for e in (self.igmp, self.mld) if e.family in context.families}
        self.coslsp = Coslsp(context, settings.for_coslsp(config), self._auth.encode)
        self.mcmrp = Mcmrp(context, settings.for_mcmrp(config), self)
        self.exterior = Exterior(context, config, self, self._auth.encode)
        self.mqma = Mqma(context, self)
        self.placement = Placement(context, self)
        self.pim_sms = {family: PimSm(context, self, family) for family in context.families}
        self.proxy = Proxy(context, self)
        wiring.connect(
            *(context.bus, self.coslsp, self.mcmrp, self.mqma, self.placement),
            *(self.pim_sms.values(), self.proxy, self.exterior),
        )
        context.bus.subscribe(domain.FromNeighbor, lambda e: self.peer_sent(e.peer, e.message))
        self.exterior.configure(config)
        self.mqma.configure(settings.for_mqma(config))
        self._can_copy = True
        self._all_interfaces: Sequence[Interface] = ()
        self._applied = self._concerns()
        self._budgets = Budgets(context)
        self._inbox: list[tuple[Address, int, Message]] = []  # with the sender's epoch
        self._routed: list[tuple[Address, RoutedMessage]] = []

    @property
    def deadline(self) -> float:
        is_busy = self.mcmrp.is_busy or self.exterior.is_busy or self.mqma.is_busy
        is_busy = is_busy or self.proxy.is_busy or bool(self._inbox)
        for pim_sm in self.pim_sms.values():
            is_busy = is_busy or pim_sm.is_busy
        return self.context.now if is_busy else self.context.timers.deadline

    def handle(self, event: Event, now: float) -> None:
        self.context.now = now
        match event:
            case events.ControlReceived() | events.IgmpReceived() | events.PimReceived():
                self._receive(event)
            case events.EchoReturned():
                for each in (self.coslsp.neighborhood, self.exterior.borders.neighborhood):
                    if each is not None:
                        each.echo_returned(event.token, event.number, event.waited)
            case events.SourceSeen():
                self.context.counts["upcalls", "source"] += 1
                self.mcmrp.source_seen(event)
            case events.ThresholdPassed():
                self.context.counts["upcalls", "threshold"] += 1
                self.mcmrp.threshold_passed(event.key)
            case events.ArrivedOnOutput():
                self.pim_sms[event.key.group.family].on_arrival(event)
            case events.RoutesRead():
                for pim_sm in self.pim_sms.values():
                    pim_sm.on_routes(event)
            case events.CountersRead() if event.ticket == RATES_TICKET:
                self.placement.on_counters(event.counters)
            case events.CountersRead() if event.ticket:
                self.mcmrp.tracing.on_counters(event)
            case events.CountersRead():
                self.mcmrp.sources.on_counters(event.counters)
                self.exterior.pim.on_counters(event.counters)
                self.exterior.paqosidmr.tracing.on_counters(event.counters)
            case events.QueuesRead():
                if quality := self.quality_of(event.interface):
                    self.placement.on_queues(event.interface, event.queues, quality.probe_bytes)
                    can_relieve = self.placement.can_relieve(event.interface)
                    quality.read_queues(event.queues, now, can_relieve)
            case events.InterfacesChanged():
                self._all_interfaces = event.interfaces
                if (concerns := self._concerns()) != self._applied:
                    self._apply_interfaces(concerns)
                if event.can_copy != self._can_copy:
                    self._can_copy = event.can_copy
                    self.mcmrp.configure(settings.for_mcmrp(self.config, event.can_copy))
            case events.EntriesAdopted():
                entries = event.entries.items()
                self.mcmrp.adopt(
                    {key: each for key, each in entries if key.group not in TREE_GROUPS}
                )
                self.mqma.edge.trees.adopt(
                    {key: each for key, each in entries if key.group in TREE_GROUPS}
                )
                self.exterior.entries_adopted()
            case events.Connected() | events.TcpReceived() | events.Disconnected():
                self.exterior.handle(event)
            case _:
                assert_never(event)

    def poll(self, now: float) -> list[Action]:
        """Do a bounded amount of work. Tables are written before the messages that rely on them."""
        self._work(now)
        return self.take_actions()

    def poll_in_batches(self, now: float) -> Sequence[Action | SetEntries]:
        """The same, for a data plane that can write many alike entries at once."""
        self._work(now)
        return self.take_actions() if self.context.is_debugging else self.context.take_actions()

    def _work(self, now: float) -> None:
        context = self.context
        context.now = now
        # An expired timer can change the database, and a changed database sets a timer.
        for _ in range(2):
            self.coslsp.catch_up()
            context.timers.run(now, _TIMERS_PER_TURN)
        self.coslsp.catch_up()
        self._read_inbox()
        for gmp in self.gmps.values():
            gmp.flush()
        for _ in range(_PASSES_PER_TURN):
            self.exterior.work()
            for pim_sm in self.pim_sms.values():
                pim_sm.work()
            self.mcmrp.work()
            if not (self._inbox or self.exterior.is_busy):
                break
            self._read_inbox()
        if not self.mcmrp.is_busy:  # so that a report tells of what the kernel has
            self.mqma.work()
        self.proxy.work()
        for pim_sm in self.pim_sms.values():
            pim_sm.flush()
        self.coslsp.adjacencies.flush()
        self.exterior.flush()
        self._flush_routed()

    def take_actions(self) -> list[Action]:
        context = self.context
        actions: list[Action] = []
        for action in context.take_actions():
            if isinstance(action, SetEntries):
                actions += action.each()
            else:
                actions.append(action)
        if context.is_debugging:
            for key, forwarding in [each for each in actions if type(each) is SetEntry]:
                text = f"entry: {context.describe_key(key)}: {forwarding or 'removed'}"
                actions.append(Log(logging.DEBUG, "entry", text))
        return actions

    def quality_of(self, index: int) -> LinkQuality | None:
        return self.exterior.borders.qualities.get(index) or self.coslsp.qualities.get(index)

    def reconfigure(self, config: Config, keys: Keyring, now: float) -> None:
        """`config` must not differ in anything that `needs_restart` names."""
        context = self.context
        self.config = config
        self._auth.configure(config, keys)
        context.now = now
        context.name = config.name or self._host_name
        context.classes = config.class_table
        context.limits = settings.limits(config)
        self._apply_interfaces(self._concerns())
        self.mcmrp.configure(settings.for_mcmrp(config, self._can_copy))
        self.exterior.configure(config)
        self.mqma.configure(settings.for_mqma(config))

    def withdraw(self, now: float) -> list[Action]:
        """The last words of a router that leaves the domain."""
        self.context.now = now
        self.coslsp.withdraw()
        self.exterior.withdraw()
        for pim_sm in self.pim_sms.values():
            pim_sm.withdraw()
        self.proxy.withdraw()
        for gmp in self.gmps.values():
            gmp.withdraw()
        return self.take_actions()

    # The protocols' `Transport`

    @property
    def topology(self) -> Topology:
        return self.coslsp.topology

    def neighbors(self) -> Iterable[Peer]:
        return self.coslsp.adjacencies.neighbors.keys()

    def epoch_of(self, router: Address) -> int | None:
        return self.coslsp.epoch_of(router)

    def has_let_expire(self, peer: Peer, expires: float) -> bool:
        neighbor = self.coslsp.adjacencies.neighbors.get(peer)
        return neighbor is None or neighbor.has_let_expire(expires)

    def to_neighbor(self, peer: Peer, message: StreamMessage) -> None:
        if not (self.mcmrp.deferred.is_waiting and isinstance(message, mcmrp.HopMessage)):
            self.coslsp.send(peer, message)
            return
        neighbors = self.coslsp.adjacencies.neighbors
        meant = neighbors.get(peer)

        def send() -> None:
            if neighbors.get(peer) is meant:  # a new session gets nothing of the old one's
                self.coslsp.send(peer, message)

        self.mcmrp.deferred.do(send)

    def to_router(self, router: Address, message: RoutedMessage) -> None:
        if self.context.is_debugging:
            self.context.debug("sent", f"{router}: {message}")
        if router == self.context.router_id:
            self._inbox.append((router, self.context.epoch, message))
        else:
            self._routed.append((router, message))

    # For programs that stand in for CoSLSP

    def peer_up(self, peer: Peer, restarted: bool) -> None:
        self.context.publish(domain.NeighborUp(peer, restarted))

    def peer_down(self, peer: Peer) -> None:
        self.context.publish(domain.NeighborDown(peer))

    def topology_changed(self, topology: Topology) -> None:
        self.context.publish(domain.TopologyChanged(topology))

    def is_silent(self, peer: Peer) -> bool:
        neighbor = self.coslsp.adjacencies.neighbors.get(peer)
        return neighbor is not None and neighbor.grace.is_set

    def is_on_a_tree(self) -> bool:
        return self.context.ask(domain.HasTrees())

    # Each message to its protocol

    def peer_sent(self, peer: Peer, message: Message) -> None:
        if isinstance(message, mcmrp.HopMessage):
            self.mcmrp.receive_from_neighbor(peer, message)
        elif isinstance(message, paqosidmr.BorderLsa):
            self.exterior.borders.database.receive(peer, message)
        elif isinstance(message, bgmp.GroupLsa):
            self.exterior.bgmp.group_db.flood.receive(peer, message)
        elif isinstance(message, placement.Lsa):
            self.placement.receive(peer, message)
        elif isinstance(message, edges.ProxyLsa):
            self.proxy.receive(peer, message)
        elif isinstance(message, paqosidmr.BorderOpen):
            self.coslsp.adjacencies.neighbors[peer].foreign_asn = message.asn
            raise malformed(f"it is a border of AS {message.asn}, and we have no [[border]] there")
        else:
            raise malformed(f"{type(message).__name__} has no place in a neighbour's stream")

    def _dispatch_routed(self, sender: Address, message: Message) -> None:
        if self.context.is_debugging:
            self.context.debug("received", f"{sender}: {message}")
        if isinstance(message, mcmrp.RoutedMessage):
            self.mcmrp.receive_routed(sender, message)
        elif isinstance(message, paqosidmr.Routed):
            self.exterior.paqosidmr.receive_routed(sender, message)
        elif isinstance(message, bgmp.Routed):
            self.exterior.bgmp.receive_routed(sender, message)
        elif isinstance(message, mqma.Routed):
            self.mqma.receive(sender, message)
        elif isinstance(message, edges.Bootstrap):
            for pim_sm in self.pim_sms.values():
                pim_sm.receive_routed(message)
        elif isinstance(message, embedded_rp.Message):
            self.exterior.embedded_rp.receive_routed(message)
        else:
            raise malformed(f"{type(message).__name__} is not a message that is routed")

    def _read_inbox(self) -> None:
        """After a failure, a Join-Request comes with the news that caused it. Routed messages
        wait for the paths to be computed, so that the answer does not take the old way."""
        inbox, self._inbox = self._inbox, []
        for sender, epoch, message in inbox:
            if epoch not in (self.context.epoch, self.coslsp.epoch_of(sender)):
                continue  # news of its restart has overtaken it
            try:
                self._dispatch_routed(sender, message)
            except RejectedError as error:
                self.context.reject(error, f"a packet from {sender}")

    def _flush_routed(self) -> None:
        context = self.context
        for router, message in self._routed:
            epoch, addresses = self.coslsp.epoch_of(router), self._addresses_towards(router)
            if epoch is not None and addresses is not None:
                payload = self._auth.encode_routed(epoch, message)
                context.actions.append(SendRouted(*addresses, payload))
        self._routed.clear()

    def _addresses_towards(self, router: Address) -> tuple[Address, Address] | None:
        """Ours and its, in the first family that has a path between us."""
        for family, ours in self.context.addresses.items():
            if theirs := self.topology.address_of(router, family):
                return ours, theirs
        own = self.context.addresses.get(router.family)  # the paths may not be computed yet
        return (own, router) if own else None

    def _receive(self, event: _Arrival) -> None:
        context, index = self.context, event.interface
        borders = self.exterior.borders
        try:
            if isinstance(event, events.ControlReceived):
                if index in borders.configured:
                    self._receive_at_border(event)
                else:
                    self._receive_own(event)
            elif isinstance(event, events.PimReceived):
                self._receive_pim(event)
            else:
                self._receive_igmp(event)
        except RejectedError as error:
            if not self._budgets.allows_junk(index):
                return
            is_peers = index in borders.configured and not isinstance(event, events.IgmpReceived)
            context.reject(
                error, f"a packet on {context.interface_name(index)}", is_foreign=is_peers
            )
            if is_peers:
                borders.errors[index] = str(error)

    def _receive_pim(self, event: events.PimReceived) -> None:
        index, source, family = event.interface, event.source, event.source.family
        if family not in self.pim_sms or not self._budgets.allows_unsigned(index, "PIM", source):
            return
        payload = pim.as_received(event.payload, source, event.destination)
        if index not in self.exterior.borders.configured:
            self.pim_sms[family].receive(replace(event, payload=payload))
        elif (link := self.exterior.pim.links.get((index, family))) and not event.destination:
            link.receive(source, payload)

    def _receive_igmp(self, event: events.IgmpReceived) -> None:
        index, gmp = event.interface, self.gmps.get(event.source.family)
        is_upstream = (index, event.source.family) in self.proxy.hosts
        if gmp and (is_upstream or index in gmp.links):
            receive = self.proxy.receive_igmp if is_upstream else gmp.receive
            if self._budgets.allows_unsigned(index, gmp.codec.NAME.upper(), event.source):
                receive(index, event.source, event.payload)

    def _receive_at_border(self, event: events.ControlReceived) -> None:
        """Nothing that is routed may come in by a border, whoever has signed it."""
        if event.ttl != ONE_HOP_TTL:
            raise RejectedError(Reason.OFF_LINK, "it comes from beyond the border's peer")
        header, messages = self._decode(event)
        for message in messages:
            self.context.counts["received", records.NAMES[type(message)]] += 1
            self.exterior.borders.receive(event.interface, header, message, event.waited)

    def _receive_own(self, event: events.ControlReceived) -> None:
        quality = self.coslsp.qualities.get(event.interface)
        if quality is not None and quality.settings.passive:
            raise RejectedError(Reason.PASSIVE_INTERFACE, "no router may speak there")
        header, messages = self._decode(event)
        if not messages:
            return
        envelope = messages[0]
        if isinstance(envelope, Envelope):
            del messages[0]
            if not self._auth.admit_routed(header, envelope, self.coslsp.epoch_of(header.sender)):
                return
        elif quality is None or event.ttl != ONE_HOP_TTL:
            raise RejectedError(Reason.OFF_LINK, f"{header.sender} is not a neighbour there")
        for message in messages:
            self.context.counts["received", records.NAMES[type(message)]] += 1
            if isinstance(envelope, Envelope):
                self._inbox.append((header.sender, header.epoch, message))
            else:
                self.coslsp.receive(event.interface, header, message, event.waited)

    def _decode(self, event: events.ControlReceived) -> tuple[packet.Header, list[Message]]:
        """Only a packet that is signed as it should be counts against the link's budget."""
        header, messages = packet.decode(event.payload, self._auth.keys(event.interface))
        if messages and self._budgets.allows_control(event.interface, header, type(messages[0])):
            return header, messages
        return header, []

    def _concerns(self) -> Concerns:
        return concerns_among(self.config, self._all_interfaces, self.context.router_id)

    def _end_gmp(self, gmp: Igmp, index: int, still_works: bool) -> None:
        if index in gmp.links:
            gmp.remove_interface(index, still_works)
            self.mcmrp.receivers.forget_interface(index, gmp.family)

    def _set_gmps(
        self, interface: Interface, table: schema.Interface, has_new_filters: bool
    ) -> None:
        for family, gmp in self.gmps.items():
            if table.upstream or family not in interface.families:
                self._end_gmp(gmp, interface.index, still_works=family in interface.families)
                continue
            gmp.set_interface(interface.index, settings.for_igmp(self.config, table, family))
            if has_new_filters:
                gmp.links[interface.index].filters_changed()

    def _apply_interfaces(self, concerns: Concerns) -> None:
        context, config, self._applied = self.context, self.config, concerns
        ours, context.addresses, rps = concerns
        if len(ours) > MAX_INTERFACES:
            context.hit_limit("interfaces", f"only the first {MAX_INTERFACES} are used")
        wanted = {interface.index: interface for interface in ours[:MAX_INTERFACES]}
        working = {interface.index for interface in self._all_interfaces}
        for index in sorted(context.interfaces.keys() - wanted.keys()):
            context.info("interface", f"{context.interface_name(index)}: down")
            self.coslsp.remove_interface(index, still_works=index in working)
            self.exterior.borders.remove(index, still_works=index in working)
            for pim_sm in self.pim_sms.values():
                pim_sm.remove_interface(index, still_works=index in working)
            self.proxy.remove_interface(index, still_works=index in working)
            for gmp in self.gmps.values():
                self._end_gmp(gmp, index, still_works=index in working)
            recent = list(context.former_names.items())[-MAX_INTERFACES:]
            context.former_names = {**dict(recent), index: context.interfaces.pop(index).name}
            self._budgets.forget(index)
        before, context.filters = context.filters, filters.of_interfaces(config, wanted.values())
        for index, interface in wanted.items():
            if index not in context.interfaces:
                context.info("interface", f"{interface.name}: up")
            context.interfaces[index] = interface
            if table := config.interface(interface.name):
                self.coslsp.set_interface(index, settings.for_own_link(config, table, interface))
                self._set_gmps(interface, table, context.filters.get(index) != before.get(index))
        if LOOPBACK in working and IPV4 in context.addresses:  # Linux has no IPv6 multicast on `lo`
            self.igmp.set_interface(LOOPBACK, settings.for_igmp(config))
        announced = settings.for_announcing(config, wanted.values())
        self.coslsp.configure(settings.for_coslsp(config), rps, announced)
        for family, pim_sm in self.pim_sms.items():
            pim_sm.configure(settings.for_pim_sm(config, wanted.values(), family))
        self.proxy.configure(settings.for_proxy(config, wanted.values()))
        self.mcmrp.interfaces_changed()
        self.placement.configure(settings.for_placement(config, context.interfaces.values()))
        self.exterior.configure_borders(config)

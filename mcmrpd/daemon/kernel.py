"""All that one daemon has set up in the kernel: made, kept current, and taken away as a whole."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import AsyncExitStack
from dataclasses import replace
from pathlib import Path

from mcmrpd.config.schema import Config
from mcmrpd.daemon import obstacles, planes
from mcmrpd.daemon.mrib import RouteFollower
from mcmrpd.linux import ipv6_forwarding, tuning, tunnels
from mcmrpd.linux.changes import Changes
from mcmrpd.linux.dataplane.base import TooBig
from mcmrpd.linux.errors import KernelError, Obstacle, attempting
from mcmrpd.linux.journal import Journal
from mcmrpd.linux.link_sockets import Reader
from mcmrpd.linux.links import Device, Links
from mcmrpd.linux.netlink import Netlink
from mcmrpd.linux.policy import Policy
from mcmrpd.linux.queues import Queues, Shape
from mcmrpd.linux.routes import RouteTables
from mcmrpd.linux.sockets import Sockets
from mcmrpd.linux.tcp import Connections
from mcmrpd.model.address import IPV4, IPV6, Address, Family
from mcmrpd.model.events import Event, InterfacesChanged, QueuesRead
from mcmrpd.model.forwarding import Counters, Drop, Forwarding, Key
from mcmrpd.model.network import LOOPBACK, MAX_INTERFACES, Interface
from mcmrpd.model.protection import InputCounters
from mcmrpd.router import filters, settings
from mcmrpd.router.interdomain_settings import markings
from mcmrpd.router.interfaces import listed, reachable_addresses
from mcmrpd.wire.ip import IPV6_MTU

log = logging.getLogger(__name__)
_RESTORED_KINDS = ("route", "rule", "table", "program", "queue", "setting", "device")


class Kernel:
    """Making one checks that the machine can do the job, and changes nothing. `install` does."""

    def __init__(
        self,
        config: Config,
        links: Links,
        on_events: Callable[[Iterable[Event]], None],
    ) -> None:
        self.config = config
        self.links = links
        self._on_events = on_events
        self._loop = asyncio.get_running_loop()
        self.devices: dict[int, Device] = {}
        self._followed: dict[int, Device] = {}  # all the machine's, as we have last acted on them
        self.needs: dict[int, frozenset[str]] = {}  # the settings of each device that has any
        self.restorations: Counter[str] = Counter(dict.fromkeys(_RESTORED_KINDS, 0))
        self.restored_at: dict[str, tuple[float, str]] = {}  # by kind: when last, and what
        self._addresses: list[Address] = []  # that the router is reached at
        self._restoring_error: KernelError | OSError | None = None
        self._lock = asyncio.Lock()

        kernel, wire, netlink = config.kernel, config.wire, Netlink()
        self.journal = Journal(Path(config.control_socket + ".state"))
        families = config.families_in_use
        # Those of an earlier daemon too, whose routes and rules must go.
        known = [each for each in Family if each in families or self.journal.plane_of(each)]
        self.dataplane, self.why_not_tc = planes.choose(
            config, netlink, self.journal, links.devices
        )
        self._netlink = netlink
        self._unusable: set[int] = set()
        with attempting("open a raw socket"):
            self.sockets = Sockets(
                wire.protocol, {each: wire.group_in(each) for each in families}, kernel.mark_shift
            )
        self.connections = Connections(on_events)
        numbers = kernel.first_table, kernel.rule_priority, kernel.mark_shift, wire.protocol
        self._policies = {family: Policy(netlink, *numbers, family) for family in known}
        policy = self._policies[families[0]]
        self.routes = RouteTables(
            policy.tables(config.class_table),
            policy.control_table,
            kernel.route_protocol,
            kernel.route_metric,
            known,
        )
        self._changes = Changes(kernel.route_metric, self.routes.netlink.port, families)
        self._route_follower = RouteFollower(kernel.route_protocol, families, on_events)
        self._queues = Queues(netlink, wire.protocol)

    def counters(self, key: Key) -> Counters:
        return self.dataplane.counters(key)

    def inputs(self, key: Key) -> tuple[InputCounters, ...]:
        return self.dataplane.inputs(key)

    def entries(self) -> Iterator[tuple[Key, Forwarding]]:
        return self.dataplane.entries()

    def drops(self) -> list[Drop]:
        return self.dataplane.drops()

    def plane_name(self) -> str:
        return self.dataplane.name

    def dead_interfaces(self) -> list[Interface]:
        """Those that are down or have no carrier."""
        devices = self.links.devices.values()
        return [each.interface for each in devices if not (each.works or each.master)]

    def queueing(self, index: int) -> str:
        return self._queues.describe(index)

    async def install(self, config: Config, router_id: Address, keep: Config | None = None) -> None:
        """At the start and on a reload. Only what differs is written.

        The devices of `keep` stay as well, until the next `follow_devices`.
        """
        for name, is_used, is_able in (
            ("[aggregation]", config.aggregation, self.dataplane.can_label),
            ("[bidirectional]", config.bidirectional.ranges, self.dataplane.can_go_both_ways),
            ("`protect`", config.class_table.protected, self.dataplane.can_merge),
        ):
            if is_used and not is_able:
                why = f"; tc is not to be had: {self.why_not_tc}" if self.why_not_tc else ""
                raise KernelError(f"{name} needs the tc data plane, and this is mroute{why}")
        async with self._lock:
            for family, policy in list(self._policies.items()):
                if family in config.families_in_use:
                    await policy.install(config.class_table, self._passive(config))
                else:
                    await self._policies.pop(family).remove()
            self.config = config
        if IPV6 in config.families_in_use:
            ipv6_forwarding.turn_on(self.journal)
        else:
            ipv6_forwarding.restore(self.journal)
        planes.replace_predecessor(
            self.dataplane, config, self._netlink, self.journal, self.links.devices
        )
        self.journal.save()
        self.dataplane.configure(config.class_table, config.limits.notices_per_second)
        self.dataplane.set_policers(settings.policers(config))
        self.follow_devices(router_id, keep)

    def obstacles(self) -> list[Obstacle]:
        """What keeps the kernel from being as we need it."""
        found = [*self.dataplane.obstacles(), *obstacles.of_devices(self.config, self.links)]
        failures = [f"{self.devices[index].name} could not be set up" for index in self._unusable]
        failures += [
            f"the queues of {device.name} could not be set up; the kernel needs HTB and u32, "
            "and for drop precedences also eBPF"
            for index, device in self.devices.items()
            if self._queues.has_failed(index)
        ]
        failures += [str(self._restoring_error)] if self._restoring_error else []
        return found + [Obstacle(text, None) for text in failures]

    def listen(self) -> None:
        for handle, reader in self.sockets.readers.items():
            self._watch(handle.fileno(), reader)
        self._watch(self.dataplane.fileno(), self._read_upcalls)

    def follow_devices(self, router_id: Address, keep: Config | None = None) -> None:
        """A listed device is ours from when it exists, so that it is ready when it comes up.

        One that cannot be set up keeps no other from it, and is tried again at the next call.
        """
        devices, self._followed = self.links.devices, dict(self.links.devices)
        self._addresses = list(
            reachable_addresses(self.config, self.links.working(), router_id).values()
        )
        existing = [device.interface for device in devices.values() if not device.master]
        ours = listed(keep, existing, router_id) if keep else []
        ours += listed(self.config, existing, router_id)
        wanted = {each.index: replace(devices[each.index], interface=each) for each in ours}
        wanted = dict(list(wanted.items())[:MAX_INTERFACES])
        before, self.devices = self.devices, wanted
        for index in before.keys() - wanted.keys():
            self._close_sockets(index)
        self._follow_settings()
        self._follow_tunnels()
        interfaces = [device.interface for device in wanted.values()]
        self._route_follower.set_wanted(any(each.pim for each in self.config.interfaces))
        self.dataplane.set_markings(markings(self.config, interfaces))
        self.dataplane.set_filters(filters.of_interfaces(self.config, interfaces))
        self.dataplane.set_devices(self._addresses, list(wanted.values()))
        errors = {}
        for index, device in wanted.items():
            if device != before.get(index):
                self.routes.rewrite(index)
            try:
                self.dataplane.attach(device)
                self._open_sockets(device, keep or self.config)
            except KernelError as error:
                errors[index] = error
        self._unusable = set(errors)
        if IPV4 in self.config.families_in_use:
            self._open_sockets(devices[LOOPBACK], self.config)
        if errors:
            raise next(iter(errors.values()))

    def note_failures(self) -> bool:
        """Say whether nothing has changed since `follow_devices`, but that links have failed."""
        devices, before = self.links.devices, self._followed
        changed = [index for index in devices if devices[index] != before.get(index)]
        if devices.keys() != before.keys() or any(devices[index].works for index in changed):
            return False
        for index in changed:
            before[index] = devices[index]
            if index in self.devices:  # so that its routes are written again when it is back
                self.devices[index] = replace(self.devices[index], works=False)
        return True

    def interfaces_event(self) -> InterfacesChanged:
        """What the router may work with."""
        usable = tuple(each for each in self.links.working() if each.index not in self._unusable)
        return InterfacesChanged(usable, self.dataplane.can_copy)

    async def tend(self) -> None:
        """Put back whatever others have removed or changed, and read the queues."""
        async with self._lock:
            is_suspect = self._changes.to_anything_else() or self._restoring_error is not None
            try:
                await self._restore(is_suspect)
                self._restoring_error = None
            except (KernelError, OSError) as error:
                if str(error) != str(self._restoring_error):
                    log.warning("kernel: %s", error)
                self._restoring_error = error
            for index in await self._queues.apply(self._shapes(), is_suspect):
                self._note("queue", f"the queues of {self._name(index)}")
        self._read_queues()

    async def _restore(self, is_suspect: bool) -> None:
        self._follow_tunnels()
        if self._changes.to_routes() and (count := self.routes.restore()):
            self._note("route", f"{count} of our routes")
        for kind, what in self.dataplane.restore(is_suspect):
            self._note(kind, what)
        if not is_suspect:
            return
        for index, needs in self.needs.items():
            device = self.links.devices.get(index)
            for setting in tuning.tune(device, needs, self.journal) if device else ():
                self._note("setting", f"{setting} of {self._name(index)}")
        if IPV6 in self.config.families_in_use and ipv6_forwarding.turn_on(self.journal):
            self._note("setting", "IPv6 forwarding")
        for policy in self._policies.values():
            for kind, what in await policy.restore(self.config.class_table):
                self._note(kind, what)
            await policy.install(self.config.class_table, self._passive(self.config))

    def _read_upcalls(self) -> Iterator[Event]:
        for upcall in self.dataplane.read_upcalls():
            if isinstance(upcall, TooBig):
                self.sockets.send_too_big(upcall.packet, upcall.mtu)
            else:
                yield upcall

    def _note(self, kind: str, what: str) -> None:
        log.warning("kernel: something else removed or changed %s; restored", what)
        self.restorations[kind] += 1
        self.restored_at[kind] = self._loop.time(), what

    def _name(self, index: int) -> str:
        device = self.links.devices.get(index)
        return device.name if device else f"if{index}"

    def _shapes(self) -> dict[int, Shape]:
        shapes = {}
        for index, device in self.devices.items():
            table, interface = self.config.interface(device.name), device.interface
            if table and table.bandwidth and self._addresses:
                own = (
                    *self._addresses,
                    *(each.address for each in interface.attachments_in(IPV4)[:1]),
                )
                shapes[index] = Shape(
                    table.bandwidth,
                    interface.mtu,
                    self.config.class_table,
                    own,
                    self.config.families_in_use,
                )
        return shapes

    def _read_queues(self) -> None:
        found = {index: self._queues.counters(index) for index in self.devices}
        unshaped = [index for index in found if not found[index] and self._has_capacity(index)]
        for index, counters in self._queues.unshaped_counters(unshaped).items():
            found[index] = (counters,)
        if readings := [QueuesRead(index, queues) for index, queues in found.items() if queues]:
            self._on_events(readings)

    def stop_listening(self) -> None:
        self.connections.close()
        for handle in self.sockets.readers:
            self._loop.remove_reader(handle)
        self._route_follower.set_wanted(False)
        self._loop.remove_reader(self.dataplane.fileno())
        for index in {index for index, _ in self.sockets.links}:
            self._close_sockets(index)

    async def remove(self) -> None:
        """One step that fails does not keep the others from cleaning up."""
        for step in (self.dataplane.remove, self._remove_policies, self._remove_the_rest):
            try:
                await step()
            except (KernelError, OSError) as error:
                log.error("clean-up: %s", error)
        self.journal.remove()

    async def _remove_policies(self) -> None:
        async with AsyncExitStack() as stack:
            for policy in self._policies.values():
                stack.push_async_callback(policy.remove)

    async def _remove_the_rest(self) -> None:
        for index in list(map(int, self.journal.found)):
            tuning.restore(index, self.links.devices.get(index), self.journal)
        ipv6_forwarding.restore(self.journal)
        self.routes.clear()
        await self._queues.apply({})

    def _follow_settings(self) -> None:
        has_ipv4 = IPV4 in self.config.families_in_use
        needs = {LOOPBACK: tuning.DELIVERING} if has_ipv4 else {}
        routing = tuning.ROUTING | tuning.ROUTING_IPV4 if has_ipv4 else tuning.ROUTING
        for index, device in self.devices.items():
            own = routing | tuning.MERGING if self._may_merge(device) else routing
            needs[index] = needs.get(index, own) | own
            for lower in self.links.beneath(device):
                needs[lower.index] = needs.get(lower.index, frozenset()) | own & tuning.BENEATH
        before, self.needs = self.needs, needs
        for index in set(map(int, self.journal.found)) - needs.keys():
            tuning.restore(index, self.links.devices.get(index), self.journal)
        for index in needs:
            if needs[index] != before.get(index):
                tuning.tune(self.links.devices[index], needs[index], self.journal)

    def _follow_tunnels(self) -> None:
        indexes, endpoints = set(), set()
        for index, device in self.devices.items():
            for each in (device, *self.links.beneath(device)):
                if found := set(tunnels.endpoints(self._netlink, each)):
                    indexes.add(index)
                    endpoints |= found
        self.routes.set_tunnels(indexes, endpoints)

    def _passive(self, config: Config) -> frozenset[int]:
        tables = {index: config.interface(d.name) for index, d in self.links.devices.items()}
        passive = [index for index, table in tables.items() if table and table.has_no_neighbors]
        return frozenset(index for index in passive if not config.border(self._name(index)))

    def _may_merge(self, device: Device) -> bool:
        """Whether a protected stream's frames may come there, which are not addressed to us."""
        table = self.config.interface(device.name)
        has_routers = table and not table.has_no_neighbors and not self.config.border(device.name)
        return bool(self.config.class_table.protected and has_routers and device.mac)

    def _has_capacity(self, index: int) -> bool:
        interface = self.devices[index].interface
        table = self.config.interface(interface.name)
        return bool(table and settings.capacity(self.config, table, interface))

    def _watch(self, descriptor: int, reader: Reader) -> None:
        self._loop.add_reader(descriptor, lambda: self._on_events(reader()))

    def _open_sockets(self, device: Device, keep: Config) -> None:
        borders = (config.border(device.name) for config in (self.config, keep))
        tables = (config.interface(device.name) for config in (self.config, keep))
        has_pim = any(border and border.protocol == "pim" for border in borders)
        has_pim = has_pim or any(table and table.pim for table in tables)
        for family in self.config.families_in_use:
            old = self.sockets.links.get((device.index, family))
            # With so small an MTU, Linux forgets all that the device had of IPv6.
            is_void = family is IPV6 and device.interface.mtu < IPV6_MTU
            if old and (bool(old.pim) != has_pim or is_void):
                self._close_sockets(device.index, [family])
            is_new = (device.index, family) not in self.sockets.links
            if not is_new or (device.works and family in device.interface.families and not is_void):
                with attempting(f"open the sockets of {device.name}"):
                    link = self.sockets.set_device(device, family, has_pim)
                for handle, reader in link.readers.items() if is_new else ():
                    self._watch(handle.fileno(), reader)

    def _close_sockets(self, index: int, families: Iterable[Family] = Family) -> None:
        for family in families:
            if link := self.sockets.links.get((index, family)):
                for handle in link.readers:
                    self._loop.remove_reader(handle)
                self.sockets.remove_device(index, family)

"""What each protocol gets from its router: the time, the timers, the bus, the log and actions."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from random import Random
from typing import NamedTuple, Protocol

from mcmrpd.model.actions import Action, Log, SetEntries
from mcmrpd.model.address import IPV4, IPV6, Address, Family
from mcmrpd.model.forwarding import FIRST_LABEL, Key, tree_name
from mcmrpd.model.network import LOOPBACK, Interface, Peer
from mcmrpd.model.qos import ClassTable
from mcmrpd.runtime.bus import Bus
from mcmrpd.runtime.filters import UNFILTERED, Filters
from mcmrpd.runtime.log import BURST, DEBUG_FACTOR, PER_SECOND, Events, LogLimit
from mcmrpd.runtime.timers import NEVER, Alarm, Timers
from mcmrpd.wire.errors import Reason, RejectedError

_LIMIT_QUIET_TIME = 60.0  # a limit is logged again only after this long without being hit
_LEFT_OUT_INTERVAL = 5.0  # between reports of the lines that were left out
_LOG_SHARE = 0.8  # of the daemon's own limit, which should then have nothing more to leave out


class _Keyed(Protocol):
    @property
    def key(self) -> Key: ...


class Limits(NamedTuple):
    """The `[limits]` table of the configuration."""

    groups_per_interface: int
    sources_per_interface: int
    sources_per_group: int
    entries: int
    neighbors_per_interface: int
    routers: int
    packets_per_second: int
    registers_per_second: int
    bgp_paths: int
    announcements: int
    border_channels: int
    searches: int
    external_routes: int


class Context:
    def __init__(
        self,
        router_id: Address,
        classes: ClassTable,
        limits: Limits,
        random: Random,
        now: float,
        families: tuple[Family, ...] = (IPV4,),
    ) -> None:
        self.router_id = router_id
        self.name = ""
        self.families = families
        self.addresses = {router_id.family: router_id}  # that other routers reach us at
        self.classes = classes
        self.limits = limits
        self.random = random
        self.now = self.started = now
        self.epoch = random.getrandbits(64)
        self.interfaces: dict[int, Interface] = {}  # those that are configured and up
        self.filters: dict[int, Filters] = {}  # of those that have any
        self.former_names: dict[int, str] = {}  # of the last few that went down, for the log
        self.timers = Timers()
        self.bus = Bus()
        self.publish, self.ask = self.bus.publish, self.bus.ask
        self.actions: list[Action | SetEntries] = []
        self.events = Events()
        self.is_debugging = False
        self._log_limit = LogLimit(BURST * _LOG_SHARE, PER_SECOND * _LOG_SHARE)
        self._left_out_due = -NEVER
        self.counts: Counter[tuple[str, str]] = Counter()  # by (what, label)
        self.limits_hit: dict[str, float] = {}  # when last
        self.rejections: dict[Reason, tuple[float, str]] = {}  # the last of each, from within

    def alarm(self, callback: Callable[[], None]) -> Alarm:
        return Alarm(self.timers, callback)

    def after(self, delay: float, callback: Callable[[], None]) -> Alarm:
        alarm = Alarm(self.timers, callback)
        alarm.set(self.now + delay)
        return alarm

    def next_beat(self, interval: float) -> float:
        """Periodic work keeps to one grid, since waking up costs more than most of it does."""
        return self.started + (round((self.now - self.started) / interval) + 1) * interval

    def take_actions(self) -> list[Action | SetEntries]:
        left_out = self._log_limit.left_out
        if left_out and self.now >= self._left_out_due:
            self._left_out_due = self.now + _LEFT_OUT_INTERVAL
            for topic, count in left_out.items():
                self.info(topic, f"{count} lines like this were left out")
            left_out.clear()
        actions, self.actions = self.actions, []
        return actions

    def start_debugging(self) -> None:
        self.is_debugging, factor = True, DEBUG_FACTOR * _LOG_SHARE
        self._log_limit = LogLimit(BURST * factor, PER_SECOND * factor)
        self.bus.observer = lambda event: self.debug("event", repr(event))

    def may_log(self, topic: str) -> bool:
        """For changes that come by the thousand. Ask first, so that no line is worded in vain."""
        return self._log_limit.allow(topic, self.now) > 0

    def log_entries(self, topic: str, entries: Sequence[_Keyed], text: str) -> None:
        """The same change of several entries, with a line for each."""
        for entry in entries[: self._log_limit.allow(topic, self.now, len(entries))]:
            self.info(topic, f"{self.describe_key(entry.key)}: {text}")

    def debug(self, topic: str, text: str) -> None:
        self.actions.append(Log(logging.DEBUG, topic, f"{topic}: {text}"))

    def info(self, topic: str, text: str) -> None:
        self.events.add(self.now, logging.INFO, topic, text)
        self.actions.append(Log(logging.INFO, topic, f"{topic}: {text}"))

    def warn(self, topic: str, text: str) -> None:
        self.events.add(self.now, logging.WARNING, topic, text)
        self.actions.append(Log(logging.WARNING, topic, f"{topic}: {text}"))

    def reject(self, error: RejectedError, where: str, is_foreign: bool = False) -> None:
        self.counts["rejected", error.reason] += 1
        if not is_foreign:
            self.rejections[error.reason] = self.now, f"{where}: {error}"
        self.warn(f"rejected ({error.reason})", f"{where}: {error}")

    def hit_limit(self, name: str, consequence: str) -> None:
        self.counts["limit", name] += 1
        if self.now - self.limits_hit.get(name, -NEVER) > _LIMIT_QUIET_TIME:
            self.warn(f"limit {name} reached", consequence)
        self.limits_hit[name] = self.now

    def address_in(self, family: Family) -> Address:
        return self.addresses.get(family, family.unspecified)

    def address_on(self, index: int, family: Family = IPV4) -> Address:
        """The one that we speak from on a link. For IPv6 it is link-local."""
        if family is IPV6:
            return next(iter(self.interfaces[index].link_locals), IPV6.unspecified)
        return self.routable_address_on(index, family)

    def routable_address_on(self, index: int, family: Family) -> Address:
        """An unnumbered link borrows the router's own."""
        for address, _ in () if index == LOOPBACK else self.interfaces[index].attachments:
            if len(address) == family:
                return address
        return self.address_in(family)

    def secondary_addresses_on(self, index: int, family: Family) -> list[Address]:
        """Besides `address_on`. A link-local address alone would not tell which router we are."""
        addresses = [address for address, _ in self.interfaces[index].attachments_in(family)]
        if family is IPV4:
            return addresses[1:]
        addresses = addresses or [each for each in self.addresses.values() if each.family is IPV6]
        return [*addresses, *self.interfaces[index].link_locals[1:]]

    def is_our_address_on(self, index: int, address: Address) -> bool:
        if address.is_link_local:
            return address in self.interfaces[index].link_locals
        return address == self.routable_address_on(index, address.family)

    def filters_on(self, index: int) -> Filters:
        return self.filters.get(index, UNFILTERED)

    def interface_name(self, index: int) -> str:
        if index in self.interfaces:
            return self.interfaces[index].name
        if index >= FIRST_LABEL:
            return tree_name(index)
        return "lo" if index == LOOPBACK else f"if{index}"

    def describe_peer(self, peer: Peer) -> str:
        is_gone = peer.interface not in self.interfaces and peer.interface in self.former_names
        name = self.former_names[peer.interface] if is_gone else self.interface_name(peer.interface)
        return f"{peer.router} on {name}"

    def describe_key(self, key: Key) -> str:
        return f"({self.classes[key.klass].name}, {key.source or '*'}, {key.group})"


class RateLimit:
    """A token bucket that holds one second's worth."""

    def __init__(self) -> None:
        self._spent = 0.0
        self._at = -NEVER

    def allows(self, now: float, per_second: float) -> bool:
        self._spent = max(0.0, self._spent - (now - self._at) * per_second)
        self._at = now
        if self._spent + 1 > per_second:
            return False
        self._spent += 1
        return True

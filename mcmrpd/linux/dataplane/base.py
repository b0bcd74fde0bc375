"""What every data plane offers."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

from mcmrpd.linux.errors import Obstacle
from mcmrpd.linux.links import Device
from mcmrpd.model.actions import SetEntries, SetEntry
from mcmrpd.model.address import Address, Family, Prefix
from mcmrpd.model.edges import SourceLink
from mcmrpd.model.events import Event
from mcmrpd.model.forwarding import Counters, Drop, Forwarding, Key
from mcmrpd.model.network import connected_subnets
from mcmrpd.model.protection import InputCounters
from mcmrpd.model.qos import ClassTable
from mcmrpd.model.rates import Streams
from mcmrpd.runtime.filters import Filters


class Totals(NamedTuple):
    """One class's traffic. A packet that leaves by two interfaces counts twice on the way out."""

    in_packets: int
    in_bytes: int
    out_packets: int
    out_bytes: int
    dropped: Mapping[str, int]  # by reason
    upcalls_suppressed: int


class TooBig(NamedTuple):
    """An IPv6 packet did not fit one of its outgoing links, and its source must be told."""

    packet: bytes  # its start
    mtu: int


Upcall = Event | TooBig


def subnets_of(
    family: Family, addresses: Iterable[Address], devices: Iterable[Device]
) -> list[tuple[Prefix, int]]:
    """The sources of that family that are ours, and the interface that each is on."""
    first, *others = addresses
    found = connected_subnets(first, [each.interface for each in devices if each.works], others)
    return [each for each in found if each[0].family is family]


class DataPlane(Protocol):
    """Making one changes nothing in the network: that begins with `set_devices`.

    One that is for a single family ignores the rates, filters and sources of the other.
    """

    name: str
    can_label: bool  # whether it knows aggregated trees
    can_go_both_ways: bool  # whether it knows `more_iifs`
    can_merge: bool  # whether it knows `protection`
    adopted: dict[Key, Forwarding]  # what an earlier daemon left, still in force

    @property
    def can_copy(self) -> bool:
        """Whether `Forwarding.copy_to` works, with the devices that it has now."""

    def configure(self, classes: ClassTable, notices_per_second: int) -> None: ...

    def set_markings(self, markings: Mapping[int, Sequence[int]]) -> None:
        """For some interfaces: what each DSCP that comes in becomes. `set_devices` must follow."""

    def set_policers(self, rates: Mapping[Streams, int]) -> None:
        """Hold each stream from one of our own subnets to its rate. `set_devices` must follow."""

    def set_filters(self, filters: Mapping[int, Filters]) -> None:
        """For some interfaces: what may come in and go out. `set_devices` must follow."""

    def set_source_links(self, links: Sequence[SourceLink]) -> None:
        """See `actions.SetSourceLinks`."""

    def set_devices(self, addresses: Collection[Address], devices: Sequence[Device]) -> None:
        """Exactly these are ours, whether they are up or down. `addresses` are the router's own."""

    def attach(self, device: Device) -> None:
        """Begin to forward what comes in on one of them, if that has not begun."""

    def set_batches(self, batches: Iterable[SetEntries]) -> None:
        """As `set_entries` does for each of their entries."""

    def set_entries(self, changes: Iterable[SetEntry]) -> None: ...

    def heartbeat(self) -> None:
        """See `actions.Heartbeat`."""

    def entries(self) -> Iterator[tuple[Key, Forwarding]]:
        """As the kernel has them. The reader may pause."""

    def counters(self, key: Key) -> Counters: ...

    def inputs(self, key: Key) -> tuple[InputCounters, ...]:
        """Of a protected entry."""

    def totals(self, klass: int) -> Totals: ...

    def drops(self) -> list[Drop]:
        """As far as the plane can tell. An expired TTL it always can."""

    def is_first_copy(self, key: Key, packet: bytes) -> bool:
        """For a packet that has come enclosed, and may also come by its source's tree."""

    def restore(self, are_rules_suspect: bool) -> Iterable[tuple[str, str]]:
        """Put back what others have removed or changed. Gives the kind and the name of each.

        Rules and tables need a look only if the kernel has told of a change to some.
        """

    def obstacles(self) -> Iterable[Obstacle]: ...

    def fileno(self) -> int:
        """Readable when `read_upcalls` has something."""

    def read_upcalls(self) -> list[Upcall]: ...

    async def remove(self) -> None:
        """Stop forwarding, and leave the kernel as it was found."""

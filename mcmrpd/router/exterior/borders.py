"""The links to other domains: a session of our own kind on some, and PIM on the others.

Our sessions have CoSLSP's hellos, stream, echoes and probes, in a `Neighborhood` apart from the
domain's. The first record each way is a Border-Open, and the peer is up once that has come.
"""

from collections.abc import Callable
from dataclasses import replace

from mcmrpd.config.schema import Config
from mcmrpd.model.address import Address
from mcmrpd.model.qos import Metrics
from mcmrpd.protocols.bgmp.protocol import Bgmp
from mcmrpd.protocols.bgmp.settings import Border as BgmpBorder
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.coslsp.neighbor import Neighbor
from mcmrpd.protocols.coslsp.neighborhood import Neighborhood
from mcmrpd.protocols.coslsp.quality import LinkQuality
from mcmrpd.protocols.paqosidmr.protocol import Paqosidmr
from mcmrpd.protocols.paqosidmr.settings import Border
from mcmrpd.protocols.pim.protocol import PimLink
from mcmrpd.router import settings as interior_settings
from mcmrpd.router.exterior import settings
from mcmrpd.wire.bgmp import Crossing
from mcmrpd.wire.coslsp import Hello
from mcmrpd.wire.errors import Reason, RejectedError, malformed
from mcmrpd.wire.packet import Header
from mcmrpd.wire.paqosidmr import BorderOpen
from mcmrpd.wire.pim import Channel


class Borders:
    paqosidmr: Paqosidmr  # these two need us to be made
    bgmp: Bgmp

    def __init__(self, context: Context, seal: Callable[[int, object], bytes]) -> None:
        self._context = context
        self._seal = seal
        self.configured: dict[int, Border] = {}  # those whose interfaces are up
        self.neighborhood: Neighborhood | None = None  # until needed, since it keeps timers
        self.neighbors: dict[int, Neighbor] = {}
        self.pim: dict[int, PimLink] = {}
        self.errors: dict[int, str] = {}  # the last of each
        self._openings: dict[int, BorderOpen] = {}
        self._for_bgmp: dict[int, BgmpBorder] = {}

    @property
    def qualities(self) -> dict[int, LinkQuality]:
        return self.neighborhood.qualities if self.neighborhood else {}

    def configure(self, config: Config) -> None:
        """Call when it has changed, or the interfaces have. Those that are gone are removed."""
        context = self._context
        for index, interface in context.interfaces.items():
            table, link = config.border(interface.name), config.interface(interface.name)
            old = self.configured.get(index)
            new = settings.for_border(config, index, table) if table else None
            if old and (new is None or old[:4] != new[:4]):
                self.remove(index, still_works=True)
            if not (table and link and new):
                continue
            self.configured[index] = new
            if new.speaks_pim:
                wanted = settings.for_pim(config, table)
                self.pim[index] = self.pim.get(index) or PimLink(context, index, wanted, self)
                self.pim[index].settings = wanted
            else:
                coslsp = interior_settings.for_coslsp(config)
                if self.neighborhood is None:
                    self.neighborhood = Neighborhood(context, coslsp, self._seal, self, True)
                self.neighborhood.adjacencies.settings = coslsp
                measured = replace(interior_settings.for_link(config, link), passive=False)
                self.neighborhood.set_interface(index, measured)
            self._for_bgmp[index] = settings.for_bgmp_border(config, index, table)
            if index in self.bgmp.trees.borders:
                self.bgmp.set_border(index, self._for_bgmp[index])
            classes = tuple(context.classes.of_dscp[ours] for ours in new.markings)
            if (opening := BorderOpen(config.asn or 0, classes)) != self._openings.get(index):
                self._openings[index] = opening
                self.to_peer(index, opening)
            if new != old and (up := self.paqosidmr.compass.borders.get(index)):
                self.paqosidmr.set_border(index, new._replace(their_classes=up.their_classes))
        self.ways_changed()

    def remove(self, index: int, still_works: bool) -> None:
        if index in self.pim:
            self.pim[index].close(says_goodbye=still_works)
            del self.pim[index]
        elif self.neighborhood and index in self.configured:
            self.neighborhood.remove_interface(index, still_works)
        for table in (self.configured, self.errors, self._openings, self._for_bgmp):
            table.pop(index, None)

    def withdraw(self) -> None:
        for index in list(self.configured):
            self.remove(index, still_works=True)

    def flush(self) -> None:
        if self.neighborhood:
            self.neighborhood.adjacencies.flush()
        for link in self.pim.values():
            link.flush()

    def receive(self, index: int, header: Header, message: object, waited: float) -> None:
        border = self.configured[index]
        if border.speaks_pim or self.neighborhood is None:
            raise RejectedError(Reason.PASSIVE_INTERFACE, "this border speaks only PIM")
        if isinstance(message, Hello) and message.address != border.address:
            detail = f"{message.address} is not this border's peer, {border.address}"
            raise RejectedError(Reason.UNKNOWN_SENDER, detail)
        self.neighborhood.receive(index, header, message, waited)

    def ways_changed(self) -> None:
        self.paqosidmr.ways_changed()
        self.bgmp.ways_changed()

    # What PAQoSIDMR and QoS-BGMP ask

    def to_peer(self, interface: int, message: object) -> None:
        if self.neighborhood and interface in self.neighbors:
            self.neighborhood.adjacencies.write(self.neighbors[interface], message)

    def is_silent(self, interface: int) -> bool:
        neighbor = self.neighbors.get(interface)
        return neighbor is not None and (neighbor.grace.is_set or not neighbor.synchronized)

    def metrics(self, interface: int, klass: int) -> Metrics:
        return self.qualities[interface].advertised[klass]

    def join_by_pim(self, interface: int, source: Address, group: Address, joins: bool) -> None:
        if link := self.pim.get(interface):
            link.join((source, group), joins)

    # The neighbourhood's listener

    def session_opened(self, neighbor: Neighbor, restarted: bool) -> None:
        index = neighbor.peer.interface
        if not restarted:
            self._set_down(index)
        self.neighbors[index] = neighbor
        self.to_peer(index, self._openings[index])

    def neighbor_lost(self, neighbor: Neighbor) -> None:
        index = neighbor.peer.interface
        if self.neighbors.get(index) is neighbor:
            del self.neighbors[index]
            self._context.counts["peer_losses", "paqosidmr"] += 1
            self._set_down(index)

    def record_came(self, neighbor: Neighbor, message: object) -> None:
        index = neighbor.peer.interface
        if self.neighbors.get(index) is not neighbor:
            return
        if isinstance(message, BorderOpen):
            self._open(neighbor, self.configured[index], message)
        elif neighbor.synchronized and isinstance(message, Crossing):
            self.bgmp.receive_from_peer(index, message)
        elif neighbor.synchronized:
            self.paqosidmr.receive_from_peer(index, message)

    def quality_changed(self) -> None:
        self.ways_changed()

    def is_on_a_tree(self) -> bool:
        tables = self.paqosidmr.crossings.by_interface, self.bgmp.targets.by_interface
        return any(any(table.values()) for table in tables)

    def _set_down(self, index: int) -> None:
        self.paqosidmr.set_border(index, None)
        self.bgmp.set_border(index, None)

    def _open(self, neighbor: Neighbor, border: Border, opening: BorderOpen) -> None:
        context, index = self._context, border.interface
        if opening.asn != border.asn:
            neighbor.synchronized = neighbor.adjacent = False
            self._set_down(index)
            self.errors[index] = f"it is in AS {opening.asn}, and not in AS {border.asn}"
            raise malformed(self.errors[index])
        self.paqosidmr.set_border(index, border._replace(their_classes=opening.classes))
        self.bgmp.set_border(index, self._for_bgmp[index])
        if not neighbor.synchronized:
            context.info("border", f"{context.describe_peer(neighbor.peer)}: up, AS {border.asn}")
            neighbor.synchronized = neighbor.adjacent = True
            self.errors.pop(index, None)
            self.paqosidmr.tell_peer_again(index)
            self.bgmp.tell_peer_again(index)

    # PIM's listener

    def pim_neighbor_changed(self, interface: int) -> None:
        is_up = self.pim[interface].since is not None
        self.errors.pop(interface, None)
        self.paqosidmr.set_border(interface, self.configured[interface] if is_up else None)

    def pim_joined(self, interface: int, channel: Channel, joins: bool) -> bool:
        return self.paqosidmr.outlets.on_pim(interface, *channel, joins)

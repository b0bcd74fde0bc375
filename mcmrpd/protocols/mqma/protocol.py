"""mQMA: channels share trees, so a core router has an entry for each tree and not each channel.

The routers report their sources and members to one manager. It matches each channel to trees that
keep its members' bounds (`paths.aggregation`), and tells every router its part. The source's
router labels the packets, the core forwards by the label alone, and a member's router takes off
what its members want. docs/mqma.md has the rules; here they are divided so:

    session      the stream between a router and the manager
    edge, trees  every router: its reports and its moves; its parts of the trees
    manager      from the reports to the orders
    groups       a channel's trees, as the manager wants them
    tree_set     the paper's multicast tree set
"""

from mcmrpd.api.aggregation import NativeStateChanged
from mcmrpd.api.domain import TopologyChanged, Transport
from mcmrpd.model.address import Address
from mcmrpd.protocols.mqma.edge import Edge
from mcmrpd.protocols.mqma.manager import Manager
from mcmrpd.protocols.mqma.settings import MqmaSettings
from mcmrpd.runtime.bus import ProtocolEvent
from mcmrpd.runtime.context import Context
from mcmrpd.wire.mqma import FromManager, Routed, ToManager


class Mqma:
    def __init__(self, context: Context, transport: Transport) -> None:
        self._context = context
        self._transport = transport
        self.edge = Edge(context, transport)
        self.manager: Manager | None = None

    @property
    def is_busy(self) -> bool:
        return self.edge.is_busy or (self.manager is not None and self.manager.is_busy)

    def configure(self, settings: MqmaSettings | None) -> None:
        self.edge.configure(settings)
        self._take_role()
        if self.manager and settings:
            self.manager.configure(settings)

    def handle(self, event: ProtocolEvent) -> None:
        match event:
            case NativeStateChanged(key, state):
                self.edge.set_native_state(key, state)
            case TopologyChanged():
                self.edge.topology_changed()
                self._take_role()
                if self.manager:
                    self.manager.topology_changed()

    def receive(self, sender: Address, message: Routed) -> None:
        session = self.edge.session
        if isinstance(message, ToManager):
            if self.manager:
                self.manager.receive(sender, message)
        elif session and (session.router, session.token) == (sender, message.token):
            if isinstance(message, FromManager):
                self.edge.receive(session, message)
            else:
                self.edge.close()
                self.edge.topology_changed()

    def work(self) -> None:
        """While `is_busy`, call again."""
        if self.manager:
            self.manager.work()
        if self.edge.session or self.edge.is_busy:
            self.edge.work()

    def _take_role(self) -> None:
        settings = self.edge.settings
        if settings and self._transport.topology.owner(settings.manager) == self._context.router_id:
            self.manager = self.manager or Manager(self._context, self._transport, settings)
        elif self.manager:
            self.manager.close()
            self.manager = None

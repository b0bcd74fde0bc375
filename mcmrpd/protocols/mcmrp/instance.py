"""MCMRP's state on one router, and the parts that keep it. The rules take one of these."""

from mcmrpd.api.domain import Transport
from mcmrpd.protocols.mcmrp.admission import Admission
from mcmrpd.protocols.mcmrp.aggregation import Aggregation
from mcmrpd.protocols.mcmrp.border import BorderState
from mcmrpd.protocols.mcmrp.branches import Branches
from mcmrpd.protocols.mcmrp.deferred import Deferred
from mcmrpd.protocols.mcmrp.edges import EdgeState
from mcmrpd.protocols.mcmrp.graceful_restart import GracefulRestart
from mcmrpd.protocols.mcmrp.heartbeat import HeartbeatTimer
from mcmrpd.protocols.mcmrp.outputs import Outputs
from mcmrpd.protocols.mcmrp.protection import Protections
from mcmrpd.protocols.mcmrp.receivers import Receivers
from mcmrpd.protocols.mcmrp.refresh import SoftState
from mcmrpd.protocols.mcmrp.register import Sources
from mcmrpd.protocols.mcmrp.requests import Requests
from mcmrpd.protocols.mcmrp.roots import Roots
from mcmrpd.protocols.mcmrp.settings import McmrpSettings
from mcmrpd.protocols.mcmrp.state import Channel
from mcmrpd.protocols.mcmrp.table import Table
from mcmrpd.runtime.context import Context


class Instance:
    def __init__(self, context: Context, settings: McmrpSettings, transport: Transport) -> None:
        self.context, self.transport, self.us = context, transport, context.router_id
        self.table = table = Table(context)
        self.deferred = Deferred(table)
        self.roots = roots = Roots(context, settings, table, transport.topology)
        self.receivers = Receivers(roots)
        self.restart = GracefulRestart(context, table)
        self.heartbeat = HeartbeatTimer(context)
        self.border = BorderState(roots, self.receivers, self.restart)
        self.aggregation = Aggregation(roots, self.border)
        self.edges = EdgeState(roots)
        self.admission = Admission(roots)
        self.protections = Protections(roots)
        self.branches = branches = Branches(roots, transport)
        self.requests = Requests(context, transport)
        self.sources = Sources(roots, branches, transport)
        self.soft_state = SoftState(roots, branches, transport)
        self.outputs = Outputs(context, branches.peers, self.restart, transport, roots.lans)

    @property
    def holds_any(self) -> bool:
        return self.border.holds_any or self.aggregation.holds_any or self.protections.holds_any

    def is_held(self, channel: Channel) -> bool:
        """Whether a border, an aggregated tree or a protected stream's branch has a part in it."""
        return (
            self.border.holds(channel)
            or self.aggregation.holds(channel)
            or self.protections.holds(channel)
        )

    def close_if_unused(self, channel: Channel) -> None:
        if all(entry.is_blank for entry in channel.entries) and not self.is_held(channel):
            self.edges.forget(channel)
            self.roots.release(channel)
            self.table.close(channel)

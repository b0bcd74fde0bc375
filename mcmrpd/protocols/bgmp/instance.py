"""What all parts of QoS-BGMP on one router work with."""

from mcmrpd.api.border import BorderService
from mcmrpd.api.domain import Transport
from mcmrpd.protocols.bgmp.group_db import GroupDatabase
from mcmrpd.protocols.bgmp.settings import BgmpSettings
from mcmrpd.protocols.bgmp.state import Trees
from mcmrpd.runtime.context import Context


class Instance:
    def __init__(
        self, context: Context, settings: BgmpSettings, transport: Transport, borders: BorderService
    ) -> None:
        self.context, self.transport, self.borders = context, transport, borders
        self.trees = Trees(context, settings)
        self.group_db = GroupDatabase(context, transport, self.trees.open)


class Component:
    def __init__(self, instance: Instance) -> None:
        self._context, self._us = instance.context, instance.context.router_id
        self._transport, self._borders = instance.transport, instance.borders
        self._trees, self._group_db = instance.trees, instance.group_db

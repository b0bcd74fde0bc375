"""Asking another router what it has for one entry, and answering such questions.

No router knows a whole tree. `mcmrpctl trace` and `show tree` find it out by asking one router
after the other, so a router that does not answer is named, and changes no state.
"""

from dataclasses import replace

from mcmrpd.model.actions import ReadCounters
from mcmrpd.model.address import Address
from mcmrpd.model.events import CountersRead
from mcmrpd.model.forwarding import Counters, Key
from mcmrpd.model.network import NOWHERE
from mcmrpd.model.protection import InputCounters
from mcmrpd.protocols.mcmrp.instance import Instance
from mcmrpd.protocols.mcmrp.state import Entry
from mcmrpd.wire.mcmrp import (
    MAX_CHANNELS,
    DroppedFlow,
    DropsReply,
    DropsRequest,
    Output,
    RefusedFlow,
    Standing,
    TraceInputs,
    TraceReply,
    TraceRequest,
)

_MOST_DROPS, _MOST_OBSTACLES = 16, 2  # so that a reply fits one packet


class Tracing:
    def __init__(self, mcmrp: Instance) -> None:
        self._context, self._table, self._transport = mcmrp.context, mcmrp.table, mcmrp.transport
        self._mcmrp = mcmrp
        self._number = 0
        self._awaited: dict[tuple[Address, int], TraceReply | None] = {}
        self._inputs: dict[tuple[Address, int], tuple[InputCounters, ...]] = {}
        self._drops: dict[tuple[Address, int], DropsReply] = {}
        self._owed: dict[
            int, tuple[Address, TraceRequest | DropsRequest]
        ] = {}  # until the counters are read

    def open(self, router: Address) -> int:
        """The number of a new question. `close` must follow."""
        number = self._next_number()
        self._awaited[router, number] = None
        return number

    def ask(self, router: Address, number: int, key: Key) -> None:
        """May be repeated."""
        if router == self._context.router_id:
            self.on_request(router, TraceRequest(number, key))
        else:
            self._transport.to_router(router, TraceRequest(number, key))

    def reply(self, router: Address, number: int) -> TraceReply | None:
        return self._awaited[router, number]

    def close(self, router: Address, number: int) -> None:
        del self._awaited[router, number]
        self._inputs.pop((router, number), None)
        self._drops.pop((router, number), None)

    def ask_for_drops(self, router: Address, number: int, group: Address) -> None:
        self._transport.to_router(router, DropsRequest(number, group))

    def drops(self, router: Address, number: int) -> DropsReply | None:
        return self._drops.get((router, number))

    def on_drops_reply(self, sender: Address, reply: DropsReply) -> None:
        if (sender, reply.number) in self._awaited:
            self._drops[sender, reply.number] = reply

    def on_drops_request(self, sender: Address, request: DropsRequest) -> None:
        ticket = self._next_number()
        self._owed[ticket] = sender, request
        self._context.actions.append(ReadCounters((), ticket, with_drops=True))

    def inputs(self, router: Address, number: int) -> tuple[InputCounters, ...]:
        return self._inputs.get((router, number), ())

    def on_inputs(self, sender: Address, told: TraceInputs) -> None:
        if (sender, told.number) in self._awaited:
            self._inputs[sender, told.number] = told.inputs

    def on_reply(self, sender: Address, reply: TraceReply) -> None:
        if (sender, reply.number) in self._awaited:
            self._awaited[sender, reply.number] = reply

    def on_request(self, sender: Address, request: TraceRequest) -> None:
        ticket = self._next_number()
        self._owed[ticket] = sender, request
        self._context.actions.append(ReadCounters((request.key,), ticket))

    def on_counters(self, read: CountersRead) -> None:
        asker, request = self._owed.pop(read.ticket)
        if isinstance(request, DropsRequest):
            self._transport.to_router(asker, self._describe_drops(request, read))
            return
        reply = self._describe(request, read.counters[request.key])
        inputs = TraceInputs(request.number, read.inputs)
        if asker == self._context.router_id:
            self.on_inputs(asker, inputs)
            self.on_reply(asker, reply)
        else:
            if read.inputs:
                self._transport.to_router(asker, inputs)
            self._transport.to_router(asker, reply)

    def _next_number(self) -> int:
        self._number = self._number % 0xFFFFFFFF + 1
        return self._number

    def _describe_drops(self, request: DropsRequest, read: CountersRead) -> DropsReply:
        drops = [
            DroppedFlow(key, reason, self._context.interface_name(index))
            for key, reason, index in read.drops
            if key.group == request.group and key.source and key.source.is_unicast
        ]
        drops.sort(key=lambda each: each.reason == "no_entry")
        channels = self._table.of_group(request.group).values()
        refusals = [
            RefusedFlow(entry.key, refusal.cause)
            for channel in channels
            for entry in channel.entries
            if (refusal := entry.refusals.get(False)) and refusal.cause.is_about_search
        ]
        flows = tuple(drops[:_MOST_DROPS]), tuple(refusals[:_MOST_DROPS])
        return DropsReply(request.number, *flows, read.obstacles[:_MOST_OBSTACLES])

    def _describe(self, request: TraceRequest, counted: Counters) -> TraceReply:
        key, entry = request.key, self._table.find(request.key)
        known = self._table.of_group(key.group) if key.source is None else ()
        sources = tuple(sorted(filter(None, known))[:MAX_CHANNELS])
        reply = TraceReply(request.number, Standing.NONE, None, "", (), 0, 0, sources)
        if entry is None:
            return reply
        iif = entry.forwarding.iif if entry.forwarding else NOWHERE
        return replace(
            reply,
            standing=Standing.BRANCH if self._mcmrp.aggregation.in_use(entry) else _standing(entry),
            upstream=self._feeder(entry),
            iif=self._context.interface_name(iif) if iif else "",
            outputs=self._outputs(entry),
            packets=counted.packets,
            wrong_iif=counted.wrong_iif,
        )

    def _feeder(self, entry: Entry) -> Address | None:
        """On a LAN the packets come from whoever has the best claim, and not always by request."""
        if binding := self._mcmrp.aggregation.in_use(entry):
            return binding.root
        shared = self._table.find(entry.key._replace(source=None))
        upstream = entry.upstream if entry.joined or shared is None else shared.upstream
        iif = upstream.interface if upstream else None
        claims = [(-rank, p.router) for p, rank in entry.claims.items() if p.interface == iif]
        if claims:
            return min(claims)[1]
        return entry.upstream.router if entry.upstream else None

    def _outputs(self, entry: Entry) -> tuple[Output, ...]:
        oifs = entry.forwarding.oifs if entry.forwarding else ()
        members, source = self._mcmrp.receivers.members(entry.channel.group), entry.channel.source
        return tuple(
            Output(
                link=index,
                name=self._context.interface_name(index),
                forwards=index in oifs,
                has_members=index in members and members[index].wants(source),
                has_domain=index in self._mcmrp.border.oifs(entry),
                routers=tuple(sorted(p.router for p in entry.downstream if p.interface == index)),
            )
            for index in sorted({*oifs, *(peer.interface for peer in entry.downstream)})
        )


def _standing(entry: Entry) -> Standing:
    if entry.joined is not None:
        return Standing.BRANCH if entry.upstream else Standing.ROOT
    if entry.forwarding is not None:
        return Standing.DERIVED
    return Standing.JOINING if entry.request else Standing.NONE

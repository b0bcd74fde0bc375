"""Who hears each event, in order, and who answers each question. Protocols have no other link."""

from collections.abc import Callable, Iterable
from typing import Any

from mcmrpd.api import aggregation, bidir, border, domain, edges, sources, transit
from mcmrpd.api import placement as placing
from mcmrpd.protocols.coslsp.protocol import Coslsp
from mcmrpd.protocols.mcmrp.protocol import Mcmrp
from mcmrpd.protocols.mqma.protocol import Mqma
from mcmrpd.protocols.pim_sm.protocol import PimSm
from mcmrpd.protocols.placement.protocol import Placement
from mcmrpd.protocols.proxy.protocol import Proxy
from mcmrpd.router.interdomain import Exterior
from mcmrpd.runtime.bus import Bus, ProtocolEvent


def connect(
    bus: Bus,
    coslsp: Coslsp,
    mcmrp: Mcmrp,
    mqma: Mqma,
    placement: Placement,
    pim_sms: Iterable[PimSm],
    proxy: Proxy,
    exterior: Exterior,
) -> None:
    borders, msdp, pim = exterior.borders, exterior.msdp, exterior.pim
    paqosidmr, bgmp = exterior.paqosidmr, exterior.bgmp
    embedded_rp, pim_sm = exterior.embedded_rp, [each.handle for each in pim_sms]
    hearers: dict[type[ProtocolEvent], list[Callable[[Any], None]]] = {
        # From CoSLSP and IGMP
        domain.NeighborUp: [
            borders.handle,
            bgmp.handle,
            placement.handle,
            proxy.handle,
            mcmrp.handle,
        ],
        domain.NeighborDown: [mcmrp.handle],
        domain.TopologyChanged: [
            mcmrp.handle,
            bgmp.handle,
            borders.handle,
            mqma.handle,
            placement.handle,
            *pim_sm,
            proxy.handle,
        ],
        domain.MembershipChanged: [mcmrp.handle],
        domain.RoutersHeard: [mcmrp.handle],
        # From MCMRP
        transit.InteriorChanged: [paqosidmr.handle],
        transit.PendingJoin: [paqosidmr.handle],
        sources.SourceHeard: [msdp.handle, embedded_rp.handle, *pim_sm],
        sources.SharedTreeReviewed: [embedded_rp.handle],
        edges.JoinDesiredChanged: [*pim_sm, proxy.handle],
        edges.PruneDesiredChanged: [*pim_sm],
        edges.RpsChanged: [*pim_sm, embedded_rp.handle],
        edges.AnySourceWanted: [proxy.handle],
        edges.SenderChanged: [proxy.handle],
        aggregation.NativeStateChanged: [mqma.handle],
        placing.AwaitsAdmission: [placement.handle],
        placing.AwaitsProtection: [placement.handle],
        bidir.LocalHostsChanged: [bgmp.handle],
        # From the border service
        border.BorderConfigured: [pim.handle],
        border.BorderRemoved: [pim.handle],
        border.BorderChanged: [paqosidmr.handle, bgmp.handle],
        border.PeerSynchronized: [paqosidmr.handle, bgmp.handle],
        border.FromPeer: [exterior.receive_from_peer],
        border.PathsChanged: [paqosidmr.handle, bgmp.handle, pim.handle, msdp.handle],
        border.BorderPeersChanged: [
            coslsp.handle,
            mcmrp.handle,
            paqosidmr.handle,
            bgmp.handle,
            pim.handle,
            msdp.handle,
            embedded_rp.handle,
        ],
        border.PathsWanted: [exterior.ask_for_paths],
        border.FormerLsaReceived: [paqosidmr.handle],
        border.IngressChanged: [mcmrp.handle, paqosidmr.handle],
        # From PAQoSIDMR and PIM
        transit.JoinRefused: [mcmrp.handle],
        transit.BorderIifsChanged: [mcmrp.handle, pim.handle],
        transit.BorderOifsChanged: [mcmrp.handle],
        transit.KeepaliveChecked: [paqosidmr.handle],
        border.PimNeighborChanged: [borders.handle],
        # From PIM-SM at the edges
        edges.PimMembersChanged: [mcmrp.handle],
        edges.PimDrChanged: [mcmrp.handle],
        edges.SourceRegistered: [mcmrp.handle],
        edges.PimRoutesChanged: [coslsp.handle],
        edges.BootstrapRpsChanged: [coslsp.handle],
        # From BGP, MSDP, mQMA, QoS-BGMP and placement
        border.BgpUpdateReceived: [borders.handle],
        border.BgpSessionLost: [borders.handle],
        sources.SaCacheChanged: [mcmrp.handle],
        sources.PacketEnclosed: [mcmrp.handle],
        aggregation.LabelsChanged: [mcmrp.handle],
        aggregation.BindingChanged: [mcmrp.handle],
        bidir.BidirStateChanged: [mcmrp.handle],
        placing.TreePlaced: [mcmrp.handle],
        placing.ProtectionChanged: [mcmrp.handle],
        placing.MergersChanged: [mcmrp.handle],
        placing.AdmittedChanged: [mcmrp.handle],
        placing.AdmittingChanged: [mcmrp.handle],
        placing.FoundLight: [mcmrp.handle],
    }
    for kind, handlers in hearers.items():
        for handler in handlers:
            bus.subscribe(kind, handler)

    bus.answer(domain.HasTrees, lambda _: mcmrp.table.size > 0)
    bus.answer(transit.GetInteriorState, lambda asked: mcmrp.border.interior_state(asked.key))
    bus.answer(sources.GetSources, lambda asked: mcmrp.active_sources(asked.key))
    bus.answer(sources.IsOurSource, lambda asked: mcmrp.is_our_source(asked.announcement))
    bus.answer(sources.HasSharedTree, lambda asked: bool(mcmrp.table.get(None, asked.group)))
    bus.answer(edges.GetGroupRp, lambda asked: mcmrp.roots.rps.of(asked.group))
    bus.answer(edges.HasGroup, lambda asked: bool(mcmrp.table.of_group(asked.group)))
    bus.answer(edges.GetAssertCost, mcmrp.edges.assert_cost)
    bus.answer(edges.IsOursToRegister, mcmrp.edges.is_ours_to_register)
    bus.answer(edges.NeedsRegisters, mcmrp.edges.needs_registers)
    bus.answer(placing.GetTableSize, lambda _: mcmrp.table.size)
    bus.answer(placing.GetNextRooted, lambda asked: mcmrp.streams.next_rooted(asked.count))
    bus.answer(placing.GetCounted, lambda asked: mcmrp.streams.counted(asked.key))
    bus.answer(placing.GetStanding, lambda asked: mcmrp.streams.standing(asked.key))
    bus.answer(placing.GetNeeded, lambda asked: mcmrp.streams.needed(asked.keys))
    bus.answer(placing.GetRoom, lambda asked: placement.database.room_for(asked))
    bus.answer(placing.GetBooked, lambda asked: placement.database.booked(asked.link)[asked.klass])
    bus.answer(bidir.GetRp, lambda asked: mcmrp.roots.root(None, asked.group))
    bus.answer(bidir.WasOnTree, mcmrp.bidir_trees.was_on_tree)
    bus.answer(bidir.HasTargets, lambda _: any(bgmp.targets.by_interface.values()))

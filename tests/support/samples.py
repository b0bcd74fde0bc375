"""One of every message."""

from dataclasses import replace

from mcmrpd.model.address import IPV4, IPV6, Address, Prefix
from mcmrpd.model.edges import Boundary, CandidateRp, ExternalRoute, RouteKind
from mcmrpd.model.exterior import ActiveSource
from mcmrpd.model.forwarding import Key
from mcmrpd.model.network import Advertisement, Hop, Link, LinkEnd, SilentNeighbor, Subnet
from mcmrpd.model.placement import LinkLoad, LinkMtu, Shortfall, TreeLink
from mcmrpd.model.protection import InputCounters
from mcmrpd.model.qos import Bounds, Metrics
from mcmrpd.model.target_qos import Residual, Sender, SourceMembers, TargetQos, WorstPath
from mcmrpd.wire import (
    bgmp,
    bgp,
    coslsp,
    edges,
    embedded_rp,
    ip,
    mcmrp,
    mqma,
    msdp,
    paqosidmr,
    pim,
    pim_sm,
    placement,
)
from mcmrpd.wire.paqosidmr import ProbeResult, RecordedHop

A, B, C = (Address.parse(f"10.255.0.{n}") for n in (1, 2, 3))
SOURCE, GROUP = Address.parse("10.0.1.101"), Address.parse("239.1.1.1")
KEY = Key(1, SOURCE, GROUP)
CHANNELS = ((SOURCE, GROUP), (None, GROUP))
DATA = ip.encode(ip.Datagram(SOURCE, GROUP, ip.UDP, 0, 9, False, bytes(12)))
# The BSR 192.0.2.1 gives 239.0.0.0/8 to the RP 192.0.2.2.
BOOTSTRAP = pim.sealed(
    4,
    bytes.fromhex("0007 1e 40 0100c0000201  01000008ef000000 01 01 0000  0100c0000202 0096 c0 00"),
)
LINK = Link(3, 10, (Metrics(5000, 20_000, 10**7), Metrics()), (LinkEnd(B, 4),), labels=True)
ADVERTISEMENT = Advertisement(
    C,
    7,
    9,
    (LINK,),
    (Subnet(SOURCE, Prefix.of(SOURCE, 24), 10, True),),
    8,
    (ExternalRoute(Prefix.parse("198.51.100.0/24"), RouteKind.PIM, 3, 20, 10),),
    (CandidateRp(Prefix.parse("239.0.0.0/8"), C, 1),),
    (Boundary(3, Prefix.parse("239.255.0.0/16")),),
)

# As tests/fuzzing.py has them: A is in AS 1 and sends, B and C are in AS 2, and AS 3 asks.
TREE, WAY = paqosidmr.Tree(46, SOURCE, GROUP), Metrics(7000, 300, 10**6)
REQUESTER = paqosidmr.Requester(3, Address.parse("10.255.0.4"), 8, C, Bounds(9000, 400, 5), False)
RECORD_ROUTE = (RecordedHop(1, A, 0, 46), RecordedHop(2, B, 103, 34, 99))
INGRESS = paqosidmr.IngressRecord(KEY, (1, 5), WAY, 2, 77)
LABEL = 2**31 + 5
SHARED, ORIGINATOR = (
    Address.parse("239.8.0.1"),
    bgmp.Originator(3, REQUESTER.router, 8, REQUESTER.router),
)
HOPS = (bgmp.BorderHop(3, Address.parse("10.0.4.2"), 99), bgmp.BorderHop(5, A))
RESIDUAL, FAR = Residual(-5, 1, A, 2, True), WorstPath(WAY, 1, 5, 6)
TARGET_QOS = TargetQos(
    *(200, 300, RESIDUAL, Residual(), FAR, WorstPath.here(4)),
    *((Sender(SOURCE, 200, FAR, RESIDUAL, False),), (SourceMembers(SOURCE, FAR, RESIDUAL),)),
)

MESSAGES = [
    coslsp.Hello(3, A, 1500, 5000, (coslsp.Heard(B, 7, 4, 11, 12),)),
    coslsp.Segment(11, 0, 2, b"data"),
    coslsp.Probe(11, 1, 5, -6),
    coslsp.ProbeReport(11, 6, (coslsp.Tally(5, 4, -3), coslsp.Tally(5, 5, 9))),
    coslsp.Summary((coslsp.Version(A, 2, 3),), True),
    coslsp.Update(2, 1800, coslsp.ADVERTISEMENT.write(ADVERTISEMENT)),
    coslsp.Synchronized(),
    mcmrp.Envelope(7),
    mcmrp.JoinRequest(mcmrp.Purpose.AS_MARKED, (0, 1), CHANNELS),
    mcmrp.JoinNack(mcmrp.Purpose.PREPARE_COPY, mcmrp.NackReason.POLICY, 0, CHANNELS),
    mcmrp.Register(KEY, 10, 105, 1, DATA),
    mcmrp.RegisterStop(KEY),
    mcmrp.TraceRequest(5, KEY),
    mcmrp.TraceInputs(5, (InputCounters(3, 900, 100, 50_000, True),)),
    mcmrp.DropsRequest(6, GROUP),
    mcmrp.DropsReply(
        6,
        (mcmrp.DroppedFlow(KEY, "ttl_expired", "lan0"),),
        (mcmrp.RefusedFlow(KEY, mcmrp.NackReason.NO_ROUTE),),
        ("eth0 is a port",),
    ),
    mcmrp.TraceReply(
        *(5, mcmrp.Standing.BRANCH, A, "wan\N{DEGREE SIGN}"),
        *((mcmrp.Output(3, "lan0", True, False, True, (B, C)),), 70, 2, (SOURCE,)),
    ),
    mcmrp.JoinAck(mcmrp.Purpose.FOR_RP, 1, True, True, 9, A, (Hop(102, B), Hop(104, C)), CHANNELS),
    mcmrp.Prune(1, 9, (KEY[1:],)),
    mcmrp.RptPrune(KEY, True),
    mcmrp.Refresh(1, 105, CHANNELS),
    mcmrp.Revoke(KEY, mcmrp.NackReason.SHARED_LINK),
    mcmrp.Status(KEY, False, True),
    mcmrp.Claim(KEY, mcmrp.Rank.COPY),
    paqosidmr.BorderLsa(C, 7, 1, 4, (paqosidmr.BorderPeer(A, 1, True, 77),), (INGRESS,)),
    paqosidmr.BorderOpen(1, (1, 0) * 32),
    paqosidmr.BorderJoinRequest(TREE, REQUESTER, 3, True, (6,), RECORD_ROUTE[:1]),
    paqosidmr.JoinAnswer(TREE, REQUESTER, 9, (1,), (2, 3), None, WAY, (4,), RECORD_ROUTE[:1]),
    paqosidmr.AnswerNack(9, ProbeResult.IN_TREE, 2, WAY, RECORD_ROUTE),
    paqosidmr.AnswerAck(TREE, 9, 3, C, WAY, (4,), True, RECORD_ROUTE),
    paqosidmr.JoinReport(
        8, (paqosidmr.Outcome((1, 2), ProbeResult.BOUNDS, 2, WAY),), 1, RECORD_ROUTE
    ),
    paqosidmr.QosState(TREE, 35, C, (1,), WAY, True, False, True, mcmrp.NackReason.NO_CLASSES),
    paqosidmr.BorderRefresh(TREE, 35, C, mcmrp.Purpose.COMMIT_COPY),
    paqosidmr.BorderPrune(TREE),
    paqosidmr.BorderRevoke(TREE, ProbeResult.POLICY),
    paqosidmr.BorderTrace(TREE, 5, RECORD_ROUTE[:1]),
    paqosidmr.BorderTraceReply(5, 1, A, True, False, True, WAY, 70, RECORD_ROUTE),
    paqosidmr.QosViolation(KEY),
    placement.LoadLsa(C, 7, 0, 4, (LinkLoad(3, 10**7, (5000, 6000)),), (0,), (LinkMtu(3, 1400),)),
    placement.StreamLsa(
        C,
        7,
        17,
        5,
        KEY,
        700_000,
        False,
        True,
        (TreeLink(C, 3, B),),
        True,
        (Shortfall(A, TreeLink(B, 4, A), 9000),),
        800_000,
        (TreeLink(C, 4, B),),
        True,
    ),
    placement.MemberLsa(C, 7, 1, 6, (KEY,)),
    edges.ProxyLsa(
        C, 7, 1, 6, (edges.Membership(GROUP, (SOURCE,)),), (edges.Sender(SOURCE, GROUP),)
    ),
    edges.Bootstrap(BOOTSTRAP),
    mqma.ToManager(11, 0, 0, b"data"),
    mqma.FromManager(11, 0, 2, b"data"),
    mqma.SessionUnknown(11),
    mqma.TreeState(LABEL, 1, A, (Hop(102, B),), 103, (104,), 6),
    mqma.TreeGone(LABEL),
    mqma.SourceState(KEY, (LABEL,), True),
    mqma.MemberReport(KEY, True, False, (LABEL,)),
    mqma.MemberOrder(KEY, LABEL, mqma.Obstacle.LIMIT),
    bgmp.GroupLsa(C, 7, 1, 4, SHARED, True, False, True, (1,), True, TARGET_QOS, HOPS, 6, 3, False),
    bgmp.TreeRequest(SHARED, ORIGINATOR, SOURCE, 2, 1, 60, False, HOPS),
    bgmp.TreeSearch(SHARED, ORIGINATOR, 2),
    bgmp.TreeOffer(
        SHARED, ORIGINATOR, 1, bgmp.RejectReason.NONE, True, HOPS[:1], HOPS[1:], TARGET_QOS
    ),
    bgmp.TreeJoin(SHARED, 35, True, HOPS, TARGET_QOS),
    bgmp.TreeUpdate(SHARED, 35, (1,), TARGET_QOS),
    bgmp.TreePrune(SHARED),
    bgmp.TreeRevoke(SHARED, bgmp.RejectReason.OFF_TREE),
]

A6, SOURCE6, GROUP6, LINK_LOCAL = map(
    Address.parse, ("fd00:ff:1::1", "fd00:0:0:1::101", "ff7e:130:fd00:ff:1::5", "fe80::2:1")
)
KEY6, DATA6 = (
    Key(1, SOURCE6, GROUP6),
    ip.encode(ip.Datagram(SOURCE6, GROUP6, ip.UDP, 0, 9, False, bytes(12))),
)
DUAL_ADVERTISEMENT = replace(
    ADVERTISEMENT,
    links=(
        replace(LINK, families=(IPV4, IPV6)),
        Link(5, 1, (), (LinkEnd(A6, 4),), families=(IPV6,)),
    ),
    subnets=(*ADVERTISEMENT.subnets, Subnet(SOURCE6, Prefix.of(SOURCE6, 64), 10, True)),
    routes=(*ADVERTISEMENT.routes, ExternalRoute(IPV6.every_source, RouteKind.UPSTREAM, 3, 0, 20)),
    rp_set=(*ADVERTISEMENT.rp_set, CandidateRp(IPV6.every_group, A6, 1, 126)),
    boundaries=(*ADVERTISEMENT.boundaries, Boundary(3, Prefix.parse("ff05::/16"))),
    addresses=(A6,),
    link_locals=(LINK_LOCAL,),
    unnumbered=(LINK_LOCAL,),
    ipv6_rps=6,
)
MESSAGES += [
    coslsp.Hello(3, LINK_LOCAL, 1500, 5000, (coslsp.Heard(A6, 7, 4, 11, 12),), (A, SOURCE6)),
    coslsp.Update(3, 1800, coslsp.ADVERTISEMENT.write(DUAL_ADVERTISEMENT)),
    mcmrp.JoinRequest(mcmrp.Purpose.AS_MARKED, (0, 1), (KEY6[1:], (None, GROUP6))),
    mcmrp.Register(KEY6, 10, 105, 1, DATA6),
    paqosidmr.BorderLsa(C, 7, 0, 4, (), (), (paqosidmr.BorderPeer(A6, 1, False, 77),)),
    paqosidmr.BorderPrune(paqosidmr.Tree(46, SOURCE6, GROUP6)),
    mqma.TreeState(LABEL, 1, A6, (Hop(102, B),), 103, (104,), 6, IPV6),
    embedded_rp.RpJoin(A6, 9, SOURCE6, GROUP6, 35),
    embedded_rp.RpSource(A6, 9, SOURCE6, GROUP6, 35, SOURCE6, 46, DATA6),
]

# With what has been appended since the first release
MORE, TIGHT = Metrics(7000, 300, 10**6, 2500, 4), Bounds(9000, 400, 5, max_hops=8)
CHOOSY, NEEDS = REQUESTER._replace(bounds=TIGHT), bgmp.Needs((bgmp.Need(True, SOURCE, 200),), TIGHT)
JITTERY = TARGET_QOS._replace(outward=WorstPath(MORE, 1, 5, 6))
WATCHING = replace(
    ADVERTISEMENT,
    links=(replace(LINK, metrics=(WAY, MORE)),),
    silent=(SilentNeighbor(B, 7),),
    name="studio-1",
)
MESSAGES += [
    coslsp.ProbeReport(11, 6, (coslsp.Tally(5, 4, -3), coslsp.Tally(5, 5, 9)), (0, 2500)),
    coslsp.Update(4, 1800, coslsp.ADVERTISEMENT.write(WATCHING)),
    mcmrp.JoinRequest(mcmrp.Purpose.AS_MARKED, (0, 1), CHANNELS, detour=True),
    paqosidmr.BorderLsa(C, 7, 1, 4, (), (INGRESS._replace(metrics=MORE),)),
    paqosidmr.BorderJoinRequest(TREE, CHOOSY, 3, True, (6,), RECORD_ROUTE[:1]),
    paqosidmr.BorderJoinRequest(TREE, REQUESTER, 1, True, (), RECORD_ROUTE[:1], A),
    paqosidmr.JoinAnswer(TREE, CHOOSY, 9, (1,), (2, 3), None, MORE, (4,), RECORD_ROUTE[:1]),
    paqosidmr.AnswerNack(9, ProbeResult.BOUNDS, 2, MORE, RECORD_ROUTE),
    paqosidmr.AnswerAck(TREE, 9, 3, C, MORE, (4,), True, RECORD_ROUTE),
    paqosidmr.JoinReport(
        8, (paqosidmr.Outcome((1, 2), ProbeResult.BOUNDS, 2, MORE),), 1, RECORD_ROUTE
    ),
    paqosidmr.QosState(TREE, 35, C, (1,), MORE, True, False, True, mcmrp.NackReason.NO_CLASSES),
    paqosidmr.BorderRefresh(TREE, 35, C, mcmrp.Purpose.AS_MARKED, paqosidmr.Askers(B, (A, C))),
    paqosidmr.BorderTraceReply(5, 1, A, True, False, True, MORE, 70, RECORD_ROUTE),
    paqosidmr.AskerReport(KEY, 35, (A, C)),
    bgmp.GroupLsa(C, 7, 1, 4, SHARED, True, False, True, (1,), True, JITTERY, HOPS, 6, 3, False),
    bgmp.TreeRequest(SHARED, ORIGINATOR, SOURCE, 2, 1, 60, False, HOPS, NEEDS),
    bgmp.TreeSearch(SHARED, ORIGINATOR, 2, NEEDS),
    bgmp.TreeOffer(SHARED, ORIGINATOR, 1, bgmp.RejectReason.NONE, False, HOPS, (), JITTERY, NEEDS),
    bgmp.TreeOffer(SHARED, ORIGINATOR, 1, bgmp.RejectReason.NONE, False, HOPS, (), JITTERY),
    bgmp.TreeJoin(SHARED, 35, True, HOPS, JITTERY),
    bgmp.TreeUpdate(SHARED, 35, (1,), JITTERY),
]

MSDP = [msdp.KEEPALIVE, *msdp.encode(A, [ActiveSource(SOURCE, GROUP, d) for d in (None, 46)])]

PIM = [
    pim.encode_hello(105, 7),
    *pim.encode_changes(Address.parse("10.0.5.1"), 210, [(KEY[1:], True), ((A, GROUP), False)]),
]

PIM_SM = [
    BOOTSTRAP,
    pim_sm.encode_register(pim_sm.Register(SOURCE, GROUP, DATA)),
    pim_sm.encode_register(pim_sm.Register(SOURCE, GROUP)),
    pim_sm.encode_register_stop(pim_sm.RegisterStop(SOURCE, GROUP)),
    pim_sm.encode_assert(pim_sm.Assert(SOURCE, GROUP, pim_sm.AssertMetric(False, 1, 1))),
    pim_sm.encode_assert(pim_sm.Assert(None, GROUP, pim_sm.AssertMetric(True, 1, 1))),
    # To 10.0.2.2: join (*,G) with the RP 10.255.0.2, and prune (S,G,rpt).
    pim.sealed(
        3,
        bytes.fromhex(
            "01000a000202 00 01 00d2  01000020ef010101 0001 0001  010007200aff0002 010005200a000165"
        ),
    ),
]

PIM6 = [
    pim.encode_hello(105, 7, [A6]),
    *pim.encode_changes(LINK_LOCAL, 210, [((SOURCE6, GROUP6), True), ((A6, GROUP6), False)]),
    pim_sm.encode_register(pim_sm.Register(SOURCE6, GROUP6, DATA6)),
    pim_sm.encode_register(pim_sm.Register(SOURCE6, GROUP6)),
    pim_sm.encode_register_stop(pim_sm.RegisterStop(SOURCE6, GROUP6)),
    pim_sm.encode_assert(pim_sm.Assert(SOURCE6, GROUP6, pim_sm.AssertMetric(False, 1, 1))),
]

# BGP's path attributes, in hex. 10.2.0.0/16 is path 7 by 10.0.2.2, through AS 65002 and 65009.
ORIGIN = "40 01 01 00"
AS_PATH = "40 02 0a  02 02 0000fdea 0000fdf1"
REACH = "80 0e 10  0001 02 04 0a000202 00  00000007 10 0a02"
UNREACH = "80 0f 0a  0001 02  00000007 10 0a02"
ROOTS = "c0 20 0c  0000fdf1 e9fc0100 00000018"  # 233.252.1.0/24


def update(*attributes):
    listed = bytes.fromhex(" ".join(attributes))
    body = bytes(2) + len(listed).to_bytes(2) + listed
    return b"\xff" * 16 + (19 + len(body)).to_bytes(2) + b"\x02" + body


BGP = [
    *map(bgp.encode, (bgp.Open(65001, 9, B, True), bgp.Keepalive(), bgp.Notification(6, 2))),
    update(REACH, ORIGIN, AS_PATH, ROOTS),
    update(UNREACH),
    update(f"80 0e 1e  0002 02 10 {A6.hex()} 00  00000007 20 20010db8", ORIGIN, AS_PATH),
]

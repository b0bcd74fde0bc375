"""What a border does to a stream: its rules, its DSCPs, copies, keys, PIM, and restarts."""

import pytest

from mcmrpd.lab.sim.network import SimulatedNetwork
from mcmrpd.model.address import Address
from mcmrpd.model.events import ControlReceived
from mcmrpd.model.qos import PERFECT
from mcmrpd.wire import mcmrp, packet, paqosidmr, records
from tests.support.borders import counted, lab, probes, refusal, streaming
from tests.support.labs import BY_PIM, CHANNEL, CLASSES, EF, GROUP, Rig, simulate

TRANSIT = ["src a", "a b", "b c", "c d", "d y", "y z", "z rcv"], "a b", "c d", "y z"


def marks(rig, flow, host="rcv"):
    rig.receive(flow, 20, host)
    return {arrival.dscp for arrival in rig.arrivals(flow, host)[-20:]}


def two(ours, theirs=None, *each, **config):
    """With z's keys for the border, and a's."""
    return lab(["src a", ("a z", {"border": [theirs or {}, ours]}), "z rcv"], *each, **config)


@pytest.mark.parametrize(("way", "side"), [("in", 0), ("out", 1)])
def test_a_rule_bars_a_class_of_some_groups_and_no_other(way, side):
    keys = [{}, {}]
    keys[side] = {
        "filter": [{"allow": False, "way": way, "groups": "232.1.0.0/16", "class": "gold"}]
    }
    rig, gold = streaming(two(*keys))
    rig.join(group="232.2.0.1", source="src")

    assert rig.is_clean(rig.send(group=CHANNEL))
    assert rig.is_clean(rig.send(group="232.2.0.1", dscp="EF"))
    assert (rig.arrivals(gold), refusal(rig, "z")) == ([], "a border's rules bar it")


def test_a_reload_applies_new_rules_to_the_branches_that_are_there():
    rig, flow = streaming(two({}))
    (border,) = rig.plan.config_data("a")["border"]

    rig.do("configure", "a", config={"border": [{**border, "filter": [{"allow": False}]}]})
    rig.wait(lambda: refusal(rig, "z") and rig.path(flow) is None, patience=1)

    rig.do("configure", "a", config={})
    assert rig.is_clean(flow)


@pytest.mark.parametrize("group", [CHANNEL, GROUP])
def test_a_dscp_is_mapped_where_it_comes_in_for_packets_requests_and_announcements(group):
    theirs = {"routers": "a", "config": {"class": [{"name": "video", "dscp": ["AF41"]}]}}
    rig = simulate(two({"dscp_map": {"AF41": "EF"}}, None, theirs, "z"))
    rig.join(group=group, source="src" if group == CHANNEL else None)
    flow = rig.send(group=group, dscp="AF41")

    assert (marks(rig, flow), rig.is_clean(flow)) == ({EF}, True)
    assert rig.show("z", "mroute", class_="gold")[-1]["packets"] > 0
    assert [row["class"] for row in rig.show("z", "sa-cache")] == ["gold"] * (group == GROUP)


@pytest.mark.parametrize("dscp", [EF, 0])
def test_a_transit_domain_with_one_class_carries_all_classes_of_its_neighbours(dscp):
    plan = lab(
        ["src a", "a b", "b z", "z rcv"], "a", {"routers": "b", "config": {"class": []}}, "z"
    )
    rig, flow = streaming(plan, dscp=dscp)
    assert (marks(rig, flow), rig.is_clean(flow)) == ({dscp}, True)


def test_a_receiver_asks_a_foreign_source_for_another_class_and_nobody_else_gets_the_copies():
    links, *each = TRANSIT
    rig, flow = streaming(
        lab([*links, "y other", "d middle"], *each, hosts="src rcv other middle"),
        "rcv",
        "other",
        "middle",
        dscp="BE",
    )

    rig.join("z", CHANNEL, source="src", class_="gold")
    rig.wait(lambda: rig.show("z", "class-requests")[0]["state"] == "granted")
    assert (marks(rig, flow), rig.is_clean(flow)) == ({EF}, True)
    assert [row["copy_to"] for row in rig.show("a", "mroute", class_="best-effort")] == [["gold"]]

    rig.do("leave", "z", group=CHANNEL, source="src")
    rig.pause(5)
    assert marks(rig, flow) == {0}
    for host in ("other", "middle"):
        assert (rig.damage(flow, host, since=200), {a.dscp for a in rig.arrivals(flow, host)}) == (
            (0, 0),
            {0},
        )
    assert rig.is_clean(rig.send(group=CHANNEL, dscp="EF"), "other")


@pytest.mark.parametrize(
    ("first", "border", "reason"),
    [
        ({"source": [{"grant": []}]}, {}, "the source's router does not grant this class"),
        ({"class": []}, {}, "a domain on the way cannot keep copies in this class apart"),
        ({}, BY_PIM, "a domain on the way cannot keep copies in this class apart"),
    ],
)
def test_a_class_request_that_the_other_domain_cannot_grant_is_refused_and_the_stream_stays(
    first, border, reason
):
    plan = two(
        border,
        border,
        {"routers": "a", "config": first},
        {"routers": "z", "config": {"receiver": [{"class": "gold"}]}},
    )
    rig, flow = streaming(plan, dscp="BE")
    assert (rig.show("z", "class-requests")[0]["reason"], marks(rig, flow)) == (reason, {0})


@pytest.mark.parametrize("router", "abcdy")
@pytest.mark.parametrize("border", [{}, BY_PIM], ids=["paqosidmr", "pim"])
def test_a_restart_anywhere_on_the_branch_loses_nothing(router, border):
    links, *each = TRANSIT
    links = [(one, {"border": border}) if one in ("b c", "d y") else one for one in links]
    rig, flow = streaming(lab(links, *each))
    since = rig.receive(flow, 1)

    rig.do("kill", router)
    rig.pause(2)
    rig.do("start", router)
    rig.pause(20)

    assert rig.damage(flow, since=since) == (0, 0)
    rig.settle()


def test_when_the_designated_border_router_leaves_the_next_border_takes_its_place():
    rig, flow = streaming(lab(["src a", "a x", "a y", "x z", "y z", "z rcv"], "a", "z x y"))
    assert rig.path(flow) == "a x z"

    rig.do("stop", "x")

    rig.wait(lambda: rig.path(flow) == "a y z", patience=1)
    assert probes(rig, "y") == [("1 2", "chosen")]


def unsettled(plan):
    rig = Rig(plan, SimulatedNetwork(plan))
    rig.pause(3)
    return rig, [row for row in rig.show("z", "peers") if row["interface"]]


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ({"asn": 7}, "it is in AS 1, and not in AS 7"),
        ({"address": "10.0.2.9"}, "10.0.2.1 is not this border's peer, 10.0.2.9"),
    ],
)
def test_a_peer_that_is_not_the_configured_one_stays_down(keys, error):
    _, (peer,) = unsettled(two(keys))
    assert (peer["state"], peer["last_error"]) == ("down", error)


def test_each_border_has_its_own_key_and_the_domains_key_opens_none(tmp_path):
    for name in ("own", "east", "west"):
        (tmp_path / name).write_text(f"the secret of {name}")

    def keyed(name):
        return {"key_file": str(tmp_path / name)}

    links = [
        ("a z", {"border": keyed("east")}),
        ("b z", {"border": [keyed("east"), keyed("west")]}),
    ]
    links += [("c z", {"border": [keyed("own"), keyed("west")]})]
    _, peers = unsettled(lab(links, *"abc", {"routers": "z", "config": keyed("own")}, hosts=""))

    wrong = ("down", "none of our keys signed it")
    assert [(p["state"], p["last_error"]) for p in peers] == [("up", None), wrong, wrong]


def test_no_routed_message_comes_in_by_a_border():
    rig = simulate(lab(["src a", "a b", "b z", "z rcv"], "a b", "z"))
    a, b = (rig.network.nodes[name].router for name in "ab")
    body = records.encode(mcmrp.Envelope(b.context.epoch))
    data = packet.encode(packet.Header(a.context.router_id, a.context.epoch, 1 << 40), body, [])

    for ttl in (64, 255):
        b.handle(ControlReceived(rig.plan.port("b", "b-z").index, ttl, data), rig.network.now())

    assert (
        counted(rig, "b", "rejected", "off_link"),
        counted(rig, "b", "rejected", "malformed"),
    ) == (1, 1)


SPLIT = [{"name": "voice", "dscp": ["EF"]}, {"name": "video", "dscp": ["AF41"]}]
WIDE = [{"name": "gold", "dscp": ["EF", "AF41"]}]


@pytest.mark.parametrize("group", [CHANNEL, GROUP])
@pytest.mark.parametrize(
    ("theirs", "ours", "mapping", "sent", "arrives"),
    [
        (CLASSES, CLASSES, {"EF": "BE"}, "EF", 0),
        (SPLIT, CLASSES, {"AF41": "EF"}, "EF", EF),
        (SPLIT[1:], CLASSES, {"AF41": "EF"}, "AF41", EF),
        ([], CLASSES, {}, "EF", EF),
        (WIDE, CLASSES, {}, "AF41", 34),
        (CLASSES, WIDE, {}, "AF41", 34),
    ],
)
def test_a_stream_arrives_and_stays_however_the_classes_of_two_domains_differ(
    group, theirs, ours, mapping, sent, arrives
):
    each = [{"routers": r, "config": {"class": c}} for r, c in (("b a", theirs), ("z", ours))]
    rig = simulate(
        lab(["src a", "a b", ("b z", {"border": [{}, {"dscp_map": mapping}]}), "z rcv"], *each)
    )
    rig.join(group=group, source="src" if group == CHANNEL else None)
    flow = rig.send(group=group, dscp=sent, rate=10)
    since = rig.receive(flow, 20)

    rig.pause(45)

    assert (rig.damage(flow, since=since), marks(rig, flow)) == ((0, 0), {arrives})


def by_pim_or_not(border):
    """The shortest way is by PIM."""
    return lab(["src a", ("a z", {"border": [BY_PIM, border]}), "a b", "b z", "z rcv"])


@pytest.mark.parametrize("border", [BY_PIM, {**BY_PIM, "filter": [{"allow": False}]}])
def test_a_path_that_can_be_probed_comes_before_one_by_pim(border):
    rig, flow = streaming(by_pim_or_not(border))
    assert (rig.path(flow), marks(rig, flow)) == ("a b z", {EF})


def test_a_class_that_joins_later_follows_the_others_through_a_border_that_re_marks():
    rig = simulate(by_pim_or_not(BY_PIM))
    rig.do("withdraw", link="b-z")
    rig.settle()
    rig.join()
    flow = rig.send(dscp="EF")
    since = rig.receive(flow, 20)
    rig.do("announce", link="b-z")
    rig.settle()

    rig.join(group=GROUP, source="src")
    rig.pause(5)

    assert [row["interface"] for row in rig.show("z", "branches")] == ["to-a", "to-a"]
    assert rig.damage(flow, since=since) == (0, 0)


def test_an_ack_of_no_answer_builds_nothing_and_an_open_said_again_costs_nothing():
    rig, _ = streaming(lab(["src a", "a z", "z rcv"]))
    a, z = (rig.network.nodes[name].router for name in "az")
    port, before = rig.plan.port("z", "a-z").index, counted(rig, "a", "sent", "qos_state")
    tree = paqosidmr.Tree(EF, rig.plan.host("src").address, Address.parse("232.9.9.9"))
    trail = (paqosidmr.RecordedHop(1, a.context.router_id, 0, EF),)
    ack = paqosidmr.AnswerAck(tree, 1, 2, z.context.router_id, PERFECT, (), True, trail)

    for message in (ack, paqosidmr.BorderOpen(2, z.context.classes.of_dscp)):
        z.exterior.borders.to_peer(port, message)
    rig.pause(1)

    assert (
        rig.show("a", "branches", group="232.9.9.9"),
        counted(rig, "a", "rejected", "replay"),
    ) == ([], 1)
    assert counted(rig, "a", "sent", "qos_state") == before


def test_a_border_that_is_back_at_once_has_none_of_its_old_branches():
    rig, _ = streaming(lab(["src a", "a z", "z rcv"]))
    borders, index = (
        rig.network.nodes["a"].router.exterior.borders,
        rig.plan.port("a", "a-z").index,
    )
    old = borders.up[index]

    borders._set_up(index, None)
    borders._set_up(index, old._replace(speaks_pim=True, their_classes=()))
    rig.pause(1)

    assert rig.show("a", "branches") == []


def test_two_pim_routers_that_route_a_source_by_each_other_hold_no_join_for_each_other():
    def default(router, next_hop, asn):
        return {
            "routers": router,
            "config": {"route": [{"prefix": "0.0.0.0/0", "next_hop": next_hop, "as_path": asn}]},
        }

    rig = simulate(
        lab(
            [("a z", {"border": BY_PIM}), "z rcv"],
            default("a", "10.0.1.2", 2),
            default("z", "10.0.1.1", 1),
            hosts="rcv",
        )
    )
    request = {"group": CHANNEL, "source": "192.0.2.1"}
    rig.network.ask("z", {"command": "join", **request})
    rig.wait(lambda: rig.show("z", "branches"))
    rig.pause(1)

    rig.network.ask("z", {"command": "leave", **request})

    rig.wait(lambda: not rig.show("z", "branches") + rig.show("a", "branches"))

"""mcmrpctl, the control socket and the metrics, on running daemons."""

import json
import socket
import stat
import tomllib

from mcmrpd.ctl.tables import VIEWS
from tests.support.labs import CHANNEL, CLASSES, GROUP, line, link, plan, views_in


def test_every_view_prints_as_a_table_and_as_json(start):
    rig = start(line(link("c near"), hosts="src rcv near", rp="b"))
    rig.join()
    rig.join("c", source="src", class_="gold", link="c-near")
    flow = rig.send()
    rig.send("near")
    rig.receive(flow, 20)
    rig.settle()

    elsewhere = [
        v for file in ("borders", "paqosidmr", "bgmp", "placement", "edges") for v in views_in(file)
    ]
    for view, (_, fields, _) in VIEWS.items():
        if (
            view in (*elsewhere, "aggregates", "matches", "tree", "mld") or not fields
        ):  # see elsewhere
            continue
        rows = json.loads(rig.ctl("c", "show", view, "--json").stdout)
        assert rows and set(fields.split()) <= rows[0].keys(), view
        assert len(rig.ctl("c", "show", view).stdout.splitlines()) == 1 + len(rows), view

    (neighbor,) = json.loads(rig.ctl("c", "show", "neighbors", "--json").stdout)
    assert (
        neighbor.items() >= {"router_id": "10.255.0.2", "interface": "to-b", "state": "up"}.items()
    )
    filters = ("--class", "best-effort", "--source", rig.address("src"), "--group", GROUP)
    shared, source = json.loads(rig.ctl("c", "show", "mroute", *filters, "--json").stdout)
    assert (shared["source"], source["source"]) == ("*", rig.address("src"))
    assert (source["iif"], source["oifs"], source["upstream"]) == ("to-b", ["to-rcv"], "10.255.0.2")
    assert source["packets"] > 0
    assert rig.show("c", "mroute", group="239.9.9.9") == []


def test_join_and_leave_stand_in_for_a_member(start):
    rig = start(line(rp="a"))
    rig.send()

    with rig.tap("rcv") as tap:
        assert rig.ctl("c", "join", GROUP, "--interface", "to-rcv").returncode == 0
        rig.wait(lambda: tap.data(GROUP))
    assert rig.ctl("c", "leave", GROUP, "--interface", "to-rcv").returncode == 0

    rig.wait(lambda: rig.show("b", "mroute") == [])
    for words, message in [
        (("leave", GROUP), "no such join"),
        (("join", "10.0.0.1"), "not a routable group"),
        (("join", CHANNEL), "name the source with --source"),
        (("join", GROUP, "--class", "gild"), "the classes are gold, best-effort"),
        (("join", GROUP, "--interface", "eth9"), "no interface 'eth9'"),
        (("show", "mroute", "--source", "me"), "not an address"),
    ]:
        result = rig.ctl("c", *words)
        assert (result.returncode, message in result.stderr) == (1, True), result.stderr


def test_an_engineer_types_short_words_sees_names_and_clears_things(start):
    rig = start(line(overrides={"b": {"name": "core 1"}}))
    rig.join(group=CHANNEL, source="src")
    rig.settle()
    flow = rig.send(group=CHANNEL, count=30)
    rig.wait(lambda: len(rig.numbers(flow)) == 30)

    def said(*words):
        result = rig.ctl("c", *words)
        assert (result.returncode, result.stderr) == (0, "")
        return result.stdout

    assert said("sh", "nei").splitlines()[1].split()[:3] == ["core", "1", "to-b"]
    assert said("sh", "nei", "-n").splitlines()[1].split()[:2] == ["10.255.0.2", "to-b"]
    assert "a > core 1 > c" in " ".join(said("ex", CHANNEL).split())
    assert {row["from"] for row in rig.asked("c", "sh", "li", "--source", "a")} == {"10.255.0.1"}
    assert "Trouble     none" in said("sh", "su")
    assert tomllib.loads(said("sh", "conf"))["coslsp"]["hold_time"] == "5s"

    def packets():
        return sum(row["packets"] for row in rig.show("c", "mroute"))

    assert (packets(), said("clear", "counters").split()[-1], packets()) == (30, "zero.", 0)
    rig.receive(rig.send(group=CHANNEL, count=7), 7)
    assert (packets(), rig.metric("c", "received_packets_total")) == (7, 37)

    flow = rig.send(group=CHANNEL)
    assert "to-b" in said("cl", "nei", "core 1")
    assert rig.metric("c", "neighbor_losses_total") == 1
    assert "to-rcv" in said("clear", "memberships")
    rig.settle()
    assert rig.is_clean(flow)
    said("reload")
    events = said("sh", "ev")
    assert "neighbor: core 1 on to-b: down: the operator has cleared it" in events
    assert events.count("configuration: reloaded") == 1
    for words, told in (
        (("clear", "neighbor", "a"), "no neighbour"),
        (("cl", "n", "x"), "no address"),
    ):
        assert told in rig.ctl("c", *words).stderr


def test_without_a_name_a_router_has_its_hosts(build):
    rig = build(plan([link("src a"), link("a rcv")]))
    data = rig.plan.config_data("a")
    del data["name"]
    rig.network.daemons["a"].write_config(data)
    rig.network.start()
    assert rig.wait(lambda: rig.show("a", "routers"))[0]["name"] == socket.gethostname()


def test_the_control_socket_is_private_and_survives_nonsense(start):
    rig = start(plan([link("src a"), link("a rcv")]))
    path = rig.network.daemons["a"].socket
    assert stat.S_IMODE(path.stat().st_mode) == 0o600

    for request in (b"\xff\n", b"[]\n", b'{"command": 1}\n', b"[" * 60_000 + b"\n", b"x" * 70_000):
        with socket.socket(socket.AF_UNIX) as client:
            client.connect(str(path))
            client.sendall(request)
            assert "error" in json.loads(client.makefile().readline())

    assert len(rig.show("a", "interfaces")) == 2


def test_metrics_count_by_class_and_cap_the_series_of_entries(start):
    name = 'gold "plus"\\ {x}'
    classes = [{**CLASSES[0], "name": name}, CLASSES[1]]
    rig = start(line(overrides={"b": {"metrics": {"entries": 3}}}, **{"class": classes}))
    for group in (CHANNEL, "232.2.2.2"):
        rig.join(group=group, source="src")
    rig.settle()

    flow = rig.send(group=CHANNEL, dscp="EF", count=25, size=100)

    rig.wait(lambda: len(rig.numbers(flow)) == 25)
    assert rig.metric("b", "neighbors", state="up") == 2
    assert rig.metric("b", "tree_entries", class_=name, kind="source") == 2
    assert rig.metric("b", "forwarded_packets_total", class_=name) == 25
    assert rig.metric("b", "forwarded_bytes_total", class_=name) == 25 * 128
    assert rig.metric("b", "forwarded_packets_total", class_="best-effort") == 0
    assert rig.metric("b", "control_messages_received_total", type="join_ack") >= 2
    assert rig.metric("b", "entry_packets_total", class_=name, group=CHANNEL) == 25
    assert rig.metric("b", "entry_series_omitted") == 1
    for router, series in (("b", 3), ("c", 0)):
        assert sum(s.name == "mcmrpd_entry_packets_total" for s in rig.scrape(router)) == series

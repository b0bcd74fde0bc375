"""mcmrpctl as network engineers type it, and the views of a router as a whole."""

import tomllib

import pytest
import tomli_w

from mcmrpd.config import writing
from mcmrpd.config.schema import Config, load
from mcmrpd.ctl import abbreviations, arguments, reports
from mcmrpd.ctl.client import ControlError
from mcmrpd.ctl.names import Names
from mcmrpd.ctl.tables import VIEWS
from mcmrpd.lab.spec import plan as lab_files
from mcmrpd.router import settings
from tests.support.labs import CHANNEL, GROUP, ROOT, diamond, line, simulate


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("sh nei", "show neighbors"),
        ("SHOW neighbours --json", "show neighbors --json"),
        ("--socket sh s --sock tr mro", "--socket sh show --sock tr mroute"),
        ("sh rp", "show rp"),  # though `rp-joins` starts so too
        ("sh tr 239.1.1.1", "show tree 239.1.1.1"),
        ("ex 239.1.1.1 --class g", "explain 239.1.1.1 --class g"),
        ("show ip mroute --json", "show mroute --json"),
        ("sh run", "show config"),
        ("cl nei c", "clear neighbor c"),
        ("show wishes", "show wishes"),
    ],
)
def test_the_start_of_a_word_is_enough(typed, meant):
    assert abbreviations.expand(typed.split()) == meant.split()


@pytest.mark.parametrize(
    ("typed", "told"),
    [
        ("de", "'de' could be detach or decode"),
        ("sh mr", "'mr' could be mrib or mroute"),
        ("clear all", "The targets are counters, neighbor"),
        ("frob", "The commands are show, explain"),
    ],
)
def test_an_ambiguous_or_unknown_word_is_answered_with_the_choices(typed, told):
    with pytest.raises(abbreviations.UsageError, match=told):
        abbreviations.expand(typed.split())


@pytest.mark.parametrize("typed", ["show", "show frob"])
def test_the_error_of_show_lists_every_view(typed):
    with pytest.raises(abbreviations.UsageError) as caught:
        abbreviations.expand(typed.split())
    assert [each.split()[0] for each in str(caught.value).splitlines()[1:]] == list(VIEWS)


def test_every_command_can_be_abbreviated():
    (commands,) = arguments.parser()._subparsers._group_actions
    assert set(commands.choices) == set(abbreviations.COMMANDS)


def test_names_stand_for_router_ids_and_for_nothing_else():
    given = ["west", "twin", "twin", None, "10.255.0.1", "\x1b[2J"]
    names = Names([{"router_id": f"10.255.0.{n}", "name": e} for n, e in enumerate(given, start=1)])
    row = {"path": [f"10.255.0.{n}" for n in range(1, 7)], "source": "10.255.0.1"}
    row["text"] = "(gold, 10.255.0.1, 232.1.1.1): 10.255.0.1. Not 10.255.0.10, nor 10.255.0.1/32"

    assert names.in_row(row) == {
        "path": ["west", *row["path"][1:5], "'\\x1b[2J'"],
        "source": "10.255.0.1",
        "text": "(gold, 10.255.0.1, 232.1.1.1): west. Not 10.255.0.10, nor 10.255.0.1/32",
    }
    assert (names.id_of("west"), names.id_of("twin")) == ("10.255.0.1", None)
    ipv6 = Names([{"router_id": "fd00:ff:1::1", "name": "six"}])
    assert (
        ipv6.in_row({"text": "fd00:ff:1::1: up, fd00:ff:1::10"})["text"] == "six: up, fd00:ff:1::10"
    )


def test_a_name_reaches_every_router_and_a_reload_changes_it():
    rig = simulate(line(overrides={"a": {"name": "Studio <1>"}}))
    assert [row["name"] for row in rig.show("c", "routers")] == ["Studio <1>", "b", "c"]
    rig.do("configure", "a", config={"name": "west"})
    rig.wait(lambda: rig.show("c", "routers")[0]["name"] == "west")


def test_the_summary_counts_what_is_wrong_and_the_events_tell_how_it_came_about():
    rig = simulate(diamond(dear={"loss": "5%"}))
    rig.join(group=CHANNEL, source="src")
    rig.settle()
    rig.do("down", link="b-d")
    rig.settle()

    (row,) = rig.show("d", "summary")
    wanted = {"name": "d", "routers": 4, "groups": 1, "entries": 2, "degraded": 1}
    assert row.items() >= (wanted | {"interfaces_down": 1, "links_out_of_bounds": 2}).items()
    assert "entries are out of their bounds: 1 (mcmrpctl show mroute)" in reports.summary([row])
    topics = [row["topic"] for row in rig.show("d", "events")]
    assert topics.index("join") < topics.index("move") and "neighbor" in topics


def configs():
    for file in ("mcmrpd.toml", "border.toml"):
        yield load(ROOT / "etc" / file)
    for file in sorted(ROOT.glob("labs/*.toml")):
        yield from list(lab_files.load(file).configs.values())[:2]
    odd = {"interface": [{"name": "x", "loss": "3ppm", "delay": "1.5s", "bandwidth": "1234567bit"}]}
    yield Config.model_validate(odd | {"metrics": {"listen": False}})
    yield Config.model_validate(odd | {"mcmrp": {"spt_threshold": "never"}, "families": "ipv6"})


def test_the_settings_in_force_read_back_as_the_same_settings():
    for config in configs():
        again = Config.model_validate(tomllib.loads(tomli_w.dumps(writing.as_written(config))))
        assert again.model_dump(exclude={"families"}) == config.model_dump(exclude={"families"})
        assert again.families_in_use == config.families_in_use
        assert settings.for_mcmrp(again).grants == settings.for_mcmrp(config).grants


def test_they_show_no_password():
    peer = {"address": "192.0.2.2", "password": "sesame"}
    config = Config.model_validate({"interface": [{"name": "x"}], "msdp": {"peer": [peer]}})
    assert writing.as_written(config)["msdp"]["peer"][0]["password"] == writing.HIDDEN


def test_cleared_memberships_come_back_only_if_a_host_still_answers():
    rig = simulate(line(rp="a"))
    rig.join()
    rig.join(group=CHANNEL, source="src")
    rig.settle()

    rows = rig.network.ask("c", {"command": "clear", "what": "memberships", "group": GROUP})

    assert (rows[0]["groups"], [row["group"] for row in rig.show("c", "igmp")]) == (1, [CHANNEL])
    rig.wait(lambda: len(rig.show("c", "igmp")) == 2, patience=1.5)
    rig.do("drop", "rcv", link="c-rcv", share="100%")
    rig.network.ask("c", {"command": "clear", "what": "igmp"})
    rig.pause(5)
    assert rig.show("c", "igmp") == rig.show("b", "mroute") == []
    with pytest.raises(ControlError, match="no listed interface 'eth9' is up"):
        rig.network.ask("c", {"command": "clear", "what": "igmp", "interface": "eth9"})


@pytest.mark.parametrize(
    ("typed", "told"),
    [
        ("show mroute 239.1.1.1", "write --group GROUP or --source SOURCE"),
        ("explain 10.0.0.1 239.1.1.1", "write `explain GROUP --source SOURCE`"),
        ("show events --group 239.1.1.1", "see `mcmrpctl show events --help`"),
    ],
)
def test_words_that_a_command_does_not_take_get_a_hint(typed, told):
    given, words = arguments.parser().parse_known_args(typed.split())
    assert abbreviations.left_over(words, given).endswith(told)

import os
import re
import sys

import pytest

from mcmrpd.config.files import ConfigError, Document
from mcmrpd.lab.main import main
from mcmrpd.lab.spec.plan import parse
from tests.support.labs import OWN_LABS, ROOT

DEMO = (ROOT / "labs/demo.toml").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("file", OWN_LABS, ids=lambda file: file.stem)
def test_every_lab_passes_in_the_simulator(file, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["mcmrp-lab", "sim", str(file)])
    assert main() == 0, capsys.readouterr().out


def test_the_simulator_needs_no_root_and_namespaces_say_that_they_do(tmp_path, monkeypatch, capsys):
    (tmp_path / "demo.toml").write_text(DEMO)
    tmp_path.chmod(0o755)
    monkeypatch.chdir(tmp_path)
    user, results = os.geteuid(), []
    os.seteuid(user or 65534)
    try:
        for command in ("sim", "run"):
            monkeypatch.setattr(sys, "argv", ["mcmrp-lab", command, "demo.toml"])
            results.append(main())
    finally:
        os.seteuid(user)

    assert results == [0, 1]
    assert "namespaces need root" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            '["west", "clean"]',
            '["west", "claen"]',
            "link[3].nodes: 'claen' is no node; did you mean 'clean'?",
        ),
        ("cost = [10, 1]", "cost = [10, 0]", "link[3].cost: should be greater than or equal to 1"),
        ("cost = [10, 1]", "cost = [10, 1, 1]", "link[3].cost: give one value, or 2"),
        ("max_loss", "maxloss", "config.class[1].maxloss: unknown key; did you mean 'max_loss'?"),
        (
            'do = "join"',
            'do = "jion"',
            "event[1].do: 'jion' is no kind of event; did you mean 'join'?",
        ),
        ('class = "gold"', 'class = "tin"', "event[4].class: there is no class 'tin'"),
        ('flow = "voice"', 'flow = "vice"', "expect[1].flow: 'vice' is no flow"),
    ],
)
def test_a_mistake_is_named_with_its_line(old, new, message):
    with pytest.raises(ConfigError) as caught:
        parse(Document(DEMO.replace(old, new, 1), "lab.toml"))

    line = DEMO[: DEMO.index(old)].count("\n") + 1
    assert str(caught.value).startswith(f"lab.toml:{line}: {message}")


def test_any_name_for_a_node_gives_safe_and_distinct_names_for_the_kernel():
    text = DEMO.replace("alice", "a; rm -rf $(x) long name 1").replace(
        "bob", "a; rm -rf $(x) long name 2"
    )

    plan = parse(Document(text, "lab.toml"))

    assert [port.name for port in plan.ports_of["east"]][2:] == [
        "to-a_rm_-rf_x_l",
        "to-a_rm_-rf_x_2",
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("asn = 65002", "asn = 65001", "domain[2].asn: 'AS 65001' is taken"),
        ('routers = "thin"', 'routers = "origin"', "domain[1].routers: 'origin' is listed twice"),
        ('["core", "north", "south"]', '["north", "south"]', "routers: 'core' is in no [[domain]]"),
        ("degrade = false", "degrade = 0", "domain[7].config.paqosidmr.degrade: should be true"),
        (
            '["origin", "thin"]',
            '["origin", "thin", "core"]',
            "link[2].nodes: a link between domains has two",
        ),
        ('bandwidth = "500kbit"', "border.rpf = 1", "link[3].border.rpf: should be true"),
        ('["north", "core"]', '["north", "core"]\nborder = {}', "link[8].border: it does not join"),
        ('link = "regional-city2"', 'link = "north-core"', "event[4].link: it does not join"),
        ('= "failed_before"', '= "failed"', "'failed' is no result"),
        ("avoid = 65003", "stock = true", "domain[1]: a domain of stock FRR has one border"),
    ],
)
def test_a_mistake_about_domains_is_named(old, new, message):
    text = (ROOT / "labs/interdomain.toml").read_text().replace(old, new, 1)
    with pytest.raises(ConfigError, match=re.escape(message)):
        parse(Document(text, "lab.toml"))

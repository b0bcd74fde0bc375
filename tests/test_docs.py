"""The manual's examples work, and its tables leave nothing out."""

import re

import pytest

from mcmrpd.config.files import Document
from mcmrpd.config.schema import Config
from mcmrpd.config.values import Table
from mcmrpd.lab.director import Director
from mcmrpd.lab.plan import parse
from mcmrpd.lab.sim.network import SimulatedNetwork
from mcmrpd.wire import coslsp, mcmrp
from tests.labs import ROOT


def page(name):
    return (ROOT / "docs" / name).read_text()


def example(name, language):
    return re.search(f"```{language}\n(.*?)```", page(name), re.DOTALL)[1]


def test_the_example_lab_passes():
    plan = parse(Document(example("labs.md", "toml"), "labs.md"))
    assert Director(plan, SimulatedNetwork(plan)).play().passed


@pytest.mark.parametrize("name", ["labs.md", "troubleshooting.md"])
def test_the_example_scripts_print_what_they_say(name, capsys):
    script = example(name, "python")
    exec(script, {})
    assert script.endswith(f"# {capsys.readouterr().out}")


def test_every_configuration_key_is_described():
    tables = [each for each in Table.__subclasses__() if each.__module__ == Config.__module__]
    tables += [child for each in tables for child in each.__subclasses__()]
    keys = {field.alias or name for each in tables for name, field in each.model_fields.items()}
    quoted = " ".join(re.findall("`(.+?)`", page("configuration.md")))
    assert keys - set(re.findall(r"\w+", quoted)) == set()


def test_every_record_is_specified_under_its_number():
    rows = dict(
        re.findall(r"^\| (\d+) \| ([\w-]+) \| (?:one hop|stream|routed)", page("protocol.md"), re.M)
    )
    messages = {**coslsp.MESSAGES, **mcmrp.MESSAGES}
    assert {int(code): name.replace("-", "").lower() for code, name in rows.items()} == {
        code: kind.__name__.lower() for code, (kind, _) in messages.items()
    }

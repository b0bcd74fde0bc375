"""The manual's examples work, and its tables leave nothing out."""

import re
import signal

import pytest

from mcmrpd.config import aggregation, bidirectional, exterior, schema
from mcmrpd.config.files import Document
from mcmrpd.config.values import Table
from mcmrpd.lab.run.runner import Runner
from mcmrpd.lab.sim.network import SimulatedNetwork
from mcmrpd.lab.spec.plan import parse
from mcmrpd.management import catalog
from mcmrpd.renamed import KEY_NAMES
from mcmrpd.wire import records
from tests.support.labs import ROOT

# Names and numerals that only look like abbreviations.
NOT_ABBREVIATIONS = {"AMD", "DOT", "EPYC", "II", "III", "IV", "README", "UPDATE"}

every_page = pytest.mark.parametrize(
    "file", [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")], ids=lambda f: f.name
)


def page(name):
    return (ROOT / "docs" / name).read_text()


def example(name, language):
    return re.search(f"```{language}\n(.*?)```", page(name), re.DOTALL)[1]


def test_the_example_lab_passes():
    plan = parse(Document(example("labs.md", "toml"), "labs.md"))
    assert Runner(plan, SimulatedNetwork(plan)).play().passed


def test_the_examples_of_a_border_router_are_valid():
    for text in (example("domains.md", "toml"), (ROOT / "etc/border.toml").read_text()):
        assert Document(text, "example").validate(schema.Config).borders


def test_the_example_of_aggregation_is_valid():
    text = example("aggregation.md", "toml") + '[[interface]]\nname = "eth0"'
    assert Document(text, "example").validate(schema.Config).aggregation.ranges


def test_the_example_of_a_bidirectional_range_is_valid():
    text = example("bidirectional.md", "toml") + '[[interface]]\nname = "eth0"'
    assert Document(text, "example").validate(schema.Config).bidirectional.senders


def test_the_example_of_ipv6_is_valid():
    assert (
        len(Document(example("ipv6.md", "toml"), "example").validate(schema.Config).families) == 2
    )


@pytest.mark.parametrize("name", ["edges.md", "migration.md"])
def test_the_examples_of_an_edge_are_valid(name):
    config = Document(example(name, "toml"), name).validate(schema.Config)
    assert config.interfaces[0].pim


@pytest.mark.parametrize("name", ["labs.md", "troubleshooting.md"])
def test_the_example_scripts_print_what_they_say(name, capsys):
    script = example(name, "python")
    exec(script, {})
    assert script.endswith(f"# {capsys.readouterr().out}")


@pytest.mark.parametrize("module", [schema, exterior, aggregation, bidirectional])
def test_every_configuration_key_is_described(module):
    tables = [each for each in Table.__subclasses__() if each.__module__ == module.__name__]
    tables += [child for each in tables for child in each.__subclasses__()]
    tables = [each for each in tables if each.__module__ == module.__name__]
    keys = {
        field.alias or KEY_NAMES.get(key, key)
        for each in tables
        for key, field in each.model_fields.items()
    }
    quoted = " ".join(re.findall("`(.+?)`", page("configuration.md")))
    assert keys and keys - set(re.findall(r"\w+", quoted)) == set()


def test_every_record_is_specified_under_its_number():
    text = page("protocol.md") + page("paqosidmr.md") + page("mqma.md") + page("bgmp.md")
    rows = dict(
        re.findall(r"^\| (\d+) \| ([\w-]+) \| (?:one hop|stream|routed|border|both)", text, re.M)
    )
    assert {int(code): name.replace("-", "").lower() for code, name in rows.items()} == {
        code: kind.__name__.lower() for code, (kind, _) in records.MESSAGES.items()
    }


def test_every_view_is_described():
    described = set(re.findall(r"`([\w-]+)`", page("views.md")))
    assert set(catalog.declared()) - described == set()


@every_page
def test_the_glossary_spells_out_every_abbreviation(file):
    terms = re.findall(r"\w+", " ".join(re.findall(r"\*\*(.+?)\*\*", page("glossary.md"))))
    known = {*terms, *NOT_ABBREVIATIONS, *signal.Signals.__members__}
    prose = re.sub(r"```.*?```|`.*?`|\]\(.*?\)", " ", file.read_text(), flags=re.DOTALL)
    words = re.findall(r"\b[a-z]?[A-Z][a-z]?[A-Z]\w*", prose)
    # A plural, a version or a size belongs to its abbreviation: LANs, IGMPv3, SHA256.
    assert {w for w in words if not known & {w, re.sub(r"(e?s|[vx]?\d+|xy)$", "", w)}} == set()


@every_page
def test_every_link_leads_to_a_file_and_a_heading(file):
    for path, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", file.read_text()):
        target = file.parent / path if path else file
        assert target.exists(), path
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in titles]

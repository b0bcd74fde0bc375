"""The old names of views, keys, modules and classes mean what the new ones do."""

import subprocess
import sys

import pytest

from mcmrpd import renamed
from mcmrpd.config.files import ConfigError, Document
from mcmrpd.config.schema import Config
from mcmrpd.ctl import arguments
from mcmrpd.dissect import bgmp, paqosidmr
from tests.support.borders import lab, streaming
from tests.support.labs import ROOT, line

FILE = """
asn = 1
interface = [{{ name = "wan" }}]
mcmrp = {{ {switch_after} = 7, {source_specific} = "233.0.0.0/8" }}
limits = {{ {notices_per_second} = 9 }}
[[border]]
interface = "wan"
address = "10.0.0.2"
asn = 2
filter = [{{ allow = false, {way} = "out" }}]
"""
OLD_KEYS = {old: old for old in renamed.KEY_NAMES}


def read(text):
    return Document(text, "file").validate(Config)


def python(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_old_and_new_keys_give_the_same_configuration():
    config = read(FILE.format(**renamed.KEY_NAMES))
    assert config == read(FILE.format(**OLD_KEYS))
    assert (config.mcmrp.switch_after, str(config.mcmrp.source_specific)) == (7, "[233.0.0.0/8]")
    assert (config.limits.notices_per_second, config.borders[0].filters[0].way) == (9, "out")


@pytest.mark.parametrize("key", ["switch_after", "spt_threshold"])
def test_a_mistake_is_named_by_the_key_as_it_was_written(key):
    with pytest.raises(ConfigError, match=f"file:3: mcmrp.{key}: 'soon' is not a number"):
        read(f'interface = [{{ name = "a" }}]\n[mcmrp]\n{key} = "soon"')


def test_both_names_in_one_table_are_refused_and_a_hint_gives_the_new_one():
    start = 'interface = [{ name = "a" }]\n[mcmrp]\n'
    with pytest.raises(ConfigError, match="switch_after: is the old name of spt_threshold"):
        read(start + "switch_after = 1\nspt_threshold = 2")
    with pytest.raises(ConfigError, match="did you mean 'spt_threshold'"):
        read(start + "spt_treshold = 2")


@pytest.mark.parametrize(
    "names", [("switch_after", "spt_threshold"), ("spt_threshold", "switch_after")]
)
def test_a_routers_own_key_replaces_the_labs_under_either_name(names):
    configs = line(mcmrp={names[0]: 5}, overrides={"b": {"mcmrp": {names[1]: 6}}}).configs
    assert [configs[router].mcmrp.switch_after for router in "ab"] == [5, 6]


def test_old_and_new_views_give_the_same_rows():
    rig, _ = streaming(lab(["src a", "a z", "z rcv"], receiver=[{"class": "gold"}]), dscp=0)
    rig.send()
    rig.pause(2)
    for old, new in renamed.VIEW_NAMES.items():
        assert rig.show("z", old) == rig.show("z", new) != []
        assert arguments.parser().parse_args(["show", old, "--group", "239.1.1.1"]).view == old


def test_the_manual_lists_every_old_view_and_key():
    page = (ROOT / "docs/compatibility.md").read_text()
    for old, new in (renamed.VIEW_NAMES | renamed.KEY_NAMES).items():
        assert f"| `{new}` | `{old}` |" in page


def test_a_moved_module_or_class_is_the_new_one_and_warns_where_it_is_imported():
    said = python(
        "from mcmrpd.lab.director import Director\n"
        "from mcmrpd.lab.real import guest\n"
        "from mcmrpd.protocols.mcmrp.roots import Place\n"
        "import mcmrpd.lab.netns.guest, mcmrpd.lab.run.runner, mcmrpd.protocols.mcmrp.roots\n"
        "assert Director is mcmrpd.lab.run.runner.Runner\n"
        "assert guest.run is mcmrpd.lab.netns.guest.run\n"
        "assert Place is mcmrpd.protocols.mcmrp.roots.RootInfo\n"
    )
    assert (
        "<string>:1: DeprecationWarning: mcmrpd.lab.director is now mcmrpd.lab.run.runner" in said
    )
    assert "<string>:3: DeprecationWarning: mcmrpd.protocols.mcmrp.roots.Place is now" in said


def test_a_star_import_from_an_old_module_brings_its_old_names():
    python(
        "from mcmrpd.lab.director import *\n"
        "from mcmrpd.lab.baselines import *\n"
        "from mcmrpd.linux.dataplane.tc import *\n"
        "from mcmrpd.protocols.mcmrp.roots import *\n"
        "assert Director is Runner and Place is RootInfo and Roots and TcPlane\n"
    )


@pytest.mark.parametrize(("module", "old"), [(paqosidmr, "Posting"), (bgmp, "Presence")])
def test_scapy_finds_a_layer_by_its_old_name_and_by_its_new(module, old):
    layer = getattr(module, old)()
    assert layer.haslayer(old) and layer.haslayer(type(layer).__name__)


def test_a_name_that_never_was_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        __import__("mcmrpd.lab.nothing")
    with pytest.raises(ImportError):
        from mcmrpd.protocols.mcmrp.roots import Nothing  # noqa: F401

"""The one registry of views, as the daemon and as mcmrpctl see it."""

import re
import shutil
import subprocess
import sys

from mcmrpd.management import catalog
from tests.support.labs import ROOT


def test_what_is_read_from_the_source_is_what_is_imported():
    declared, functions = catalog.declared(), catalog.functions()
    assert list(declared) == list(functions) and len(declared) > 25
    for name, function in functions.items():
        assert function.__doc__.splitlines()[0] == f"Show {declared[name].summary}."
        assert set(declared[name].filters.split()) <= {"class", "source", "group"}


def test_the_view_in_the_contributors_guide_needs_only_its_own_file(tmp_path):
    shutil.copytree(ROOT / "mcmrpd", tmp_path / "mcmrpd")
    example = re.search("```python\n(.*?)```", (ROOT / "CONTRIBUTING.md").read_text(), re.DOTALL)
    (tmp_path / "mcmrpd/management/views/example.py").write_text(example[1])
    script = (
        "from mcmrpd.ctl import arguments, main\n"
        "from mcmrpd.lab.rig import Rig, line\n"
        "from mcmrpd.lab.sim.network import SimulatedNetwork\n"
        "given = arguments.parser().parse_args(['show', 'dscp-counts', '--class', 'gold'])\n"
        "rig = Rig(line(), SimulatedNetwork(line()))\n"
        "print(main._render(given, rig.show('a', given.view, class_='gold')))\n"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert printed == "CLASS  DSCP COUNT\ngold   1\n"

"""The package's man pages, as groff prints them."""

import argparse
import re
import runpy
import subprocess
import sys

import pytest

from mcmrpd.ctl import arguments
from tests.support.labs import BIN, ROOT


def printed(source):
    command = ["groff", "-man", "-ww", "-Tutf8", "-P-cbou", "-rLL=2000n"]
    done = subprocess.run(command, input=source, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("man")
    subprocess.run([sys.executable, ROOT / "packaging/man_pages.py", folder], check=True)
    return {file.name: printed(file.read_text()) for file in folder.iterdir()}


def commands(parser):
    yield parser.prog
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for each in action.choices.values():
                yield from commands(each)


def test_the_daemons_page_has_every_option_and_signal_of_its_help(pages):
    text = subprocess.check_output([BIN / "mcmrpd", "--help"], text=True)
    words = set(re.findall(r"--[a-z-]+|SIG\w+", text)) - {"--help"}

    assert {"--check", "SIGUSR1"} <= words
    assert [word for word in words if word not in pages["mcmrpd.8"]] == []


def test_mcmrpctls_page_has_every_command_and_view(pages):
    names = set(commands(arguments.parser()))

    assert "mcmrpctl show neighbors" in names
    assert [name for name in names if name not in pages["mcmrpctl.8"]] == []


def test_the_configurations_page_has_every_key_and_value_that_the_manual_has(pages):
    manual = re.sub("(?s)```.*?```", "", (ROOT / "docs/configuration.md").read_text())
    spans = {" ".join(each.split()).replace(r"\|", "|") for each in re.findall("`([^`]+)`", manual)}

    assert "router_id" in spans
    assert [span for span in spans if span not in pages["mcmrpd.toml.5"]] == []


def test_markdown_keeps_its_text_even_where_that_looks_like_roff():
    converter = runpy.run_path(ROOT / "packaging/markdown_to_man.py")["Converter"]("/doc/a/b.md")
    markdown = """# Title
.SH is text, as are `\\fB`, 'µs' and [a link](../c.md#d).

## `[x]` "y"

| key | default | meaning |
| --- | --- | --- |
| `.a` | 1 | *First* |

3. three
   - inner

```
.fi
```
"""
    text = printed("\n".join([".TH X 5", *converter.convert(markdown), ""]))

    assert [" ".join(line.split()) for line in text.splitlines() if line][1:-1] == [
        "DESCRIPTION",
        ".SH is text, as are \\fB, 'µs' and a link (/doc/c.md).",
        '[x] "y"',
        ".a default: 1",
        "First",
        "3. three",
        "• inner",
        ".fi",
    ]

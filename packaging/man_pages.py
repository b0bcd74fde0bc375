"""The man pages, made from the programs' own parsers and from the manual.

python packaging/man_pages.py FOLDER    writes them there
"""

import argparse
import sys
import time
from pathlib import Path

from argparse_manpage.manpage import Manpage
from markdown_to_man import Converter, escape, literal

from mcmrpd import __version__
from mcmrpd.ctl import arguments
from mcmrpd.daemon import main as daemon

ROOT = Path(__file__).parents[1]
MANUAL = "/usr/share/doc/mcmrpd"
_TITLE = "mcmrpd manual"
_PAGES = ("mcmrpd.8", "mcmrpctl.8", "mcmrpd.toml.5")
_FILES = {
    "/etc/mcmrpd/mcmrpd.toml": "The configuration.",
    "/run/mcmrpd/mcmrpd.sock": "The control socket.",
    "/usr/share/mcmrpd/": "The sample configuration, the alert rules and the Grafana dashboard.",
    f"{MANUAL}/README.md": "The first page of the manual.",
}


def pages() -> dict[str, str]:
    bodies = (_command(daemon.parser()), _command(arguments.parser()), _configuration())
    return {
        name: "\n".join([*body, *_ending(name), ""])
        for name, body in zip(_PAGES, bodies, strict=True)
    }


def _command(parser: argparse.ArgumentParser) -> list[str]:
    """The epilog is a heading and a table, whose columns the library would run together."""
    heading, _, table = (parser.epilog or "").partition("\n")
    summary = (parser.description or "").splitlines()[0].removeprefix(f"{parser.prog}: ")
    parser.epilog = None
    page = Manpage(parser, format="single-commands-section")
    page.section, page.manual, page.source = 8, _TITLE, f"mcmrpd {__version__}"
    page.description = summary.rstrip(".")
    first, *lines = str(page).replace(".SH POSITIONAL ARGUMENTS", ".SH COMMANDS").splitlines()
    lines = [first, ".nh", ".ad l", *lines]
    if heading:
        lines += [".SH", escape(heading.rstrip(":").upper()), *literal(table)]
    return lines


def _configuration() -> list[str]:
    source = "docs/configuration.md"
    return [
        f'.TH MCMRPD.TOML 5 {time.strftime("%Y-%m-%d")} "mcmrpd {__version__}" "{_TITLE}"',
        *(".nh", ".ad l"),
        *(".SH NAME", r"mcmrpd.toml \- the configuration of mcmrpd"),
        *Converter(f"{MANUAL}/{source}").convert((ROOT / source).read_text(encoding="utf-8")),
    ]


def _ending(own: str) -> list[str]:
    files = [line for path, text in _FILES.items() for line in (".TP", f".I {path}", text)]
    others = (each.rpartition(".") for each in _PAGES if each != own)
    references = ", ".join(rf"\fB{name}\fR({section})" for name, _, section in others)
    return [".SH FILES", *files, ".SH SEE ALSO", references]


if __name__ == "__main__":
    for file, page in pages().items():
        Path(sys.argv[1], file).write_text(page, encoding="utf-8")

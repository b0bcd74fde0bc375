"""The man pages, made from the programs' own parsers and from the manual.

python packaging/man_pages.py FOLDER    writes them there
"""

import argparse
import sys
import time
from collections.abc import Iterator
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
    note, _, last = (parser.epilog or "").rpartition("\n\n")
    heading, _, table = last.partition("\n")
    summary = (parser.description or "").splitlines()[0].removeprefix(f"{parser.prog}: ")
    parser.epilog = None
    commands = list(_commands(parser))
    parser._actions = [each for each in parser._actions if not _leads_to_commands(each)]
    for group in parser._action_groups:
        group._group_actions = [each for each in group._group_actions if each in parser._actions]
    if commands:
        parser.usage = "%(prog)s [--socket PATH] COMMAND ..."
    page = Manpage(parser, format="single-commands-section")
    page.section, page.manual, page.source = 8, _TITLE, f"mcmrpd {__version__}"
    page.description = summary.rstrip(".")
    first, *lines = str(page).splitlines()
    lines = [first, ".nh", ".ad l", *lines, *_command_sections(commands)]
    if note:
        lines += [".SH ABBREVIATIONS", escape(f"{note[0].upper()}{note[1:]}.".replace("`", '"'))]
    if heading:
        lines += [".SH", escape(heading.rstrip(":").upper()), *literal(table)]
    return lines


def _leads_to_commands(action: argparse.Action) -> bool:
    return isinstance(action, argparse._SubParsersAction)


def _commands(parser: argparse.ArgumentParser) -> Iterator[argparse.ArgumentParser]:
    """Those that have no further commands below them."""
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for each in dict.fromkeys(action.choices.values()):
                yield from list(_commands(each)) or [each]


def _command_sections(commands: list[argparse.ArgumentParser]) -> list[str]:
    """The library would repeat every option under each command and view."""
    sections: dict[str, list[str]] = {"COMMANDS": [], "VIEWS": [], "OPTIONS OF THE COMMANDS": []}
    options: dict[str, dict[str, None]] = {}
    for command in commands:
        words = [command.prog]
        for action in command._actions:
            if action.dest in ("help", "socket") or action.help == argparse.SUPPRESS:
                continue
            value = "|".join(action.choices) if action.choices else action.metavar
            written = " ".join(map(str, filter(None, (*action.option_strings[-1:], value))))
            if action.option_strings:
                options.setdefault(written, {})[action.help or ""] = None
            words.append(f"[{written}]" if action.option_strings else written)
        section = "VIEWS" if command.prog.split()[1] == "show" else "COMMANDS"
        usage, text = escape(" ".join(words)), escape(command.description or "")
        sections[section] += [".TP", rf"\fB{usage}\fR", text]
    for written, texts in sorted(options.items()):
        text = escape("; or ".join(texts))
        sections["OPTIONS OF THE COMMANDS"] += [".TP", rf"\fB{escape(written)}\fR", text]
    return [line for title, body in sections.items() if body for line in (f".SH {title}", *body)]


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

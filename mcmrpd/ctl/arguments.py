"""mcmrpctl: look into a running mcmrpd, and tell it what to do."""

import argparse
import os
from collections.abc import Callable
from contextlib import suppress

from mcmrpd import __version__
from mcmrpd.ctl.client import DEFAULT_SOCKET, ControlError, ask
from mcmrpd.ctl.tables import VIEWS
from mcmrpd.renamed import VIEW_NAMES

# Where completion finds the values of an argument: a view, and its field.
_KNOWN = {
    "class": ("classes", "name"),
    "interface": ("interfaces", "name"),
    "neighbor": ("routers", "name"),
    "group": ("mroute", "group"),
    "source": ("mroute", "source"),
}
_MOST_COMPLETIONS = 2000
_EXAMPLES = """a command or a view may be cut short, as in `mcmrpctl sh nei`

when a stream does not arrive, on the receiver's router:
  mcmrpctl explain 239.1.1.1    what is missing here
  mcmrpctl trace 239.1.1.1      where on the way it stops
  mcmrpctl doctor               what is wrong with this router"""


def parser(only: str | None = None) -> argparse.ArgumentParser:
    """Making a parser for every view takes long, so a caller may name the only one it needs."""
    top = argparse.ArgumentParser(
        prog="mcmrpctl",
        description=__doc__,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    _add_socket(top, os.environ.get("MCMRPD_SOCKET", DEFAULT_SOCKET))
    top.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    top.set_defaults(view=None, json=False, dot=False, watch=None, numeric=False)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sentence = f"{summary[0].upper()}{summary[1:]}."
        added = commands.add_parser(name, help=summary, description=sentence)
        _add_socket(added)
        return added

    _add_views(command("show", "print the daemon's state"), only)
    for name, summary in (
        ("explain", "say whether this router forwards a group, and why, or what is missing"),
        ("trace", "follow a group's branch from here to its root, with links and packet counts"),
    ):
        _add_subject(each := command(name, summary))
        _add_json(each)
        _add_numeric(each)
    doctor = command("doctor", "check this router's set-up, and give the commands that mend it")
    _add_json(doctor)
    _add_numeric(doctor)
    _add_web(command("web", "serve a live, read-only picture of the domain"))

    join = command("join", "act as a member of a group, or ask for a class")
    leave = command("leave", "undo a join")
    for each in (join, leave):
        _add(each, "group", "a multicast address")
        _add(each, "--source", "only this source (default: all)")
        _add(each, "--interface", "the members' interface (default: the branch ends here)")
    _add(join, "--class", "ask for this class, for the members on --interface or else for all")
    leave.add_argument("--class", help=argparse.SUPPRESS)
    _add_clear(command("clear", "reset the counters, a neighbour's session, or memberships"))
    command("reload", "read the configuration again, and say if it was refused")
    command("detach", "end the daemon and keep forwarding, for an upgrade")

    decode = command("decode", "print the control messages in a capture; needs no daemon")
    decode.add_argument("file", metavar="FILE", help="pcap or pcapng; - for standard input")
    decode.add_argument("--all", action="store_true", help="with hellos, probes and acks")
    decode.add_argument(
        "--protocol", type=int, default=253, metavar="N", help="wire.protocol (default: 253)"
    )
    _add_json(decode)
    completion = command("completion", "print the script that sets up a shell's completion")
    completion.add_argument("shell", choices=("bash", "zsh", "fish"))
    return top


def _add_views(show: argparse.ArgumentParser, only: str | None) -> None:
    views = show.add_subparsers(dest="view", required=True, metavar="VIEW")
    for name, (summary, _, filters) in ({only: VIEWS[only]} if only else VIEWS).items():
        aliases = [old for old, new in VIEW_NAMES.items() if new == name]
        view = views.add_parser(name, aliases=aliases, help=summary, description=f"Show {summary}.")
        _add_socket(view)
        for option in filters.split():
            _add(view, f"--{option}", f"only what concerns this {option}")
        forms = view.add_mutually_exclusive_group()
        _add_json(forms)
        _add_numeric(view)
        if name == "tree":
            _add_subject(view)
            forms.add_argument("--dot", action="store_true", help="for Graphviz: | dot -Tsvg")
        view.add_argument("--watch", action="store_true", help="show it again and again")
        view.add_argument(
            "--interval", type=_seconds, default=1.0, metavar="SECONDS", help="for --watch"
        )


def _add_web(web: argparse.ArgumentParser) -> None:
    default = "127.0.0.1:19254"
    web.add_argument(
        "--listen", default=default, metavar="ADDRESS:PORT", help=f"default: {default}"
    )
    text = "a further name by which browsers may ask for the page; may be repeated"
    web.add_argument("--allow-host", action="append", default=[], metavar="NAME", help=text)


def _add_clear(clear: argparse.ArgumentParser) -> None:
    targets = clear.add_subparsers(dest="what", required=True, metavar="TARGET")

    def target(name: str, summary: str) -> argparse.ArgumentParser:
        added = targets.add_parser(name, help=summary, description=f"Clear {summary}.")
        _add_socket(added)
        return added

    target("counters", "the counters that `show` gives; the metrics go on counting")
    neighbor = target("neighbor", "the session with a neighbour or a border's peer")
    _add(neighbor, "neighbor", "its name, its router id, or its address on the link")
    _add(neighbor, "--interface", "only on this interface")
    for name, which in (("memberships", "IGMP and MLD"), ("igmp", "IGMP"), ("mld", "MLD")):
        memberships = target(name, f"the {which} memberships, and ask the hosts again")
        _add(memberships, "--interface", "only on this interface")
        _add(memberships, "--group", "only this group")


def _add_numeric(command: argparse.ArgumentParser) -> None:
    command.add_argument("-n", "--numeric", action="store_true", help="router ids, and no names")


def _add_socket(command: argparse.ArgumentParser, default: str = argparse.SUPPRESS) -> None:
    text = f"the daemon's control_socket (default: $MCMRPD_SOCKET, or {DEFAULT_SOCKET})"
    command.add_argument("--socket", metavar="PATH", default=default, help=text)


def _add_subject(command: argparse.ArgumentParser) -> None:
    _add(command, "group", "a multicast address")
    _add(command, "--source", "only this source (default: the shared tree, and those known)")
    _add(command, "--class", "only this class")


def _add_json(command: "argparse._ActionsContainer") -> None:
    command.add_argument("--json", action="store_true", help="a list of objects, with all fields")


def _add(command: argparse.ArgumentParser, name: str, text: str) -> None:
    kind = name.lstrip("-")
    action = command.add_argument(name, metavar=kind.upper(), help=text)
    vars(action)["completer"] = _completer(*_KNOWN[kind])


def _completer(view: str, field: str) -> Callable[..., list[str]]:
    def complete(parsed_args: argparse.Namespace, **_: object) -> list[str]:
        found = set()
        with suppress(ControlError):
            rows = ask(parsed_args.socket, {"command": "show", "view": view}, timeout=1)
            found = {row[field] for _, row in zip(range(_MOST_COMPLETIONS), rows, strict=False)}
        return sorted(found - {"*", None})

    return complete


def _seconds(text: str) -> float:
    with suppress(ValueError):
        if 0.1 <= float(text) <= 86_400:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds, from 0.1 up to a day")

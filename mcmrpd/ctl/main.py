"""mcmrpctl: look into a running mcmrpd, and tell it what to do."""

import argparse
import json
import os
import signal
import sys

from mcmrpd import __version__
from mcmrpd.ctl.client import DEFAULT_SOCKET, ControlError, ask
from mcmrpd.ctl.tables import VIEWS, print_any_text, table

_FIELDS = ("command", "view", "group", "source", "interface", "class")
_FILTERS = {
    "class": ("links", "routes", "joins", "wishes", "mroute", "sources"),
    "source": ("igmp", "joins", "wishes", "mroute", "sources"),
    "group": ("igmp", "joins", "wishes", "mroute", "sources", "rp"),
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="mcmrpctl", description=__doc__)
    parser.add_argument(
        "--socket",
        metavar="PATH",
        default=os.environ.get("MCMRPD_SOCKET", DEFAULT_SOCKET),
        help=f"the daemon's control_socket (default: $MCMRPD_SOCKET, or {DEFAULT_SOCKET})",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    show = commands.add_parser("show", help="print a table of the daemon's state")
    views = show.add_subparsers(dest="view", required=True, metavar="VIEW")
    for name, (summary, _) in VIEWS.items():
        view = views.add_parser(name, help=summary, description=f"Show {summary}.")
        for option in (option for option, views_with in _FILTERS.items() if name in views_with):
            view.add_argument(f"--{option}", help=f"only what concerns this {option}")
        view.add_argument("--json", action="store_true", help="a list of objects, with all fields")

    join = commands.add_parser("join", help="act as a member of a group, or ask for a class")
    leave = commands.add_parser("leave", help="undo a join")
    for command in (join, leave):
        command.add_argument("group", metavar="GROUP")
        command.add_argument("--source", help="only this source (default: all)")
        command.add_argument(
            "--interface", help="the members' interface (default: the branch ends at this router)"
        )
    join.add_argument(
        "--class", help="ask for this class, for the members on --interface or else for all"
    )
    leave.add_argument("--class", help=argparse.SUPPRESS)
    commands.add_parser("reload", help="read the configuration again, and say if it was refused")
    commands.add_parser("detach", help="end the daemon and keep forwarding, for an upgrade")
    return parser


def main() -> int:
    arguments = _parser().parse_args()
    print_any_text()
    request = {key: value for key in _FIELDS if (value := vars(arguments).get(key)) is not None}
    try:
        rows = list(ask(arguments.socket, request))
    except ControlError as error:
        print(f"mcmrpctl: {error}", file=sys.stderr)
        return 1
    if arguments.command == "show":
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
        fields = VIEWS[arguments.view][1].split()
        print(json.dumps(rows, indent=2) if arguments.json else table(fields, rows))
    return 0

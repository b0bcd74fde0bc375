"""Carrying out one mcmrpctl command."""

import argparse
import json
import os
import signal
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial

from mcmrpd.ctl import abbreviations, arguments, reports
from mcmrpd.ctl.client import ControlError, NotReadyError, Row, UnreachableError, ask
from mcmrpd.ctl.names import Names, is_address
from mcmrpd.ctl.tables import VIEWS, print_any_text, table
from mcmrpd.renamed import VIEW_NAMES

_FIELDS = ("command", "view", "group", "source", "interface", "class", "what", "neighbor")
_CLEAR_SCREEN = "\x1b[H\x1b[2J"
_PATIENCE = 120.0  # a trace waits for each router that does not answer
_REPORTS: dict[str, Callable[[Sequence[Row]], str]] = {
    "explain": reports.explanation,
    "trace": reports.trace,
    "tree": reports.trees,
    "doctor": reports.findings,
    **{name: partial(table, each.columns.split()) for name, each in VIEWS.items() if each.columns},
    "mroute": reports.mroute,
    "summary": reports.summary,
    "config": reports.config,
    "events": reports.events,
    "clear": reports.cleared,
}
_WITH_IDS = ("routers", "summary", "config")  # they show the id beside the name
_REPORTS |= {old: _REPORTS[new] for old, new in VIEW_NAMES.items()}


def main() -> int:
    try:
        words = abbreviations.expand(sys.argv[1:])
    except abbreviations.UsageError as error:
        print(f"mcmrpctl: {error}", file=sys.stderr)
        return 2
    named = words[words.index("show") + 1 :][:1] if "show" in words else []
    parser = arguments.parser(named[0] if named and named[0] in VIEWS else None)
    if "_ARGCOMPLETE" in os.environ:
        from argcomplete import autocomplete  # the usual run should not wait for this import

        autocomplete(parser)
    given, left_over = parser.parse_known_args(words)
    if left_over:
        print(f"mcmrpctl: {abbreviations.left_over(left_over, given)}", file=sys.stderr)
        return 2
    print_any_text()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        if given.command == "completion":
            from argcomplete import shellcode

            print(shellcode([parser.prog], shell=given.shell))
            return 0
        if given.command == "decode":
            return _decode(given)
        if given.command == "web":
            from mcmrpd.ctl.web.server import serve

            return serve(given.socket, given.listen, given.allow_host)
        while given.watch:
            _watch_once(given)
        return _run(given)
    except ControlError as error:
        print(f"mcmrpctl: {error}", file=sys.stderr)
        return 1
    except BrokenPipeError:  # `| head` has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE


def _run(given: argparse.Namespace) -> int:
    try:
        rows = _ask(given)
    except UnreachableError as error:
        if given.command != "doctor":
            raise
        command = "mcmrpd --check && systemctl start mcmrpd; journalctl -u mcmrpd -n 20"
        text = str(error)
        if isinstance(error, NotReadyError) and "router id" in text:
            text += "; set `router_id` to an address of this router, or give `lo` that address"
            command = '"${EDITOR:-vi}" /etc/mcmrpd/mcmrpd.toml && systemctl restart mcmrpd'
        given.numeric = True  # nobody is there to give names
        rows = [{"check": "daemon", "state": "problem", "text": text, "command": command}]
    if vars(given).get("what") == "counters":
        print("The counters start from zero.")
    elif (given.view or given.command) in _REPORTS:
        text = json.dumps(rows, indent=2) if given.json else _render(given, _named(given, rows))
        print(text, flush=True)
    return int(given.command == "doctor" and any(row["state"] == "problem" for row in rows))


def _watch_once(given: argparse.Namespace) -> None:
    """A daemon that restarts is waited for."""
    try:
        rows = _ask(given)
        text = json.dumps(rows) if given.json else _render(given, _named(given, rows))
    except UnreachableError as error:
        text = json.dumps({"error": str(error)}) if given.json else str(error)
    if not (given.json or given.dot):
        heading = f"show {given.view}, every {given.interval:g}s, at {time.strftime('%X')}"
        text = (_CLEAR_SCREEN if sys.stdout.isatty() else "\n") + f"{heading}\n{text}"
    print(text, flush=True)
    time.sleep(given.interval)


def _ask(given: argparse.Namespace) -> list[Row]:
    request = {key: value for key in _FIELDS if (value := vars(given).get(key)) is not None}
    for key in ("source", "neighbor"):
        if key in request and not is_address(request[key]):
            request[key] = Names.asked_of(given.socket).id_of(request[key]) or request[key]
    if "neighbor" in request and not is_address(request["neighbor"]):
        cause = f"{request['neighbor']!r} is no address, and not the name of exactly one router"
        raise ControlError(f"{cause}; `mcmrpctl show routers` lists them")
    is_slow = given.command == "trace" or given.view == "tree"
    return list(ask(given.socket, request, _PATIENCE) if is_slow else ask(given.socket, request))


def _named(given: argparse.Namespace, rows: list[Row]) -> list[Row]:
    if given.numeric or given.view in _WITH_IDS or not rows:
        return rows
    return list(map(Names.asked_of(given.socket).in_row, rows))


def _render(given: argparse.Namespace, rows: list[Row]) -> str:
    return (reports.trees_as_dot if given.dot else _REPORTS[given.view or given.command])(rows)


def _decode(given: argparse.Namespace) -> int:
    try:
        from mcmrpd.dissect import capture
    except ModuleNotFoundError:
        raise ControlError(f"decode needs scapy: {sys.prefix}/bin/pip install scapy") from None
    rows = []
    try:
        for row in capture.messages(given.file, given.protocol):
            if given.all or row["type"] not in capture.ROUTINE:
                if given.json:
                    rows.append(row)
                else:
                    print(capture.describe(row))
    except capture.CaptureError as error:
        raise ControlError(str(error)) from None
    finally:
        if given.json:
            print(json.dumps(rows, indent=2))
    return 0

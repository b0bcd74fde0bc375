"""The HTTP server: the page's files and its questions, for GET and HEAD only."""

import json
import signal
import socket
import socketserver
import sys
import threading
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from ipaddress import ip_address
from typing import Any
from urllib.parse import parse_qsl

from mcmrpd.ctl.client import ControlError, UnreachableError, ask
from mcmrpd.ctl.web import hosts
from mcmrpd.ctl.web.api import Api, QueryError

_MOST_CONNECTIONS = 64
_TEXT, _JSON = "text/plain; charset=utf-8", "application/json"
_TYPES = {
    "html": "text/html; charset=utf-8",
    "css": "text/css; charset=utf-8",
    "js": "text/javascript; charset=utf-8",
    "svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'; require-trusted-types-for 'script'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
    "Allow": "GET, HEAD",
}


def serve(socket_path: str, listen: str, allowed_hosts: list[str]) -> int:
    """Until a signal ends the process. A daemon that is away is waited for."""
    server = Server(socket_path, listen, allowed_hosts)
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    with server, suppress(KeyboardInterrupt):
        try:
            list(ask(socket_path, {"command": "show", "view": "classes"}, timeout=2))
        except UnreachableError as error:
            print(f"mcmrpctl: waiting for the daemon: {error}", file=sys.stderr)
        if not ip_address(server.address).is_loopback:
            warning = f"the page has no password, so all who reach {listen} can see the domain"
            print(f"mcmrpctl: {warning}", file=sys.stderr)
        print(f"The domain is shown at {server.url}", flush=True)
        server.serve_forever()
    return 0


class Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = _MOST_CONNECTIONS

    def __init__(self, socket_path: str, listen: str, allowed_hosts: list[str]) -> None:
        self.address, port = hosts.parse_listen(listen)
        self.address_family = socket.AF_INET6 if ":" in self.address else socket.AF_INET
        self.names = hosts.allowed_names(allowed_hosts)
        self.api = Api(socket_path)
        self.files = {
            f"/{file.name}": (kind, file.read_bytes())
            for file in (files("mcmrpd.ctl.web") / "static").iterdir()
            if (kind := _TYPES.get(file.name.rpartition(".")[2]))
        }
        self.files["/"] = self.files["/index.html"]
        self._room = threading.Semaphore(_MOST_CONNECTIONS)
        try:
            super().__init__((self.address, port), _Handler)
        except OSError as error:
            raise ControlError(
                f"cannot listen on {listen}: {error.strerror}; choose another with --listen"
            ) from None
        self.url = hosts.url(self.address, self.server_address[1])

    def process_request(self, request: Any, client_address: Any) -> None:
        self._room.acquire()  # further connections wait in the kernel's queue
        super().process_request(request, client_address)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._room.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # a browser that has gone
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 10

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        if not self._is_our_host():
            text = "The Host header does not name this server. Allow a name with --allow-host."
            self.send_error(HTTPStatus.MISDIRECTED_REQUEST, text)
        elif path in self.server.files:
            self._send(HTTPStatus.OK, *self.server.files[path])
        elif path not in self.server.api.routes:
            self.send_error(HTTPStatus.NOT_FOUND, "There is no such page.")
        elif self.headers.get("Sec-Fetch-Site", "none") not in ("same-origin", "none"):
            self.send_error(HTTPStatus.FORBIDDEN, "Pages of other sites may not ask this.")
        else:
            self._answer(path, query)

    do_HEAD = do_GET  # noqa: N815

    def send_error(self, code: int, message: str | None = None, explain: str | None = None) -> None:
        if code == HTTPStatus.NOT_IMPLEMENTED:  # the base class's answer to any other method
            code, message = HTTPStatus.METHOD_NOT_ALLOWED, "This server only reads: use GET."
        self._send(code, _TEXT, f"{message or HTTPStatus(code).phrase}\n".encode())

    def version_string(self) -> str:
        return "mcmrpctl"

    def log_message(self, format: str, *args: Any) -> None:
        """Each open page asks every second, which is not worth a line."""

    def _is_our_host(self) -> bool:
        given = self.headers.get_all("Host", [])
        name = hosts.name_in(given[0]) if len(given) == 1 else None
        return name in self.server.names or name == hosts.plain(self.connection.getsockname()[0])

    def _answer(self, path: str, query: str) -> None:
        try:
            status, answer = HTTPStatus.OK, self.server.api.routes[path](dict(parse_qsl(query)))
        except QueryError as error:
            status, answer = HTTPStatus.BAD_REQUEST, {"error": str(error)}
        self._send(status, _JSON, json.dumps(answer, separators=(",", ":")).encode())

    def _send(self, status: int, kind: str, body: bytes) -> None:
        self.send_response(status)
        for name, value in {**_HEADERS, "Content-Type": kind, "Content-Length": len(body)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

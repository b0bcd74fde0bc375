"""Serving the metrics."""

import asyncio
import socket

from mcmrpd.daemon.clients import Clients
from mcmrpd.daemon.driver import Driver
from mcmrpd.daemon.kernel import Kernel
from mcmrpd.daemon.metrics import render
from mcmrpd.linux.errors import attempting

_IP_FREEBIND = 15  # lo may still be down, or the address not there yet
_MAX_CLIENTS = 8
_CLIENT_TIME = 30.0


class MetricsServer:
    """HTTP of the simplest kind, on the event loop, where the router's state is safe to read."""

    def __init__(self) -> None:
        self._address: tuple[str, int] | None = None
        self._server: asyncio.Server | None = None
        self._subject: tuple[Driver, Kernel] | None = None
        self._clients = Clients("metrics", _CLIENT_TIME, self._serve)
        self.reload_failed = False

    def report_on(self, driver: Driver, kernel: Kernel) -> None:
        self._subject = driver, kernel

    async def listen(self, address: tuple[str, int] | None) -> None:
        if address == self._address:
            return
        server = None
        if address is not None:
            with attempting(f"serve metrics on {address[0]}:{address[1]} (metrics.listen)"):
                listener = socket.socket()
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                listener.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)
                listener.bind(address)
                server = await asyncio.start_server(self._clients.serve, sock=listener)
        self.close()
        self._address, self._server = address, server

    def close(self) -> None:
        if self._server is not None:
            self._server.close()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        status, body = await self._answer(await reader.readuntil(b"\r\n\r\n"))
        head = (
            f"HTTP/1.1 {status}\r\nContent-Length: {len(body)}\r\nConnection: close\r\n"
            "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n\r\n"
        )
        writer.write(head.encode() + body)

    async def _answer(self, request: bytes) -> tuple[str, bytes]:
        if not request.startswith((b"GET /metrics ", b"GET /metrics?")):
            return "404 Not Found", b"the metrics are at /metrics\n"
        if self._subject is None or self._clients.count > _MAX_CLIENTS:
            return "503 Service Unavailable", b"not now\n"
        return "200 OK", await render(*self._subject, self.reload_failed)

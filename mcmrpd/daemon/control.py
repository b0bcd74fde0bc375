"""The control socket. A request is one line of JSON; the answer is a line for each row, then one
that says how it ended. docs/commands.md has the details."""

import asyncio
import json
import os
import socket
from contextlib import suppress
from pathlib import Path
from typing import Self

from mcmrpd.daemon.clients import Clients
from mcmrpd.daemon.commands import Commands
from mcmrpd.linux.errors import KernelError, attempting
from mcmrpd.management.rows import RequestError

_MAX_REQUEST = 1 << 16
_MAX_CLIENTS = 32
_REQUEST_TIME, _ANSWER_TIME = 5.0, 600.0


class ControlServer:
    def __init__(self, path: Path) -> None:
        self._path = path
        self.commands: Commands | None = None
        self.unavailable_reason = "starting"  # while there are no commands
        self._clients = Clients("control", _ANSWER_TIME, self._serve)
        self._server: asyncio.Server

    async def __aenter__(self) -> Self:
        with attempting(f"listen on {self._path}"):
            self._make_way()
            mask = os.umask(0o177)  # closed to other users from its first moment
            try:
                listener = socket.socket(socket.AF_UNIX)
                listener.bind(str(self._path))
            finally:
                os.umask(mask)
        self._server = await asyncio.start_unix_server(
            self._clients.serve, sock=listener, limit=_MAX_REQUEST
        )
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        self._path.unlink(missing_ok=True)

    def _make_way(self) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if self._path.is_socket():
            with socket.socket(socket.AF_UNIX) as probe, suppress(ConnectionRefusedError):
                probe.connect(str(self._path))
                raise KernelError(f"another daemon uses {self._path}; set another control_socket")
            self._path.unlink()
        elif self._path.exists():
            raise KernelError(
                f"{self._path} exists, and is not a socket; set another control_socket"
            )

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            await self._answer(reader, writer)
            writer.write(_line({"ok": True}))
        except RequestError as error:
            writer.write(_line({"error": str(error), "retry": self.commands is None}))

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._clients.count > _MAX_CLIENTS:
            raise RequestError(f"more than {_MAX_CLIENTS} clients at once")
        try:
            request = json.loads(await asyncio.wait_for(reader.readline(), _REQUEST_TIME))
        except (ValueError, RecursionError):
            raise RequestError(
                f"a request is one line of JSON, up to {_MAX_REQUEST} bytes"
            ) from None
        if self.commands is None:
            raise RequestError(f"the daemon is {self.unavailable_reason}")
        lines = []
        async for row in self.commands.execute(request):
            lines.append(_line({"row": row}))
            if len(lines) >= 100:
                writer.writelines(lines)
                lines.clear()
                await writer.drain()
        writer.writelines(lines)


def _line(value: object) -> bytes:
    return json.dumps(value).encode() + b"\n"

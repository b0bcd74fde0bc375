"""systemd's descriptor store (sd_notify(3), sd_listen_fds(3)): sockets that outlive the daemon."""

import os
import socket
from functools import cache

_FIRST_DESCRIPTOR = 3


@cache
def _inherited() -> dict[str, int]:
    if os.environ.get("LISTEN_PID") != str(os.getpid()):
        return {}
    names = os.environ.get("LISTEN_FDNAMES", "").split(":")
    return {name: _FIRST_DESCRIPTOR + number for number, name in enumerate(names)}


def take(name: str) -> socket.socket | None:
    """The socket that an earlier daemon stored under this name."""
    descriptor = _inherited().pop(name, None)
    return None if descriptor is None else socket.socket(fileno=descriptor)


def store(name: str, handle: socket.socket) -> bool:
    """Say whether there is a supervisor to keep it."""
    return _notify(f"FDSTORE=1\nFDNAME={name}", handle.fileno())


def discard(name: str) -> None:
    _notify(f"FDSTOREREMOVE=1\nFDNAME={name}")


def _notify(message: str, *descriptors: int) -> bool:
    path = os.environ.get("NOTIFY_SOCKET")
    if not path:
        return False
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as handle:
        try:
            handle.connect("\0" + path[1:] if path.startswith("@") else path)
            socket.send_fds(handle, [message.encode()], descriptors)
        except OSError:
            return False
    return True

"""Talking to systemd (sd_notify(3), sd_listen_fds(3)). Without it, all of this does nothing."""

import os
import socket
from array import array
from collections.abc import Sequence
from functools import cache

_FIRST_DESCRIPTOR = 3
_FD_BUNDLE_SIZE = 64  # descriptors


def is_present() -> bool:
    return bool(os.environ.get("NOTIFY_SOCKET"))


def report(status: str, is_ready: bool = False) -> None:
    _notify(f"READY=1\nSTATUS={status}" if is_ready else f"STATUS={status}")


def watchdog_interval() -> float | None:
    """How often to call `feed_watchdog`, if at all."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    is_ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    return int(microseconds) / 4e6 if is_ours and microseconds.isdecimal() else None


def feed_watchdog() -> None:
    _notify("WATCHDOG=1")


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


def store_fd_bundle(name: str, descriptors: Sequence[int]) -> None:
    """They wait, unread, in one socket, so that the store has all of them or none."""
    sending, fd_bundle = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
    with sending, fd_bundle:
        socket.send_fds(sending, [b"parcel"], descriptors)
        discard(name)
        store(name, fd_bundle)


def take_fd_bundle(name: str) -> list[int]:
    """They stay in it as well, in case this daemon fails to start."""
    descriptors = array("i")
    if fd_bundle := take(name):
        with fd_bundle:
            room = socket.CMSG_SPACE(_FD_BUNDLE_SIZE * descriptors.itemsize)
            for _, _, data in fd_bundle.recvmsg(1, room, socket.MSG_PEEK | socket.MSG_DONTWAIT)[1]:
                descriptors.frombytes(data)
    return list(descriptors)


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

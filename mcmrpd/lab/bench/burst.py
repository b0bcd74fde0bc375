"""Many UDP packets in few system calls, so that sending takes little from what is measured."""

import ctypes
import os
import socket
import struct
from collections.abc import Sequence

from mcmrpd.lab.netns.traffic import PORT
from mcmrpd.model.address import Address

_ADDRESS = struct.Struct("=H2s4s8x")  # struct sockaddr_in
_MESSAGE = struct.Struct("PIPNPNi0PI0P")  # struct mmsghdr


class Burst:
    """One packet for each of `groups`, which may be up to 1,024."""

    def __init__(self, groups: Sequence[Address], size: int = 0) -> None:
        self.groups = groups
        names = b"".join(_ADDRESS.pack(socket.AF_INET, PORT.to_bytes(2), g) for g in groups)
        self._names, self._payload = map(ctypes.create_string_buffer, (names, bytes(size)))
        vector = struct.pack("PN", ctypes.addressof(self._payload), size)
        self._vector = ctypes.create_string_buffer(vector)
        first, to_vector = ctypes.addressof(self._names), ctypes.addressof(self._vector)
        self._messages = ctypes.create_string_buffer(
            b"".join(
                _MESSAGE.pack(first + at, _ADDRESS.size, to_vector, 1, 0, 0, 0, 0)
                for at in range(0, len(names), _ADDRESS.size)
            )
        )
        self._send = ctypes.CDLL(None, use_errno=True).sendmmsg

    def send(self, handle: socket.socket) -> None:
        if self._send(handle.fileno(), self._messages, len(self.groups), 0) != len(self.groups):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

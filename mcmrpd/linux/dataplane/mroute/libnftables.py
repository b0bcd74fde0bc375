"""nftables' own library, and the netlink socket that its `log group` rules send packets to."""

import ctypes
import errno
import socket
import struct
from collections.abc import Iterator

from mcmrpd.linux.netlink import REQUEST, attribute, attributes, messages

_NETFILTER = 12
_LOG_PACKET, _LOG_CONFIGURE = 0x400, 0x401
_COMMAND, _MODE, _PAYLOAD, _PREFIX = 1, 2, 9, 10
_BIND, _COPY_PACKETS = 1, 2
_ACKNOWLEDGE = 0x4
_SO_RCVBUFFORCE = 33
_PACKETS_PER_TURN = 128


class Nftables:
    def __init__(self) -> None:
        try:
            self._library = library = ctypes.CDLL("libnftables.so.1")
        except OSError:
            missing = "libnftables.so.1 is missing (Debian's package nftables)"
            raise OSError(errno.ENOENT, missing) from None
        library.nft_ctx_new.restype = ctypes.c_void_p
        library.nft_ctx_get_error_buffer.restype = ctypes.c_char_p
        self._context = ctypes.c_void_p(library.nft_ctx_new(0))
        library.nft_ctx_get_output_buffer.restype = ctypes.c_char_p
        library.nft_ctx_buffer_error(self._context)
        library.nft_ctx_buffer_output(self._context)

    def read(self, command: str) -> str:
        self.run([command])
        return str(self._library.nft_ctx_get_output_buffer(self._context).decode(errors="replace"))

    def run(self, commands: list[str]) -> None:
        """All of them take effect at one moment, or none does."""
        script = "\n".join(commands).encode()
        if script and self._library.nft_run_cmd_from_buffer(self._context, script):
            complaint = self._library.nft_ctx_get_error_buffer(self._context).decode(
                errors="replace"
            )
            raise OSError(errno.EINVAL, " ".join(complaint.split("\n")[:2])[:300])


class PacketLog:
    def __init__(self, group: int) -> None:
        self.socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETFILTER)
        self.socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 4 << 20)
        body = struct.pack("!BxH", socket.AF_UNSPEC, group)
        body += attribute(_COMMAND, bytes([_BIND]))
        body += attribute(_MODE, struct.pack("!IBx", 0xFFFF, _COPY_PACKETS))
        head = struct.pack("=IHHII", 16 + len(body), _LOG_CONFIGURE, REQUEST | _ACKNOWLEDGE, 0, 0)
        self.socket.send(head + body)
        for kind, _, _, answer in messages(self.socket.recv(1 << 17)):
            if kind != _LOG_PACKET and struct.unpack_from("=i", answer)[0]:
                raise OSError(errno.EBUSY, f"nftables' log group {group} is taken, or not there")
        self.socket.setblocking(False)

    def read(self) -> Iterator[tuple[str, bytes]]:
        """Each packet, with the prefix of the rule that logged it."""
        for _ in range(_PACKETS_PER_TURN):
            try:
                data = self.socket.recv(1 << 17)
            except OSError:  # nothing more, or the kernel had to drop some
                return
            for kind, _, _, body in messages(data):
                if kind == _LOG_PACKET and _PAYLOAD in (found := attributes(body[4:])):
                    yield found.get(_PREFIX, b"").rstrip(b"\0").decode(), found[_PAYLOAD]

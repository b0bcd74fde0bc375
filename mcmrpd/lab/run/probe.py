"""A sender and a receiver for trying a network by hand."""

import socket
import time
from collections import Counter
from contextlib import suppress

from mcmrpd.lab.netns.traffic import PORT, set_filter
from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import SourceFilter
from mcmrpd.model.qos import format_dscp


def send(group: Address, dscp: int, rate: float, count: int, ttl: int, size: int) -> None:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
        handle.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
        handle.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
        start = time.monotonic()
        for number in range(count):
            time.sleep(max(0.0, start + number / rate - time.monotonic()))
            handle.sendto(number.to_bytes(8).ljust(size, b"\0"), (str(group), PORT))
    print(f"sent {count} packets marked {format_dscp(dscp)} to {group}")


def receive(group: Address, source: Address | None, seconds: int) -> None:
    """Print what came, once a second."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
        handle.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        handle.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
        handle.bind((str(group), PORT))
        set_filter(handle, group, Address(bytes(4)), SourceFilter.of(source), is_new=True)
        for _ in range(seconds):
            counts: Counter[str] = Counter()
            end = time.monotonic() + 1
            with suppress(TimeoutError):
                while (left := end - time.monotonic()) > 0:
                    handle.settimeout(left)
                    _, ancillary, _, (sender, _) = handle.recvmsg(1, 64)
                    counts[f"from {sender} marked {format_dscp(ancillary[0][2][0] >> 2)}"] += 1
            print(", ".join(f"{n} {what}" for what, n in counts.items()) or "nothing", flush=True)

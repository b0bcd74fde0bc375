"""What a daemon must have before it touches anything: privileges, and the namespace to itself."""

import errno
import gc
import resource
import socket
from pathlib import Path

from mcmrpd.linux.errors import KernelError

_CAPABILITIES = {
    "CAP_NET_ADMIN": 12,
    "CAP_NET_RAW": 13,
    "CAP_SYS_ADMIN": 21,
    "CAP_PERFMON": 38,
    "CAP_BPF": 39,
}
_SO_NETNS_COOKIE = 71


def missing_capabilities(*names: str) -> list[str]:
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    effective = int(status["CapEff"], 16)
    return [name for name in names if not effective >> _CAPABILITIES[name] & 1]


def require_capabilities(*names: str) -> None:
    if missing := missing_capabilities(*names):
        raise KernelError(f"needs {' and '.join(missing)}; run it as root")


def raise_file_limit() -> None:
    """Each interface has five sockets."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def calm_garbage_collector() -> None:
    """The tables form no garbage cycles, and a full collection of large ones takes seconds.

    So each object is looked at only once, while it is young.
    """
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000, 1_000_000, 1_000_000)


def lock_namespace() -> socket.socket:
    """An abstract socket's name belongs to its network namespace, and dies with its process."""
    lock = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
    try:
        lock.bind("\0mcmrpd")
    except OSError as error:
        lock.close()
        if error.errno == errno.EADDRINUSE:
            raise KernelError("another mcmrpd is running in this network namespace") from None
        raise
    return lock


def namespace_identity() -> str:
    """Differs for every network namespace, and after every boot."""
    with socket.socket(socket.AF_UNIX) as probe:
        cookie = probe.getsockopt(socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8)
    return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()}/{cookie.hex()}"

"""Daemons forked from one process that has already imported their code.

Imports are most of a daemon's start, and take over ten seconds under emulation. What follows
them is the same: a process of its own, in its namespace, that runs `main`.
"""

import ctypes
import errno
import fcntl
import multiprocessing
import multiprocessing.forkserver
import os
import platform
import struct
import sys

from mcmrpd.lab.netns.daemons import Daemon
from mcmrpd.lab.netns.namespaces import inside

_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload(
    ["mcmrpd.daemon.main", "mcmrpd.daemon.service", "prometheus_client", "pyroute2", __name__]
)
warm_up = multiprocessing.forkserver.ensure_running


def refuse_bpf():
    """From now on, as on a kernel without eBPF."""
    number = {"x86_64": 321, "aarch64": 280}[platform.machine()]
    refuse, allow = (6, 0, 0, 0x50000 | errno.ENOSYS), (6, 0, 0, 0x7FFF0000)
    steps = [(0x20, 0, 0, 0), (0x15, 0, 1, number), refuse, allow]
    program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    described = struct.pack("HP", len(steps), ctypes.addressof(program))
    assert ctypes.CDLL(None).prctl(22, 2, described, 0, 0) == 0  # PR_SET_SECCOMP, a filter


def freeze_sysctls():
    """From now on they are read-only for this process, as in an unprivileged container."""
    libc, path = ctypes.CDLL(None), b"/proc/sys"
    bind, remount, read_only, recursive, private = 0x1000, 0x20, 0x1, 0x4000, 0x40000
    assert libc.unshare(0x20000) == 0  # CLONE_NEWNS
    assert libc.mount(None, b"/", None, recursive | private, None) == 0
    assert libc.mount(path, path, None, bind, None) == 0
    assert libc.mount(None, path, None, bind | remount | read_only, None) == 0


def inherit(notify_socket, sockets):
    """Take these sockets, by name, as systemd hands them over."""
    spare = [fcntl.fcntl(handle.detach(), fcntl.F_DUPFD, 500) for handle in sockets.values()]
    for number, descriptor in enumerate(spare, start=3):
        os.dup2(descriptor, number)
    os.environ.update(
        NOTIFY_SOCKET=notify_socket, LISTEN_FDNAMES=":".join(sockets), LISTEN_PID=str(os.getpid())
    )


def _serve(namespace, config, log, preparations):
    from mcmrpd.daemon.main import main

    os.setsid()
    with open(log, "ab") as file:
        for descriptor in (1, 2):
            os.dup2(file.fileno(), descriptor)
    for prepare in preparations:
        prepare()
    with inside(namespace):
        sys.exit(main(["--config", str(config)]))


class _Process(_forks.Process):
    """With the names that `subprocess.Popen` has."""

    def poll(self):
        return self.exitcode

    def wait(self, timeout=None):
        self.join(timeout)
        return self.exitcode


class ForkedDaemon(Daemon):
    preparations = ()  # called in the new process, before the daemon's own code

    def launch(self, namespace):
        self.log.touch()
        process = _Process(
            target=_serve, args=(namespace, self.config, self.log, self.preparations)
        )
        process.start()
        return process

"""Calling a function in a child process, so that the libraries it imports do not stay in ours.

pyroute2 takes 13 MiB, and is needed only when rules or queues are written.
"""

import asyncio
import ctypes
import os
import pickle
import resource
import signal
import socket
from collections.abc import Callable
from typing import NoReturn, TypeVar

T = TypeVar("T")

_SET_PARENT_DEATH_SIGNAL = 1  # PR_SET_PDEATHSIG
_PATIENCE = 300.0


async def call_in_child(function: Callable[[], T]) -> T:
    """The child has none of our files open. Whatever goes wrong in it is raised as an OSError."""
    loop, answer = asyncio.get_running_loop(), b""
    if signal.getsignal(signal.SIGCHLD) is signal.SIG_IGN:  # the kernel would reap it for us
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            child = os.fork()
            if child == 0:
                _answer(function, theirs)
        try:
            ours.setblocking(False)
            async with asyncio.timeout(_PATIENCE):  # whose error is an OSError
                while more := await loop.sock_recv(ours, 1 << 16):
                    answer += more
        finally:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
    try:
        result: T | OSError = pickle.loads(answer)
    except (EOFError, pickle.UnpicklingError):
        raise OSError("its process ended without an answer") from None
    if isinstance(result, OSError):
        raise result
    return result


def _answer(function: Callable[[], object], parent: socket.socket) -> NoReturn:
    """It must not outlive a daemon that is killed, nor hold the next one's sockets and locks."""
    try:
        ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL, 0, 0, 0)
        signal.set_wakeup_fd(-1)
        os.closerange(3, parent.fileno())
        os.closerange(parent.fileno() + 1, resource.getrlimit(resource.RLIMIT_NOFILE)[0])
        try:
            result = function()
        except Exception as error:
            result = error if isinstance(error, OSError) else OSError(repr(error))
        parent.sendall(pickle.dumps(result))
    finally:
        os._exit(0)

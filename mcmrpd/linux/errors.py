"""The kernel's refusals, in words that an operator can act on."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from pyroute2.netlink.exceptions import NetlinkError


class KernelError(Exception):
    pass


@contextmanager
def attempting(what: str) -> Iterator[None]:
    """`what` completes "cannot ..."."""
    try:
        yield
    except OSError as error:
        raise KernelError(f"cannot {what}: {error.strerror or error}") from error
    except NetlinkError as error:
        raise KernelError(f"cannot {what}: {os.strerror(error.code)}") from error

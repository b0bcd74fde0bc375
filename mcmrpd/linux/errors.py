"""The kernel's refusals, in words that an operator can act on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple


class KernelError(Exception):
    pass


class Obstacle(NamedTuple):
    """Something in the kernel that is in our way, and is not ours to change."""

    text: str
    command: str | None  # that removes it; none if a restart should
    is_certain: bool = True  # to do harm


@contextmanager
def attempting(what: str) -> Iterator[None]:
    """`what` completes "cannot ..."."""
    try:
        yield
    except OSError as error:
        raise KernelError(f"cannot {what}: {error.strerror or error}") from error

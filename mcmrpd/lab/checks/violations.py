"""The five promises, and how a broken one is told."""

from enum import StrEnum
from typing import NamedTuple

from mcmrpd.ctl.client import Row


class Promise(StrEnum):
    ONCE = "once"
    DIRECTED = "directed"
    IN_THE_KERNEL = "in the kernel"
    EXPLAINED = "explained"
    SETTLES = "settles"


class Violation(NamedTuple):
    promise: Promise
    text: str


def entry_name(router: str, row: Row) -> str:
    return f"{router}'s ({row['class']}, {row['source']}, {row['group']})"

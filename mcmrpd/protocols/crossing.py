"""What MCMRP and PAQoSIDMR tell each other of one entry, on a border router."""

from typing import NamedTuple

from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Forwarding, Key
from mcmrpd.wire.mcmrp import Cause, Purpose

RELEARNING_TIME = 12.0  # after a restart; an IGMPv1 host may take 10 s to answer
STALE_TIME = RELEARNING_TIME + 3  # what a restarted router said before is kept for so long


class Inlet(NamedTuple):
    """The border that the stream comes in by, and what the other side says of it."""

    interface: int
    active: bool
    remarked: bool = False  # the branch is prepared for copies
    flowing: bool = False  # and carries them
    refusal: Cause | None = None  # of copies


class Supply(NamedTuple):
    """How the entry stands on the domain's own tree."""

    is_root: bool = False
    is_served: bool = False  # it has its branch, or is told that the class carries only copies
    has_members: bool = False
    active: bool = False
    remarked: bool = False
    committed: bool = False
    refusal: Cause | None = None  # of copies
    adopted: Forwarding | None = None  # from an earlier daemon, and not yet relearned


class Demand(NamedTuple):
    """A Join-Request that cannot be answered until another domain has."""

    requester: Address
    key: Key
    purpose: Purpose

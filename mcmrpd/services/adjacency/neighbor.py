"""A neighbour, and the sessions with its daemon."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from mcmrpd.model.address import Address, Family
from mcmrpd.model.network import Peer
from mcmrpd.runtime.stream import Stream
from mcmrpd.runtime.timers import NEVER, Alarm
from mcmrpd.services.adjacency.liveness import Liveness
from mcmrpd.services.adjacency.probes import ProbeCounter, Prober


class State(StrEnum):
    INIT = "init"  # we hear it, and it has not shown that it hears us
    EXCHANGE = "exchange"  # two-way; the databases are being compared
    UP = "up"
    RESTARTING = "restarting"  # its daemon is silent or new, and its kernel still forwards


class Speaker(NamedTuple):
    """One run of a daemon, on one of its interfaces."""

    router: Address
    epoch: int
    link: int


@dataclass(slots=True, eq=False)
class Session:
    """Begins with the first hello from a speaker. Two-way once a hello echoes our token.

    The token is random and never used again, so no recorded hello can open a session.
    """

    peer: Peer
    speaker: Speaker
    address: Address
    token: int
    hold: Alarm
    peer_token: int = 0
    counter: int = -1  # of its newest hello
    mtu: int = 0  # of its interface
    addresses: tuple[Address, ...] = ()  # all that it has on the link; `address` is the first

    def address_in(self, family: Family) -> Address | None:
        return next((each for each in self.addresses if len(each) == family), None)


@dataclass(slots=True, eq=False)
class Neighbor:
    """Begins with the first two-way session, and outlives a restart of the other daemon."""

    session: Session
    stream: Stream
    prober: Prober
    probe_counter: ProbeCounter
    liveness: Liveness
    grace: Alarm
    retransmit: Alarm
    silence: Alarm
    since: float
    synchronized: bool = False  # in this session
    adjacent: bool = False  # in any session: the link is advertised
    foreign_asn: int | None = None  # it has a border where we have none
    heard_at: float = -NEVER  # its last hello
    hold_time: float = 0.0  # as that gave it
    relearned_at: float = -NEVER  # after a restart, it need not refresh anything before this
    active_at: float = -NEVER  # its last packet of any kind
    # The run of its daemon that has gone silent. It stays while the next one relearns.
    silent_epoch: int | None = None

    @property
    def is_silent(self) -> bool:
        return self.silent_epoch == self.session.speaker.epoch

    @property
    def peer(self) -> Peer:
        return self.session.peer

    def has_let_expire(self, expires: float) -> bool:
        """Whether its daemon was there to refresh the soft state that ends at that moment.

        A branch's hold time may be shorter than the time in which hellos are missed. So the
        clock alone would take a restarting daemon's branches from its kernel.
        """
        return self.synchronized and self.heard_at >= max(expires, self.relearned_at)

    @property
    def state(self) -> State:
        if not self.adjacent:
            return State.EXCHANGE
        return State.UP if self.synchronized and not self.grace.is_set else State.RESTARTING

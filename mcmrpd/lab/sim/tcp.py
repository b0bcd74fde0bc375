"""TCP between simulated routers: reliable, in order, and whether or not there is a route."""

from collections.abc import Callable

from mcmrpd.lab.sim.clock import Clock
from mcmrpd.model.actions import Connect, Disconnect, SendTcp
from mcmrpd.model.events import Connected, Disconnected, Event, TcpReceived
from mcmrpd.model.exterior import Endpoint

Feed = Callable[[Event], None]

_DELAY = 0.001


class Tcp:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._listening: dict[Endpoint, tuple[Feed, bytes]] = {}
        self._open: dict[Endpoint, tuple[Feed, object]] = {}  # with what both ends share

    def perform(self, action: Connect | SendTcp | Disconnect, feed: Feed) -> None:
        near = action.endpoint
        far = Endpoint(near.remote, near.local, near.port)
        if isinstance(action, SendTcp):
            if near in self._open:
                self._later(far, self._open[near][1], TcpReceived(far, action.data))
        elif isinstance(action, Disconnect):
            self._listening.pop(near, None)
            if near in self._open:
                self._later(
                    far, self._open.pop(near)[1], Disconnected(far, "it closed the connection")
                )
        elif action.listens:
            self._listening[near] = feed, action.password
        elif far not in self._listening:
            feed(Disconnected(near, "connection refused"))
        elif self._listening[far][1] == action.password:
            connection = object()
            for end, hearer in ((near, feed), (far, self._listening.pop(far)[0])):
                self._open[end] = hearer, connection
                self._later(end, connection, Connected(end))

    def process_ended(self, feed: Feed) -> None:
        for endpoint, (owner, _) in [*self._listening.items(), *self._open.items()]:
            if owner == feed:
                self.perform(Disconnect(endpoint), feed)

    def _later(self, end: Endpoint, connection: object, event: Event) -> None:
        def arrive() -> None:
            if end in self._open and self._open[end][1] is connection:
                self._open[end][0](event)

        self._clock.at(self._clock.now + _DELAY, arrive)

"""What must wait until the kernel has some channels' entries.

A turn reconciles only so many channels. If a Join-Ack went on before its own had their turn, the
next router would give up its old branch for one that carries nothing yet. So it waits, and so does
every later message, since none may overtake it.
"""

from collections import deque
from collections.abc import Callable, Sequence

from mcmrpd.protocols.mcmrp.state import Channel
from mcmrpd.protocols.mcmrp.table import Table


class Deferred:
    def __init__(self, table: Table) -> None:
        self._dirty = table.dirty
        self._queue: deque[list[Channel] | Callable[[], object]] = deque()

    @property
    def is_waiting(self) -> bool:
        return bool(self._queue)

    def wait_for(self, channels: Sequence[Channel]) -> None:
        """Hold back all later actions until these have been reconciled."""
        self._queue.append(list(channels))

    def do(self, action: Callable[[], object]) -> None:
        if self._queue:
            self._queue.append(action)
        else:
            action()

    def awaited(self, most: int) -> list[Channel]:
        """The channels that hold back the earliest actions."""
        found: dict[Channel, None] = {}
        for item in self._queue:
            if isinstance(item, list):
                found.update(dict.fromkeys(filter(self._dirty.__contains__, item)))
                if len(found) >= most:
                    break
        return list(found)[:most]

    def release(self) -> None:
        """Call after reconciling."""
        queue = self._queue
        while queue:
            item = queue[0]
            if isinstance(item, list):
                item[:] = filter(self._dirty.__contains__, item)
                if item:
                    return
            else:
                item()
            queue.popleft()

"""The traffic on our own links that no root advertises: unicast, light streams and the like."""

from collections import deque
from collections.abc import Sequence

from mcmrpd.model.forwarding import QueueCounters
from mcmrpd.paths.placement import LIMIT

_READINGS = 3  # the least of these counts, so a stream that has just moved is not counted twice
_OVERFILLED_READINGS = 5  # a heavy stream counts as other traffic only until it is measured
_LEAST_CHANGE = 0.03  # of the link's capacity


class OtherTraffic:
    """Of one link."""

    def __init__(self, class_count: int) -> None:
        self.advertised_bps = (0,) * class_count
        self._before: tuple[float, Sequence[QueueCounters]] = (0.0, ())
        self._lately = deque([self.advertised_bps], maxlen=_READINGS)
        self._too_much = 0  # readings in a row

    @property
    def overfills(self) -> bool:
        return self._too_much >= _OVERFILLED_READINGS

    def update(
        self, queues: Sequence[QueueCounters], booked: Sequence[int], capacity_bps: int, now: float
    ) -> None:
        """What a single queue for all classes carries counts as the best class's."""
        (then, before), self._before = self._before, (now, queues)
        if len(before) != len(queues) or now <= then:
            return
        offered = [_offered(*pair) / (now - then) for pair in zip(before, queues, strict=True)]
        if len(offered) == len(booked):
            other = [max(0, round(a - b)) for a, b in zip(offered, booked, strict=True)]
        else:
            other = [max(0, round(sum(offered) - sum(booked))), *[0] * (len(booked) - 1)]
        self._lately.append(tuple(other))
        least = tuple(min(readings) for readings in zip(*self._lately, strict=True))
        self._too_much = self._too_much + 1 if sum(least) > LIMIT * capacity_bps else 0
        change = sum(abs(a - b) for a, b in zip(least, self.advertised_bps, strict=True))
        if change > _LEAST_CHANGE * capacity_bps:
            self.advertised_bps = least


def _offered(before: QueueCounters, after: QueueCounters) -> float:
    """In bits. The dropped packets are taken to be as large as the others."""
    size, packets, drops = after.since(before)
    return 8 * size * (packets + drops) / packets if packets else 0.0

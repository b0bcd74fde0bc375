"""PIM's settings. Times are in seconds."""

from typing import NamedTuple


class PimSettings(NamedTuple):
    hello_interval: float
    join_interval: float
    check_interval: float  # between two looks at the counters of the streams that we have joined
    keepalive_period: float

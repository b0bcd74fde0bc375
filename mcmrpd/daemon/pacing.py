"""Long reads of the router's state, cut so that the protocols keep running."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable
from typing import TypeVar

T = TypeVar("T")

_SLICE = 0.005


async def paced(items: Iterable[T]) -> AsyncIterator[T]:
    pause_at = time.monotonic() + _SLICE
    for item in items:
        yield item
        if time.monotonic() > pause_at:
            await asyncio.sleep(0)
            pause_at = time.monotonic() + _SLICE

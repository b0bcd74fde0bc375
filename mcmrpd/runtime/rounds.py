"""Going through a large table in slices, so that other work gets its turn."""

from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

from mcmrpd.runtime.context import Context

T = TypeVar("T")

_SLICE = 500
_SPACING = 0.01


class Round(Generic[T]):
    def __init__(
        self, context: Context, work: Callable[[list[T]], None], size: int = _SLICE
    ) -> None:
        self._context = context
        self._work = work
        self._size = size
        self._spacing = _SPACING
        self._left: list[T] = []
        self._alarm = context.alarm(self._go_on)

    def begin(self, items: Iterable[T], over: float = 0.0) -> None:
        """Spread `over` that many seconds. A round that is still going on is finished instead."""
        self._left = self._left or list(items)
        self._spacing = max(_SPACING, over * self._size / (len(self._left) + 1))
        self._go_on()

    def _go_on(self) -> None:
        taken = self._left[-self._size :]
        del self._left[-self._size :]
        self._work(taken)
        if self._left:
            self._alarm.set(self._context.now + self._spacing)

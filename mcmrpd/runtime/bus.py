"""How one protocol reaches another: a typed event or question, which the router delivers.

A protocol holds no reference to another. It publishes what has happened, and `router.wiring` says
who hears of it. Delivery is immediate and in order. A handler runs inside the publisher's call, so
it leaves long jobs to its own `work`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, dataclass_transform

R = TypeVar("R")


@dataclass_transform(frozen_default=True)
class _Frozen:
    """Each subclass is a frozen dataclass."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclass(frozen=True)(cls)


class ProtocolEvent(_Frozen):
    """Something that has happened. `router.wiring` must list at least one that hears it."""


class Question(_Frozen, Generic[R]):
    """One protocol answers it, with a value of type `R` and never with one of its tables."""


Q = TypeVar("Q", bound=Question[Any])


class Bus:
    def __init__(self) -> None:
        self._handlers: dict[type, list[Callable[[Any], None]]] = {}
        self._answerers: dict[type, Callable[[Any], Any]] = {}
        self.observer: Callable[[ProtocolEvent], None] | None = None  # for the debug log

    def subscribe(self, kind: type[ProtocolEvent], handler: Callable[[Any], None]) -> None:
        self._handlers.setdefault(kind, []).append(handler)

    def answer(self, kind: type[Q], answerer: Callable[[Q], object]) -> None:
        self._answerers[kind] = answerer

    def publish(self, event: ProtocolEvent) -> None:
        if self.observer is not None:
            self.observer(event)
        for handler in self._handlers[type(event)]:
            handler(event)

    def ask(self, question: Question[R]) -> R:
        answer: R = self._answerers[type(question)](question)
        return answer

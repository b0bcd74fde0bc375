"""Named tuples that have gained fields since a release, and still unpack as they did in it."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T", bound=type)


def unpacks_as(count: int) -> Callable[[T], T]:
    """Later fields are reached by name alone, as in `os.stat_result`. They count in comparisons."""

    def decorate(kind: Any) -> Any:
        names = kind._fields

        def iterate(self: tuple[Any, ...]) -> Iterator[Any]:
            return iter(self[:count])

        def replace(self: tuple[Any, ...], **changes: Any) -> Any:
            return kind(**dict(zip(names, self[:], strict=True)) | changes)

        def make(values: Iterable[Any]) -> Any:
            return kind(*values)

        kind._fields, kind.__iter__, kind.__len__ = names[:count], iterate, lambda _: count
        kind._replace, kind._make = replace, staticmethod(make)
        kind.__getnewargs__ = lambda self: self[:]
        return kind

    return decorate

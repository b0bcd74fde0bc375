"""Jitter and hops, which the first version's metrics and bounds have no room for.

So they come last in a message, where an older router stops reading: one pair for each `Metrics` and
`Bounds` in it, in their order. The list is left out if it has nothing to say.
"""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any, NamedTuple, TypeVar

from mcmrpd.model.qos import UNLIMITED, Bounds, Metrics
from mcmrpd.wire.errors import malformed
from mcmrpd.wire.fields import U16, U32, Field, sequence, structure

T = TypeVar("T")

_MOST_JITTER, _MOST_HOPS = 2**32 - 1, 2**16 - 1  # as a bound, each means that there is none


class Pair(NamedTuple):
    jitter_us: int
    hops: int


_PAIRS = sequence(structure(Pair, U32, U16))


def with_jitter_and_hops(field: Field[T]) -> Field[T]:
    def write(value: T) -> bytes:
        if pairs := pairs_of(value):
            return (field.write_in_full or field.write)(value) + _PAIRS.write(pairs)
        return field.write(value)

    def read(data: bytes, at: int) -> tuple[T, int]:
        value, at = field.read(data, at)
        if at == len(data):
            return value, at
        pairs, at = _PAIRS.read(data, at)
        if pairs and len(pairs) != len(list(_holders(value))):
            raise malformed("jitter and hops are not given once for each set of metrics or bounds")
        return _fill(value, iter(pairs)) if pairs else value, at

    return Field(write, read)


def pairs_of(value: object) -> tuple[Pair, ...]:
    """Empty if no metrics have jitter or hops, and no bounds limit them."""
    pairs, has_any = [], False
    for each in _holders(value):
        if isinstance(each, Metrics):
            jitter_us, hops, default = each.jitter_us, each.hops, 0
        else:
            jitter_us, hops, default = each.max_jitter_us, each.max_hops, UNLIMITED
        has_any = has_any or jitter_us != default or hops != default
        pairs.append(Pair(min(jitter_us, _MOST_JITTER), min(hops, _MOST_HOPS)))
    return tuple(pairs) if has_any else ()


def _parts(value: Any) -> Any:
    """Of a message, or of a tuple in one."""
    if isinstance(value, tuple):
        return value
    return [getattr(value, field.name) for field in fields(value)]


def _holders(value: object) -> Iterator[Metrics | Bounds]:
    for part in _parts(value):
        if isinstance(part, Metrics | Bounds):
            yield part
        elif isinstance(part, tuple):
            yield from _holders(part)


def _fill(value: Any, pairs: Iterator[Pair]) -> Any:
    if isinstance(value, Metrics):
        return Metrics(value.delay_us, value.loss_ppm, value.bandwidth_bps, *next(pairs))
    if isinstance(value, Bounds):
        jitter_us, hops = next(pairs)
        return value._replace(
            max_jitter_us=UNLIMITED if jitter_us == _MOST_JITTER else jitter_us,
            max_hops=UNLIMITED if hops == _MOST_HOPS else hops,
        )
    parts = [_fill(part, pairs) if isinstance(part, tuple) else part for part in _parts(value)]
    return tuple(parts) if type(value) is tuple else type(value)(*parts)

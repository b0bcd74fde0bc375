"""Rules about streams: which may pass, and which of several rules is the one that applies."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeVar

from mcmrpd.model.address import Address, Prefix


class Filter(NamedTuple):
    groups: Prefix
    sources: Prefix | None
    allows: bool
    classes: frozenset[int] | None = None


def passes(
    filters: tuple[Filter, ...], source: Address, group: Address, klass: int | None = None
) -> bool:
    """The first that matches decides."""
    for groups, sources, allows, classes in filters:
        if (
            groups.covers(group)
            and (sources is None or sources.covers(source))
            and (classes is None or klass in classes)
        ):
            return allows
    return True


class _Rule(Protocol):
    @property
    def groups(self) -> Prefix: ...
    @property
    def sources(self) -> Prefix | None: ...


R = TypeVar("R", bound=_Rule)


def best_rule(rules: Sequence[R], source: Address, group: Address) -> R | None:
    """The longest match on the group wins, then on the source, then the first written."""
    matching = [
        rule
        for rule in rules
        if rule.groups.covers(group) and (rule.sources is None or rule.sources.covers(source))
    ]
    return max(
        matching,
        key=lambda rule: (rule.groups.length, rule.sources.length if rule.sources else 0),
        default=None,
    )

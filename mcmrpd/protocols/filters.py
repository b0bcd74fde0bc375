"""Rules for which streams, or announcements of them, may pass."""

from typing import NamedTuple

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

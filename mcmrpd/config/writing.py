"""A configuration as a file would have it, with its defaults filled in."""

from collections.abc import Iterator
from typing import Any, get_args

from pydantic.fields import FieldInfo

from mcmrpd.config.schema import Config
from mcmrpd.config.values import Table, WrittenBy, families_in
from mcmrpd.model.address import Address, Family, Prefix
from mcmrpd.model.units import exact_duration
from mcmrpd.renamed import KEY_NAMES

HIDDEN = "(hidden)"
# These defaults follow the table's other addresses. Written down, they would mean something else.
_OF_ANY_FAMILY = ("groups", "local_address")


def as_written(config: Config) -> dict[str, Any]:
    """Read again, it gives the same settings. Only passwords are left out."""
    families = config.families_in_use
    return {**_table(config, families), "families": [str(each) for each in families]}


def _table(table: Table, families: tuple[Family, ...]) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for name, field in type(table).model_fields.items():
        value, is_default = getattr(table, name), name not in table.model_fields_set
        key = field.alias or (KEY_NAMES.get(name, name) if field.validation_alias else name)
        if is_default and (value in (None, "", [], {}) or name in _OF_ANY_FAMILY):
            continue
        if is_default and not isinstance(value, Table) and families_in(value) - set(families):
            continue
        keys[key] = _value(value, _writer(field), families) if field.repr else HIDDEN
    return {key: value for key, value in keys.items() if value is not None}


def _value(value: Any, writer: WrittenBy | None, families: tuple[Family, ...]) -> Any:
    if isinstance(value, list):
        return [_value(each, writer, families) for each in value]
    if writer is not None:
        return writer.write(value)
    if isinstance(value, Table):
        return _table(value, families)
    if isinstance(value, Address | Prefix | Family):
        return str(value)
    if isinstance(value, tuple):
        return _value(list(value), None, families)
    if isinstance(value, dict):
        return {key: _value(each, None, families) for key, each in value.items()}
    if isinstance(value, float):  # only times are
        return exact_duration(round(value * 1e6))
    return value


def _writer(field: FieldInfo) -> WrittenBy | None:
    marks = (*field.metadata, *_within(field.annotation))
    return next((each for each in marks if isinstance(each, WrittenBy)), None)


def _within(annotation: Any) -> Iterator[Any]:
    for each in get_args(annotation):
        yield each
        yield from _within(each)

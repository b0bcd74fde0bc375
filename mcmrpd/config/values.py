"""The kinds of value that files hold, and the base of every table."""

import difflib
import ipaddress
from collections.abc import Callable, Iterable
from typing import Annotated, Any, Self, TypeVar

import pydantic

from mcmrpd.model import units
from mcmrpd.model.address import IPV4, IPV6, Address, Family, Prefix
from mcmrpd.model.qos import format_dscp, parse_dscp
from mcmrpd.renamed import KEY_NAMES

T = TypeVar("T")
Place = tuple[str | int, ...]
# What other routing software calls our keys.
_ELSEWHERE = {"igmp_proxy": "upstream", "mld_proxy": "upstream", "proxy": "upstream"}


class MistakeError(ValueError):
    """Raised by a table's validator, about a key somewhere below that table."""

    def __init__(self, place: Place, cause: str) -> None:
        super().__init__(cause)
        self.place = place


def nearest(word: str, choices: list[str], what: str) -> str:
    """A hint for a mistyped name."""
    close = difflib.get_close_matches(word.lower().replace("-", "_"), choices, n=1)
    if close:
        return f"did you mean {close[0]!r}?"
    return f"the {what} are {', '.join(choices)}" if choices else f"there are no {what}"


class Table(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(
        strict=True, frozen=True, defer_build=True, validate_default=True
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        fields = cls.model_fields.items()
        aliased = [name for name, field in fields if field.validation_alias]
        renamed = {name: KEY_NAMES[name] for name in aliased if name in KEY_NAMES}
        known = [renamed.get(name) or field.alias or name for name, field in fields]
        for key in data if isinstance(data, dict) else ():
            if key in renamed and renamed[key] in data:
                raise MistakeError((key,), f"is the old name of {renamed[key]}; write only that")
            if _ELSEWHERE.get(key) in known:
                raise MistakeError((key,), f"unknown key; did you mean {_ELSEWHERE[key]!r}?")
            if key not in known and key not in renamed:
                raise MistakeError((key,), f"unknown key; {nearest(key, known, 'keys here')}")
        return data


def renamed_key(name: str, default: Any, **limits: Any) -> Any:
    """A field that files call by a new name, or by its old one. Python keeps the old."""
    return pydantic.Field(
        default, validation_alias=pydantic.AliasChoices(KEY_NAMES[name], name), **limits
    )


def written(text: str) -> Any:
    """A default, as a user would write it. It goes through the field's own parser."""
    return text


def _parse_ip(
    value: object, what: str, example: str
) -> ipaddress.IPv4Interface | ipaddress.IPv6Interface:
    text = value.strip() if isinstance(value, str) else ""
    if "%" in text:
        raise ValueError(f"{value!r} names an interface; write it without the % and what follows")
    try:
        return ipaddress.ip_interface(text)
    except ValueError:
        raise ValueError(f'{value!r} is not {what}, like "{example}"') from None


def parse_address(value: object) -> Address:
    parsed = _parse_ip(value, "an address", "fd00:ff::1" if ":" in str(value) else "10.255.0.1")
    if "/" in str(value):
        raise ValueError(f'{value!r} is a prefix; write the address alone, "{parsed.ip}"')
    return Address(parsed.packed)


def parse_unicast(value: object) -> Address:
    address = parse_address(value)
    if address.is_link_local:
        raise ValueError(
            f"{address} is link-local; give an address that the whole domain can reach"
        )
    if not address.is_unicast:
        raise ValueError(f"{address} is not a unicast address that others can reach")
    return address


def _parse_ipv4_unicast(value: object) -> Address:
    address = parse_unicast(value)
    if address.family is not IPV4:
        raise ValueError(f"{address} is IPv6, and MSDP has only IPv4; use an embedded RP")
    return address


def parse_families(value: object) -> tuple[Family, ...]:
    names = value if isinstance(value, list) else [value]
    for name in names:
        if name not in ("ipv4", "ipv6"):
            raise ValueError(f'{name!r} is no family; the families are "ipv4" and "ipv6"')
    if not names:
        raise ValueError('needs "ipv4", "ipv6" or both')
    return tuple(family for family in Family if str(family) in names)


def families_in(value: object) -> set[Family]:
    """Of all the addresses and prefixes that are written in a table, at any depth."""
    if isinstance(value, Address | Prefix):
        return {value.family}
    if isinstance(value, Table):
        value = [getattr(value, name) for name in value.model_fields_set]
    return set().union(*map(families_in, value)) if isinstance(value, list) else set()


def check_one_family(table: Table, *keys: str) -> None:
    """Among those of the keys that are written."""
    first: tuple[str, Family] | None = None
    for key in (each for each in keys if each in table.model_fields_set):
        for family in sorted(families_in(getattr(table, key))):
            first = first or (key, family)
            if family is not first[1]:
                cause = f"has {family.title}, where {first[0]} has {first[1].title}"
                raise MistakeError((key,), f"{cause}; write a table for each family")


def parse_group(value: object) -> Address:
    address = parse_address(value)
    if address.family is IPV6 and not address.is_routable_group:
        raise ValueError(f"{address} is not a routable group (in ff00::/8, of scope 3 or more)")
    if not address.is_routable_group:
        raise ValueError(f"{address} is not a routable group (224.0.1.0 to 239.255.255.255)")
    return address


def _parse_prefix(value: object) -> Prefix:
    parsed = _parse_ip(value, "a prefix", "ff3e::/32" if ":" in str(value) else "239.1.0.0/16")
    if parsed.ip != parsed.network.network_address:
        raise ValueError(f'{value!r} has host bits set; did you mean "{parsed.network}"?')
    return Prefix.parse(str(parsed.network))


def _parse_groups(value: object) -> Prefix:
    prefix = _parse_prefix(value)
    if not prefix.is_of_groups:
        raise ValueError(f"{prefix} is not within {prefix.family.every_group}")
    return prefix


def _check_name(name: str) -> str:
    if not name or name != name.strip() or not name.isprintable() or len(name) > 64:
        raise ValueError(f"{name!r} is not a name: 1 to 64 printable characters, no outer spaces")
    return name


def check_path(path: str) -> str:
    if not path or "\0" in path:
        raise ValueError(f"{path!r} is not a path")
    return path


class WrittenBy:
    """Marks a type whose values a file has in another form than we do."""

    def __init__(self, write: Callable[[Any], object]) -> None:
        self.write = write


def _between(
    parse: Callable[[object], int], least: str, most: str, scale: float = 1
) -> pydantic.PlainValidator:
    def validate(value: object) -> float:
        number = parse(value)
        if not parse(least) <= number <= parse(most):
            raise ValueError(f"{value!r} is not between {least} and {most}")
        return number if scale == 1 else number / scale

    return pydantic.PlainValidator(validate)


def seconds(least: str, most: str) -> pydantic.PlainValidator:
    return _between(units.parse_duration_us, least, most, scale=1e6)


Unicast = Annotated[Address, pydantic.PlainValidator(parse_unicast)]
Ipv4Unicast = Annotated[Address, pydantic.PlainValidator(_parse_ipv4_unicast)]
Families = Annotated[tuple[Family, ...], pydantic.PlainValidator(parse_families)]
Group = Annotated[Address, pydantic.PlainValidator(parse_group)]
Groups = Annotated[Prefix, pydantic.PlainValidator(_parse_groups)]
Sources = Annotated[Prefix, pydantic.PlainValidator(_parse_prefix)]
Name = Annotated[str, pydantic.AfterValidator(_check_name)]
FileName = Annotated[str, pydantic.AfterValidator(check_path)]
Dscp = Annotated[int, pydantic.PlainValidator(parse_dscp), WrittenBy(format_dscp)]
DelayUs = Annotated[
    int, _between(units.parse_duration_us, "0s", "60s"), WrittenBy(units.exact_duration)
]
RateBps = Annotated[
    int, _between(units.parse_rate_bps, "8kbit", "10Tbit"), WrittenBy(units.exact_rate)
]
FractionPpm = Annotated[
    int, pydantic.PlainValidator(units.parse_fraction_ppm), WrittenBy(units.exact_fraction)
]
OneOrMore = Annotated[
    list[T], pydantic.BeforeValidator(lambda v: v if isinstance(v, list) else [v])
]


class AboutStreams(Table):
    """A rule for some streams. One that names no groups is for all, in its sources' family."""

    groups: Groups = written("224.0.0.0/4")
    sources: Sources | None = None

    def ranges(self, families: Iterable[Family]) -> list[Prefix]:
        if "groups" in self.model_fields_set:
            return [self.groups]
        return [each.every_group for each in ([self.sources.family] if self.sources else families)]

    @pydantic.model_validator(mode="after")
    def _check_family(self) -> Self:
        check_one_family(self, "groups", "sources")
        return self

"""The kinds of value that files hold, and the base of every table."""

import difflib
import ipaddress
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import pydantic

from mcmrpd.model import units
from mcmrpd.model.address import Address, Prefix
from mcmrpd.model.qos import parse_dscp
from mcmrpd.renamed import KEY_NAMES

T = TypeVar("T")
Place = tuple[str | int, ...]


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


def _ipv4(value: object, what: str, example: str) -> ipaddress.IPv4Interface:
    try:
        parsed = ipaddress.ip_interface(value.strip() if isinstance(value, str) else "")
    except ValueError:
        raise ValueError(f'{value!r} is not {what}, like "{example}"') from None
    if not isinstance(parsed, ipaddress.IPv4Interface):
        raise ValueError(f"{value} is IPv6, and only IPv4 is supported")
    return parsed


def parse_address(value: object) -> Address:
    parsed = _ipv4(value, "an address", "10.255.0.1")
    if "/" in str(value):
        raise ValueError(f'{value!r} is a prefix; write the address alone, "{parsed.ip}"')
    return Address(parsed.packed)


def parse_unicast(value: object) -> Address:
    address = parse_address(value)
    if not address.is_unicast:
        raise ValueError(f"{address} is not a unicast address that others can reach")
    return address


def parse_group(value: object) -> Address:
    address = parse_address(value)
    if not address.is_routable_group:
        raise ValueError(f"{address} is not a routable group (224.0.1.0 to 239.255.255.255)")
    return address


def _parse_prefix(value: object) -> Prefix:
    parsed = _ipv4(value, "a prefix", "239.1.0.0/16")
    if parsed.ip != parsed.network.network_address:
        raise ValueError(f'{value!r} has host bits set; did you mean "{parsed.network}"?')
    return Prefix.parse(str(parsed.network))


def _parse_groups(value: object) -> Prefix:
    prefix = _parse_prefix(value)
    if prefix.length < 4 or not prefix.network.is_multicast:
        raise ValueError(f"{prefix} is not within 224.0.0.0/4")
    return prefix


def _check_name(name: str) -> str:
    if not name or name != name.strip() or not name.isprintable() or len(name) > 64:
        raise ValueError(f"{name!r} is not a name: 1 to 64 printable characters, no outer spaces")
    return name


def check_path(path: str) -> str:
    if not path or "\0" in path:
        raise ValueError(f"{path!r} is not a path")
    return path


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
Group = Annotated[Address, pydantic.PlainValidator(parse_group)]
Groups = Annotated[Prefix, pydantic.PlainValidator(_parse_groups)]
Sources = Annotated[Prefix, pydantic.PlainValidator(_parse_prefix)]
Name = Annotated[str, pydantic.AfterValidator(_check_name)]
FileName = Annotated[str, pydantic.AfterValidator(check_path)]
Dscp = Annotated[int, pydantic.PlainValidator(parse_dscp)]
DelayUs = Annotated[int, _between(units.parse_duration_us, "0s", "60s")]
RateBps = Annotated[int, _between(units.parse_rate_bps, "8kbit", "10Tbit")]
FractionPpm = Annotated[int, pydantic.PlainValidator(units.parse_fraction_ppm)]
OneOrMore = Annotated[
    list[T], pydantic.BeforeValidator(lambda v: v if isinstance(v, list) else [v])
]

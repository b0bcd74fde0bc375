"""Quantities as people write them, and as we print them."""

import re
from decimal import Decimal

_QUANTITY = re.compile(r"\s*([0-9]{1,15}(?:\.[0-9]{0,9})?|\.[0-9]{1,9})\s*([^\s0-9.,]*)\s*")
_MICROSECONDS = {
    "us": 1,
    "\N{MICRO SIGN}s": 1,
    "\N{GREEK SMALL LETTER MU}s": 1,
    "ms": 10**3,
    "s": 10**6,
    "sec": 10**6,
    "min": 60 * 10**6,
    "h": 3600 * 10**6,
}
_BITS_PER_SECOND = {
    prefix + unit: scale
    for prefix, scale in {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}.items()
    for unit in ("bit", "bits", "bit/s", "bits/s", "bps", "b/s")
}
_PARTS_PER_MILLION = {"%": 10**4, "ppm": 1}


def _parse(text: object, scales: dict[str, int], what: str, example: str) -> int:
    match = _QUANTITY.fullmatch(text) if isinstance(text, str) else None
    if match is None or match[2].lower() not in scales:
        raise ValueError(f'{text!r} is not {what}: write a number with its unit, like "{example}"')
    return round(Decimal(match[1]) * scales[match[2].lower()])


def parse_duration_us(text: object) -> int:
    return _parse(text, _MICROSECONDS, "a time", "50ms")


def parse_rate_bps(text: object) -> int:
    if isinstance(text, str) and re.search(r"B(ps|/s)", text):
        raise ValueError(f'{text!r} could mean bytes or bits: write bits, like "10Mbit"')
    return _parse(text, _BITS_PER_SECOND, "a bandwidth", "10Mbit")


def parse_fraction_ppm(text: object) -> int:
    ppm = _parse(text, _PARTS_PER_MILLION, "a percentage", "0.5%")
    if ppm > 10**6:
        raise ValueError(f"{text!r} is more than 100%")
    return ppm


def format_duration(us: int) -> str:
    return f"{us / 1e6:.4g}s" if us >= 10**6 else f"{us / 1e3:.4g}ms"


def format_rate(bps: int) -> str:
    for prefix, scale in (("G", 10**9), ("M", 10**6), ("k", 10**3)):
        if bps >= scale:
            return f"{bps / scale:.4g}{prefix}bit"
    return f"{bps}bit"


def format_fraction(ppm: int) -> str:
    return f"{ppm / 1e4:.3g}%"


# As a file would have them: nothing is rounded.


def exact_duration(us: int) -> str:
    if us == 0:
        return "0s"
    return _exact(us, {unit: _MICROSECONDS[unit] for unit in ("h", "min", "s", "ms", "us")})


def exact_rate(bps: int) -> str:
    return _exact(bps, {"Gbit": 10**9, "Mbit": 10**6, "kbit": 10**3, "bit": 1})


def exact_fraction(ppm: int) -> str:
    return f"{Decimal(ppm) / 10**4:f}%"


def _exact(number: int, scales: dict[str, int]) -> str:
    """In the largest unit that it is a whole number of."""
    unit = next(each for each in scales if number % scales[each] == 0)
    return f"{number // scales[unit]}{unit}"

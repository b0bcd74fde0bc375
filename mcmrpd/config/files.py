"""Reading the files that people write, and pointing at their mistakes."""

import codecs
import json
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from mcmrpd.config.values import MistakeError, Place, Table

M = TypeVar("M", bound=Table)
Keyring = Mapping[str, tuple[bytes, ...]]  # by the name of their file, as it is configured

MAX_FILE_SIZE = 4 << 20
_EXPECTED = {
    "int_type": "a whole number, without quotes",
    "bool_type": "true or false, without quotes",
    "string_type": "text in quotes",
    "list_type": "a list; a table that may repeat is written in [[double brackets]]",
    "model_type": "a table",
    "dict_type": "a table",
}


class ConfigError(Exception):
    """Its text names the file, the line, the key and the cause."""


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_SIZE + 1)
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from error
    if len(data) > MAX_FILE_SIZE:
        raise ConfigError(f"{path}: larger than the limit of {MAX_FILE_SIZE >> 20} MiB")
    return decode_text(data)


def decode_text(data: bytes) -> str:
    """Any Unicode encoding and any line ends. A byte that is not UTF-8 becomes U+FFFD."""
    # JSON's detector reads a byte-order mark, or else the zero bytes of ASCII in UTF-16 or -32.
    text = codecs.decode(data, json.detect_encoding(data), errors="replace")
    return text.lstrip("\N{BYTE ORDER MARK}").replace("\r\n", "\n").replace("\r", "\n")


class Document:
    """A parsed TOML file that can still say where each key stands."""

    def __init__(self, text: str, name: str) -> None:
        self._name = name
        self._lines = text.split("\n")
        try:
            self.data = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise ConfigError(f"{name}: not valid TOML: {error}") from None
        for place in _undecodable(self.data, ()):
            raise self.error(place, "has a character that is not UTF-8; save the file as UTF-8")

    @classmethod
    def read(cls, path: Path) -> "Document":
        return cls(read_text(path), str(path))

    def validate(self, model: type[M]) -> M:
        try:
            return model.model_validate(self.data)
        except ValidationError as error:
            raise self.error(*explain(error)) from None

    def error(self, place: Place, cause: str) -> ConfigError:
        key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place)
        while place and not _has(self.data, place):
            place = place[:-1]
        where = f"{self._name}:{self._line_of(place)}" if place else self._name
        return ConfigError(": ".join(filter(None, [where, key.removeprefix("."), cause])))

    def _line_of(self, place: Place) -> int:
        """tomllib keeps no positions, so search for the longest start of the file without it."""
        lacks, has = 0, len(self._lines)
        while has - lacks > 1:
            middle = (lacks + has) // 2
            for count in (*range(middle, has), *range(middle - 1, lacks, -1))[:200]:
                try:
                    found = _has(tomllib.loads("\n".join(self._lines[:count])), place)
                except tomllib.TOMLDecodeError:
                    continue  # cut in the middle of a value
                lacks, has = (lacks, count) if found else (count, has)
                break
            else:
                break
        return lacks + 1


def explain(error: ValidationError) -> tuple[Place, str]:
    """The first mistake: where it is, and what."""
    details: ErrorDetails = error.errors()[0]
    place, cause = details["loc"], details.get("ctx", {}).get("error")
    if isinstance(cause, MistakeError):
        return place + cause.place, str(cause)
    if cause is not None:
        return place, str(cause)
    if details["type"] == "missing":
        return place, "is required"
    if details["type"] in _EXPECTED:
        return place, f"should be {_EXPECTED[details['type']]}"
    return place, f"{details['msg'].removeprefix('Input ')}, not {details['input']!r}"


def read_keys(path: Path) -> tuple[bytes, ...]:
    """One secret a line. Blank lines and lines that start with # are skipped."""
    keys = []
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        secret = line.strip()
        if not secret or secret.startswith("#"):
            continue
        if "\N{REPLACEMENT CHARACTER}" in secret:
            raise ConfigError(f"{path}:{number}: not UTF-8; write secrets as hex or base64")
        keys.append(secret.encode())
    if not keys:
        raise ConfigError(f"{path}: holds no secret; make one with `openssl rand -hex 32`")
    return tuple(keys)


def _has(data: Any, place: Place) -> bool:
    for part in place:
        in_list = isinstance(data, list) and isinstance(part, int) and part < len(data)
        if not (in_list or (isinstance(data, dict) and part in data)):
            return False
        data = data[part]
    return True


def _undecodable(data: object, place: Place) -> Iterator[Place]:
    if isinstance(data, dict | list):
        for part, value in data.items() if isinstance(data, dict) else enumerate(data):
            yield from _undecodable(part, (*place, part))
            yield from _undecodable(value, (*place, part))
    elif isinstance(data, str) and "\N{REPLACEMENT CHARACTER}" in data:
        yield place

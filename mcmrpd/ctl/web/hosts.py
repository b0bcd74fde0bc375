"""Where the server listens, and by which names it may be asked.

A page of another site can point its own name at our address (DNS rebinding). Its requests then
carry that name in the Host header, and are refused.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from ipaddress import IPv6Address, ip_address

from mcmrpd.ctl.client import ControlError

DEFAULT_LISTEN = "127.0.0.1:19254"
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9_.-]+))(?::([0-9]{1,5}))?", re.I | re.A)


def parse_listen(text: str) -> tuple[str, int]:
    found = _HOST.fullmatch(text)
    if found and found[3] and int(found[3]) <= 0xFFFF:
        host = found[1] or found[2]
        with suppress(ValueError):
            return str(ip_address("127.0.0.1" if host == "localhost" else host)), int(found[3])
    raise ControlError(
        f"--listen: {text!r} is not an address and a port, like {DEFAULT_LISTEN} or [::1]:19254"
    )


def allowed_names(given: Iterable[str]) -> frozenset[str]:
    names = set(_LOOPBACK)
    for text in given:
        if (name := name_in(text) or name_in(f"[{text}]")) is None:
            raise ControlError(f"--allow-host: {text!r} is not a host's name, like noc.example.net")
        names.add(name)
    return frozenset(names)


def name_in(header: str) -> str | None:
    """The port does not count, since a tunnel may have another."""
    found = _HOST.fullmatch(header)
    if found is None:
        return None
    if found[2]:
        return found[2].lower().removesuffix(".")
    try:
        return plain(found[1])
    except ValueError:
        return None


def plain(text: str) -> str:
    """An IPv6 socket gives an IPv4 address in mapped form."""
    address = ip_address(text.partition("%")[0])
    return str((isinstance(address, IPv6Address) and address.ipv4_mapped) or address)


def url(address: str, port: int) -> str:
    if ip_address(address).is_unspecified:
        address = "localhost"
    return f"http://[{address}]:{port}/" if ":" in address else f"http://{address}:{port}/"

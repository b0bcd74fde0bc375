"""Stateless cookies: an HMAC by which a router knows its own message when a peer hands it back."""

import hmac

from mcmrpd.runtime.context import Context

_LIFETIME = 30.0  # a cookie is good for one to two of these


class Cookies:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._secret = context.random.randbytes(32)

    def make(self, about: object, age: int = 0) -> int:
        text = repr((about, self._context.now // _LIFETIME - age))
        return int.from_bytes(hmac.digest(self._secret, text.encode(), "sha256")[:8])

    def holds(self, cookie: int, about: object) -> bool:
        return cookie in (self.make(about, age) for age in (0, 1))

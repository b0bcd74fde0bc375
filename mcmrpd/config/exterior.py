"""The keys about other domains. docs/domains.md describes each."""

from typing import Annotated, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from mcmrpd.config.values import (
    Groups,
    MistakeError,
    Name,
    OneOrMore,
    Sources,
    Table,
    Unicast,
    parse_address,
    seconds,
    written,
)
from mcmrpd.model.address import Address

Asn = Annotated[int, Field(ge=1, le=2**32 - 1)]
_LONGEST_PASSWORD = 80  # TCP_MD5SIG_MAXKEYLEN


class Bgp(Table):
    asn: Asn
    address: Unicast | None = None
    port: int = Field(179, ge=1, le=65535)
    local_address: Annotated[Address, PlainValidator(parse_address)] = written("127.0.0.2")
    hold_time: Annotated[float, seconds("3s", "1h")] = written("90s")
    stale_time: Annotated[float, seconds("0s", "1h")] = written("60s")


class StaticRoute(Table):
    prefix: Sources
    next_hop: Unicast
    as_path: OneOrMore[Asn] = Field(min_length=1, max_length=255)
    local_pref: int = Field(100, ge=0, le=2**32 - 1)


class RootDomain(Table):
    groups: Groups
    address: Unicast


class MsdpFilter(Table):
    allow: bool
    way: Literal["in", "out", "both"] = "both"
    groups: Groups = written("224.0.0.0/4")
    sources: Sources | None = None


class MsdpPeer(Table):
    address: Unicast
    local_address: Unicast | None = None
    asn: Asn | None = None
    mesh_group: Name | None = None
    default: bool = False
    password: str = Field("", repr=False)
    send_classes: bool = True
    max_announcements: int = Field(65_536, ge=1)
    filters: list[MsdpFilter] = Field([], alias="filter")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.password.encode()) > _LONGEST_PASSWORD:
            raise MistakeError(("password",), f"may be {_LONGEST_PASSWORD} bytes at the most")
        if self.address == self.local_address:
            raise MistakeError(("local_address",), "is the peer's address")
        return self


class Msdp(Table):
    originator: Unicast | None = None
    keepalive_interval: Annotated[float, seconds("1s", "1h")] = written("60s")
    hold_time: Annotated[float, seconds("3s", "1h")] = written("75s")
    announce_interval: Annotated[float, seconds("1s", "1h")] = written("60s")
    cache_time: Annotated[float, seconds("2s", "24h")] = written("210s")
    peers: list[MsdpPeer] = Field([], alias="peer", max_length=256)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for longer, shorter in (
            ("hold_time", "keepalive_interval"),
            ("cache_time", "announce_interval"),
        ):
            if getattr(self, longer) <= (least := getattr(self, shorter)):
                raise MistakeError((longer,), f"must be longer than {shorter}, which is {least:g}s")
        addresses = [peer.address for peer in self.peers]
        for number, address in enumerate(addresses):
            if address in addresses[:number]:
                raise MistakeError(("peer", number, "address"), f"{address} is listed twice")
        return self

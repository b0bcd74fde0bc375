"""The keys about other domains. docs/configuration.md describes each."""

from typing import Annotated, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from mcmrpd.config.values import (
    AboutStreams,
    FileName,
    Groups,
    Ipv4Unicast,
    MistakeError,
    Name,
    OneOrMore,
    RateBps,
    Sources,
    Table,
    Unicast,
    WrittenBy,
    check_one_family,
    parse_address,
    renamed_key,
    seconds,
    written,
)
from mcmrpd.model.address import IPV4, IPV6, Address
from mcmrpd.model.qos import ClassTable, format_dscp, parse_dscp
from mcmrpd.wire.paqosidmr import MAX_PATHS

Asn = Annotated[int, Field(ge=1, le=2**32 - 1)]
_LONGEST_PASSWORD = 80  # TCP_MD5SIG_MAXKEYLEN


def _parse_dscp_map(value: object) -> dict[int, int]:
    if not isinstance(value, dict):
        raise ValueError('should be a table from their DSCPs to ours, like { AF41 = "EF" }')
    found = {parse_dscp(theirs): parse_dscp(ours) for theirs, ours in value.items()}
    if len(found) < len(value):
        raise ValueError("names one of their DSCPs twice")
    return found


def _write_dscp_map(dscps: dict[int, int]) -> dict[str, str]:
    return {format_dscp(theirs): format_dscp(ours) for theirs, ours in dscps.items()}


_DscpMap = Annotated[dict[int, int], PlainValidator(_parse_dscp_map), WrittenBy(_write_dscp_map)]


class Bgp(Table):
    address: Unicast | None = None
    port: int = Field(179, ge=1, le=65535)
    local_address: Annotated[Address, PlainValidator(parse_address)] = written("127.0.0.2")
    hold_time: Annotated[float, seconds("3s", "1h")] = written("90s")
    stale_time: Annotated[float, seconds("0s", "1h")] = written("60s")

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_one_family(self, "address", "local_address")
        return self


class StaticRoute(Table):
    prefix: Sources
    next_hop: Unicast
    as_path: OneOrMore[Asn] = Field(min_length=1, max_length=255)
    local_pref: int = Field(100, ge=0, le=2**32 - 1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_one_family(self, "prefix", "next_hop")
        return self


class RootDomain(Table):
    groups: Groups
    address: Unicast

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_one_family(self, "groups", "address")
        return self


class Filter(AboutStreams):
    allow: bool
    way: Literal["in", "out", "both"] = renamed_key("way", "both")


class BorderFilter(Filter):
    classes: OneOrMore[Name] | None = Field(None, alias="class")


class Border(Table):
    interface: Name
    address: Unicast
    ipv6_address: Unicast | None = None
    asn: Asn
    protocol: Literal["paqosidmr", "pim"] = "paqosidmr"
    key_file: FileName | None = None
    rpf: bool = False
    dscp_map: _DscpMap = Field({})
    filters: list[BorderFilter] = Field([], alias="filter")
    multicast_bandwidth: RateBps | None = None
    group_bandwidth: RateBps | None = None

    @property
    def addresses(self) -> list[Address]:
        """The peer's, one for each family that crosses this border."""
        return [self.address, *filter(None, [self.ipv6_address])]

    def marking(self, dscp: int, classes: ClassTable) -> int:
        """Ours, for one that comes in. A domain without classes gets the default one."""
        is_kept = self.protocol != "pim" or classes.of_dscp[dscp] == classes.default
        return self.dscp_map.get(dscp, dscp if is_kept else classes.marking(classes.default))

    def markings(self, classes: ClassTable) -> tuple[int, ...]:
        return tuple(self.marking(dscp, classes) for dscp in range(64))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.protocol == "pim" and self.key_file is not None:
            raise MistakeError(("key_file",), "PIM has no signatures; use a tunnel that has")
        if self.ipv6_address and [each.family for each in self.addresses] != [IPV4, IPV6]:
            cause = "is the IPv6 address of a peer whose `address` is IPv4"
            raise MistakeError(("ipv6_address",), cause)
        return self


class Paqosidmr(Table):
    address: Unicast | None = None
    ipv6_address: Unicast | None = None
    max_paths: int = Field(4, ge=1, le=MAX_PATHS)
    retries: int = Field(2, ge=0, le=32)
    alternate_paths: int = Field(0, ge=0, le=MAX_PATHS)
    retry_mode: Literal["one-by-one", "all-at-once"] = "one-by-one"
    in_tree: Literal["refuse", "answer", "replace"] = "refuse"
    prefer: Literal["shortest", "bandwidth", "delay", "loss"] = "shortest"
    degrade: bool = True
    selection_time: Annotated[float, seconds("0s", "10s")] = written("50ms")
    timeout: Annotated[float, seconds("100ms", "1min")] = written("1s")
    search_interval: Annotated[float, seconds("1s", "1h")] = written("10s")
    state_interval: Annotated[float, seconds("1s", "1h")] = written("10s")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.ipv6_address and self.ipv6_address.family is not IPV6:
            raise MistakeError(("ipv6_address",), f"{self.ipv6_address} is not IPv6")
        if self.timeout <= self.selection_time:
            cause = f"must be longer than selection_time, which is {self.selection_time:g}s"
            raise MistakeError(("timeout",), cause)
        return self


class Pim(Table):
    hello_interval: Annotated[float, seconds("1s", "1h")] = written("30s")
    join_interval: Annotated[float, seconds("1s", "1h")] = written("60s")
    assert_preference: int = Field(110, ge=0, le=2**31 - 2)


class MsdpPeer(Table):
    address: Ipv4Unicast
    local_address: Ipv4Unicast | None = None
    asn: Asn | None = None
    mesh_group: Name | None = None
    default: bool = False
    password: str = Field("", repr=False)
    send_classes: bool = True  # unless it is written: only to peers that are known to be mcmrpd
    first_packets: bool = True
    max_announcements: int = Field(65_536, ge=1)
    filters: list[Filter] = Field([], alias="filter")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.password.encode()) > _LONGEST_PASSWORD:
            raise MistakeError(("password",), f"may be {_LONGEST_PASSWORD} bytes at the most")
        if self.address == self.local_address:
            raise MistakeError(("local_address",), "is the peer's address")
        return self


class Msdp(Table):
    originator: Ipv4Unicast | None = None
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

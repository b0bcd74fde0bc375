"""The keys of mcmrpd.toml. docs/configuration.md describes each."""

from collections.abc import Iterator
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PlainValidator, model_validator

from mcmrpd.config import consistency
from mcmrpd.config.aggregation import Aggregation, Bounded
from mcmrpd.config.bidirectional import Bidirectional
from mcmrpd.config.exterior import (
    Asn,
    Bgp,
    Border,
    Filter,
    Msdp,
    Paqosidmr,
    Pim,
    RootDomain,
    StaticRoute,
)
from mcmrpd.config.files import Document
from mcmrpd.config.values import (
    AboutStreams,
    DelayUs,
    Dscp,
    Families,
    FileName,
    FractionPpm,
    Groups,
    MistakeError,
    Name,
    OneOrMore,
    RateBps,
    Sources,
    Table,
    Unicast,
    WrittenBy,
    check_one_family,
    check_path,
    families_in,
    parse_address,
    renamed_key,
    seconds,
    written,
)
from mcmrpd.model import ipv6_groups, qos
from mcmrpd.model.address import IPV4, IPV6, Address, Family, Prefix
from mcmrpd.model.network import PRIVATE_INTERFACES

DEFAULT_PATH = Path("/etc/mcmrpd/mcmrpd.toml")
DEFAULT_CLASS = "best-effort"
_NEVER_MATCHED = ("lo", *PRIVATE_INTERFACES)
_MOST_FILTERS = 256
_LAST_PRIORITY = 7  # HTB has 8, and the first is for control traffic


def _check_interface_name(name: str) -> str:
    is_pattern = any(sign in name for sign in "*?[")
    if (len(name.encode()) > 15 and not is_pattern) or any(sign in name for sign in " /"):
        raise ValueError(f"no interface can be called {name!r}: 15 bytes, no space or slash")
    if name == "lo":
        raise ValueError("lo need not be listed: the router id and our RP addresses are advertised")
    return name


def _check_socket_path(path: str) -> str:
    if len(path.encode()) > 107:
        raise ValueError("a socket's path may be 107 bytes at the most")
    return check_path(path)


def _parse_listen(value: object) -> tuple[str, int] | None:
    if value is False:
        return None
    host, _, port = str(value).rpartition(":")
    if ":" in host and not (host.startswith("[") and host.endswith("]")):
        raise ValueError(f'{value!r} needs brackets, like "[::1]:19253"')
    host = host.removeprefix("[").removesuffix("]")
    if not (host and port.isascii() and port.isdigit() and 0 < int(port) < 65536):
        raise ValueError(f'{value!r} is not like "127.0.0.1:19253", or false for no metrics')
    return str(parse_address(host)), int(port)


def _parse_threshold(value: object) -> int:
    if value == "never":
        return 0
    if type(value) is int and 0 <= value < 2**32:
        return max(value, 1)
    raise ValueError(f'{value!r} is not a number of packets, or "never"')


def _write_listen(listen: tuple[str, int] | None) -> str | bool:
    if listen is None:
        return False
    host, port = listen
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


_Listen = Annotated[tuple[str, int] | None, PlainValidator(_parse_listen), WrittenBy(_write_listen)]
_Threshold = Annotated[int, PlainValidator(_parse_threshold), WrittenBy(lambda n: n or "never")]


def _link_group(where: str) -> PlainValidator:
    def parse(value: object) -> Address:
        group = parse_address(value)
        if not Prefix.parse(where).covers(group):
            raise ValueError(f"{group} is not a link-local group ({where})")
        return group

    return PlainValidator(parse)


class Rp(Table):
    address: Unicast
    groups: Groups = written("224.0.0.0/4")
    priority: int | None = Field(None, ge=0, le=255)

    @model_validator(mode="before")
    @classmethod
    def _all_groups_of_its_family(cls, data: Any) -> Any:
        is_ipv6 = isinstance(data, dict) and ":" in str(data.get("address"))
        return {"groups": str(IPV6.every_group), **data} if is_ipv6 else data

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_one_family(self, "address", "groups")
        if ipv6_groups.EMBEDDED_RP_RANGE.includes(self.groups):
            raise MistakeError(("groups",), f"the groups of {self.groups} name their own RP")
        return self


class SsmMap(Table):
    groups: Groups
    sources: OneOrMore[Unicast] = Field(min_length=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_one_family(self, "groups", "sources")
        return self


class Class(Bounded):
    name: Name
    dscp: OneOrMore[Dscp] = Field(default_factory=list)
    share: FractionPpm | None = None
    priority: int | None = Field(None, ge=1, le=_LAST_PRIORITY)
    admission: bool = False
    protect: bool = False


class Declared(Table):
    bandwidth: RateBps | None = None
    delay: DelayUs | None = None
    loss: FractionPpm | None = None
    jitter: DelayUs | None = None


class Interface(Declared):
    name: Annotated[Name, AfterValidator(_check_interface_name)]
    cost: int = Field(10, ge=1, le=65535)
    passive: bool = False
    capacity: RateBps | None = None
    igmp_version: int = Field(3, ge=1, le=3)
    mld_version: int = Field(2, ge=1, le=2)
    families: Families | None = None
    scope_boundary: int | None = Field(None, ge=ipv6_groups.SMALLEST_ROUTED_SCOPE, le=13)
    classes: dict[str, Declared] = Field({}, alias="class")
    boundary: OneOrMore[Groups] = Field(default_factory=list)
    filters: list[Filter] = Field([], alias="filter", max_length=_MOST_FILTERS)
    sources: OneOrMore[Sources] = Field(default_factory=list)
    upstream: bool = False
    pim: bool = False
    dr_priority: int = Field(1, ge=0, le=2**32 - 1)

    @property
    def has_no_neighbors(self) -> bool:
        return self.passive or self.upstream

    @property
    def barred(self) -> list[Prefix]:
        """The groups that it is a boundary for."""
        scoped = ipv6_groups.up_to_scope(self.scope_boundary) if self.scope_boundary else ()
        return [*self.boundary, *scoped]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.pim and self.upstream:
            cause = "cannot go with `pim`: on one link we are either a host or a router"
            raise MistakeError(("upstream",), cause)
        for prefix in self.sources:
            if prefix.is_of_groups:
                cause = f"{prefix} is a range of groups; give the senders' own addresses"
                raise MistakeError(("sources",), cause)
        return self

    def metrics(self, class_name: str) -> qos.Metrics:
        own = self.classes.get(class_name, self)
        return qos.Metrics(
            (self.delay if own.delay is None else own.delay) or 0,
            (self.loss if own.loss is None else own.loss) or 0,
            min(own.bandwidth or qos.UNLIMITED, self.bandwidth or qos.UNLIMITED),
            (self.jitter if own.jitter is None else own.jitter) or 0,
        )


class Receiver(AboutStreams):
    klass: Name = Field(alias="class")


class Source(AboutStreams):
    grant: OneOrMore[Name]


class Stream(AboutStreams):
    rate: RateBps
    police: bool = False


class Igmp(Table):
    robustness: int = Field(2, ge=1, le=7)
    query_interval: Annotated[float, seconds("1s", "8h")] = written("125s")
    response_interval: Annotated[float, seconds("100ms", "50min")] = written("10s")
    last_member_interval: Annotated[float, seconds("100ms", "25s")] = written("1s")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.response_interval >= self.query_interval:
            cause = f"must be longer than response_interval, which is {self.response_interval:g}s"
            raise MistakeError(("query_interval",), cause)
        return self


class Coslsp(Table):
    hello_interval: Annotated[float, seconds("50ms", "5min")] = written("1s")
    hold_time: Annotated[float, seconds("100ms", "1h")] = written("5s")
    echo_interval: Annotated[float, seconds("10ms", "1min")] = written("200ms")
    restart_grace: Annotated[float, seconds("0s", "1h")] = written("30s")
    lifetime: Annotated[float, seconds("10s", "18h")] = written("30min")
    path_candidates: int = Field(8, ge=1, le=64)
    measure: bool = True
    hold_down: Annotated[float, seconds("1s", "1h")] = written("30s")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.hold_time < 2 * self.hello_interval:
            cause = f"must be at least twice hello_interval, which is {self.hello_interval:g}s"
            raise MistakeError(("hold_time",), cause)
        return self


class Mcmrp(Table):
    source_specific: OneOrMore[Groups] = renamed_key("source_specific", "232.0.0.0/8")
    switch_after: _Threshold = renamed_key("switch_after", 10)
    refresh_interval: Annotated[float, seconds("1s", "1h")] = written("30s")
    source_timeout: Annotated[float, seconds("1s", "24h")] = written("210s")
    placement: bool = True


class MetricsServer(Table):
    listen: _Listen = written("127.0.0.1:19253")
    entries: int = Field(0, ge=0, le=10_000)


class Wire(Table):
    protocol: int = Field(253, ge=143, le=254)
    group: Annotated[Address, _link_group("224.0.0.0/24")] = written("224.0.0.254")
    ipv6_group: Annotated[Address, _link_group("ff02::/16")] = written("ff02::114")

    def group_in(self, family: Family) -> Address:
        return self.group if family is IPV4 else self.ipv6_group


class Kernel(Table):
    route_protocol: int = Field(153, ge=19, le=255)
    route_metric: int = Field(4096, ge=1, le=2**32 - 1)
    first_table: int = Field(19253, ge=256, le=2**31)
    rule_priority: int = Field(19253, ge=1, le=32765)
    mark_shift: int = Field(24, ge=0, le=28)
    filter_priority: int = Field(253, ge=1, le=65535)


class Limits(Table):
    groups_per_interface: int = Field(131_072, ge=1)
    sources_per_interface: int = Field(262_144, ge=1)
    sources_per_group: int = Field(4096, ge=1)
    entries: int = Field(524_288, ge=qos.MAX_CLASSES, le=1 << 24)
    neighbors_per_interface: int = Field(64, ge=2, le=1024)
    routers: int = Field(4096, ge=2)
    packets_per_second: int = Field(20_000, ge=100)
    notices_per_second: int = renamed_key("notices_per_second", 5000, ge=1, le=10**6)
    registers_per_second: int = Field(2000, ge=1)
    bgp_paths: int = Field(262_144, ge=1)
    announcements: int = Field(131_072, ge=1)
    border_channels: int = Field(32_768, ge=1, le=131_072)
    searches: int = Field(16_384, ge=1)
    external_routes: int = Field(1000, ge=1, le=3000)


class Config(Table):
    name: Name | None = None
    router_id: Unicast | None = None
    families: Families | None = None
    control_socket: Annotated[str, AfterValidator(_check_socket_path)] = "/run/mcmrpd/mcmrpd.sock"
    dataplane: Literal["auto", "tc", "mroute"] = "auto"
    key_file: FileName | None = None
    asn: Asn | None = None
    rps: list[Rp] = Field([], alias="rp")
    classes: list[Class] = Field([], alias="class")
    interfaces: list[Interface] = Field([], alias="interface")
    receivers: list[Receiver] = Field([], alias="receiver")
    sources: list[Source] = Field([], alias="source")
    streams: list[Stream] = Field([], alias="stream")
    ssm_maps: list[SsmMap] = Field([], alias="ssm_map")
    routes: list[StaticRoute] = Field([], alias="route")
    root_domains: list[RootDomain] = Field([], alias="root_domain")
    borders: list[Border] = Field([], alias="border")
    aggregation: Aggregation | None = None
    bidirectional: Bidirectional = Field(default_factory=Bidirectional)
    bgp: Bgp | None = None
    paqosidmr: Paqosidmr = Field(default_factory=Paqosidmr)
    pim: Pim = Field(default_factory=Pim)
    msdp: Msdp = Field(default_factory=Msdp)
    igmp: Igmp = Field(default_factory=Igmp)
    coslsp: Coslsp = Field(default_factory=Coslsp)
    mcmrp: Mcmrp = Field(default_factory=Mcmrp)
    metrics: MetricsServer = Field(default_factory=MetricsServer)
    wire: Wire = Field(default_factory=Wire)
    kernel: Kernel = Field(default_factory=Kernel)
    limits: Limits = Field(default_factory=Limits)

    def interface(self, name: str) -> Interface | None:
        """The table that names this interface, or else the first whose pattern matches."""
        matching = (each for each in self.interfaces if fnmatchcase(name, each.name))
        return self._by_name.get(name) or (
            next(matching, None) if name not in _NEVER_MATCHED else None
        )

    def border(self, name: str) -> Border | None:
        return next((each for each in self.borders if each.interface == name), None)

    @property
    def key_files(self) -> list[str]:
        return list(filter(None, [self.key_file, *(each.key_file for each in self.borders)]))

    @cached_property
    def families_in_use(self) -> tuple[Family, ...]:
        if self.families is not None:
            return self.families
        return (IPV4, IPV6) if any(self.keys_in(IPV6)) else (IPV4,)

    @cached_property
    def ssm_range(self) -> tuple[Prefix, ...]:
        """ff3x::/32 is source-specific whatever the file says."""
        fixed = ipv6_groups.SSM_RANGE if IPV6 in self.families_in_use else ()
        return *self.mcmrp.source_specific, *fixed

    def keys_in(self, family: Family) -> Iterator[str]:
        """The top-level keys under which something of that family is written."""
        for name, field in type(self).model_fields.items():
            if name in self.model_fields_set and family in families_in(getattr(self, name)):
                yield field.alias or name
        for each in self.interfaces:
            if family in (each.families or ()) or (family is IPV6 and each.scope_boundary):
                yield "interface"

    @cached_property
    def _by_name(self) -> dict[str, Interface]:
        return {each.name: each for each in self.interfaces}

    @cached_property
    def class_table(self) -> qos.ClassTable:
        classes = self.with_default_class()
        unshared = sum(each.share is None for each in classes)
        rest = (qos.MILLION - sum(each.share or 0 for each in classes)) // max(unshared, 1)
        found = []
        for n, c in enumerate(classes, start=1):
            share, priority = c.share or rest, c.priority or min(n, _LAST_PRIORITY)
            described = c.name, tuple(c.dscp), c.bounds, share, priority
            found.append(qos.TrafficClass(*described, c.admission, c.protect))
        return qos.ClassTable(found)

    def with_default_class(self) -> list[Class]:
        if all(each.dscp for each in self.classes):
            return [*self.classes, Class(name=DEFAULT_CLASS)]
        return self.classes

    @model_validator(mode="after")
    def _check(self) -> Self:
        consistency.check(self)
        return self


def load(path: Path) -> Config:
    return Document.read(path).validate(Config)


def needs_restart(old: Config, new: Config) -> list[str]:
    """The keys that differ, and that a running daemon cannot change."""
    fixed = {
        "router_id": (old.router_id, new.router_id),
        "families": (old.families_in_use, new.families_in_use),
        "control_socket": (old.control_socket, new.control_socket),
        "asn": (old.asn or new.asn, new.asn or old.asn),
        "dataplane": (old.dataplane, new.dataplane),
        "the names or the order of the classes": (old.class_table.names, new.class_table.names),
        "wire": (old.wire, new.wire),
        "kernel": (old.kernel, new.kernel),
        "limits.entries": (old.limits.entries, new.limits.entries),
    }
    return [key for key, (before, after) in fixed.items() if before != after]

"""The keys of a lab file. docs/labs.md describes each."""

import re
from collections.abc import Callable, Iterator
from functools import cached_property
from random import Random
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from mcmrpd.config.exterior import Asn
from mcmrpd.config.values import (
    Dscp,
    Families,
    FractionPpm,
    Group,
    Groups,
    MistakeError,
    Name,
    OneOrMore,
    Place,
    Table,
    nearest,
    parse_families,
    seconds,
    written,
)
from mcmrpd.model.address import IPV4, IPV6, Address, Family
from mcmrpd.wire.paqosidmr import ProbeResult

Moment = Annotated[float, seconds("0s", "24h")]

# What each kind of event must have, and what else it may have.
_EVENT_KEYS = {
    "join": ("node group", "source block klass link"),
    "leave": ("node group", "source link"),
    "down": ("link", "node"),
    "up": ("link", "node"),
    "drop": ("link share", "node"),
    "withdraw": ("link", "node"),
    "announce": ("link", "node"),
    "configure": ("config", "node"),
    "count": ("name", "times"),
    **dict.fromkeys(("stop", "kill", "detach", "start", "freeze", "thaw"), ("node", "")),
}
NOT_TRIED = "not_tried"
_RESULTS = [*(result.name.lower() for result in ProbeResult), NOT_TRIED]


class Domain(Table):
    asn: Asn
    routers: OneOrMore[Name] = Field(min_length=1)
    bgp: Literal["bird", "frr"] = "bird"
    stock: bool = False  # FRR, and no mcmrpd
    transit: bool = True
    avoid: OneOrMore[Asn] = Field(default_factory=list)
    config: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.stock and len(self.routers) > 1:
            raise MistakeError(("routers",), "a domain of stock FRR has one router")
        if self.stock and self.config:
            raise MistakeError(("config",), "is mcmrpd's, which this domain does not run")
        return self


class Link(Table):
    """The keys of type Any go to the routers' `[[interface]]` tables, which check them."""

    nodes: list[Name] = Field(min_length=2, max_length=100)
    name: Name | None = None
    cost: Any = None
    delay: Any = None
    jitter: Any = None
    loss: Any = None
    bandwidth: Any = None
    capacity: Any = None
    passive: Any = None
    igmp_version: Any = None
    mld_version: Any = None
    scope_boundary: Any = None
    pim: Any = None
    dr_priority: Any = None
    upstream: Any = None
    boundary: Any = None
    sources: Any = None
    filter: Any = None
    classes: Any = Field(None, alias="class")
    border: Any = None  # goes to their `[[border]]` tables instead
    relation: Literal["customer", "peer"] | None = None  # what the second node is to the first
    mtu: int = Field(1500, ge=576, le=9500)
    snooping: bool = False
    families: Families | None = None

    @property
    def label(self) -> str:
        return self.name or "-".join(self.nodes)

    def interface_keys(self, node: str) -> dict[str, Any]:
        keys = {key: value for key, value in self._keys_of(node).items() if key != "border"}
        return keys | ({"filter": [keys["filter"]]} if isinstance(keys.get("filter"), dict) else {})

    def border_keys(self, node: str) -> dict[str, Any]:
        keys = self._keys_of(node).get("border", {})
        if not isinstance(keys, dict):
            raise MistakeError(("border",), "should be a table, or a list with one for each node")
        return keys

    def _keys_of(self, node: str) -> dict[str, Any]:
        """A list gives each node's outgoing direction, in the order of `nodes`."""
        given = self.model_dump(
            by_alias=True, exclude={"nodes", "name", "relation", "mtu", "snooping", "families"}
        )
        for key, value in given.items():
            if isinstance(value, list) and len(value) != len(self.nodes):
                raise MistakeError((key,), f"give one value, or {len(self.nodes)}: one a node")
        return {
            key: value[self.nodes.index(node)] if isinstance(value, list) else value
            for key, value in given.items()
            if value is not None
        }

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(set(self.nodes)) < len(self.nodes):
            raise MistakeError(("nodes",), "names a node twice")
        for node in self.nodes:
            self.border_keys(node)
        return self


class Flow(Table):
    name: Name
    source: Name = Field(alias="from")
    group: Group | None = None
    to: Name | None = None
    family: Literal["ipv4", "ipv6"] | None = None  # of a unicast flow
    dscp: Dscp = 0
    rate: int = Field(100, ge=1, le=20_000)
    size: int = Field(200, ge=8, le=60_000)
    start: Moment = written("0s")
    stop: Moment | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.group is None) == (self.to is None):
            raise MistakeError((), "give either a group, or a host to send to")
        if self.group and self.family:
            raise MistakeError(("family",), "is for a unicast flow; a group has its own")
        if self.stop is not None and self.stop <= self.start:
            raise MistakeError(("stop",), "is not after the start")
        return self

    def count_before(self, moment: float) -> int:
        """How many packets it has sent by then."""
        moment = moment if self.stop is None else min(moment, self.stop)
        return max(0, round((moment - self.start) * self.rate))


class Crowd(Table):
    """Many channels, each from one of `sources` to some of `members`, by lot."""

    name: Name
    groups: Groups
    count: int = Field(ge=1, le=10_000)
    sources: OneOrMore[Name] = Field(min_length=1)
    members: OneOrMore[Name] = Field(min_length=1)
    dscp: OneOrMore[Dscp] = Field([0], min_length=1)
    rate: int = Field(1, ge=1, le=1000)
    seed: int = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.count >= 2 ** (self.groups.network.bits - self.groups.length):
            raise MistakeError(("count",), f"{self.groups} has too few groups")
        if any(set(self.members) == {source} for source in self.sources):
            raise MistakeError(("members",), "needs a host that is not the source")
        return self

    def channels(self) -> list[tuple[Flow, list[str]]]:
        """Each has at least two members, if there are two. Their packets are spread over time."""
        random, found = Random(self.seed), []
        for number in range(1, self.count + 1):
            source = random.choice(self.sources)
            others = [each for each in dict.fromkeys(self.members) if each != source]
            flow = Flow.model_construct(
                name=f"{self.name} {number}",
                source=source,
                group=Address(
                    (int.from_bytes(self.groups.network) + number).to_bytes(self.groups.family)
                ),
                dscp=random.choice(self.dscp),
                rate=self.rate,
                start=(number - 1) / self.count / self.rate,
            )
            found.append(
                (flow, random.sample(others, random.randint(min(2, len(others)), len(others))))
            )
        return found


class Event(Table):
    at: Moment | None = None  # none: before the clock starts
    do: str
    node: Name | None = None
    link: Name | None = None
    group: Group | None = None
    source: Name | None = None
    block: Name | None = None
    klass: Name | None = Field(None, alias="class")
    share: FractionPpm | None = None
    config: dict[str, Any] | None = None
    name: Name | None = None
    times: int | None = Field(None, ge=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        _known(("do",), self.do, list(_EVENT_KEYS), "kind of event")
        required, optional = (keys.split() for keys in _EVENT_KEYS[self.do])
        for name, field in type(self).model_fields.items():
            place, is_given = (field.alias or name,), getattr(self, name) is not None
            if name in required and not is_given:
                raise MistakeError(place, f"is required with do = {self.do!r}")
            if is_given and name not in ("at", "do", *required, *optional):
                raise MistakeError(place, f"has no meaning with do = {self.do!r}")
        if self.source and self.block:
            raise MistakeError(("block",), "goes with a join of all sources, not of one")
        return self


class Expect(Table):
    flow: Name
    node: Name
    start: Moment = Field(written("0s"), alias="from")
    until: Moment | None = None
    receives: bool = True
    max_lost: int = Field(0, ge=0)
    max_doubled: int = Field(0, ge=0)
    dscp: Dscp | None = None
    path: list[Name] | None = None
    degraded: bool | None = None
    refused: bool | str | None = None  # or some words of the reason
    probes: dict[str, str] = Field(default_factory=dict)  # by AS path

    @model_validator(mode="after")
    def _check(self) -> Self:
        for domains, result in self.probes.items():
            if not re.fullmatch(r"[0-9]+( [0-9]+)*", domains):
                raise MistakeError(("probes", domains), 'is not an AS path, like "65001 65002"')
            _known(("probes", domains), result, _RESULTS, "result")
        return self


class Lab(Table):
    title: str = ""
    routers: list[Name] = Field(min_length=1, max_length=1000)
    stock: OneOrMore[Name] = Field(default_factory=list)  # of those, the ones that run FRR
    hosts: list[Name] = Field(default_factory=list, max_length=1000)
    duration: Moment = written("3s")
    config: dict[str, Any] = Field(default_factory=dict)
    overrides: dict[str, dict[str, Any]] = Field(default_factory=dict, alias="router")
    domains: list[Domain] = Field(default_factory=list, alias="domain")
    links: list[Link] = Field(alias="link", max_length=10_000)
    flows: list[Flow] = Field(default_factory=list, alias="flow", max_length=10_000)
    crowds: list[Crowd] = Field(default_factory=list, alias="crowd", max_length=100)
    events: list[Event] = Field(default_factory=list, alias="event")
    expectations: list[Expect] = Field(default_factory=list, alias="expect")

    def link(self, label: str) -> Link:
        return next(link for link in self.links if link.label == label)

    @cached_property
    def domain_of(self) -> dict[str, Domain]:
        """By router. Empty in a lab that names no domains."""
        return {router: domain for domain in self.domains for router in domain.routers}

    @cached_property
    def families(self) -> tuple[Family, ...]:
        """As in `[config]`; or else IPv4, and IPv6 too if the lab has something of it."""
        if "families" in self.config:
            try:
                return parse_families(self.config["families"])
            except ValueError as error:
                raise MistakeError(("config", "families"), str(error)) from None
        return (IPV4, IPV6) if IPV6 in (family for _, family in self._needs()) else (IPV4,)

    def families_on(self, link: Link) -> tuple[Family, ...]:
        return link.families or self.families

    def family_of(self, flow: Flow) -> Family:
        if flow.group is not None:
            return flow.group.family
        return parse_families(flow.family)[0] if flow.family else self.families[0]

    def _needs(self) -> Iterator[tuple[Place, Family]]:
        for number, flow in enumerate(self.flows):
            if flow.group or flow.family:
                yield ("flow", number, "group" if flow.group else "family"), self.family_of(flow)
        for number, crowd in enumerate(self.crowds):
            yield ("crowd", number, "groups"), crowd.groups.family
        for number, event in enumerate(self.events):
            if event.group is not None:
                yield ("event", number, "group"), event.group.family
        for number, link in enumerate(self.links):
            yield from ((("link", number, "families"), family) for family in link.families or ())

    def is_border(self, link: Link) -> bool:
        return len({self.domain_of[node].asn for node in link.nodes if node in self.domain_of}) > 1

    def is_stock(self, node: str | None) -> bool:
        return node in self.stock or (node in self.domain_of and self.domain_of[node].stock)

    def flow(self, name: str) -> Flow:
        return next(flow for flow in self.flows if flow.name == name)

    @model_validator(mode="after")
    def _check(self) -> Self:
        nodes = [*self.routers, *self.hosts]
        _unique(nodes, lambda n: ("routers",) if n < len(self.routers) else ("hosts",))
        _unique([link.label for link in self.links], lambda n: ("link", n, "name"))
        _unique([flow.name for flow in self.flows], lambda n: ("flow", n, "name"))
        for name in self.overrides:
            _known(("router", name), name, self.routers, "router")
        for name in self.stock:
            _known(("stock",), name, self.routers, "router")
        if self.stock and self.domains:
            raise MistakeError(("stock",), "in a lab with domains, set `stock` in a [[domain]]")
        for number, link in enumerate(self.links):
            for name in link.nodes:
                _known(("link", number, "nodes"), name, nodes, "node")
            if not set(link.nodes) & set(self.routers):
                raise MistakeError(("link", number, "nodes"), "has no router")
        for name in nodes:
            count = sum(name in link.nodes for link in self.links)
            if count == 0 or (count > 1 and name in self.hosts):
                key = "hosts" if name in self.hosts else "routers"
                raise MistakeError((key,), f"{name!r} is on {count} links")
        self._check_domains()
        for number, flow in enumerate(self.flows):
            _known(("flow", number, "from"), flow.source, self.hosts, "host")
            _known(("flow", number, "to"), flow.to, self.hosts, "host")
            self._in_time(("flow", number, "start"), flow.start)
        _unique([crowd.name for crowd in self.crowds], lambda n: ("crowd", n, "name"))
        for number, crowd in enumerate(self.crowds):
            for key, names in (("sources", crowd.sources), ("members", crowd.members)):
                for name in names:
                    _known(("crowd", number, key), name, self.hosts, "host")
        self._check_families()
        for number, event in enumerate(self.events):
            self._check_event(("event", number), event)
        for number, expect in enumerate(self.expectations):
            self._check_expectation(("expect", number), expect)
        return self

    def _check_families(self) -> None:
        for place, family in self._needs():
            if family not in self.families:
                raise MistakeError(
                    place, f'is {family.title}, and config.families lacks "{family}"'
                )
        for number, link in enumerate(self.links):
            has_hosts = not set(link.nodes) <= set(self.routers)
            if self.families_on(link) != self.families and (has_hosts or self.is_border(link)):
                cause = "a border, or a link with hosts, has all the lab's families"
                raise MistakeError(("link", number, "families"), cause)
        if IPV6 in self.families and any(map(self.is_stock, self.routers)):
            raise MistakeError((), "Debian's FRR has no pim6d, so a lab with `stock` has no IPv6")

    def _check_domains(self) -> None:
        _unique(
            [f"AS {each.asn}" for each in self.domains], lambda n: ("domain", n, "asn"), "number"
        )
        for number, domain in enumerate(self.domains):
            for name in domain.routers:
                _known(("domain", number, "routers"), name, self.routers, "router")
                if self.domain_of[name] is not domain or domain.routers.count(name) > 1:
                    raise MistakeError(("domain", number, "routers"), f"{name!r} is listed twice")
            borders = [e for e in self.links if domain.routers[0] in e.nodes and self.is_border(e)]
            if domain.stock and len(borders) != 1:
                raise MistakeError(("domain", number), "a domain of stock FRR has one border")
        for name in (each for each in self.routers if self.domains and each not in self.domain_of):
            raise MistakeError(("routers",), f"{name!r} is in no [[domain]]")
        for name in filter(self.is_stock, self.overrides):
            raise MistakeError(("router", name), "is stock FRR, and takes none of mcmrpd's keys")
        has_relations = any(link.relation for link in self.links)
        for number, link in enumerate(self.links):
            if self.is_border(link) and len(link.nodes) > 2:
                raise MistakeError(("link", number, "nodes"), "a link between domains has two")
            if self.is_border(link) and all(map(self.is_stock, link.nodes)):
                raise MistakeError(("link", number, "nodes"), "neither of them runs mcmrpd")
            for key in ("border", "relation"):
                if getattr(link, key) is not None and not self.is_border(link):
                    raise MistakeError(("link", number, key), "it does not join two domains")
            if has_relations and self.is_border(link) and link.relation is None:
                raise MistakeError(
                    ("link", number, "relation"), "is required, as another border has one"
                )

    def _check_event(self, place: Place, event: Event) -> None:
        self._in_time((*place, "at"), event.at)
        _known((*place, "link"), event.link, [link.label for link in self.links], "link")
        _known((*place, "source"), event.source, self.hosts, "host")
        _known((*place, "block"), event.block, self.hosts, "host")
        if event.link is not None:
            _known((*place, "node"), event.node, self.link(event.link).nodes, "node on that link")
        elif event.group is not None:
            _known((*place, "node"), event.node, [*self.routers, *self.hosts], "node")
        else:
            _known((*place, "node"), event.node, self.routers, "router")
        if event.do in ("withdraw", "announce") and not self.is_border(self.link(event.link or "")):
            raise MistakeError((*place, "link"), "it does not join two domains")
        if self.is_stock(event.node) and (event.link is None or event.group is not None):
            raise MistakeError((*place, "node"), "is stock FRR, and this is an event for mcmrpd")
        if event.times and event is next(each for each in self.events if each.do == "count"):
            raise MistakeError((*place, "times"), "there is no earlier count to compare with")
        if event.node in self.hosts and event.klass is not None:
            cause = "a host cannot ask for a class; join on its router, or give that a [[receiver]]"
            raise MistakeError((*place, "class"), cause)
        if event.node in self.routers and event.block is not None:
            raise MistakeError((*place, "block"), "only a host can block a source")

    def _check_expectation(self, place: Place, expect: Expect) -> None:
        _known((*place, "flow"), expect.flow, [flow.name for flow in self.flows], "flow")
        _known((*place, "node"), expect.node, self.hosts, "host")
        self._in_time((*place, "until"), expect.until)
        for name in expect.path or ():
            _known((*place, "path"), name, self.routers, "router")
        flow = self.flow(expect.flow)
        until = self.duration if expect.until is None else expect.until
        if flow.count_before(until) <= flow.count_before(expect.start):
            raise MistakeError(place, f"{flow.name!r} sends nothing in that time")
        if flow.group is None and (expect.path is not None or expect.degraded is not None):
            raise MistakeError(place, "path and degraded are about trees, and this flow is unicast")
        if (expect.probes or expect.refused is not None) and not (flow.group and self.domains):
            raise MistakeError(place, "probes and refused are about groups in a lab with domains")

    def _in_time(self, place: Place, moment: float | None) -> None:
        if moment is not None and moment > self.duration:
            raise MistakeError(place, f"is after the lab's duration, {self.duration:g}s")


def _unique(names: list[str], place_of: Callable[[int], Place], what: str = "name") -> None:
    seen = set()
    for number, name in enumerate(names):
        if name in seen:
            raise MistakeError(place_of(number), f"{name!r} is taken; give this one another {what}")
        seen.add(name)


def _known(place: Place, name: str | None, choices: list[str], what: str) -> None:
    if name is not None and name not in choices:
        raise MistakeError(place, f"{name!r} is no {what}; {nearest(name, choices, 'choices')}")

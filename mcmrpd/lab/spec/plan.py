"""A lab made concrete: interfaces, addresses, and each router's configuration."""

import re
from collections.abc import Iterable, Iterator, Set
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from mcmrpd.config.files import Document, explain
from mcmrpd.config.schema import Config
from mcmrpd.config.values import MistakeError, Place
from mcmrpd.lab.spec.schema import Domain, Flow, Lab, Link
from mcmrpd.model.address import IPV4, IPV6, Address, Family, Prefix
from mcmrpd.model.network import LOOPBACK, Attachment, Interface
from mcmrpd.renamed import KEY_NAMES

_SET_BY_THE_LAB = ("interface", "router_id", "control_socket")


class LabError(Exception):
    """The lab could not be set up, or could not go on."""


@dataclass(frozen=True, eq=False)
class Port:
    """One node's interface on one link."""

    node: str
    link: Link
    name: str
    index: int  # unique in the lab: Linux delays carrier news if both ends of a veth share one
    address: Address  # in the link's first family
    ipv6: Address | None = None  # link-local if only the routers of one domain are there
    link_local: Address | None = None

    @property
    def subnet(self) -> Prefix:
        return self.subnet_in(self.address.family)

    @property
    def families(self) -> tuple[Family, ...]:
        return tuple(dict.fromkeys(each.family for each in (self.address, self.ipv6) if each))

    @cached_property
    def attachments(self) -> tuple[Attachment, ...]:
        every = (Attachment(self.address_in(each), self.subnet_in(each)) for each in self.families)
        return tuple(each for each in every if not each.address.is_link_local)

    @cached_property
    def interface(self) -> Interface:
        link_locals = (self.link_local,) if self.link_local else ()
        head = self.index, self.name, self.attachments, self.link.mtu
        return Interface(*head, families=self.families, link_locals=link_locals)

    def address_in(self, family: Family) -> Address:
        return self.ipv6 if self.ipv6 and family is IPV6 else self.address

    def subnet_in(self, family: Family) -> Prefix:
        address = self.address_in(family)
        return Prefix.of(address, 24 if address.family is IPV4 else 64)

    def speaks_from(self, family: Family) -> Address:
        return self.link_local if self.link_local and family is IPV6 else self.address

    def has(self, address: Address) -> bool:
        return address in (self.address, self.ipv6, self.link_local)


def slug(name: str, taken: Iterable[str] = (), length: int = 24) -> str:
    """A name that is safe for a file, a namespace or an interface, and not yet taken."""
    base, taken = re.sub(r"[^A-Za-z0-9_-]+", "_", name).lstrip("-") or "_", set(taken)
    suffixes = ("" if number == 1 else f"_{number}" for number in range(1, len(taken) + 2))
    options = (base[: length - len(suffix)] + suffix for suffix in suffixes)
    return next(option for option in options if option not in taken)


class Plan:
    """Link n is 10.0.n.0/24, with routers from .1 and hosts from .101. Router n is 10.255.0.n.

    In IPv6 they are fd00:0:0:n::/64 and fd00:ff:n::1, and the link-local addresses are fe80::n:1
    and so on.
    """

    def __init__(self, lab: Lab, directory: Path = Path()) -> None:
        self.lab = lab
        self._directory = directory.resolve()
        self.slugs: dict[str, str] = {}
        for node in (*lab.routers, *lab.hosts):
            self.slugs[node] = slug(node, self.slugs.values())
        self.loopbacks = {
            name: {family: _loopback(number, family) for family in lab.families}
            for number, name in enumerate(lab.routers, start=1)
        }
        self.router_ids = {name: each[lab.families[0]] for name, each in self.loopbacks.items()}
        self.ports_of: dict[str, list[Port]] = {node: [] for node in self.slugs}
        self.ports_on: dict[str, list[Port]] = {link.label: [] for link in lab.links}
        self.ports: list[Port] = []
        for number, link in enumerate(lab.links, start=1):
            routers = [node for node in link.nodes if node in self.router_ids]
            hosts = [node for node in link.nodes if node not in self.router_ids]
            for last_byte, node in (*enumerate(routers, start=1), *enumerate(hosts, start=101)):
                name, index = self._name(node, link, number), 100 + len(self.ports)
                address = Address(bytes([10]) + number.to_bytes(2) + bytes([last_byte]))
                ipv6 = link_local = None
                if IPV6 in lab.families_on(link):
                    ipv6 = link_local = Address.parse(f"fe80::{number:x}:{last_byte}")
                    if hosts or lab.is_border(link):
                        ipv6 = Address.parse(f"fd00:0:0:{number:x}::{last_byte}")
                    address = address if IPV4 in lab.families_on(link) else ipv6
                port = Port(node, link, name, index, address, ipv6, link_local)
                for ports in (self.ports, self.ports_of[node], self.ports_on[link.label]):
                    ports.append(port)
        self.borders = {  # each port that faces another domain, and the one at its other end
            port: other
            for ports in self.ports_on.values()
            if lab.is_border(ports[0].link)
            for port, other in (ports, ports[::-1])
        }
        self.daemons = [router for router in lab.routers if not lab.is_stock(router)]
        self.configs = {router: self.config(router) for router in self.daemons}
        self.edges = {  # the ports that speak PIM, or are a proxy's upstream interface
            port
            for router, config in self.configs.items()
            for port in self.ports_of[router]
            if (table := config.interface(port.name)) and (table.pim or table.upstream)
        }
        self._check_events()

    def host(self, name: str) -> Port:
        return self.ports_of[name][0]

    def source_of(self, flow: Flow) -> Address:
        return self.host(flow.source).address_in(self.lab.family_of(flow))

    def destination_of(self, flow: Flow) -> Address:
        return flow.group or self.host(flow.to or "").address_in(self.lab.family_of(flow))

    def loopback_interface(self, router: str) -> Interface:
        addresses = self.loopbacks[router].values()
        return Interface(LOOPBACK, "lo", tuple(Attachment(e, Prefix.of(e)) for e in addresses))

    def port(self, node: str, label: str) -> Port:
        return next(port for port in self.ports_on[label] if port.node == node)

    def works(self, down: Set[Port], port: Port) -> bool:
        """A link between two nodes is down at both ends."""
        ports = self.ports_on[port.link.label]
        return down.isdisjoint(ports if len(ports) == 2 else [port])

    def borders_of(self, *routers: str) -> list[Port]:
        return [
            port for router in routers for port in self.ports_of[router] if port in self.borders
        ]

    def domain_at(self, port: Port) -> Domain:
        """A host is in the domain of its routers."""
        router = (
            port.node if port.node in self.router_ids else self.ports_on[port.link.label][0].node
        )
        return self.lab.domain_of[router]

    def prefixes(self, domain: Domain, family: Family = IPV4) -> list[Prefix]:
        """What it announces in BGP: its router ids, and the links that have hosts."""
        links = (
            self.ports_on[p.link.label] for router in domain.routers for p in self.ports_of[router]
        )
        subnets = {
            ports[0].subnet_in(family) for ports in links if ports[-1].node not in self.router_ids
        }
        return [
            *(Prefix.of(self.loopbacks[router][family]) for router in domain.routers),
            *sorted(subnets),
        ]

    def config(self, router: str, changes: dict[str, Any] | None = None) -> Config:
        """A mistake is reported at its place in the lab file."""
        try:
            return Config.model_validate(self.config_data(router, changes))
        except ValidationError as error:
            place, cause = explain(error)
            raise MistakeError(self._origin(router, place, changes), cause) from None

    def config_data(self, router: str, changes: dict[str, Any] | None = None) -> dict[str, Any]:
        """The common keys, the domain's, the router's own, an event's. A later list replaces."""
        data = self._for_domain(router) if self.lab.domains else {}
        for place, layer in self._layers(router, changes):
            for key, value in layer.items():
                if key in _SET_BY_THE_LAB:
                    raise MistakeError((*place, key), "is set by the lab itself")
                is_table = isinstance(value, dict) and isinstance(data.get(key), dict)
                data[key] = _overlaid(data[key], value) if is_table else value
        for key in (each for each in ("rp", "root_domain") if isinstance(data.get(each), list)):
            data[key] = [each for table in data[key] for each in self._for_each_family(table)]
        if isinstance(data.get("ssm_map"), list):
            data["ssm_map"] = [self._with_address(table, "sources") for table in data["ssm_map"]]
        if isinstance(table := data.get("bidirectional"), dict) and isinstance(
            table.get("sender"), list
        ):
            senders = [self._with_address(each, "sources") for each in table["sender"]]
            data["bidirectional"] = {**table, "sender": senders}
        if "aggregation" in data:
            data["aggregation"] = self._with_address(data["aggregation"], "manager")
        self._place_key_file(data)
        data.setdefault("name", router)
        data["router_id"] = str(self.router_ids[router])
        if self.lab.families != (IPV4,):
            data.setdefault("families", [str(family) for family in self.lab.families])
        data["interface"] = []
        for port in self.ports_of[router]:
            routers = [node for node in port.link.nodes if node in self.router_ids]
            stock = [node for node in routers if node in self.lab.stock]
            keys = port.link.interface_keys(router)
            is_alone = len(routers) - len(stock) == 1
            table = {"name": port.name, "passive": is_alone}
            if port.link.families:
                table["families"] = [str(family) for family in port.families]
            data["interface"].append(
                table | ({"pim": True} if stock and not keys.get("upstream") else {}) | keys
            )
        return data

    def _layers(self, router: str, changes: dict[str, Any] | None) -> list[tuple[Place, Any]]:
        own = self.lab.overrides.get(router, {})
        layers: list[tuple[Place, Any]] = [(("config",), self.lab.config)]
        if domain := self.lab.domain_of.get(router):
            number = next(n for n, each in enumerate(self.lab.domains) if each is domain)
            layers.append((("domain", number, "config"), domain.config))
        return [*layers, (("router", router), own), ((), changes or {})]

    def _for_domain(self, router: str) -> dict[str, Any]:
        """Its first router is the RP. MSDP runs over each border, and among those and the RP."""
        domain, ids = self.lab.domain_of[router], self.router_ids
        borders, peers = [], []
        for port in self.borders_of(router):
            other = self.borders[port]
            peer = {"address": str(other.address), "asn": self.domain_at(other).asn}
            protocol = "pim" if self.lab.is_stock(other.node) else "paqosidmr"
            border = {"interface": port.name, **peer, "protocol": protocol}
            if len(port.families) > 1:
                border["ipv6_address"] = str(other.ipv6)
            borders.append(self._place_key_file(border | port.link.border_keys(router)))
            peers.append({**peer, "local_address": str(port.address)})
        mesh = [each for each in domain.routers if self.borders_of(each) or self._is_rp(each)]
        if router in mesh:
            peers += [{"address": str(ids[e]), "mesh_group": "own"} for e in mesh if e != router]
        data = {
            "asn": domain.asn,
            "rp": [{"address": domain.routers[0]}],
        }
        if IPV4 in self.lab.families:
            data["msdp"] = {"peer": peers}
        feed = {"address": str(self.loopbacks[router][IPV6])} if self.feeds_by_ipv6(router) else {}
        return data | ({"bgp": feed, "border": borders} if borders else {})

    def feeds_by_ipv6(self, router: str) -> bool:
        """Over IPv4, FRR would replace the next hops of IPv6 paths by its own address."""
        families, program = self.lab.families, self.lab.domain_of[router].bgp
        return IPV6 in families and (IPV4 not in families or program == "frr")

    def _is_rp(self, router: str) -> bool:
        given = [layer["rp"] for _, layer in self._layers(router, None) if "rp" in layer]
        if not given or not isinstance(given[-1], list):
            return router == self.lab.domain_of[router].routers[0]
        names = (router, str(self.router_ids[router]))
        return any(isinstance(rp, dict) and rp.get("address") in names for rp in given[-1])

    def _place_key_file(self, table: dict[str, Any]) -> dict[str, Any]:
        if isinstance(table.get("key_file"), str):
            table["key_file"] = str(self._directory / table["key_file"])
        return table

    def _origin(self, router: str, place: Place, changes: dict[str, Any] | None) -> Place:
        if place[:1] == ("interface",) and isinstance(place[1], int):
            return ("link", self.lab.links.index(self.ports_of[router][place[1]].link), *place[2:])
        is_generated = not any("border" in layer for _, layer in self._layers(router, changes))
        if place[:1] == ("border",) and isinstance(place[1], int) and is_generated:
            link = self.borders_of(router)[place[1]].link
            return ("link", self.lab.links.index(link), "border", *place[2:])
        for depth in (2, 1):
            for start, layer in reversed(self._layers(router, changes)):
                inner = layer.get(place[0]) if place else None
                if inner is not None and (
                    depth == 1 or isinstance(inner, list) or _has(inner, place)
                ):
                    return (*start, *place)
        return ("config", *place)

    def _for_each_family(self, table: Any) -> Iterator[Any]:
        """A table that names a node and no groups is for every family."""
        if isinstance(table, dict) and "groups" not in table:
            tables = [self._with_address(table, "address", each) for each in self.lab.families]
            yield from tables if tables[0] is not table else [table]
        else:
            yield self._with_address(table, "address")

    def _with_address(self, table: Any, key: str, family: Family | None = None) -> Any:
        """A node's name may stand for its address, in the family of the table's groups."""
        name = table.get(key) if isinstance(table, dict) else None
        if not (isinstance(name, str) and name in self.ports_of):
            return table
        if family is None:
            has_ipv6_groups = IPV6 in self.lab.families and ":" in str(table.get("groups"))
            family = IPV6 if has_ipv6_groups and key != "manager" else self.lab.families[0]
        address = (
            self.loopbacks[name][family]
            if name in self.loopbacks
            else self.host(name).address_in(family)
        )
        return {**table, key: str(address)}

    def _name(self, node: str, link: Link, number: int) -> str:
        if node not in self.router_ids:
            return "eth0"
        others = [other for other in link.nodes if other != node]
        name = f"to-{others[0]}" if len(others) == 1 else f"lan{number}"
        return slug(name, [port.name for port in self.ports_of[node]], length=15)

    def _check_events(self) -> None:
        for number, event in enumerate(self.lab.events):
            try:
                for router in (each for each in self.configs if event.node in (None, each)):
                    if event.config is not None:
                        self.config(router, event.config)
                    if event.klass is not None:
                        self.configs[router].class_table.number(event.klass)
            except MistakeError as error:
                raise MistakeError(("event", number, "config", *error.place), str(error)) from None
            except ValueError as error:
                raise MistakeError(("event", number, "class"), str(error)) from None


def _loopback(number: int, family: Family) -> Address:
    if family is IPV4:
        return Address(bytes([10, 255]) + number.to_bytes(2))
    return Address.parse(f"fd00:ff:{number:x}::1")


def _overlaid(table: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    """A later key replaces an earlier one, also where one of them has the key's old name."""
    replaced = {KEY_NAMES.get(key, key) for key in later}
    return {k: v for k, v in table.items() if KEY_NAMES.get(k, k) not in replaced} | later


def _has(table: object, place: Place) -> bool:
    return isinstance(table, dict) and len(place) > 1 and place[1] in table


def parse(document: Document, directory: Path = Path()) -> Plan:
    try:
        return Plan(document.validate(Lab), directory)
    except MistakeError as error:
        raise document.error(error.place, str(error)) from None


def load(path: Path) -> Plan:
    return parse(Document.read(path), path.parent)

"""What a lab runs besides mcmrpd: BGP on each border router, and stock PIM routers."""

import json
import signal
from collections.abc import Iterable, Iterator
from pathlib import Path

from mcmrpd.config.schema import Rp
from mcmrpd.ctl.client import ControlError, Row
from mcmrpd.lab.netns import namespaces
from mcmrpd.lab.netns.programs import Program
from mcmrpd.lab.spec.plan import Plan, Port
from mcmrpd.lab.spec.policy import Preference, preference_at
from mcmrpd.model.address import IPV4, IPV6, Address, Family

_BIRD = """log stderr {{ warning, error, fatal, remote }};
router id {identifier};
protocol device {{}}
template bgp session {{
    local as {asn};
    graceful restart off;
    connect delay time 1;
    connect retry time 1;
    error wait time 1, 1;
}}
"""
_BIRD_TABLES = """{ip} table mrib_{ip};
protocol direct {{ {ip}; }}
protocol kernel {{ learn; scan time 1; {ip} {{ import all; export none; }}; }}
protocol static ours_{ip} {{ {ip} {{ table mrib_{ip}; }}; {routes} }}
"""
_BIRD_FEED = """protocol bgp mcmrpd from session {{
    local {router_id};
    neighbor {feed} as {asn};
    passive;
    rr client;
    {channels}
}}
"""
_BIRD_CHANNEL = """{ip} multicast {{
        table mrib_{ip}; import none; add paths tx;
        export filter {{ if source = RTS_STATIC then bgp_next_hop = {own}; accept; }};
    }};"""
_BIRD_OUTER = """protocol bgp from session {{
    neighbor {address} as {asn};
    default bgp_local_pref {preference};
    {ip} multicast {{ table mrib_{ip}; import where {allowed}; export where {exported}; }};
}}
"""
_BIRD_INNER = """protocol bgp from session {{
    local {own};
    neighbor {address} as {asn};
    {ip} multicast {{
        table mrib_{ip}; igp table {igp}; import all; export where source = RTS_BGP; add paths;
    }};
}}
"""


class RoutingSuites:
    def __init__(self, plan: Plan, directory: Path, namespace_of: dict[str, str]) -> None:
        self._plan = plan
        self._directory = directory
        self._namespace_of = namespace_of
        self._withdrawn: set[Port] = set()
        self.programs: dict[tuple[str, str], Program] = {}  # by router and name

    def start(self) -> None:
        for router in filter(self._plan.borders_of, self._plan.lab.routers):
            name = speaker_of(self._plan, router)
            config = self._bird(router) if name == "bird" else "\n".join(self._bgpd(router))
            if name == "bgpd" and self._hears_bird_by_ipv6(router):
                # Without zebra, bgpd discards paths that have a link-local next hop, as BIRD's do.
                self.launch(router, "zebra", "").await_zebra()
            self.launch(router, name, config)
            if self._plan.lab.is_stock(router):
                self._start_stock(router)
        self.start_pim_routers(self._plan.lab.stock)

    def start_pim_routers(self, routers: Iterable[str]) -> None:
        zebras = {router: self.launch(router, "zebra", "ip forwarding") for router in routers}
        for router, zebra in zebras.items():
            zebra.await_zebra()
            self.launch(router, "pimd", "\n".join(self._pimd(router)))

    def launch(self, router: str, name: str, config: str) -> Program:
        program = Program(self._directory, self._plan.slugs[router], name, config + "\n")
        program.uses_zebra |= (router, "zebra") in self.programs
        self.programs[router, name] = program
        program.start(self._namespace_of[router])
        return program

    def set_exports(self, port: Port, exports: bool) -> None:
        (self._withdrawn.discard if exports else self._withdrawn.add)(port)
        if bird := self.programs.get((port.node, "bird")):
            bird.config.write_text(self._bird(port.node))
            bird.signal(signal.SIGHUP)
        else:
            for family in port.families:
                self.programs[port.node, "bgpd"].tell(
                    "configure terminal",
                    f"router bgp {self._plan.domain_at(port).asn}",
                    f"address-family {family} multicast",
                    self._export_rule(port, family),
                )

    def show(self, router: str, view: str) -> list[Row]:
        """A stock router's `pim-neighbors`, or the fields of `mroute` that say where data goes."""
        command = "show ip mroute json" if view == "mroute" else "show ip pim neighbor json"
        try:
            found = json.loads(self.programs[router, "pimd"].tell(command))
        except OSError as error:
            raise ControlError(f"{router}'s pimd does not answer: {error}") from None
        if view != "mroute":
            return [{"interface": name, "address": e} for name in found for e in found[name]]
        return [
            {"class": None, "source": source, "group": group, "iif": entry.get("iif")}
            | {"oifs": list(entry.get("oil", ())), "copy_to": [], "flags": [], "breaches": []}
            for group, sources in found.items()
            for source, entry in sources.items()
            if isinstance(entry, dict) and source != "*"
        ]

    def _hears_bird_by_ipv6(self, router: str) -> bool:
        plan = self._plan
        ends = (plan.borders[port] for port in plan.borders_of(router) if IPV6 in port.families)
        return any(speaker_of(plan, end.node) == "bird" for end in ends)

    def _start_stock(self, router: str) -> None:
        """It is its own RP, by its address on the border."""
        (port,) = self._plan.borders_of(router)
        peer = self._plan.borders[port].address
        namespaces.run(
            "ip", "-n", self._namespace_of[router], "route", "add", "10.0.0.0/8", "via", str(peer)
        )
        self.launch(router, "zebra", "ip forwarding").await_zebra()
        lines = [
            f"ip pim rp {port.address} 224.0.0.0/4",
            f"ip msdp peer {peer} source {port.address}",
        ]
        for each in self._plan.ports_of[router]:
            lines += [f"interface {each.name}", " ip pim"]
            if each is not port:
                lines.append(" ip igmp")
        self.launch(router, "pimd", "\n".join(lines))

    def _pimd(self, router: str) -> Iterator[str]:
        """It has the lab's common RPs, and sends Hellos, joins and queries often.

        After the last leave, FRR 8.4 sends one more (*,G) join, which lasts for its hold time.
        """
        plan = self._plan
        yield "ip pim join-prune-interval 3"
        for rp in plan.lab.config.get("rp", ()):
            rp = Rp.model_validate(
                rp | {"address": str(plan.router_ids.get(rp["address"], rp["address"]))}
            )
            yield f"ip pim rp {rp.address} {rp.groups}"
        yield "interface lo\n ip pim"
        for port in plan.ports_of[router]:
            keys = port.link.interface_keys(router)
            yield f"interface {port.name}\n ip pim\n ip pim hello 1 10"
            yield f" ip pim drpriority {int(keys.get('dr_priority', 1))}"
            yield f" ip igmp\n ip igmp version {int(keys.get('igmp_version', 3))}"
            yield " ip igmp query-max-response-time 10\n ip igmp query-interval 5"

    def _bird(self, router: str) -> str:
        plan, domain = self._plan, self._plan.lab.domain_of[router]
        own = plan.loopbacks[router]
        text = _BIRD.format(identifier=self._identifier(router), asn=domain.asn)
        text += "".join(self._bird_family(router, family) for family in own)
        channels = " ".join(_BIRD_CHANNEL.format(ip=family, own=own[family]) for family in own)
        ends = {"router_id": plan.router_ids[router], "feed": self._feed(router)}
        return text + _BIRD_FEED.format(channels=channels, asn=domain.asn, **ends)

    def _bird_family(self, router: str, family: Family) -> str:
        """Each family has sessions of its own, but for the feed."""
        plan, domain = self._plan, self._plan.lab.domain_of[router]
        routes = " ".join(f"route {each} unreachable;" for each in plan.prefixes(domain, family))
        allowed = " && ".join(f"bgp_path !~ [= * {asn} * =]" for asn in domain.avoid) or "true"
        text, is_ours = _BIRD_TABLES.format(ip=family, routes=routes), "source = RTS_STATIC"
        for port in plan.borders_of(router):
            other, exported = plan.borders[port], "true" if domain.transit else is_ours
            if domain.transit and _hears_only_customers(other):
                exported = f"{is_ours} || bgp_local_pref = {Preference.CUSTOMER}"
            text += _BIRD_OUTER.format(
                ip=family,
                preference=preference_at(port),
                address=other.address_in(family),
                asn=plan.domain_at(other).asn,
                allowed=allowed,
                exported="false" if port in self._withdrawn else exported,
            )
        igp, own = "master4" if family is IPV4 else "master6", plan.loopbacks[router][family]
        for address in self._inner(router, family):
            text += _BIRD_INNER.format(ip=family, igp=igp, own=own, address=address, asn=domain.asn)
        return text

    def _bgpd(self, router: str) -> Iterator[str]:
        plan, domain = self._plan, self._plan.lab.domain_of[router]
        yield from (f"bgp as-path access-list allowed deny _{asn}_" for asn in domain.avoid)
        yield "bgp as-path access-list allowed permit .*"
        yield f"bgp as-path access-list exported permit {'.*' if domain.transit else '^$'}"
        yield "bgp as-path access-list own permit ^$"
        yield "route-map exported permit 10\n match as-path exported"
        yield "route-map customers permit 10\n match as-path own"
        yield "route-map customers permit 20\n match as-path exported"
        yield f" match local-preference {Preference.CUSTOMER}"
        for each in Preference:
            yield f"route-map allowed{each} permit 10\n match as-path allowed"
            yield f" set local-preference {each}"
        yield "route-map nothing deny 10"
        yield f"router bgp {domain.asn}\n bgp router-id {self._identifier(router)}"
        yield " no bgp default ipv4-unicast\n no bgp network import-check\n coalesce-time 0"
        yield " bgp bestpath compare-routerid"
        feed = self._feed(router)
        yield f" neighbor {feed} remote-as internal\n neighbor {feed} passive"
        for family in plan.lab.families:
            yield from self._bgpd_family(router, family)

    def _bgpd_family(self, router: str, family: Family) -> Iterator[str]:
        plan, domain = self._plan, self._plan.lab.domain_of[router]
        outer = {plan.borders[p].address_in(family): p for p in plan.borders_of(router)}
        inner, own = self._inner(router, family), plan.loopbacks[router][family]
        for address in (*outer, *inner):
            yield f" neighbor {address} remote-as {'internal' if address in inner else 'external'}"
            yield f" neighbor {address} timers connect 1"
        yield from (f" neighbor {each} update-source {own}" for each in inner)
        yield f" address-family {family} multicast"
        yield from (f"  network {prefix}" for prefix in plan.prefixes(domain, family))
        for name in (self._feed(router), *map(str, inner)):
            yield f"  neighbor {name} activate\n  neighbor {name} addpath-tx-all-paths"
        yield f"  neighbor {self._feed(router)} route-reflector-client"
        for address, port in outer.items():
            yield f"  neighbor {address} activate"
            yield f"  neighbor {address} route-map allowed{preference_at(port)} in"
            yield f"  {self._export_rule(port, family)}"
        yield " exit-address-family"

    def _export_rule(self, port: Port, family: Family) -> str:
        name = "customers" if _hears_only_customers(self._plan.borders[port]) else "exported"
        name = "nothing" if port in self._withdrawn else name
        return f"neighbor {self._plan.borders[port].address_in(family)} route-map {name} out"

    def _inner(self, router: str, family: Family) -> list[Address]:
        """The domain's other border routers."""
        plan, routers = self._plan, self._plan.lab.domain_of[router].routers
        others = (each for each in routers if each != router and plan.borders_of(each))
        return [plan.loopbacks[each][family] for each in others]

    def _feed(self, router: str) -> str:
        """The address that mcmrpd connects from."""
        return "::1" if self._plan.feeds_by_ipv6(router) else "127.0.0.2"

    def _identifier(self, router: str) -> Address:
        """BGP's has 32 bits in any family."""
        return Address(bytes([10, 255]) + (self._plan.lab.routers.index(router) + 1).to_bytes(2))


def _hears_only_customers(port: Port) -> bool:
    return preference_at(port) in (Preference.PEER, Preference.CUSTOMER)


def speaker_of(plan: Plan, router: str) -> str:
    domain = plan.lab.domain_of[router]
    return "bgpd" if domain.stock or domain.bgp == "frr" else "bird"

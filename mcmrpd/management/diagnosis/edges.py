"""What `explain` and `doctor` say of boundaries, PIM routers and the proxy's upstream network."""

from collections.abc import Iterator
from shlex import quote

from mcmrpd.management.diagnosis.findings import Finding
from mcmrpd.management.diagnosis.subject import Verdict, listed
from mcmrpd.model.address import IPV4, Address, Family
from mcmrpd.model.edges import LOCAL_GROUPS, ORGANIZATION_GROUPS, RouteKind
from mcmrpd.protocols.pim_sm.downstream import Tree
from mcmrpd.router.core import Router
from mcmrpd.wire.edges import Sender

_WHERE = {
    RouteKind.SOURCES: "among the `sources` of",
    RouteKind.UPSTREAM: "upstream of the IGMP proxy",
    RouteKind.PIM: "behind a PIM neighbour of",
}


def beyond_boundary(router: Router, source: Address | None, group: Address) -> Verdict | None:
    """Its root is in the domain, and not in our zone."""
    roots, whole = router.mcmrp.roots, router.topology
    if not roots.is_scoped(group) or roots.root(source, group):
        return None
    rp = roots.rps.whole_set(group.family).of(group)
    root = whole.first_hop(source) if source else rp and rp.router
    if root is None:
        return None
    owners = sorted({end.router for end, groups in whole.boundaries if groups.covers(group)})
    what = f"The source's router, {root}," if source else f"The way to its RP, by {root},"
    text = f"{what} is beyond a boundary for {group}, which is set on {listed(owners)}."
    return Verdict("boundary", [text])


def outside_sources(router: Router, source: Address | None, index: int | None) -> Verdict | None:
    """For packets that came in on `index`, and belong to no tree."""
    if source is None or not index or router.mcmrp.roots.topology.source_route(source):
        return None
    name = router.context.interface_name(index)
    if (table := router.config.interface(name)) is None or not table.sources:
        return None
    text = f"{source} arrives on {name}, and is outside that interface's `sources`."
    return Verdict("no_first_hop", [text, "Add its prefix there."])


def local_group(group: Address) -> Iterator[str]:
    """The built-in rule that may be why a stream is filtered."""
    if any(each.covers(group) for each in (*LOCAL_GROUPS, *ORGANIZATION_GROUPS)):
        yield (
            f"{group} is a local group. It crosses a border or an `upstream` interface only "
            "if a `filter` there allows it."
        )


def denied_joins(router: Router, source: Address | None, group: Address) -> Iterator[str]:
    context = router.context
    denying = [i for i, filters in context.filters.items() if not filters.lets_out(source, group)]
    if denying:
        names = listed(map(context.interface_name, denying))
        yield f"A boundary or a filter turns down joins on {names}."
        yield from local_group(group)


def served_by_pim_router(router: Router, source: Address | None, group: Address) -> Verdict | None:
    for index, link in router.pim_sms[group.family].links.items():
        name, hosts = (
            router.context.interface_name(index),
            router.gmps[group.family].links[index].groups,
        )
        lost = link.asserts.outcomes(group)[1]
        for each in (e for e in (source, None) if e in lost):
            winner = link.asserts.lost_to(Tree(each, group))
            return Verdict(
                "other_router", [f"{winner} has won the Assert on {name}, and forwards there."]
            )
        if group in hosts and index in router.mcmrp.roots.foreign_drs[group.family]:
            text = (
                f"The members on {name} are served by the PIM router {link.neighbors.dr}, its DR."
            )
            return Verdict("other_router", [text])
    return None


def downstream(router: Router, source: Address | None, group: Address) -> Iterator[str]:
    name = router.context.interface_name
    for index, link in router.pim_sms[group.family].links.items():
        is_named = source is not None and link.is_output(source, group)
        if is_named or link.downstream.by_shared_tree(group).wants(source):
            yield f"A PIM router on {name(index)} has joined it."
    for index in router.proxy.sent_up.get(Sender(source, group), ()) if source else ():
        yield f"The IGMP proxy sends it up on {name(index)}."


def upstream(router: Router, source: Address | None, group: Address) -> Iterator[str]:
    """For the tree that the packets come by."""
    context, rp = router.context, router.mcmrp.roots.rps.of(group)
    route = router.topology.zone(group).source_route(source) if source else None
    if route and route.kind in _WHERE:
        yield f"The source is {_WHERE[route.kind]} {route.router}."
    elif source is None and rp and rp.link:
        yield f"The RP, {rp.address}, is {_WHERE[RouteKind.PIM]} {rp.router}."
    elif source is None and rp and not router.topology.owner(rp.address):
        yield f"The embedded RP, {rp.address}, is outside the domain, so {rp.router} joins it."
    if join := router.pim_sms[group.family].upstream.joins.get(Tree(source, group)):
        if join.rpf:
            where = context.interface_name(join.rpf.interface)
            yield f"We have joined {join.rpf.neighbor} on {where}."
        else:
            yield f"We cannot join: it is denied, or no PIM neighbour leads to {join.address}."
    for (index, _), host in router.proxy.hosts.items():
        if group in host.filters and host.filters[group].wants(source):
            version = f"{host.codec.NAME.upper()}v{host.version - host.codec.VERSION_OFFSET}"
            yield f"We report it on {context.interface_name(index)}, with {version}."


def examine(router: Router, edit: str) -> Iterator[Finding]:
    for family in router.context.families:
        yield from _examine_family(router, family, edit)


def _examine_family(router: Router, family: Family, edit: str) -> Iterator[Finding]:
    context, pim_sm = router.context, router.pim_sms[family]
    routed = {each.link for each in pim_sm.mrib.advertised if each.prefix.length < 8 * family}
    which, ip, iptables = (
        ("", "ip", "iptables") if family is IPV4 else (" for IPv6", "ip -6", "ip6tables")
    )
    for index, link in pim_sm.links.items():
        name = context.interface_name(index)
        if not link.neighbors.by_address:
            cure = "turn PIM on at its other end, and let it in"
            text = f"no PIM router{which} is heard on {name}; {cure}"
            yield Finding("edges", "warning", text, f"{iptables} -I INPUT -p 103 -j ACCEPT")
        elif not routed and not all(
            pim_sm.is_in_domain(index, e) for e in link.neighbors.by_address
        ):
            text = f"no unicast route{which} leads to a PIM router on {name}"
            text += ", so no source beyond is joined"
            yield Finding("edges", "warning", text, f"{ip} route show dev {quote(name)}")
    own = [
        e for e in router.topology.routers[context.router_id].routes if e.prefix.family is family
    ]
    for index in (index for index, each in router.proxy.hosts if each is family):
        if family in router.coslsp.announcer.has_borders and not any(
            each.link == index for each in own
        ):
            text = f"the domain has borders, so {context.interface_name(index)} needs its `sources`"
            yield Finding("edges", "problem", text, edit)

"""Whether this router forwards a stream, and why; or the first thing that is missing."""

from collections.abc import Iterator
from typing import NamedTuple

from mcmrpd.management import rows
from mcmrpd.management.diagnosis import (
    bidir,
    edges,
    families,
    placement,
    protection,
    rates,
    upstream,
)
from mcmrpd.management.diagnosis.interdomain import ingress_of, refused_searches, way_of, why_absent
from mcmrpd.management.diagnosis.subject import (
    MOST_SOURCES,
    Subject,
    Verdict,
    link_metrics,
    listed,
)
from mcmrpd.management.views.coslsp import interfaces
from mcmrpd.management.views.mcmrp import class_requests
from mcmrpd.management.views.mqma import OBSTACLES
from mcmrpd.model.forwarding import Counters, Drop, Key
from mcmrpd.model.network import LOOPBACK, LinkEnd
from mcmrpd.model.qos import Metrics
from mcmrpd.paths.topology import Branch
from mcmrpd.protocols.mcmrp.rules.interest import Interest
from mcmrpd.protocols.mcmrp.state import Entry
from mcmrpd.router.core import Router
from mcmrpd.wire.errors import Reason


class _Seen(NamedTuple):
    recent: dict[Key, Counters]  # what each entry has counted while we watched
    drops: list[Drop]
    down: list[str]  # listed interfaces


def explain(router: Router, kernel: rows.KernelState, subject: Subject) -> rows.Answer:
    """Without a class: those in which something happens, or else all."""
    everything = [k for s in {None, *subject.sources(router)} for k in subject.keys(router, s)]
    recent = yield from rates.sample(router, kernel, everything)
    drops = [drop for drop in kernel.drops() if drop.key.group == subject.group]
    sources = subject.sources(router)
    if subject.source is None:
        keys = [*(drop.key for drop in drops), *refused_searches(router, subject.group)]
        rejected = (each for each, _ in router.exterior.msdp.rejected())
        keys += [Key(0, *each[:2]) for each in rejected if each.group == subject.group]
        turned_away = {key.source for key in keys}.difference(sources)
        sources += sorted(filter(None, turned_away))
    down = [
        row["name"] for row in interfaces(router, kernel, rows.EVERYTHING) if row["state"] == "down"
    ]
    seen, shown = _Seen(recent, drops, down), list[_Case]()
    bidir_class = router.mcmrp.roots.settings.bidirectional.lookup(subject.group)
    for source in sources[:MOST_SOURCES] or [None]:
        cases = [_Case(router, kernel, key, seen) for key in subject.keys(router, source)]
        usual = [case for case in cases if bidir_class in (None, case.key.klass)]
        shown += [case for case in cases if case.is_live] or usual or cases
    if bidir_class is None and any(case.is_live for case in shown):
        # An idle shared tree is no news then.
        shown = [case for case in shown if case.is_live or case.key.source]
    verdicts = {case.key: case.judge() for case in shown}
    if any(verdict.cause == "no_first_hop" for verdict in verdicts.values()):
        # The RP's shared tree has counted that source's packets, and adds nothing.
        verdicts = {k: v for k, v in verdicts.items() if k.source or v.cause != "wrong_iif"}
    silent = [key for key, verdict in verdicts.items() if verdict.cause == "no_traffic"]
    if silent:
        found = yield from upstream.causes(router, subject, silent)
        is_news = any(each.cause != "no_traffic" for each in found.values())
        for key, (cause, sentences, _) in found.items():
            verdicts[key] = Verdict(cause, [*verdicts[key].sentences, *sentences])
            if is_news and cause == "no_traffic":  # a class that the source does not use
                del verdicts[key]
    for key, verdict in verdicts.items():
        yield {**rows.identity(router, key), **verdict._asdict()}


class _Case:
    """One (class, source, group). Each check gives a verdict if it finds its thing missing."""

    def __init__(self, router: Router, kernel: rows.KernelState, key: Key, seen: _Seen) -> None:
        self.key = key
        self._context = router.context
        self._router = router
        self._ingress = ingress_of(router, key)
        self._mcmrp = mcmrp = router.mcmrp
        self._source, self._group = source, group = key[1:]
        self._drops = {drop.reason: drop.interface for drop in seen.drops if drop.key == key}
        self._own = mcmrp.table.find(key)
        self._shared = mcmrp.table.find(key._replace(source=None))
        self._entries = [each for each in (self._own, self._shared) if each is not None]
        self._used = next((each for each in self._entries if each.forwarding), None)
        self._recent = seen.recent.get(self._used.key, Counters()) if self._used else Counters()
        self._members = mcmrp.receivers.members(group)
        self._wanting = [index for index, wanted in self._members.items() if wanted.wants(source)]
        self._served = [index for index in self._wanting if mcmrp.receivers.serves(index, group)]
        pruned = self._own.pruned_by if self._own and source else ()
        self._below = {
            peer
            for entry in self._entries
            for peer in entry.downstream
            if entry is self._own or peer not in pruned
        }
        self._other_oifs: list[int] = []  # borders, aggregated trees and protected branches
        if self._own:
            self._other_oifs += mcmrp.border.oifs(self._own)
            self._other_oifs += mcmrp.aggregation.labels(self._own)
            if self._own.forwarding and self._own.forwarding.protection:
                self._other_oifs += self._own.forwarding.protection.oifs
        self._down, self._all_recent = seen.down, seen.recent
        self._kernel = kernel
        self._is_sought_in_vain = key in refused_searches(router, group)
        self._class_requests = (
            list(class_requests(router, kernel, rows.Selection(*key))) if source else []
        )

    @property
    def is_live(self) -> bool:
        is_sending = self._own is not None and self._own.flow is not None
        has_packets = any(self._recent) or self._drops or is_sending
        return bool(has_packets or self._class_requests or self._is_refused_abroad())

    def _is_refused_abroad(self) -> bool:
        refusals = self._own.refusals.values() if self._own else ()
        return self._is_sought_in_vain or any(each.cause.is_about_search for each in refusals)

    def judge(self) -> Verdict:
        """A stream that flows in spite of a fault is forwarded, and the fault is named as well."""
        if self._mcmrp.roots.settings.is_bidirectional(self._group):
            forwarding = self._used.forwarding if self._used else None
            found = bidir.verdict(self._router, self.key, forwarding, self._recent.packets)
            named = rates.on_bidir_tree(self._router, self._group, self._all_recent)
            return self._ttl() or self._too_big() or self._with_rates(found, list(named))
        checks = [
            self._ttl,
            self._filtered,
            self._first_hop,
            self._interest,
            self._rp,
            self._abroad,
        ]
        checks += [
            self._class_request,
            self._branch,
            self._admission,
            self._input,
            self._too_big,
            self._outputs,
        ]
        fault = next(filter(None, (check() for check in checks)), None)
        if fault and not self._flows():
            return fault
        excess = rates.on_the_way(self._router, self._used, self._recent) if self._used else ()
        success = self._with_rates(self._success(), list(excess))
        if self._own:
            success = protection.add_to(success, self._router, self._kernel, self._own)
        if fault is None:
            return success
        return Verdict(fault.cause, [*success.sentences, *fault.sentences], True)

    def _with_rates(self, verdict: Verdict, excess: list[str]) -> Verdict:
        """`excess` names the senders that exceed their declared rates."""
        if index := self._drops.get("policed"):
            text = f"{self._source} sends more than its declared rate, and is policed"
            cause, excess = "policed", [f"{text} on {self._name(index)}: the excess is dropped."]
        else:
            cause = "over_rate"
        if not excess:
            return verdict
        return Verdict(verdict.cause or cause, [*verdict.sentences, *excess], verdict.forwards)

    def _flows(self) -> bool:
        """A shared tree's counter does not say whose packets they were."""
        forwarding = self._used and self._used.forwarding
        if not (forwarding and self._recent.packets) or (
            self._drops and self._used is not self._own
        ):
            return False
        has_branches = forwarding.protection and forwarding.protection.oifs
        return bool(
            forwarding.copy_to
            or has_branches
            or set(forwarding.oifs) - {self._drops.get("too_big")}
        )

    def _copies(self) -> tuple[int, ...]:
        return self._used.forwarding.copy_to if self._used and self._used.forwarding else ()

    def _ttl(self) -> Verdict | None:
        if not (index := self._drops.get("ttl_expired")):
            return None
        came = f"Packets arrive on {self._name(index)} with a TTL of 1, and cannot be forwarded."
        is_home = self._source and self._mcmrp.roots.source_iif(self._source) == index
        why = "That is every sender's default" if is_home else "It has run out on the way"
        return Verdict("ttl", [came, f"{why}; the sender must set IP_MULTICAST_TTL higher."])

    def _filtered(self) -> Verdict | None:
        if not (index := self._drops.get("filtered")):
            return None
        text = (
            f"The boundary or a filter of {self._name(index)} denies the packets of {self._source}."
        )
        return Verdict("filtered", [text, *edges.local_group(self._group)])

    def _first_hop(self) -> Verdict | None:
        source = self._source
        roots = self._mcmrp.roots
        if source and (verdict := edges.beyond_boundary(self._router, source, self._group)):
            return verdict
        if source and (verdict := families.cut_off(self._router, source)):
            return verdict
        came_by = self._drops.get("wrong_iif") or self._drops.get("no_entry")
        if verdict := edges.outside_sources(self._router, source, came_by):
            return verdict
        has_borders = self._group.family in roots.designated_borders
        if source is None or roots.root(source, self._group) or has_borders:
            return None
        for route in self._router.exterior.rib.lookup(source):
            if way := route.path.domains:
                text = f"{source} is in another domain, by {way_of(way[::-1])}."
                return Verdict("no_border", [text, "No [[border]] of this domain has its peer up."])
        text = f"No reachable router is on a subnet with {source}, so its tree has no root."
        cure = "Its link must be a listed interface of a router, with an address in that subnet."
        other = "A source beyond a link needs `sources`, `upstream`, or `pim` and a unicast route."
        down = "If that is so already, the link is down: see `show interfaces` on its router."
        return Verdict("no_first_hop", [text, cure, other, down])

    def _interest(self) -> Verdict | None:
        if self._served or self._below or self._other_oifs or self._copies():
            return None
        if self._is_sought_in_vain:  # for another router's members
            return None
        roots, group = self._mcmrp.roots, self._group
        if verdict := edges.served_by_pim_router(self._router, self._source, group):
            return verdict
        if self._wanting:
            index = self._wanting[0]
            text = f"The members on {self._name(index)} are served by another router,"
            return Verdict(
                "other_router", [f"{text} {roots.designated_router(index, group.family)}."]
            )
        sentences = ["It has no member here, and no router has a branch through this one."]
        if self._router.mqma.edge.trees.parts and roots.settings.is_aggregated(group):
            sentences.append("An aggregated tree may carry it: see `show matches` on the manager.")
        sentences += edges.denied_joins(self._router, self._source, group)
        if self._down:
            sentences.append(f"Listed, and not up: {listed(self._down)}.")
        if self._members:
            links = listed(map(self._name, self._members))
            sentences.append(f"The members of {group} on {links} want other sources.")
        if self._source and self._own and self._own.flow:
            if verdict := self._rp():
                return verdict
            sentences.append(
                f"The source is sending, on {self._name(roots.source_iif(self._source))}."
            )
        _, refused = self._context.rejections.get(Reason.NOT_SOURCE_SPECIFIC, (0, ""))
        if f" {group} " in refused:
            sentences.append(f"A join without a source was turned down, from {refused}.")
        return Verdict("no_member", sentences)

    def _rp(self) -> Verdict | None:
        """A member that names its source needs no RP."""
        roots, group = self._mcmrp.roots, self._group
        serves_others = self._below or self._other_oifs or self._copies()
        is_named = serves_others or any(not self._members[i].exclude for i in self._served)
        if roots.rps.of(group) or roots.settings.is_source_specific(group) or is_named:
            return None
        if verdict := edges.beyond_boundary(self._router, None, group):
            return verdict
        rps = [e.address for e in roots.rps.set_for(group).candidates if e.groups.covers(group)]
        if rps:
            return Verdict("no_rp", [f"No reachable router has the RP address {listed(rps)}."])
        return Verdict(
            "no_rp",
            [
                f"No [[rp]] in the configuration covers {group}.",
                "Nor does any router announce one.",
            ],
        )

    def _abroad(self) -> Verdict | None:
        is_absent = not (self._ingress or self._mcmrp.roots.root(self._source, self._group))
        return (
            why_absent(self._router, self._kernel, self.key) if self._source and is_absent else None
        )

    def _class_request(self) -> Verdict | None:
        if self._recent.packets:
            return None
        if refused := list(self._refused_requests()):
            return Verdict("class_refused", refused)
        serves_others = self._below or self._other_oifs
        if self._source is None or self._own is None or serves_others or self._class_requests:
            return None
        interest = Interest(self._mcmrp, self._source, self._own.channel)
        if interest.class_requests and not interest.marked():
            names = sorted(
                {self._context.classes[k].name for k in interest.class_requests.values()}
            )
            return Verdict("other_class", [f"The members get it re-marked as {listed(names)}."])
        return None

    def _refused_requests(self) -> Iterator[str]:
        for asked in self._class_requests:
            if asked["state"] == "refused":
                text = f"This class was asked for on {asked['interface']}, and refused"
                yield f"{text}: {asked['reason']}. The members get the stream as it is marked."

    def _branch(self) -> Verdict | None:
        is_bound = any(map(self._mcmrp.aggregation.binding, self._entries))
        if is_bound or any(entry.attached for entry in self._entries) or self._recent.packets:
            return None
        for entry in self._entries:
            if refusal := entry.refusals.get(False):
                reason = rows.CAUSES.get(refusal.cause, "no reason was given")
                return Verdict("class_refused", [f"The branch was refused: {reason}."])
            if request := entry.request:
                waited = f"{self._context.now - request.since:.0f} s"
                text = f"No Join-Ack has come from the root, {request.root}, in {waited}."
                cure = "A daemon on the way may be down, or a firewall may drop our IP protocol."
                return Verdict("no_join_ack", [text, cure])
        if not self._entries:
            return Verdict("limit", ["The table is full; see limits.entries."])
        return None if self._used else Verdict("no_traffic", ["The source is not sending."])

    def _admission(self) -> Verdict | None:
        found = (placement.not_admitted(self._router, entry) for entry in self._entries)
        return None if self._flows() else next(filter(None, found), None)

    def _input(self) -> Verdict | None:
        forwarding = self._used and self._used.forwarding
        if not forwarding or self._recent.packets or not self._recent.wrong_iif:
            return None
        index = self._drops.get("wrong_iif")
        where = self._name(index) if index else "another interface"
        if not forwarding.iif:
            text = (
                f"Its packets arrive on {where}. This is the RP, and no router has registered them."
            )
            cure = "A source must be on a subnet of a listed interface of its own router."
            return Verdict("wrong_iif", [text, cure])
        text = (
            f"Its packets arrive on {where}, and are taken only from {self._name(forwarding.iif)}."
        )
        cure = "Another router forwards them there, or the sender's address is from another link."
        return Verdict("wrong_iif", [text, cure])

    def _too_big(self) -> Verdict | None:
        if not (index := self._drops.get("too_big")):
            return None
        mtu = getattr(self._context.interfaces.get(index), "mtu", "?")
        text = f"Packets with DF set exceed the MTU of {self._name(index)}, {mtu}, and are lost."
        return Verdict("too_big", [text])

    def _outputs(self) -> Verdict | None:
        forwarding = self._used and self._used.forwarding
        if forwarding and not (forwarding.oifs or forwarding.copy_to or forwarding.protection):
            if self._served == [LOOPBACK]:
                return Verdict("no_member", ["The branch ends here, by `mcmrpctl join`."])
            text = "Whoever wants it hears it from the source itself, or from another router."
            return Verdict("other_router", [text])
        return None

    def _success(self) -> Verdict:
        entry = self._used
        if entry is None or entry.forwarding is None:
            return Verdict("no_traffic", ["The source is not sending."])
        packets, forwarding = self._recent.packets, entry.forwarding
        sentences = [*self._reasons(), self._way(entry)]
        sentences += edges.upstream(self._router, *self._tree_of(entry)[0].channel.id)
        if ingress := self._ingress:
            sentences.append(
                f"It enters this domain at {ingress.router}, from {way_of(ingress.as_path)}."
            )
        for klass in forwarding.copy_to:
            sentences.append(f"A copy is re-marked as {self._context.classes[klass].name}.")
        sentences += [*self._refused_requests(), *self._aggregation(entry)]
        sentences += placement.reasons(self._router, self._tree_of(entry)[0])
        overloads = list(placement.full_links(self._router, self._tree_of(entry)[0]))
        if packets:
            sentences.append(f"Packets forwarded in the last second: {packets}.")
        else:
            sentences += ["No packet came in the last second.", *self._where_to_look(entry)]
        branch = self._tree_of(entry)[1]
        if branch and not branch.feasible:
            sentences += self._breaches(entry, branch)
        cause = "overloaded" if overloads else None
        if branch and not branch.feasible:
            cause = "no_feasible_path"
        return Verdict(cause if packets else "no_traffic", [*sentences, *overloads], bool(packets))

    def _aggregation(self, entry: Entry) -> Iterator[str]:
        edge = self._router.mqma.edge
        order, manager = edge.orders.get(entry.key), edge.settings and edge.settings.manager
        if order and not order.label:
            yield f"It is not aggregated: {OBSTACLES[order.obstacle]}."
        elif edge.awaits_order(entry.key):
            yield f"It is on a tree of its own until the manager, {manager}, has matched it."
        elif self._mcmrp.aggregation.binding(entry) and not self._mcmrp.aggregation.in_use(entry):
            yield "It is on a tree of its own here, for the routers below that are not aggregated."

    def _where_to_look(self, entry: Entry) -> Iterator[str]:
        tree = self._tree_of(entry)[0]
        is_fed = (
            tree.upstream or self._mcmrp.border.iif(tree) or self._mcmrp.aggregation.binding(tree)
        )
        if tree.channel.source is None:
            yield "If a source is sending in this class, run `mcmrpctl explain` on its router."
        elif not is_fed:
            yield "The source sends nothing in this class."

    def _reasons(self) -> Iterator[str]:
        for index in self._served:
            if index != LOOPBACK:
                yield f"Members on {self._name(index)} want it."
            elif self._mcmrp.receivers.listens_on_lo(self._group):
                yield "A program on this router wants it."
        yield from edges.downstream(self._router, self._source, self._group)
        for peer in sorted(self._below):
            yield f"The router {self._context.describe_peer(peer)} has a branch through this one."
        for border in filter(
            None, map(self._router.exterior.borders.configured.get, self._other_oifs)
        ):
            yield f"AS {border.asn} has a branch here, on {self._name(border.interface)}."

    def _tree_of(self, entry: Entry) -> tuple[Entry, Branch | None]:
        """An entry that has not joined follows the shared tree."""
        entry = entry if entry.joined or self._shared is None else self._shared
        return entry, self._mcmrp.aggregation.branch(entry)

    def _way(self, entry: Entry) -> str:
        tree, forwarding = self._tree_of(entry)[0], entry.forwarding
        outputs = listed(map(self._name, forwarding.oifs)) if forwarding and forwarding.oifs else ""
        onward = f", and goes out on {outputs}." if outputs else "."
        kind = "the source's tree" if tree.channel.source else "the shared tree"
        if tree.remarked:
            kind += " of re-marked copies"
        if binding := self._mcmrp.aggregation.in_use(tree):
            path = " > ".join(map(str, (binding.root, *(hop.router for hop in binding.route))))
            return f"It comes by the aggregated {self._name(binding.label)}, {path}{onward}"
        if (iif := self._mcmrp.border.iif(tree)) and not tree.upstream:
            return f"It comes in on {self._name(iif.interface)} by {kind}{onward}"
        if forwarding and forwarding.protection and not tree.joined:
            return f"None of its own trees passes here{onward}"
        if not (tree.joined and tree.upstream):
            return f"It starts here, at the root of {kind}{onward}"
        path = " > ".join(map(str, (tree.joined.root, *(hop.router for hop in tree.joined.route))))
        return f"It comes in on {self._name(tree.upstream.interface)} by {kind}, {path}{onward}"

    def _breaches(self, entry: Entry, branch: Branch) -> Iterator[str]:
        bounds, topology = self._mcmrp.aggregation.bounds(entry), self._mcmrp.roots.topology
        root = self._mcmrp.roots.info_of(self._tree_of(entry)[0]).root
        broken = listed(bounds.breaches(branch.metrics))
        yield f"No path meets the class's bounds, and this is the best there is: {broken}."
        links: dict[str, Metrics] = {}
        if self._ingress and self._tree_of(entry)[0].channel.source:
            links[f"way from {way_of(self._ingress.as_path)}"] = self._ingress.metrics
        for sender, hop in zip(
            [root, *(h.router for h in branch.route)], branch.route, strict=False
        ):
            link = topology.link(LinkEnd(sender, hop.link)) if sender else None
            links[f"link from {sender} to {hop.router}"] = link_metrics(link, entry.klass)
        alone = {name: found for name, each in links.items() if (found := bounds.breaches(each))}
        for name, found in alone.items():
            yield f"The {name} breaks them by itself: {listed(found)}."
        sums = {"delay": "delay_us", "loss": "loss_ppm", "jitter": "jitter_us"}
        what = next((each for each in sums if f"{each} " in broken), None)
        if links and what and not alone:
            worst = max(links, key=lambda name: getattr(links[name], sums[what]))
            yield f"No link breaks them by itself. The {worst} adds the most {what}."

    def _name(self, index: int) -> str:
        return self._context.interface_name(index)

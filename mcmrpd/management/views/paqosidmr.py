"""Views of the branches between domains, and the searches for them."""

from collections.abc import Iterator

from mcmrpd.management import rows
from mcmrpd.management.catalog import view
from mcmrpd.model.address import Address
from mcmrpd.model.forwarding import Key
from mcmrpd.model.qos import PERFECT, Metrics
from mcmrpd.protocols.paqosidmr.history import Trial
from mcmrpd.protocols.paqosidmr.state import BranchEnd
from mcmrpd.router.core import Router
from mcmrpd.wire.paqosidmr import ProbeResult, QosState

_RESULTS = {
    ProbeResult.NO_ANSWER: "AS {asn} heard nothing of it",
    ProbeResult.CHOSEN: "it was the best that arrived",
    ProbeResult.NOT_CHOSEN: "it arrived, and another was better or came sooner",
    ProbeResult.TAKEN_OVER: "AS {asn} is on the tree, and answered in its place",
    ProbeResult.BOUNDS: "by the end of AS {asn}: {breaches}",
    ProbeResult.LOOP: "AS {asn} found that it would loop",
    ProbeResult.IN_TREE: "AS {asn} is on the tree already",
    ProbeResult.POLICY: "a border of AS {asn} bars it",
    ProbeResult.NO_ROUTE: "AS {asn} has no path onward that policy allows",
    ProbeResult.FAILED_BEFORE: "not tried: it leads through a domain whose own answers failed",
    ProbeResult.OTHER_CLASS: "it arrives in another class",
    ProbeResult.LIMIT: "not tried: AS {asn} is at a limit",
}


@view(
    "class source group way interface asn state domains delay_us loss_ppm bandwidth_bps breaches",
    "class source group",
)
def branches(router: Router, kernel: rows.KernelState, selection: rows.Selection) -> rows.Answer:
    """Show the branches that cross this router's borders."""
    exterior = router.exterior
    channels = [(each.source, each.group) for each in exterior.paqosidmr.entries]
    for number, channel in enumerate(dict.fromkeys([*channels, *exterior.pim.joins])):
        yield from rows.yield_point(number)
        for key, row in list(_ends(router, *channel)):
            if selection.covers(key):
                yield {**rows.identity(router, key), **row}


def _ends(router: Router, source: Address, group: Address) -> Iterator[tuple[Key, rows.Row]]:
    context, exterior = router.context, router.exterior

    def describe(
        way: str, interface: int, klass: int, end: BranchEnd | None, state: object
    ) -> rows.Row:
        border = exterior.borders.up.get(interface)
        said = state if isinstance(state, QosState) else None
        return {
            "way": way,
            "interface": context.interface_name(interface),
            "asn": border and border.asn,
            "state": "building" if end and not said else "up",
            "domains": list(said.as_path) if said else [],
            "asked_by": end and str(end.address),
            "copies": bool(said and said.flowing),
            **rows.judged(router, said.metrics if said else PERFECT, klass),
        }

    if entry := exterior.paqosidmr.entries.get(source, group):
        for klass, end in (*entry.upstreams.items(), *entry.pending.items()):
            yield entry.key(klass), describe("in", end.interface, klass, end, end.state)
        for out in entry.downstreams.values():
            key = exterior.paqosidmr.key_of(out.tree)
            yield key, describe("out", out.interface, key.klass, out, out.said)
    joins, channel = exterior.pim.joins.get((source, group)), router.mcmrp.table.get(source, group)
    for each in channel.entries if channel else ():
        for interface in sorted(router.mcmrp.border.oifs(each).keys() & (joins or ())):
            yield each.key, describe("out", interface, each.klass, None, None)


@view(
    "class source group router domains delay_us loss_ppm bandwidth_bps breaches",
    "class source group",
)
def ingress(router: Router, kernel: rows.KernelState, selection: rows.Selection) -> rows.Answer:
    """Show where other domains' streams enter this one."""
    for number, (key, found) in enumerate(list(router.mcmrp.roots.ingresses.items())):
        yield from rows.yield_point(number)
        if selection.covers(key):
            yield {
                **rows.identity(router, key),
                "router": str(found.router),
                "domains": list(found.as_path),
                **rows.judged(router, found.metrics, key.klass),
                "good_for": _good_for(router, found.metrics),
            }


@view("class source group state askers failures refused", "class source group")
def searches(router: Router, kernel: rows.KernelState, selection: rows.Selection) -> rows.Answer:
    """Show the streams of other domains that this router looks for."""
    for number, search in enumerate(list(router.exterior.paqosidmr.searches.by_key.values())):
        yield from rows.yield_point(number)
        if selection.covers(search.key):
            yield {
                **rows.identity(router, search.key),
                "state": str(search.phase),
                "askers": sorted({str(pending.requester) for pending in search.askers}),
                "failures": search.failures,
                "refused": None if search.cause is None else rows.CAUSES[search.cause],
            }


@view("class source group domains result reason age_s", "class source group")
def probes(
    router: Router, kernel: rows.KernelState, selection: rows.Selection
) -> Iterator[rows.Row]:
    """Show the paths that were tried for a stream, and why each lost."""
    for (key, asn), record in list(router.exterior.paqosidmr.history.records.items()):
        for trial in list(record.trials) if selection.covers(key) else ():
            as_path, result, where, metrics = trial.outcome
            figures = rows.describe_metrics(metrics)
            is_measured = result.has_arrived or result is ProbeResult.BOUNDS
            yield {
                **rows.identity(router, key),
                "asked_by": asn,
                "domains": list(as_path),
                "result": result.name.lower(),
                "asn": where,
                "reason": _reason(trial),
                **(figures if is_measured else dict.fromkeys(figures)),
                "good_for": _good_for(router, metrics) if is_measured else None,
                "last_resort": trial.last_resort,
                "age_s": round(router.context.now - record.at),
            }


def _reason(trial: Trial) -> str:
    _, result, asn, metrics = trial.outcome
    breaches = " and ".join(trial.bounds.breaches(metrics))
    text = _RESULTS[result].format(asn=asn, breaches=breaches)
    return f"{text} (without bounds)" if trial.last_resort else text


def _good_for(router: Router, metrics: Metrics) -> str | None:
    classes = router.context.classes
    return None if (klass := classes.best_for(metrics)) is None else classes[klass].name

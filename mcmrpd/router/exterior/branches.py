"""What `mcmrpctl show` prints about the branches between domains, and the searches for them."""

from collections.abc import Iterator

from mcmrpd.model.forwarding import Key
from mcmrpd.model.qos import PERFECT, Metrics
from mcmrpd.protocols.paqosidmr.history import Trial
from mcmrpd.protocols.paqosidmr.state import Crossing, End
from mcmrpd.router.core import Router
from mcmrpd.router.diagnosis.subject import Answer, breath
from mcmrpd.router.views import CAUSES, Row, Selection, describe_metrics, identity, judged
from mcmrpd.wire.paqosidmr import Fate, QosState

_FATES = {
    Fate.NO_ANSWER: "AS {asn} heard nothing of it",
    Fate.CHOSEN: "it was the best that arrived",
    Fate.NOT_CHOSEN: "it arrived, and another was better or came sooner",
    Fate.TAKEN_OVER: "AS {asn} is on the tree, and answered in its place",
    Fate.BOUNDS: "by the end of AS {asn}: {breaches}",
    Fate.LOOP: "AS {asn} found that it would loop",
    Fate.IN_TREE: "AS {asn} is on the tree already",
    Fate.POLICY: "a border of AS {asn} bars it",
    Fate.NO_ROUTE: "AS {asn} has no path onward that policy allows",
    Fate.FAILED_BEFORE: "not tried: it leads through a domain whose own answers failed",
    Fate.OTHER_CLASS: "it arrives in another class",
    Fate.LIMIT: "not tried: AS {asn} is at a limit",
}


def branches(router: Router, selection: Selection) -> Answer:
    for number, crossing in enumerate(list(router.exterior.paqosidmr.crossings)):
        yield from breath(number)
        for key, row in list(_ends(router, crossing)):
            if selection.covers(key):
                yield {**identity(router, key), **row}


def _ends(router: Router, crossing: Crossing) -> Iterator[tuple[Key, Row]]:
    context, compass = router.context, router.exterior.paqosidmr.compass

    def describe(way: str, interface: int, klass: int, end: End | None, state: object) -> Row:
        border, said = (
            compass.borders.get(interface),
            state if isinstance(state, QosState) else None,
        )
        return {
            "way": way,
            "interface": context.interface_name(interface),
            "asn": border and border.asn,
            "state": "building" if end and not said else "up",
            "domains": list(said.as_path) if said else [],
            "asked_by": end and str(end.address),
            "copies": bool(said and said.flowing),
            **judged(router, said.metrics if said else PERFECT, klass),
        }

    for klass, intake in (*crossing.intakes.items(), *crossing.pending.items()):
        yield crossing.key(klass), describe("in", intake.interface, klass, intake, intake.state)
    for outlet in crossing.outlets.values():
        key = compass.key_of(outlet.tree)
        yield key, describe("out", outlet.interface, key.klass, outlet, outlet.said)
    for klass in context.classes.numbers if crossing.pim_joins else ():
        entry = router.mcmrp.table.find(crossing.key(klass))
        for interface in sorted(crossing.pim_joins.intersection(entry.outlets if entry else ())):
            yield crossing.key(klass), describe("out", interface, klass, None, None)


def entrances(router: Router, selection: Selection) -> Answer:
    for number, (key, entrance) in enumerate(list(router.mcmrp.roots.entrances.items())):
        yield from breath(number)
        if selection.covers(key):
            yield {
                **identity(router, key),
                "router": str(entrance.router),
                "domains": list(entrance.as_path),
                **judged(router, entrance.metrics, key.klass),
                "good_for": _good_for(router, entrance.metrics),
            }


def searches(router: Router, selection: Selection) -> Answer:
    for number, search in enumerate(list(router.exterior.paqosidmr.searches.by_key.values())):
        yield from breath(number)
        if selection.covers(search.key):
            yield {
                **identity(router, search.key),
                "state": str(search.phase),
                "askers": sorted({str(demand.requester) for demand in search.askers}),
                "failures": search.failures,
                "refused": None if search.cause is None else CAUSES[search.cause],
            }


def probes(router: Router, selection: Selection) -> Iterator[Row]:
    for (key, asn), record in list(router.exterior.paqosidmr.history.records.items()):
        for trial in list(record.trials) if selection.covers(key) else ():
            as_path, fate, where, metrics = trial.outcome
            figures = describe_metrics(metrics)
            is_measured = fate.has_arrived or fate is Fate.BOUNDS
            yield {
                **identity(router, key),
                "asked_by": asn,
                "domains": list(as_path),
                "result": fate.name.lower(),
                "asn": where,
                "reason": _reason(trial),
                **(figures if is_measured else dict.fromkeys(figures)),
                "good_for": _good_for(router, metrics) if is_measured else None,
                "last_resort": trial.last_resort,
                "age_s": round(router.context.now - record.at),
            }


def _reason(trial: Trial) -> str:
    _, fate, asn, metrics = trial.outcome
    breaches = " and ".join(trial.bounds.breaches(metrics))
    return _FATES[fate].format(asn=asn, breaches=breaches) + " (without bounds)" * trial.last_resort


def _good_for(router: Router, metrics: Metrics) -> str | None:
    classes = router.context.classes
    return None if (klass := classes.best_for(metrics)) is None else classes[klass].name

"""Views of bidirectional trees."""

from collections.abc import Callable, Iterator
from functools import wraps

from mcmrpd.management.catalog import view
from mcmrpd.management.rows import (
    Answer,
    KernelState,
    Pause,
    Row,
    Selection,
    describe_metrics,
    judged,
)
from mcmrpd.model.qos import UNLIMITED
from mcmrpd.model.target_qos import Residual, TargetQos, WorstPath
from mcmrpd.paths.propagation import merge
from mcmrpd.protocols.bgmp.qos_check import name_link, objection
from mcmrpd.protocols.bgmp.qos_state import wanted_by
from mcmrpd.protocols.bgmp.state import Standing, Tree, WeighedOffer
from mcmrpd.router.core import Router

STATES = ("root", "joined", "joining", "searching", "alone")


def _for_each_tree(
    rows: Callable[[Router, Tree], Iterator[Row]],
) -> Callable[[Router, KernelState, Selection], Answer]:
    @wraps(rows)
    def selected(router: Router, _: KernelState, selection: Selection) -> Answer:
        trees, sources = router.exterior.bgmp.trees.by_group, ("*", str(selection.source))
        for number, group in enumerate([selection.group] if selection.group else sorted(trees)):
            if number % 50 == 49:
                yield Pause(0)
            if (tree := trees.get(group)) and selection.klass in (None, tree.klass):
                about = {"group": str(group), "class": router.context.classes[tree.klass].name}
                for row in list(rows(router, tree)):
                    if selection.source is None or row.get("source", "*") in sources:
                        yield about | row

    return selected


def state_of(tree: Tree) -> str:
    """A domain that has failed to join is alone until it has an offer that will do."""
    if tree.parent:
        return "joined" if tree.parent.as_path else "root"
    if tree.trouble:
        return "alone"
    return "searching" if tree.attempt and not tree.attempt.plan else "joining"


@view(
    "group class state domains received_bps feasible_bps "
    "delay_from_us delay_to_us bottleneck reason",
    "class group",
)
@_for_each_tree
def bidirectional(router: Router, tree: Tree) -> Iterator[Row]:
    """Show the bidirectional trees that this router has a part in."""
    parent = tree.parent
    if tree.parties or tree.targets:
        yield {
            "state": state_of(tree),
            "domains": [*parent.as_path, router.config.asn] if parent else [],
            "parent_at": str(parent.router) if parent and parent.router else None,
            **_values(router.exterior.bgmp.qos.read(tree).others),
            "reason": tree.trouble,
        }


@view(
    "group role interface asn state sources received_bps feasible_bps delay_from_us delay_to_us",
    "class group",
)
@_for_each_tree
def targets(router: Router, tree: Tree) -> Iterator[Row]:
    """Show the parents and children on bidirectional trees.

    The rest of the domain is one target, as BGMP has it.
    """
    bgmp = router.exterior.bgmp
    reading = bgmp.qos.read(tree)
    for index, target in sorted(tree.targets.items(), key=lambda each: not each[1].is_parent):
        border, wanted = bgmp.trees.borders[index], wanted_by(target)
        yield {
            "role": "parent" if target.is_parent else "child",
            "interface": router.context.interface_name(index),
            "asn": border.asn,
            "address": str(border.address),
            "state": "up" if target.is_up else "joining",
            "sources": ["*"] if wanted.exclude else [str(each) for each in sorted(wanted.sources)],
            **_values(reading.beyond.get(index, TargetQos())),
        }
    if tree.parties or tree.targets:
        about = {"role": "interior", "interface": None, "asn": router.config.asn, "address": None}
        yield {**about, "state": "up", "sources": ["*"], **_values(reading.inside)}


@view("group role source rate_bps state reason", "class source group")
@_for_each_tree
def admissions(router: Router, tree: Tree) -> Iterator[Row]:
    """Show this router's members and senders on bidirectional trees.

    One that is admitted has a reason if the tree has become too poor, or is out of reach.
    """
    cut_off = tree.trouble and f"only within this domain: {tree.trouble}"
    others = router.exterior.bgmp.qos.read(tree).others
    bounds = router.context.classes[tree.klass].bounds
    for party, each in tree.parties.items():
        is_in = each.standing is Standing.ADMITTED
        yield {
            "role": "sender" if party.sends else "member",
            "source": str(party.source or "*"),
            "rate_bps": each.asked_bps if party.sends else None,
            "state": str(each.standing),
            "reason": (objection(party, 0, others, bounds) or cut_off) if is_in else each.reason,
        }


@view(
    "group source asn rate_bps comes spare_bps delay_us loss_ppm bandwidth_bps breaches",
    "class source group",
)
@_for_each_tree
def senders(router: Router, tree: Tree) -> Iterator[Row]:
    """Show the senders on bidirectional trees, and their ways here."""
    reading = router.exterior.bgmp.qos.read(tree)
    for each in (
        merge([reading.hosts, reading.others]).senders if tree.parties or tree.targets else ()
    ):
        yield {
            "source": str(each.source),
            "asn": each.reach.farthest,
            "rate_bps": each.rate_bps,
            "comes": each.comes,
            "spare_bps": _bps(each.spare),
            **judged(router, each.reach.metrics, tree.klass),
        }


@view(
    "group domains found_by result received_bps feasible_bps delay_from_us delay_to_us reason",
    "class group",
)
@_for_each_tree
def offers(router: Router, tree: Tree) -> Iterator[Row]:
    """Show the places on bidirectional trees that this router was offered."""
    return offer_rows(router, tree)


def offer_rows(router: Router, tree: Tree) -> Iterator[Row]:
    for weighed in tree.offers:
        offer = weighed.offer
        yield {
            "domains": [*(hop.asn for hop in reversed(offer.way)), router.config.asn],
            "found_by": "default" if offer.is_default else "search",
            "result": _result(tree, weighed),
            **_values(offer.outlook),
            "reason": next(iter(weighed.objections.values()), None),
        }


def _result(tree: Tree, weighed: WeighedOffer) -> str:
    return "chosen" if weighed is tree.chosen else "bounds" if weighed.objections else "not_chosen"


def _values(qos: TargetQos) -> Row:
    def ends(name: str, reach: WorstPath) -> Row:
        row = {}
        for key, figure in describe_metrics(reach.metrics).items():
            metric, *unit = key.split("_")
            row["_".join([metric, name, *unit])] = figure if reach.farthest else None
        return row

    return {
        "received_bps": qos.received_bps,
        "feasible_bps": _bps(qos.feasible),
        "bottleneck": name_link(qos.feasible) if qos.feasible.router else None,
        "spare_bps": _bps(qos.spare),
        **ends("from", qos.inward),
        **ends("to", qos.outward),
    }


def _bps(room: Residual) -> int | None:
    return None if room.bps == UNLIMITED else room.bps

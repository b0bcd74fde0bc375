"""What `mcmrpctl show` prints about bidirectional trees."""

from collections.abc import Callable, Iterator

from mcmrpd.model.outlook import Outlook, Reach, Room
from mcmrpd.model.qos import UNLIMITED
from mcmrpd.paths.propagation import merge
from mcmrpd.protocols.bgmp.gauge import wanted_by
from mcmrpd.protocols.bgmp.objections import name_link, objection
from mcmrpd.protocols.bgmp.state import Bid, Standing, Tree
from mcmrpd.router.core import Router
from mcmrpd.router.diagnosis.subject import Answer, Pause
from mcmrpd.router.views import Row, Selection, describe_metrics, judged

STATES = ("root", "joined", "joining", "searching", "alone")
_Rows = Callable[[Router, Tree], Iterator[Row]]


def state_of(tree: Tree) -> str:
    """A domain that has failed to join is alone until it has an offer that will do."""
    if tree.anchor:
        return "joined" if tree.anchor.as_path else "root"
    if tree.trouble:
        return "alone"
    return "searching" if tree.quest and not tree.quest.plan else "joining"


def bidirectional(router: Router, tree: Tree) -> Iterator[Row]:
    anchor = tree.anchor
    if tree.parties or tree.targets:
        yield {
            "state": state_of(tree),
            "domains": [*anchor.as_path, router.config.asn] if anchor else [],
            "parent_at": str(anchor.router) if anchor and anchor.router else None,
            **_values(router.exterior.bgmp.gauge.read(tree).others),
            "reason": tree.trouble,
        }


def targets(router: Router, tree: Tree) -> Iterator[Row]:
    """The rest of the domain is one target, as BGMP has it."""
    bgmp = router.exterior.bgmp
    reading = bgmp.gauge.read(tree)
    for index, target in sorted(tree.targets.items(), key=lambda each: not each[1].is_parent):
        border, wanted = bgmp.trees.borders[index], wanted_by(target)
        yield {
            "role": "parent" if target.is_parent else "child",
            "interface": router.context.interface_name(index),
            "asn": border.asn,
            "address": str(border.address),
            "state": "up" if target.is_up else "joining",
            "sources": ["*"] if wanted.exclude else [str(each) for each in sorted(wanted.sources)],
            **_values(reading.beyond.get(index, Outlook())),
        }
    if tree.parties or tree.targets:
        about = {"role": "interior", "interface": None, "asn": router.config.asn, "address": None}
        yield {**about, "state": "up", "sources": ["*"], **_values(reading.inside)}


def admissions(router: Router, tree: Tree) -> Iterator[Row]:
    """One that is admitted has a reason if the tree has become too poor, or is out of reach."""
    cut_off = tree.trouble and f"only within this domain: {tree.trouble}"
    others, bounds = (
        router.exterior.bgmp.gauge.read(tree).others,
        router.context.classes[tree.klass].bounds,
    )
    for party, each in tree.parties.items():
        is_in = each.standing is Standing.ADMITTED
        yield {
            "role": "sender" if party.sends else "member",
            "source": str(party.source or "*"),
            "rate_bps": each.asked_bps if party.sends else None,
            "state": str(each.standing),
            "reason": (objection(party, 0, others, bounds) or cut_off) if is_in else each.reason,
        }


def senders(router: Router, tree: Tree) -> Iterator[Row]:
    reading = router.exterior.bgmp.gauge.read(tree)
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


def offers(router: Router, tree: Tree) -> Iterator[Row]:
    for bid in tree.bids:
        offer = bid.offer
        yield {
            "domains": [*(gate.asn for gate in reversed(offer.way)), router.config.asn],
            "found_by": "default" if offer.is_default else "search",
            "result": _result(tree, bid),
            **_values(offer.outlook),
            "reason": next(iter(bid.objections.values()), None),
        }


def _result(tree: Tree, bid: Bid) -> str:
    return "chosen" if bid is tree.chosen else "bounds" if bid.objections else "not_chosen"


def _values(outlook: Outlook) -> Row:
    def ends(name: str, reach: Reach) -> Row:
        figures = describe_metrics(reach.metrics).items()
        return {key.replace("_", f"_{name}_"): n if reach.farthest else None for key, n in figures}

    return {
        "received_bps": outlook.received_bps,
        "feasible_bps": _bps(outlook.feasible),
        "bottleneck": name_link(outlook.feasible) if outlook.feasible.router else None,
        "spare_bps": _bps(outlook.spare),
        **ends("from", outlook.inward),
        **ends("to", outlook.outward),
    }


def _bps(room: Room) -> int | None:
    return None if room.bps == UNLIMITED else room.bps


def _view(rows: _Rows) -> Callable[[Router, Selection], Answer]:
    def view(router: Router, selection: Selection) -> Answer:
        trees = router.exterior.bgmp.trees.by_group
        for number, group in enumerate([selection.group] if selection.group else sorted(trees)):
            yield from [Pause(0)] * (number % 50 == 49)
            if (tree := trees.get(group)) and selection.klass in (None, tree.klass):
                about = {"group": str(group), "class": router.context.classes[tree.klass].name}
                for row in list(rows(router, tree)):
                    if selection.source is None or row.get("source", "*") in (
                        "*",
                        str(selection.source),
                    ):
                        yield about | row

    return view


VIEWS = {
    rows.__name__: _view(rows) for rows in (bidirectional, targets, admissions, senders, offers)
}

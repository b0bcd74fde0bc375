"""Scapy layers for PAQoSIDMR's messages. Each goes in a `layers.Record`."""

from typing import Any

from scapy import fields as f
from scapy.packet import Packet

from mcmrpd.dissect.parts import (
    CAUSES,
    PURPOSES,
    AddressField,
    Metrics,
    Part,
    TrailingField,
    bounds,
    domains,
    flags,
    key,
    listed,
    more_metrics,
    numbers,
    page,
    part,
    words,
)

_RESULTS = words(
    "no-answer chosen not-chosen taken-over bounds loop in-tree policy no-route failed-before "
    "other-class limit"
)


def _tree() -> list[Any]:
    return [f.ByteField("dscp", 0), AddressField("source"), AddressField("group")]


def _result() -> Any:
    return f.ByteEnumField("fate", 0, _RESULTS)


class RecordedHop(Part):
    fields_desc = [
        *(f.IntField("asn", 0), AddressField("router")),
        *(f.IntField("link", 0), f.ByteField("dscp", 0), f.LongField("seal", 0)),
    ]


class Requester(Part):
    fields_desc = [
        *(f.IntField("asn", 0), AddressField("router"), f.IntField("number", 0)),
        *(AddressField("address"), *bounds(), *flags("last_resort")),
    ]


class Outcome(Part):
    fields_desc = [*domains("as_path"), _result(), f.IntField("asn", 0), part("metrics", Metrics)]


class BorderPeer(Part):
    fields_desc = [
        AddressField("address"),
        f.IntField("asn", 0),
        *flags("speaks_pim"),
        f.IntField("marking", 0),
    ]


class IngressRecord(Part):
    fields_desc = [
        *key(),
        *domains("as_path"),
        part("metrics", Metrics),
        f.LongField("generation", 0),
        f.IntField("marking", 0),
    ]


class Peers(Part):
    fields_desc = listed("peers", BorderPeer)


class BorderLsa(Packet):
    fields_desc = [
        *page(),
        *listed("peers", BorderPeer),
        *listed("postings", IngressRecord),
        *(TrailingField("ipv6", Peers), more_metrics()),
    ]


class BorderOpen(Packet):
    fields_desc = [f.IntField("asn", 0), *listed("classes", f.ByteField("klass", 0))]


class Exit(Part):
    fields_desc = [AddressField("peer", "*")]


class BorderJoinRequest(Packet):
    fields_desc = [
        *(*_tree(), part("quest", Requester), f.ByteField("tries", 3), *flags("at_once")),
        *(*domains("tried"), *listed("trail", RecordedHop)),
        *(TrailingField("by", Exit), more_metrics()),
    ]


class JoinAnswer(Packet):
    fields_desc = [
        *(*_tree(), part("quest", Requester), f.IntField("probe", 0)),
        *(*domains("as_path"), *domains("ahead"), AddressField("peer", "*")),
        *(part("metrics", Metrics), *domains("replacing"), *listed("trail", RecordedHop)),
        more_metrics(),
    ]


class AnswerNack(Packet):
    fields_desc = [
        *(f.IntField("probe", 0), _result(), f.IntField("asn", 0)),
        *(part("metrics", Metrics), *listed("trail", RecordedHop)),
        more_metrics(),
    ]


class AnswerAck(Packet):
    fields_desc = [
        *(*_tree(), *numbers(f.IntField, "probe asn"), AddressField("address")),
        *(part("metrics", Metrics), *domains("replacing"), *flags("builds")),
        *listed("trail", RecordedHop),
        more_metrics(),
    ]


class JoinReport(Packet):
    fields_desc = [
        *(f.IntField("number", 0), *listed("outcomes", Outcome)),
        *(f.ByteField("total", 0), *listed("trail", RecordedHop)),
        more_metrics(),
    ]


class QosState(Packet):
    fields_desc = [
        *(*_tree(), f.ShortField("hold_s", 35), AddressField("address"), *domains("as_path")),
        *(part("metrics", Metrics), *flags("active remarked flowing")),
        f.ByteEnumField("refusal", 0, CAUSES),
        more_metrics(),
    ]


class Askers(Part):
    fields_desc = [AddressField("own"), *listed("with_members", AddressField("address"))]


class AskersIfAny(Part):
    fields_desc = listed("askers", Askers)


class BorderRefresh(Packet):
    fields_desc = [
        *(*_tree(), f.ShortField("hold_s", 35), AddressField("address")),
        f.ByteEnumField("purpose", 0, PURPOSES),
        TrailingField("serves", AskersIfAny),
    ]


class BorderPrune(Packet):
    fields_desc = _tree()


class BorderRevoke(Packet):
    fields_desc = [*_tree(), _result()]


class BorderTrace(Packet):
    fields_desc = [*_tree(), f.IntField("number", 0), *listed("trail", RecordedHop)]


class BorderTraceReply(Packet):
    fields_desc = [
        *(*numbers(f.IntField, "number asn"), AddressField("router")),
        *(*flags("has_branch is_root by_pim"), part("metrics", Metrics)),
        *(f.LongField("packets", 0), *listed("trail", RecordedHop)),
        more_metrics(),
    ]


class QosViolation(Packet):
    fields_desc = key()


class AskerReport(Packet):
    fields_desc = [
        *key(),
        f.ShortField("hold_s", 35),
        *listed("addresses", AddressField("address")),
    ]


MESSAGES = (
    *(BorderLsa, BorderOpen, BorderJoinRequest, JoinAnswer, AnswerNack, AnswerAck, JoinReport),
    *(QosState, BorderRefresh, BorderPrune, BorderRevoke, BorderTrace, BorderTraceReply),
    *(QosViolation, AskerReport),
)

"""Scapy layers for QoS-BGMP's messages. Each goes in a `layers.Record`."""

from typing import Any

from scapy import fields as f
from scapy.packet import Packet

from mcmrpd.dissect.parts import (
    AddressField,
    Metrics,
    Part,
    TrailingField,
    bounds,
    domains,
    flags,
    listed,
    more_metrics,
    numbers,
    page,
    part,
    words,
)

_REASONS = words("none no-route policy not-bidirectional off-tree limit")


class BorderHop(Part):
    fields_desc = [f.IntField("asn", 0), AddressField("address"), f.LongField("seal", 0)]


class Originator(Part):
    fields_desc = [
        *(f.IntField("asn", 0), AddressField("router")),
        *(f.IntField("number", 0), AddressField("address")),
    ]


class Residual(Part):
    fields_desc = [
        *(f.SignedLongField("bps", 2**63 - 1), f.IntField("asn", 0), AddressField("router", "*")),
        *(f.IntField("to_asn", 0), *flags("is_capped")),
    ]


class WorstPath(Part):
    fields_desc = [part("metrics", Metrics), *numbers(f.IntField, "farthest lossiest thinnest")]


class Sender(Part):
    fields_desc = [
        *(AddressField("source"), f.LongField("rate_bps", 0)),
        *(part("reach", WorstPath), part("spare", Residual), *flags("comes")),
    ]


class SourceMembers(Part):
    fields_desc = [AddressField("source"), part("reach", WorstPath), part("feasible", Residual)]


class TargetQos(Part):
    fields_desc = [
        *numbers(f.LongField, "received_bps offered_bps"),
        *(part("feasible", Residual), part("spare", Residual)),
        *(part("inward", WorstPath), part("outward", WorstPath)),
        *(*listed("senders", Sender), *listed("askers", SourceMembers)),
    ]


class Need(Part):
    fields_desc = [*flags("sends"), AddressField("source", "*"), f.LongField("rate_bps", 0)]


class Needs(Part):
    fields_desc = [*listed("parties", Need), *bounds()]


class NeedsIfAny(Part):
    fields_desc = listed("needs", Needs)


def _check() -> list[Any]:
    return [TrailingField("check", NeedsIfAny), more_metrics()]


def _originator() -> list[Any]:
    return [AddressField("group"), part("applicant", Originator)]


def _refresh() -> list[Any]:
    return [AddressField("group"), f.ShortField("hold_s", 35)]


class GroupLsa(Packet):
    fields_desc = [
        *(*page(), AddressField("group"), *flags("needs_tree has_targets is_anchor")),
        *(*domains("as_path"), *flags("is_counted"), part("outlook", TargetQos)),
        *(*listed("plan", BorderHop), *numbers(f.IntField, "plan_number plan_for")),
        *(*flags("is_withdrawn"), more_metrics()),
    ]


class TreeRequest(Packet):
    fields_desc = [
        *(*_originator(), AddressField("source", "*")),
        *numbers(f.ByteField, "search_ttl choice hops_left"),
        *(*flags("is_relayed"), *listed("trail", BorderHop), *_check()),
    ]


class TreeSearch(Packet):
    fields_desc = [*_originator(), f.ByteField("ttl", 2), *_check()]


class TreeOffer(Packet):
    fields_desc = [
        *(*_originator(), f.IntField("asn", 0), f.ByteEnumField("hitch", 0, _REASONS)),
        *(*flags("is_default"), *listed("ahead", BorderHop), *listed("way", BorderHop)),
        *(part("outlook", TargetQos), *_check()),
    ]


class TreeJoin(Packet):
    fields_desc = [
        *_refresh(),
        *flags("is_new"),
        *listed("way", BorderHop),
        *(part("outlook", TargetQos), more_metrics()),
    ]


class TreeUpdate(Packet):
    fields_desc = [*_refresh(), *domains("as_path"), part("outlook", TargetQos), more_metrics()]


class TreePrune(Packet):
    fields_desc = [AddressField("group")]


class TreeRevoke(Packet):
    fields_desc = [AddressField("group"), f.ByteEnumField("hitch", 0, _REASONS)]


_JOINING = (TreeRequest, TreeSearch, TreeOffer)
MESSAGES = (GroupLsa, *_JOINING, TreeJoin, TreeUpdate, TreePrune, TreeRevoke)

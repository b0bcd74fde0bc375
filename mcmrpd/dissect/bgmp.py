"""Scapy layers for QoS-BGMP's messages. Each goes in a `layers.Record`."""

from typing import Any

from scapy import fields as f
from scapy.packet import Packet

from mcmrpd.dissect.parts import (
    AddressField,
    Metrics,
    Part,
    domains,
    flags,
    listed,
    numbers,
    page,
    part,
    words,
)

_HITCHES = words("none no-route policy not-bidirectional off-tree limit")


class Gate(Part):
    fields_desc = [f.IntField("asn", 0), AddressField("address"), f.LongField("seal", 0)]


class Applicant(Part):
    fields_desc = [
        *(f.IntField("asn", 0), AddressField("router")),
        *(f.IntField("number", 0), AddressField("address")),
    ]


class Room(Part):
    fields_desc = [
        *(f.SignedLongField("bps", 2**63 - 1), f.IntField("asn", 0), AddressField("router", "*")),
        *(f.IntField("to_asn", 0), *flags("is_capped")),
    ]


class Reach(Part):
    fields_desc = [part("metrics", Metrics), *numbers(f.IntField, "farthest lossiest thinnest")]


class Sender(Part):
    fields_desc = [
        *(AddressField("source"), f.LongField("rate_bps", 0)),
        *(part("reach", Reach), part("spare", Room), *flags("comes")),
    ]


class Asker(Part):
    fields_desc = [AddressField("source"), part("reach", Reach), part("feasible", Room)]


class Outlook(Part):
    fields_desc = [
        *numbers(f.LongField, "received_bps offered_bps"),
        *(part("feasible", Room), part("spare", Room)),
        *(part("inward", Reach), part("outward", Reach)),
        *(*listed("senders", Sender), *listed("askers", Asker)),
    ]


def _quest() -> list[Any]:
    return [AddressField("group"), part("applicant", Applicant)]


def _refresh() -> list[Any]:
    return [AddressField("group"), f.ShortField("hold_s", 35)]


class Presence(Packet):
    fields_desc = [
        *(*page(), AddressField("group"), *flags("needs_tree has_targets is_anchor")),
        *(*domains("as_path"), *flags("is_counted"), part("outlook", Outlook)),
        *(*listed("plan", Gate), *numbers(f.IntField, "plan_number plan_for")),
        *flags("is_withdrawn"),
    ]


class TreeRequest(Packet):
    fields_desc = [
        *(
            *_quest(),
            AddressField("source", "*"),
            *numbers(f.ByteField, "search_ttl choice hops_left"),
        ),
        *(*flags("is_relayed"), *listed("trail", Gate)),
    ]


class TreeSearch(Packet):
    fields_desc = [*_quest(), f.ByteField("ttl", 2)]


class TreeOffer(Packet):
    fields_desc = [
        *(*_quest(), f.IntField("asn", 0), f.ByteEnumField("hitch", 0, _HITCHES)),
        *(*flags("is_default"), *listed("ahead", Gate), *listed("way", Gate)),
        part("outlook", Outlook),
    ]


class TreeJoin(Packet):
    fields_desc = [*_refresh(), *flags("is_new"), *listed("way", Gate), part("outlook", Outlook)]


class TreeUpdate(Packet):
    fields_desc = [*_refresh(), *domains("as_path"), part("outlook", Outlook)]


class TreePrune(Packet):
    fields_desc = [AddressField("group")]


class TreeRevoke(Packet):
    fields_desc = [AddressField("group"), f.ByteEnumField("hitch", 0, _HITCHES)]


MESSAGES = (
    Presence,
    TreeRequest,
    TreeSearch,
    TreeOffer,
    TreeJoin,
    TreeUpdate,
    TreePrune,
    TreeRevoke,
)

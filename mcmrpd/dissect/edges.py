"""Scapy layers for what concerns the domain's edges."""

from scapy import fields as f
from scapy.packet import Packet

from mcmrpd.dissect.parts import AddressField, Part, blob, listed, page, words


class ExternalRoute(Part):
    fields_desc = [
        *(AddressField("network"), f.ByteField("length", 32)),
        f.ByteEnumField("kind", 0, words("none sources upstream pim pim-lan")),
        *(f.IntField("link", 0), f.ShortField("metric", 0), f.ShortField("cost", 0)),
    ]


class CandidateRp(Part):
    fields_desc = [
        *(AddressField("groups"), f.ByteField("length", 4), AddressField("address")),
        *(f.ByteField("priority", 0), f.ByteField("hash_mask", 30)),
        f.ByteEnumField("origin", 1, words("local announced bootstrap proxy")),
    ]


class Boundary(Part):
    fields_desc = [f.IntField("link", 0), AddressField("groups"), f.ByteField("length", 4)]


class Blocked(Part):
    fields_desc = [AddressField("source")]


class Membership(Part):
    fields_desc = [AddressField("group"), *listed("blocked", Blocked)]


class Sender(Part):
    fields_desc = [AddressField("source"), AddressField("group")]


class ProxyLsa(Packet):
    fields_desc = [*page(), *listed("memberships", Membership), *listed("senders", Sender)]


class Bootstrap(Packet):
    fields_desc = blob("packet")


MESSAGES = (ProxyLsa, Bootstrap)

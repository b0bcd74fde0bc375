import hashlib
import hmac
from dataclasses import replace

import pytest
from scapy.utils import checksum

from mcmrpd.model.address import IPV4
from mcmrpd.wire import bgmp, coslsp, mcmrp, mqma, packet, paqosidmr, records
from mcmrpd.wire.errors import Reason, RejectedError
from mcmrpd.wire.fields import structure
from mcmrpd.wire.jitter_and_hops import pairs_of
from tests.support.samples import KEY, MESSAGES, WATCHING, A

HEADER = packet.Header(A, 7, 1)


FIRST_RELEASE = {
    coslsp.Hello: {"addresses": ()},
    coslsp.ProbeReport: {"jitters_us": ()},
    mcmrp.JoinRequest: {"detour": False},
    mqma.TreeState: {"family": IPV4},
    paqosidmr.BorderLsa: {"ipv6_peers": ()},
    paqosidmr.BorderJoinRequest: {"peer": None},
    paqosidmr.BorderRefresh: {"askers": None},
    **{kind: {"needs": None} for kind in (bgmp.TreeRequest, bgmp.TreeSearch, bgmp.TreeOffer)},
}
PRUNE = mcmrp.Prune(1, 9, (KEY[1:],))


def reason(data, keys):
    with pytest.raises(RejectedError) as caught:
        packet.decode(data, keys)
    return caught.value.reason


def test_every_message_survives_the_wire():
    assert {type(message) for message in MESSAGES} == records.NAMES.keys()
    data = packet.encode(HEADER, b"".join(map(records.encode, MESSAGES)), [b"key"])
    assert packet.decode(data, [b"key"]) == (HEADER, MESSAGES)


def test_the_bytes_are_those_that_the_specification_gives():
    start = bytes.fromhex("01 01")
    rest = bytes.fromhex("01 0aff0001  0000000000000007  0000000000000001")
    rest += bytes.fromhex("0031 0011  01 00000009  0001 01 0a000165 01 ef010101")
    rest += hmac.new(b"key", start + rest, hashlib.sha256).digest()
    expected = start + checksum(start + bytes(2) + rest).to_bytes(2) + rest

    assert packet.encode(HEADER, records.encode(PRUNE), [b"key"]) == expected


def test_an_older_router_skips_unknown_records_and_appended_fields():
    prune = records.encode(PRUNE)
    longer = prune[:3] + bytes([prune[3] + 2]) + prune[4:] + b"!!"
    data = packet.encode(HEADER, bytes.fromhex("7fff 0002 abcd") + longer, [])

    assert packet.decode(data, [])[1] == [PRUNE]
    assert coslsp.ADVERTISEMENT.decode(coslsp.ADVERTISEMENT.write(WATCHING) + b"!") == WATCHING


def test_any_key_verifies_and_nothing_else_does():
    signed, plain = packet.encode(HEADER, b"", [b"new", b"old"]), packet.encode(HEADER, b"", [])

    assert packet.decode(signed, [b"old", b"new"])[0] == HEADER
    for data, keys in ((signed, [b"old"]), (signed, []), (plain, [b"new"])):
        assert reason(data, keys) is Reason.AUTHENTICATION


def test_a_change_that_keeps_the_checksum_is_caught_by_the_signature():
    data = packet.encode(HEADER, records.encode(PRUNE), [b"key"])
    swapped = data[:6] + data[8:10] + data[6:8] + data[10:]

    assert reason(swapped, [b"key"]) is Reason.AUTHENTICATION
    assert reason(data[:-1] + bytes([data[-1] ^ 1]), [b"key"]) is Reason.CHECKSUM
    assert reason(b"\x02" + data[1:], [b"key"]) is Reason.VERSION


@pytest.mark.parametrize("message", MESSAGES, ids=lambda message: type(message).__name__)
def test_a_message_that_is_cut_short_is_rejected(message):
    ((code, body),), _ = records.split(records.encode(message))
    first = FIRST_RELEASE.get(type(message), {})
    as_released = structure(type(message), *records.MESSAGES[code][1])
    whole = [
        len(as_released.write(replace(message, **first)))
    ]  # it may end before what is appended
    if pairs_of(message):
        whole.append(len((as_released.write_in_full or as_released.write)(message)))
    for size in set(range(len(body))).difference(whole):
        with pytest.raises(RejectedError):
            records.decode(code, body[:size])

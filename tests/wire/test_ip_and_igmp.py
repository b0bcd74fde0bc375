"""Our codecs against scapy's."""

import pytest
from scapy.layers.inet import IP, UDP, defragment, in4_pseudoheader
from scapy.utils import checksum

from mcmrpd.model.address import Address
from mcmrpd.wire import igmp, ip
from tests.support.samples import GROUP, SOURCE


def datagram(size=11, **fields):
    return IP(**{"src": str(SOURCE), "dst": str(GROUP), "ttl": 9, **fields}) / UDP() / (b"a" * size)


def test_forwarding_lowers_the_ttl_and_remarks_around_the_ecn_bits():
    assert ip.forwarded(bytes(datagram(tos=1)) + b"padding", 46) == bytes(datagram(tos=0xB9, ttl=8))
    assert ip.forwarded(bytes(datagram(ttl=1))) is None


def test_an_offloaded_checksum_is_finished_and_a_wrong_one_is_left():
    offloaded, damaged = datagram(), datagram()
    offloaded[UDP].chksum = checksum(in4_pseudoheader(17, offloaded, 19)) ^ 0xFFFF
    damaged[UDP].chksum = 1

    assert ip.forwarded(bytes(offloaded)) == bytes(datagram(ttl=8))
    assert IP(ip.forwarded(bytes(damaged)))[UDP].chksum == 1


def test_fragments_fit_and_come_together_again():
    whole = bytes(datagram(1400))
    pieces = ip.fragments(whole, 576)

    assert [len(piece) for piece in pieces] == [572, 572, 324]
    assert bytes(defragment([IP(piece) for piece in pieces])[0]) == whole
    assert ip.fragments(bytes(datagram(1400, flags="DF")), 576) == []


@pytest.mark.parametrize(("seconds", "code"), [(10, 100), (12.7, 127), (12.8, 128), (3072, 0xFE)])
def test_long_response_times_are_in_floating_point(seconds, code):
    query = igmp.Query(3, GROUP, seconds, (SOURCE,), suppress=True, robustness=2, interval=125)
    data = igmp.encode_query(query)

    assert data[:2] + data[4:] == bytes([0x11, code]) + GROUP + bytes([0x0A, 125, 0, 1]) + SOURCE
    assert checksum(data) == 0
    assert igmp.decode(data) == query


def test_auxiliary_data_and_unknown_records_are_skipped():
    body = (
        bytes.fromhex("2200 0000 0000 0002  0901 0000 ef000009 deadbeef  0500 0001 ef010101")
        + SOURCE
    )
    report = igmp.decode(body[:2] + checksum(body).to_bytes(2) + body[4:])

    assert report.records == ((igmp.RecordType.ALLOW, Address.parse("239.1.1.1"), (SOURCE,)),)

from itertools import product

import pytest

from mcmrpd.model import units
from mcmrpd.model.address import Address, Prefix, PrefixMap
from mcmrpd.model.forwarding import SourceFilter
from mcmrpd.model.qos import Bounds, Metrics, parse_dscp

A, B, C = (Address.parse(f"10.0.0.{n}") for n in (1, 2, 3))


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (units.parse_rate_bps, "10Mbit", 10**7),
        (units.parse_rate_bps, "10 Mbit/s", 10**7),
        (units.parse_rate_bps, "1.5 gbps", 15 * 10**8),
        (units.parse_rate_bps, "64\N{NO-BREAK SPACE}kb/s", 64_000),
        (units.parse_duration_us, "50 ms", 50_000),
        (units.parse_duration_us, ".5s", 500_000),
        (units.parse_duration_us, "250\N{MICRO SIGN}s", 250),
        (units.parse_fraction_ppm, "0.5 %", 5000),
        (parse_dscp, "ef", 46),
        (parse_dscp, "AF41", 34),
        (parse_dscp, "cs6", 48),
        (parse_dscp, "46", 46),
    ],
)
def test_quantities_are_read_as_people_write_them(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize(
    ("parse", "text"),
    [
        (units.parse_rate_bps, "10MB/s"),
        (units.parse_rate_bps, "10"),
        (units.parse_rate_bps, 10),
        (units.parse_duration_us, "1,5ms"),
        (units.parse_duration_us, "-1s"),
        (units.parse_fraction_ppm, 0.5),
        (units.parse_fraction_ppm, "101%"),
        (parse_dscp, 184),
        (parse_dscp, True),
    ],
)
def test_an_ambiguous_quantity_is_refused_by_value(parse, text):
    with pytest.raises(ValueError, match=str(text)):
        parse(text)


def test_delay_adds_loss_compounds_and_bandwidth_is_the_minimum():
    assert Metrics(10, 100_000, 5).then(Metrics(7, 200_000, 3)) == Metrics(17, 280_000, 3)


def test_a_bound_is_met_exactly_at_its_value():
    bounds = Bounds(1000, 5000, 10**6)
    assert bounds.admit(Metrics(1000, 5000, 10**6))
    assert bounds.breaches(Metrics(2000, 6000, 10**5)) == [
        "loss 0.6% > 0.5%",
        "delay 2ms > 1ms",
        "bandwidth 100kbit < 1Mbit",
    ]


def test_the_longest_prefix_of_the_same_family_wins():
    table = PrefixMap((Prefix.parse(p), p) for p in ("0.0.0.0/0", "10.0.0.0/31", "2001:db8::/32"))
    found = [table.lookup(Address.parse(a)) for a in ("10.0.0.1", "10.0.0.2", "2001:db8::1", "::2")]
    assert found == ["10.0.0.0/31", "0.0.0.0/0", "2001:db8::/32", None]


def test_filters_unite_as_rfc_3376_section_3_2_says():
    exclude, include = SourceFilter(True, frozenset({A, B})), SourceFilter(False, frozenset({B, C}))
    assert exclude.union(include) == SourceFilter(True, frozenset({A}))
    assert include.union(SourceFilter.of(A)) == SourceFilter(False, frozenset({A, B, C}))
    assert exclude.union(SourceFilter(True, frozenset({B, C}))) == SourceFilter(
        True, frozenset({B})
    )


@pytest.mark.parametrize("text", ["232.0.0.0/8", "224.0.0.0/4", "239.1.128.0/17", "232.1.1.1/32"])
def test_the_leading_bytes_of_a_prefix_find_what_it_covers(text):
    prefix = Prefix.parse(text)
    for octets in product((223, 224, 232, 239, 240), (0, 1), (0, 1, 127, 128, 255), (0, 1)):
        address = Address(bytes(octets))
        assert address.startswith(tuple(prefix.leading_bytes())) == prefix.covers(address)

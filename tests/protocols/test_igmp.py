"""One router's IGMP, fed with packets. Times are the defaults of RFC 3376."""

from random import Random

import pytest
from scapy.utils import RawPcapReader

from mcmrpd.config.schema import Config
from mcmrpd.management.requests import Views
from mcmrpd.model.actions import SendIgmp
from mcmrpd.model.address import Address, Prefix
from mcmrpd.model.events import IgmpReceived, InterfacesChanged
from mcmrpd.model.network import Attachment, Interface
from mcmrpd.router.core import Router
from mcmrpd.wire import igmp, ip
from mcmrpd.wire.errors import RejectedError
from mcmrpd.wire.igmp import RecordType as Type

QUERY = 0x11
G, CHANNEL = Address.parse("239.1.1.1"), Address.parse("232.1.1.1")


def sources(letters):
    return tuple(Address(bytes([10, 9, 9, ord(letter)])) for letter in letters)


def letters(addresses):
    return "".join(sorted(chr(Address.parse(str(address))[-1]) for address in addresses))


class Lan:
    def __init__(self, address="10.0.0.5", version=3, **config):
        address = Address.parse(address)
        config = Config.model_validate(
            {"interface": [{"name": "lan", "igmp_version": version}], **config}
        )
        self.router, self.now, self.queries = Router(config, address, {}, Random(0), 0), 0, []
        interface = Interface(2, "lan", (Attachment(address, Prefix.of(address, 24)),))
        self.router.handle(InterfacesChanged((interface,)), 0)
        self.until(0)

    def until(self, moment):
        while True:
            for action in self.router.poll(self.now):
                if isinstance(action, SendIgmp) and action.payload[0] == QUERY:
                    self.queries.append((self.now, igmp.decode(action.payload)))
            if self.now >= moment:
                return
            self.now = min(max(self.router.deadline, self.now), moment)

    def hear(self, payload, sender="10.0.0.100"):
        self.router.handle(IgmpReceived(2, Address.parse(sender), payload), self.now)
        self.until(self.now)

    def report(self, kind, listed="", group=G, version=3, sender="10.0.0.100"):
        record = igmp.Record(kind, group, sources(listed))
        self.hear(igmp.encode_report(igmp.Report(version, (record,))), sender)

    def rows(self):
        return {row["group"]: row for row in Views(self.router, None).igmp()}

    def state(self, group=G):
        row = self.rows().get(str(group))
        return row and f"{row['mode']} {letters(row['sources'])}".strip()

    def asked(self):
        return [letters(query.sources) or "G" for _, query in self.queries if query.group]


# From INCLUDE {a, b}, and from EXCLUDE with a and b requested and c and d blocked: the state at
# once, what is queried, and the state when nobody has answered (RFC 3376 sections 6.4.1, 6.4.2).
@pytest.mark.parametrize(
    ("mode", "kind", "listed", "at_once", "asked", "unanswered"),
    [
        ("include", Type.IS_INCLUDE, "be", "include abe", [], "include abe"),
        ("include", Type.IS_EXCLUDE, "be", "exclude e", [], "exclude e"),
        ("include", Type.ALLOW, "be", "include abe", [], "include abe"),
        ("include", Type.BLOCK, "be", "include ab", ["b"], "include a"),
        ("include", Type.TO_EXCLUDE, "be", "exclude e", ["b"], "exclude be"),
        ("include", Type.TO_INCLUDE, "be", "include abe", ["a"], "include be"),
        ("exclude", Type.IS_INCLUDE, "bce", "exclude d", [], "exclude d"),
        ("exclude", Type.IS_EXCLUDE, "bce", "exclude c", [], "exclude c"),
        ("exclude", Type.ALLOW, "bce", "exclude d", [], "exclude d"),
        ("exclude", Type.BLOCK, "bce", "exclude cd", ["be"], "exclude bcde"),
        ("exclude", Type.TO_EXCLUDE, "bce", "exclude c", ["be"], "exclude bce"),
        ("exclude", Type.TO_INCLUDE, "bce", "exclude d", ["G", "a"], "include bce"),
    ],
)
def test_the_state_tables(mode, kind, listed, at_once, asked, unanswered):
    lan = Lan()
    if mode == "exclude":
        lan.report(Type.IS_EXCLUDE, "cd")
    lan.report(Type.ALLOW, "ab")

    lan.report(kind, listed)

    assert (lan.state(), lan.asked()) == (at_once, asked)
    lan.until(1.99)
    assert (lan.state(), lan.asked()) == (at_once, 2 * asked)
    lan.until(2.01)
    assert (lan.state(), lan.asked()) == (unanswered, 2 * asked)


def test_a_member_that_answers_keeps_the_group_and_the_repeat_has_the_s_flag():
    lan = Lan()
    lan.report(Type.TO_EXCLUDE)
    lan.report(Type.TO_INCLUDE)
    lan.until(0.5)

    lan.report(Type.IS_EXCLUDE)

    lan.until(260.4)
    assert [query.suppress for _, query in lan.queries if query.group] == [False, True]
    assert lan.state() == "exclude"
    lan.until(260.6)
    assert lan.state() is None


def test_the_lowest_address_queries_and_the_next_takes_over():
    lan, general = Lan(), igmp.encode_query(igmp.Query(3, None, 10, robustness=3, interval=20))
    lan.hear(general, "10.0.0.9")
    lan.hear(general, "0.0.0.0")  # a snooping switch
    lan.until(200)
    assert [moment for moment, _ in lan.queries] == [0, 31.25, 156.25]

    lan.hear(general, "10.0.0.1")

    lan.until(400)
    taken_over = [(moment, query.response_time) for moment, query in lan.queries[3:]]
    assert taken_over == [(200 + 3 * 20 + 5, 1), (390, 10)]  # before any membership runs out


@pytest.mark.parametrize(
    "query",
    [
        igmp.Query(3, None, 3174.4, robustness=7, interval=31744),
        igmp.Query(3, None, 10, robustness=7, interval=31744),
        igmp.Query(3, None, 3174.4, robustness=2, interval=125),
        igmp.Query(3, G, 1, robustness=2, interval=125),
    ],
)
def test_a_query_that_would_let_memberships_lapse_does_not_silence_us(query):
    lan = Lan()
    lan.until(150)

    lan.hear(igmp.encode_query(query), "1.1.1.1")

    lan.until(300)
    assert [moment for moment, _ in lan.queries] == [0, 31.25, 156.25, 281.25]


def test_a_router_that_is_not_the_querier_follows_the_queriers_questions():
    lan = Lan()
    lan.hear(igmp.encode_query(igmp.Query(3, None, 10)), "10.0.0.1")
    lan.report(Type.TO_EXCLUDE)
    lan.report(Type.TO_INCLUDE)
    lan.hear(igmp.encode_query(igmp.Query(3, G, 1, suppress=True)), "10.0.0.1")
    lan.until(10)
    assert (lan.state(), lan.asked()) == ("exclude", [])

    lan.hear(igmp.encode_query(igmp.Query(3, G, 1)), "10.0.0.1")

    lan.until(12.1)
    assert lan.state() is None


@pytest.mark.parametrize(("version", "after_a_leave"), [(1, "exclude"), (2, None)])
def test_older_members_make_the_router_ignore_what_they_could_not_answer(version, after_a_leave):
    lan = Lan()
    lan.report(Type.IS_EXCLUDE, version=version)
    lan.report(Type.BLOCK, "a")
    lan.report(Type.TO_EXCLUDE, "b")
    lan.until(5)
    assert (lan.state(), lan.rows()[str(G)]["version"]) == ("exclude", version)

    lan.report(Type.TO_INCLUDE, version=2)

    lan.until(10)
    assert lan.state() == after_a_leave


@pytest.mark.parametrize("then", [1, 2, 3])
def test_a_version_1_host_is_given_its_ten_seconds_whatever_the_timers_and_the_others(then):
    lan = Lan(igmp={"query_interval": "2s", "response_interval": "1s"})
    lan.report(Type.IS_EXCLUDE, version=1)
    lan.report(Type.IS_EXCLUDE, version=then)
    lan.until(13.9)
    assert lan.state() == "exclude"
    lan.until(14.1)
    assert lan.state() is None


@pytest.mark.parametrize("version", [1, 2])
def test_a_querier_can_be_set_to_an_older_version(version):
    assert [query.version for _, query in Lan(version=version).queries] == [version]


def test_a_source_specific_group_cannot_be_joined_without_a_source():
    lan = Lan()
    lan.report(Type.ALLOW, "a", CHANNEL)
    for kind, version in [(Type.IS_EXCLUDE, v) for v in (1, 2, 3)] + [
        (Type.TO_EXCLUDE, 3),
        (Type.TO_INCLUDE, 2),
    ]:
        lan.report(kind, group=CHANNEL, version=version)

    lan.until(5)

    assert (lan.state(CHANNEL), lan.asked()) == ("include a", [])


@pytest.mark.parametrize("sender", ["0.0.0.0", "169.254.1.1"])
def test_a_host_with_no_address_on_the_subnet_is_heard(sender):
    lan = Lan()
    lan.report(Type.TO_EXCLUDE, sender=sender)
    assert lan.state() == "exclude"


def test_past_a_limit_new_groups_and_sources_are_ignored_and_old_ones_stay():
    lan = Lan(limits={"groups_per_interface": 1, "sources_per_interface": 2})
    lan.report(Type.ALLOW, "abc")
    lan.report(Type.ALLOW, "a", CHANNEL)
    lan.until(200)
    lan.report(Type.IS_INCLUDE, "dba")

    lan.until(400)

    assert (lan.state(), lan.state(CHANNEL)) == ("include ab", None)
    counts = lan.router.context.counts
    assert (counts["limit", "groups_per_interface"], counts["limit", "sources_per_interface"]) == (
        1,
        2,
    )


def test_one_report_cannot_ask_for_hundreds_of_passes_over_a_group():
    lan = Lan(limits={"sources_per_group": 3})
    lan.report(Type.IS_EXCLUDE)
    lan.report(Type.ALLOW, "abcd")

    lan.hear(igmp.encode_report(igmp.Report(3, (igmp.Record(Type.TO_INCLUDE, G),) * 183)))

    assert lan.asked() == ["G", "abc", "G"]


def replay(path, address, looks=()):
    """The router, and its memberships at each of these times and at the end."""
    lan, looks, seen, first = Lan(address), list(looks), [], None
    for frame, about in RawPcapReader(str(path)):
        first = first or about.sec + about.usec / 1e6
        moment = about.sec + about.usec / 1e6 - first
        while looks and looks[0] < moment:
            lan.until(looks.pop(0))
            seen.append(lan.rows())
        lan.until(moment)
        try:
            datagram = ip.decode(frame[14:])
        except RejectedError:
            continue  # captured on its sender, before the network card had set the checksum
        lan.hear(datagram.payload, str(datagram.source))
    return lan, [*seen, lan.rows()]


@pytest.mark.parametrize("address", ["1.0.0.1", "223.0.0.1"], ids=["querier", "bystander"])
class TestCaptures:
    def test_version_1(self, outside_data, address):
        _, (end,) = replay(outside_data / "captures/igmpv1-lan.pcap", address)
        expected = ("224.0.1.24", "224.0.1.60", "239.255.255.250", "239.255.255.254")
        assert {group: row["version"] for group, row in end.items()} == dict.fromkeys(expected, 1)

    def test_version_2(self, outside_data, address):
        path = outside_data / "captures/igmpv2-join-leave.pcap"
        _, (early, later, end) = replay(path, address, looks=(21, 22))
        assert early.keys() - later.keys() == {"225.1.1.3"}
        assert end.keys() == {"225.10.10.10", "225.1.1.5", "239.255.255.250"}

    def test_version_3(self, outside_data, address):
        path = outside_data / "captures/igmpv3-multihost-ssm.pcap"
        lan, seen = replay(path, address, looks=(48, 50, 77, 79, 190))
        one, two = ["192.168.224.100"], ["192.168.224.100", "192.168.224.200"]
        assert [rows["232.2.3.2"]["sources"] for rows in seen[:5]] == [one, two, two, one, one]
        lan.until(max(lan.now, 197))
        assert lan.rows().keys() == {"239.255.255.250"}

    def test_queries_alone(self, outside_data, address):
        path = outside_data / "captures/igmpv3-queries.pcap"
        lan, (end,) = replay(path, address)
        times = [
            igmp.decode(ip.decode(f[14:]).payload).response_time
            for f, _ in RawPcapReader(str(path))
        ]
        assert (end, times) == ({}, [10, 3072, 3072, 1, 1, 1])
        assert len(lan.queries) == (3 if address == "1.0.0.1" else 1)


def test_a_router_that_stops_tells_the_switches():
    actions = Lan().router.withdraw(1)
    sent = [(each.destination, each.payload[:2]) for each in actions if isinstance(each, SendIgmp)]
    assert sent == [(igmp.ALL_SNOOPERS, b"\x32\0")]


def test_groups_that_one_report_made_alike_change_and_expire_one_by_one():
    lan, groups = Lan(), [Address(bytes([232, 1, 1, n])) for n in range(1, 5)]
    records = tuple(igmp.Record(Type.ALLOW, group, sources("ab")) for group in groups)
    lan.hear(igmp.encode_report(igmp.Report(3, records)))
    lan.until(100)
    lan.report(Type.BLOCK, "a", groups[0])
    lan.report(Type.ALLOW, "c", groups[1])
    lan.hear(igmp.encode_report(igmp.Report(3, records[2:3])))
    lan.until(110)
    assert [*map(lan.state, groups)] == ["include b", "include abc", "include ab", "include ab"]
    lan.until(270)
    assert [*map(lan.state, groups)] == [None, "include c", "include ab", None]
    lan.until(370)
    assert lan.rows() == {}


def test_alike_groups_of_one_report_count_against_the_limit_of_sources():
    lan = Lan(limits={"sources_per_interface": 5})
    groups = [Address(bytes([232, 1, 1, n])) for n in range(1, 5)]
    records = tuple(igmp.Record(Type.ALLOW, group, sources("ab")) for group in groups)
    lan.hear(igmp.encode_report(igmp.Report(3, records)))
    assert [*map(lan.state, groups)] == ["include ab", "include ab", "include a", None]

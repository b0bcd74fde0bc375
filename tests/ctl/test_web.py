"""The server of `mcmrpctl web`, without a browser. The rows come from the simulator."""

import json
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from mcmrpd.ctl.client import ControlError
from mcmrpd.ctl.web import streams, trees
from mcmrpd.ctl.web.api import Api
from mcmrpd.ctl.web.cache import Cache, Pace
from mcmrpd.ctl.web.domain import Domain
from tests.support import protection
from tests.support.labs import BIN, CHANNEL, diamond, line, link, plan, simulate
from tests.support.web import control_socket, fetch, serving


def until(condition):
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return result


def answering(rig, router):
    lock = threading.Lock()

    def answer(request):
        with lock:
            return rig.network.ask(router, request)

    return answer


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    socket = tmp_path_factory.mktemp("web") / "socket"
    with (
        control_socket(socket, answering(simulate(line()), "c")),
        serving(socket, "--allow-host", "NOC.example.net") as url,
    ):
        yield url


@pytest.mark.parametrize("host", ["localhost:8000", "[::1]:80", "127.0.0.1", "noc.example.net"])
def test_loopback_and_allowed_names_are_served(url, host):
    assert fetch(url, "/", Host=host)[0].status == 200


@pytest.mark.parametrize("host", ["other.example", "localhost.example", "", "a@localhost", "[:]"])
@pytest.mark.parametrize("path", ["/", "/api/domain"])
def test_any_other_host_is_refused(url, path, host):
    response, text = fetch(url, path, Host=host)
    assert (response.status, "--allow-host" in text) == (421, True)


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE", "OPTIONS"])
def test_only_get_and_head_are_served(url, method):
    response, _ = fetch(url, "/api/domain", method)
    assert (response.status, response.headers["Allow"]) == (405, "GET, HEAD")


def test_head_gives_the_length_and_the_policy(url):
    response, _ = fetch(url, "/", "HEAD")
    assert int(response.headers["Content-Length"]) == len(fetch(url, "/")[1].encode())
    policy = response.headers["Content-Security-Policy"]
    assert policy.startswith("default-src 'none';") and "unsafe" not in policy


def test_a_page_of_another_site_gets_no_data(url):
    assert fetch(url, "/api/domain", Sec_Fetch_Site="cross-site")[0].status == 403


@pytest.mark.parametrize("path", ["/../server.py", "/server.py", "/static/main.js", "/api/join"])
def test_nothing_but_the_page_is_served(url, path):
    assert fetch(url, path)[0].status == 404


@pytest.mark.parametrize(
    ("path", "error"),
    [
        ("stream", "group: '' is not a multicast address"),
        ("stream?group=10.0.0.1", "group: '10.0.0.1' is not a multicast address"),
        ("stream?group=239.1.1.1&source=x", "source: 'x' is not a unicast address"),
        ("streams?page=0", "page: '0' is not a whole number above 0"),
        ("streams?order=x", "order: 'x' is not one of group, rate and trouble"),
    ],
)
def test_a_bad_question_is_refused_with_its_cause(url, path, error):
    response, text = fetch(url, f"/api/{path}")
    assert (response.status, json.loads(text)) == (400, {"error": error})


def test_a_refusal_of_the_daemon_is_passed_on(url):
    path = "/api/stream?group=239.1.1.1&class=tin"
    assert "tin" in until(lambda: json.loads(fetch(url, path)[1])["trees"]["error"])


def test_a_bad_option_is_named(url, tmp_path):
    for option, value, error in [
        ("--listen", "19254", "is not an address and a port"),
        ("--listen", "127.0.0.1:70000", "is not an address and a port"),
        ("--listen", url.split("/")[2], "Address already in use"),
        ("--allow-host", "http://noc/", "is not a host's name"),
    ]:
        command = [BIN / "mcmrpctl", "--socket", tmp_path / "none", "web", option, value]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
        assert (done.returncode, error in done.stderr, value in done.stderr) == (1, True, True)


def test_a_daemon_that_starts_later_is_waited_for(tmp_path):
    socket = tmp_path / "socket"
    api = Api(str(socket))
    assert "no daemon listens" in until(lambda: api.domain({})["error"])
    with control_socket(socket, answering(simulate(line()), "c")):
        routers = until(lambda: api.domain({}).get("routers"))
    assert [each["name"] for each in routers] == ["a", "b", "c"]


def test_an_older_daemon_is_shown_by_ids_and_without_events(tmp_path):
    socket, answer = tmp_path / "socket", answering(simulate(line()), "c")

    def older(request):
        is_new = request["view"] in ("routers", "events", "load", "streams")
        return answer({**request, "view": "unknown"} if is_new else request)

    with control_socket(socket, older):
        api = Api(str(socket))
        until(lambda: api.domain({}).get("load_age_s") and api.streams({})["age_s"])
        picture = api.domain({})
    assert [(e["id"], e["name"]) for e in picture["routers"]] == [
        (f"10.255.0.{number}", None) for number in (1, 2, 3)
    ]
    assert (picture["own"], picture["events"], picture["error"]) == ("10.255.0.3", [], None)


def test_many_browsers_cause_few_surveys_at_once(tmp_path):
    socket, may_answer = tmp_path / "socket", threading.Event()
    with control_socket(socket, lambda request: may_answer.wait(60) and []) as asked:
        api = Api(str(socket))

        def ask_for_many():
            with ThreadPoolExecutor(8) as pool:
                list(pool.map(api.stream, ({"group": f"239.1.1.{n}"} for n in range(40))))
            return asked["tree"] >= 2 and asked["explain"] >= 2

        try:
            until(ask_for_many)
            ask_for_many()
            assert asked == {"tree": 2, "explain": 2}
        finally:
            may_answer.set()


def test_an_answer_is_shared_and_a_slow_one_is_kept_longer():
    now, starts = [0.0], []
    cache = Cache(Pace(rest=1, rest_factor=10), lambda: now[0])

    def fetch_slowly():
        starts.append(now[0])
        now[0] += 2
        return len(starts)

    until(lambda: cache.get(fetch_slowly).value)
    now[0] = 21.9
    assert {cache.get(fetch_slowly).value for _ in range(100)} == {1}
    now[0] = 22
    until(lambda: cache.get(fetch_slowly).value == 2)
    assert starts == [0, 22]


def test_the_last_answer_outlives_an_error():
    cache = Cache(Pace(rest=0))
    until(lambda: cache.get(lambda: "picture").value)

    def refuse():
        raise ControlError("away")

    until(lambda: cache.get(refuse).error)
    assert cache.get(refuse).value == "picture"


class Watched:
    """A simulated domain as one of its routers shows it."""

    def __init__(self, lab, router):
        self.rig, self.router, self.domain = simulate(lab), router, Domain()
        self.names = {str(address): name for name, address in lab.router_ids.items()}

    def picture(self):
        rows = (self.rig.show(self.router, view) for view in ("routers", "links"))
        return self.domain.update(self.rig.network.now(), *rows)

    def edges(self):
        """Each edge's routers, with those that advertise it."""
        return {
            "".join(map(self.names.get, edge["routers"])): "".join(
                self.names[router] for router, rows in edge["figures"].items() if rows
            )
            for edge in self.picture()["edges"]
        }


def test_a_failed_link_is_shown_as_down_for_an_hour():
    watched = Watched(diamond(), "d")
    assert watched.edges()["ab"] == "ab"
    watched.rig.do("down", link="a-b")
    watched.rig.wait(lambda: watched.edges()["ab"] == "")
    assert [each["text"] for each in watched.picture()["changes"]] == [
        "the link between 10.255.0.1 and 10.255.0.2 is down"
    ]
    rows = (watched.rig.show("d", view) for view in ("routers", "links"))
    assert len(watched.domain.update(watched.rig.network.now() + 3601, *rows)["edges"]) == 3


def test_a_lan_stays_one_edge_while_a_router_leaves_it():
    watched = Watched(plan([link("a b c"), link("src a"), link("c rcv")]), "a")
    assert watched.edges() == {"abc": "abc"}
    watched.rig.do("stop", "c")
    watched.rig.settle()
    assert watched.edges() == {"abc": "ab"}


def test_a_link_becomes_a_lan_when_a_third_router_comes():
    watched = Watched(plan([link("a b c"), link("src a"), link("c rcv")]), "a")
    for what, edges in (("stop", {"ab": "ab"}), ("start", {"abc": "abc"})):
        watched.rig.do(what, "c")
        watched.rig.settle()
        assert watched.edges() == edges
    assert not any("down" in each["text"] for each in watched.picture()["changes"])


def test_a_restart_of_the_daemon_is_not_taken_for_failed_links():
    watched = Watched(diamond(), "d")
    before = watched.edges()
    watched.rig.do("kill", "d")
    watched.domain.note_absence()
    watched.rig.do("start", "d")
    assert watched.picture()["relearning"] and watched.edges() == before
    watched.rig.wait(lambda: not watched.picture()["relearning"])
    assert (watched.edges(), watched.picture()["changes"]) == (before, [])


def test_a_router_off_the_tree_shows_the_branches_that_the_member_has():
    rig = simulate(
        protection.network("a b 1", "b c 1", "c d 1", "a e 5", "e c 5", "b f 5", "f d 5", "a g")
    )
    protection.protected_stream(rig)
    rows = rig.show("g", "tree", group=CHANNEL, source=rig.address("src"), class_="gold")
    (tree,) = trees.survey(0, rows, {}, None).trees
    names = {str(address): name for name, address in rig.plan.router_ids.items()}
    found = [
        " ".join(["a", *(names[tree["protection"][number]["to"]] for number in branch["links"])])
        for branch in tree["branches"][str(rig.plan.router_ids["d"])]
    ]
    assert sorted(found) == protection.branches(rig) == ["a b f d", "a e c d"]


def test_a_light_stream_has_a_rate_and_one_line_for_its_classes():
    rig = simulate(line())
    for group in (CHANNEL, "232.1.1.2"):
        rig.join(group=group, source="src")
    rig.receive(rig.send(group=CHANNEL, dscp="EF", rate=100), 5)
    survey = None
    for _ in range(2):
        now, rows = rig.network.now(), rig.show("c", "tree", group=CHANNEL)
        survey = trees.survey(now, rows, {}, survey)
        rig.pause(5)
    assert {e["class"]: e["rate_pps"] for e in survey.trees} == {"gold": 100, "best-effort": 0}

    known, is_cut = streams.listing(rig.show("c", "streams"), rig.show("c", "mroute"))
    assert [(e.group, e.classes, e.is_idle) for e in known] == [
        (CHANNEL, ("gold",), False),
        ("232.1.1.2", ("gold", "best-effort"), True),
    ]
    assert not is_cut
    for asked, count in [
        ({"search": "STUDIO gold"}, 1),
        ({"class": "best-effort"}, 1),
        ({"via": "10.255.0.1 10.255.0.2"}, 2),
        ({"via": "10.255.0.1 10.255.0.3"}, 0),
    ]:
        assert streams.page(known, {"10.255.0.1": "Studio"}, asked)["found"] == count, asked

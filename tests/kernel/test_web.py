"""`mcmrpctl web` in a real browser."""

import os
import signal
import subprocess
from itertools import combinations
from math import dist

import pytest

from mcmrpd.lab.netns import namespaces
from tests.support import protection
from tests.support.browser import Browser
from tests.support.labs import BIN, CHANNEL, link
from tests.support.web import LargeDomain, control_socket, fetch, serving

NAMES = {
    "a": "<img src=x onerror=alert(1)>",
    "b": "</svg><script>alert(2)</script>",
    "c": "\"'&amp; $& <b>Zürich</b>",
}
MARKED_CLASS = "<i>bulk</i>"


@pytest.fixture
def browser(tmp_path):
    browser = Browser(tmp_path / "profile")
    try:
        yield browser
        browser.evaluate("0")  # reads what has happened since the last call
        assert browser.faults == []
    finally:
        browser.close()


def places(browser):
    return dict(
        browser.each(".router[data-value]", "[e.dataset.value, e.getAttribute('transform')]")
    )


def test_the_page_follows_a_protected_stream_through_failures(start, browser):
    shaped = {"bandwidth": "2Mbit"}
    links = [link(f"a {r}", cost=n, **shaped) for n, r in enumerate("bce", 1)]
    links += [link(f"{r} d", cost=n, **shaped) for n, r in enumerate("bce", 1)]
    classes = [protection.PROTECT["class"][0], {"name": MARKED_CLASS}]
    overrides = {router: {"name": name} for router, name in NAMES.items()}
    rig = start(protection.network(*links, overrides=overrides, **{"class": classes}))
    rig.network.traffic.most_behind = 0.05  # a burst would make placement move the stream
    protection.protected_stream(rig, rate=120, size=1200)
    ids = {name: str(address) for name, address in rig.plan.router_ids.items()}

    def half(sender, receiver):
        return f'.half[data-from="{ids[sender]}"][data-to="{ids[receiver]}"]'

    def drawn(style):
        names = {address: name for name, address in ids.items()}
        hops = browser.each(f".overlay .{style}", "[e.dataset.from, e.dataset.to]")
        return [names[sender] + names[receiver] for sender, receiver in hops]

    def path(*routers):
        return " → ".join(NAMES.get(each, each) for each in routers)

    with serving(rig.network.daemons["d"].socket) as url:
        browser.open(url)
        browser.wait(lambda: len(browser.texts(".router .name")) == 5)
        assert browser.texts(".router title") == [
            f"{NAMES.get(name, name)} ({address})" for name, address in ids.items()
        ]
        assert browser.texts("#class option") == ["all", "gold", MARKED_CLASS]
        assert browser.text("#own") == "from d"
        at_first = places(browser)

        # Load is by direction and class.
        browser.wait_for(f"{half('a', 'b')}:is(.level1, .level2) .label", "%")
        assert browser.texts(f"{half('b', 'a')}.level0")
        browser.choose("#class", MARKED_CLASS)
        browser.wait_for(f"{half('a', 'b')}.level0")
        browser.choose("#class", "")

        browser.wait_for("#list .row", "protected")
        browser.click("#list .row")
        browser.wait(lambda: browser.texts(".branch .path") == [path(*"abd"), path(*"acd")])
        browser.wait(lambda: (drawn("branch1"), drawn("branch2")) == (["ab", "bd"], ["ac", "cd"]))
        browser.wait(lambda: drawn("tree0") == ["ab", "bd"])
        browser.wait_for(".rate", "packets/s")
        assert "Mbit/s" in browser.text(".rate")
        browser.wait_for("#explain", f"{NAMES['a']} > {NAMES['b']} > d")
        browser.screenshot("protected")

        # A link fails that is not this router's own.
        rig.do("down", link="a-b")
        browser.wait_for(f"{half('a', 'b')}.down")
        browser.wait(lambda: browser.texts(".branch .path") == [path(*"acd"), path(*"aed")])
        browser.wait_for("#events p", f"the link between {NAMES['a']} and {NAMES['b']} is down")
        browser.wait_for("#events p", f"from {NAMES['b']} on to-b")
        browser.screenshot("link-down")

        # One direction of another loses packets.
        browser.press("Escape")
        rig.do("drop", "c", link="c-d", share="20%")
        browser.choose("#measure", "loss")
        browser.wait_for(f"{half('c', 'd')}.level3.breach .label", "▲")
        browser.wait_for(f"{half('d', 'c')}:not(.breach)")
        browser.click(f"{half('c', 'd')} .target")
        browser.wait_for("#place .bad", "gold: loss")
        browser.screenshot("breach")
        browser.choose("#class", MARKED_CLASS)
        browser.wait_for(f"{half('c', 'd')}.level3:not(.breach)")
        rig.do("drop", "c", link="c-d", share="0%")

        rig.do("kill", "d")
        browser.wait_for("#banner:not([hidden])", "The daemon is away")
        assert places(browser) == at_first
        browser.screenshot("away")
        rig.do("start", "d")
        rig.do("up", link="a-b")
        browser.wait(lambda: "Live" in browser.text("#status") and not browser.texts(".half.down"))

        rig.do("stop", "e")
        browser.wait_for(".router.unreachable .name", "e")
        assert places(browser) == at_first
        browser.open(url)
        assert browser.wait(lambda: places(browser)) == at_first

        assert browser.texts("img, i, body script, #map b") == []
        assert [each for each in browser.requests if not each.startswith(url)] == []
    browser.wait_for("#banner:not([hidden])", "mcmrpctl web does not answer")


def test_the_page_is_usable_with_100_routers_and_10_000_streams(browser, tmp_path):
    domain, socket = LargeDomain(100, 10_000), tmp_path / "socket"
    with control_socket(socket, domain.answer), serving(socket) as url:
        browser.open(url)
        browser.wait_for("#found", "10,000")
        browser.wait_for(".half.level1")
        at_first = places(browser)
        points = [tuple(map(float, each[10:-1].split())) for each in at_first.values()]
        assert len(points) == 100
        assert min(dist(*pair) for pair in combinations(points, 2)) > 11  # a router's diameter
        assert len(browser.texts("#list .row")) == 50
        assert browser.evaluate("document.querySelectorAll('*').length") < 5000
        browser.screenshot("large")

        browser.click("#next")
        browser.wait_for("#page", "2 of 200")
        assert browser.texts("#list .row b")[0] == "232.1.0.51"
        browser.choose("#order", "rate")
        browser.wait_for("#list .row:first-child b", "232.1.39.250")

        # By the keyboard alone
        browser.press("/", *"232.1.20.250")
        browser.wait(lambda: browser.text("#found").startswith("1 of 10,000"))
        browser.press("ArrowDown", "Enter")
        (stream,) = (row for row in domain.streams if row["group"] == "232.1.20.250")
        browser.wait(lambda: len(browser.texts(".overlay .tree0")) == len(stream["links"]))
        browser.screenshot("large-stream")

        browser.choose("#go", stream["root"])
        browser.wait(lambda: dist(browser.middle(".chosen .shape"), browser.middle("#map")) < 1)
        browser.screenshot("large-near")
        x, y = browser.middle("#map")
        browser.mouse("Pressed", x, y, button="left", clickCount=1)
        browser.mouse("Moved", x + 80, y, button="left", buttons=1)
        browser.mouse("Released", x + 80, y, button="left", clickCount=1)
        browser.wait(lambda: dist(browser.middle(".chosen .shape"), (x + 80, y)) < 1)
        browser.mouse("Wheel", x, y, deltaX=0, deltaY=-200)
        browser.wait(lambda: browser.middle(".chosen .shape")[0] > x + 100)
        browser.press("0")
        browser.wait(lambda: places(browser) == at_first)

        # A router that comes later moves no other.
        domain.neighbors["10.255.0.101"] = {domain.ids[5]: None, domain.ids[6]: None}
        browser.press("+")
        browser.wait(lambda: places(browser) != at_first)
        zoomed = places(browser)
        for each in domain.neighbors["10.255.0.101"]:
            domain.neighbors[each] = domain.neighbors[each] | {"10.255.0.101": None}
        domain.ids = [*domain.ids, "10.255.0.101"]
        browser.wait(lambda: len(places(browser)) == 101)
        assert zoomed.items() <= places(browser).items()


def test_one_command_runs_the_demo_and_opens_its_page(browser, tmp_path):
    opener, opened = tmp_path / "open", tmp_path / "opened"
    opener.write_text(f'#!/bin/sh\necho "$1" >{opened}\n')
    opener.chmod(0o755)
    command = [BIN / "mcmrp-lab", "web", "--listen", "127.0.0.1:0", "--minutes", "5"]
    environment = os.environ | {"BROWSER": str(opener), "SUDO_UID": "0"}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as lab:
        try:
            url = next(line for line in lab.stdout if "http://" in line).split()[-1]
            browser.wait(lambda: opened.exists() and opened.read_text() == f"{url}\n")
            browser.open(f"{url}#group={CHANNEL}")
            browser.wait_for("#own", "from Paris")
            browser.wait(lambda: len(browser.texts(".branch .path")) == 2)
            browser.wait_for(".member", "Barcelona")
            browser.choose(".member", "10.255.0.5")
            browser.wait_for(".branch .path", "Madrid → Barcelona")
            browser.wait_for("#explain .good", "forwarded")
            browser.screenshot("demo")
        finally:
            lab.send_signal(signal.SIGINT)
    assert not namespaces.existing(f"mcmrp-demo-{lab.pid}")
    with pytest.raises(ConnectionRefusedError):
        fetch(url, "/")

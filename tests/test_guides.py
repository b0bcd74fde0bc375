"""The guides' configurations do what the guides say, in a simulated ring."""

import re
import tomllib

import pytest

from mcmrpd.config.files import Document
from mcmrpd.config.schema import Config
from tests.support.labs import ROOT, link, plan, simulate


def example(name):
    return re.search("```toml\n(.*?)```", (ROOT / "docs" / name).read_text(), re.DOTALL)[1]


def ring(source_link, **config):
    return plan([source_link, link("a b"), link("b c"), link("a c"), link("c rcv")], **config)


@pytest.mark.parametrize("name", ["broadcast.md", "iptv.md"])
def test_the_file_is_valid(name):
    assert Document(example(name), name).validate(Config).name


def test_the_broadcast_plants_stream_loses_nothing_when_a_cable_is_pulled():
    keys = tomllib.loads(example("broadcast.md"))
    rig = simulate(ring(link("src a"), stream=keys["stream"], **{"class": keys["class"]}))
    rig.join(group="232.3.0.1", source="src")
    flow = rig.send(group="232.3.0.1", dscp="AF41")
    rig.wait(lambda: any("protected" in row["flags"] for row in rig.show("c", "mroute")))
    since = rig.receive(flow, 1)

    rig.do("down", link="a-c")

    rig.pause(3)
    assert rig.damage(flow, since=since) == (0, 0)


def test_the_iptv_edge_reports_upstream_what_a_box_behind_another_router_watches():
    classes = tomllib.loads(example("iptv.md"))["class"]
    rig = simulate(ring(link("src a", upstream=True), **{"class": classes}))
    rig.join(group="239.10.0.1")
    assert [row["group"] for row in rig.wait(lambda: rig.show("a", "proxy"))] == ["239.10.0.1"]
    assert rig.is_clean(rig.send(group="239.10.0.1", dscp="AF41"))

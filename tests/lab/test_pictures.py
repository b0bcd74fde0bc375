"""Pictures, as Graphviz really draws them."""

import subprocess
import tomllib
from xml.etree import ElementTree

import pytest

from mcmrpd.ctl import dot, reports
from mcmrpd.lab.output import picture
from mcmrpd.lab.run.runner import Runner
from mcmrpd.lab.sim.network import SimulatedNetwork
from mcmrpd.lab.spec.plan import Plan
from mcmrpd.lab.spec.schema import Lab
from tests.support.labs import CHANNEL, ROOT, link, plan, simulate

ODD = 'a"]; x -> y [\\N &amp; <b>\\'


def drawn(graph):
    """The texts of the nodes, and the (colour, texts) of the edges."""
    svg = subprocess.run(
        ["dot", "-Tsvg"], input=str(graph).encode(), capture_output=True, check=True
    )
    nodes, edges = [], []
    for group in ElementTree.fromstring(svg.stdout).findall(".//{*}g"):
        texts = [each.text for each in group.findall("{*}text")]
        if group.get("class") == "node":
            nodes += texts
        elif group.get("class") == "edge":
            edges.append((group.find("{*}path").get("stroke").upper(), texts))
    return nodes, edges


def played(data):
    layout = Plan(Lab.model_validate(data))
    return picture.draw(layout, Runner(layout, SimulatedNetwork(layout)).play())


@pytest.mark.slow
def test_each_class_has_its_colour_and_the_manuals_picture_is_current():
    nodes, edges = drawn(played(tomllib.loads((ROOT / "labs/demo.toml").read_text())))

    by_colour = [
        {texts[0] for colour, texts in edges if colour == each} for each in dot.COLOURS[:2]
    ]
    assert by_colour == [{"gold"}, {"best-effort"}]
    assert edges.count((dot.COLOURS[0], ["gold", "voice, film"])) == 2  # through `clean`
    kept = ElementTree.parse(ROOT / "docs/demo.svg").findall(".//{*}g/{*}g/{*}text")
    assert sorted(e.text for e in kept) == sorted(nodes + [t for _, texts in edges for t in texts])


@pytest.mark.slow
def test_names_stay_text_in_a_labs_picture():
    nodes, edges = drawn(
        played(
            {
                "routers": [ODD],
                "hosts": ["src", "<one>", "two"],
                "config": {"class": [{"name": ODD}]},
                "link": [{"nodes": ["src", ODD]}, {"name": "&", "nodes": [ODD, "<one>", "two"]}],
                "flow": [{"name": "\\l", "from": "src", "group": CHANNEL}],
                "event": [{"do": "join", "node": "<one>", "group": CHANNEL, "source": "src"}],
            }
        )
    )

    assert sorted(nodes) == sorted([ODD, "src", "<one>", "two", "&"])
    assert [texts for _, texts in edges if texts] == [[ODD, "\\l"]] * 3


@pytest.mark.slow
def test_names_stay_text_in_the_dot_of_show_tree():
    layout = plan([link("src a"), link("a b"), link("b rcv")], **{"class": [{"name": ODD}]})
    rig = simulate(layout)
    rig.join(group=CHANNEL, source="src")
    rig.settle()

    nodes, edges = drawn(reports.trees_as_dot(rig.show("b", "tree", group=CHANNEL)))

    assert nodes == ["10.255.0.1", "10.255.0.2", "to-rcv"]
    assert [texts for _, texts in edges] == [[ODD, f"(10.0.1.101, {CHANNEL})"], []]

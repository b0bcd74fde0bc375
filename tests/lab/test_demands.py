"""Repetita's graphs and demands, and the labs that they become."""

import sys
import tomllib

import pytest

from mcmrpd.lab.main import main

GRAPH = """NODES 3
label x y
0_New_York 0 0
1_Chicago 1 0
2_Denver 2 0

EDGES 4
label src dest weight bw delay
edge_0 0 1 10 1000000 1500
edge_1 1 0 20 1000000 1500
edge_2 1 2 10 500000 700
edge_3 2 1 10 500000 700
"""
DEMANDS = """DEMANDS 4
label src dest bw
demand_0 0 2 400000
demand_1 2 0 10
demand_2 1 1 5000
demand_3 0 1 0
"""


@pytest.fixture
def imported(tmp_path, monkeypatch, capsys):
    def imported(graph=GRAPH, demands=DEMANDS, options="--demands d --load 50"):
        monkeypatch.chdir(tmp_path)
        (tmp_path / "g").write_text(graph)
        (tmp_path / "d").write_text(demands)
        monkeypatch.setattr(sys, "argv", ["mcmrp-lab", "import", "g", *options.split()])
        return main(), *capsys.readouterr()

    return imported


def test_links_and_demands_are_scaled_together(imported):
    status, text, notes = imported()
    lab = tomllib.loads(text)
    assert (status, lab["routers"]) == (0, ["New York", "Chicago", "Denver"])
    assert [(e["cost"], e["delay"], e["capacity"]) for e in lab["link"][:2]] == [
        ([10, 20], "1.5ms", "2Mbit"),
        (10, "0.7ms", "1Mbit"),
    ]
    rates = [8 * flow["rate"] * (flow["size"] + 42) for flow in lab["flow"]]
    assert rates == [pytest.approx(400_000, rel=0.001), 400]
    assert "raised to one small packet a second: Denver > New York" in notes
    assert "stay on one node: Chicago > Chicago; New York > Chicago" in notes


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ({"graph": GRAPH.replace("EDGES 4", "EDGES 5")}, "g: line 7: it announces 5 rows, and 4"),
        ({"graph": GRAPH.replace("edge_2 1 2", "edge_2 1 3")}, "g: line 11: '3' is not the number"),
        (
            {"graph": GRAPH.replace(" 700\n", "\n")},
            "g: line 11: 'edge_2 1 2 10 500000' is not like",
        ),
        ({"graph": GRAPH.replace("500000", "0")}, "demands need a speed on every link"),
        ({"demands": DEMANDS.replace("400000", "-4")}, "d: line 3: '-4' is not a number"),
        ({"demands": GRAPH}, "d: it has no line like 'DEMANDS 10'"),
        ({"options": "--demands absent"}, "absent: No such file"),
        ({"options": "--load 50"}, "name their file with --demands"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_line(imported, keys, error):
    status, text, said = imported(**keys)
    assert status != 0 and text == "" and error in said

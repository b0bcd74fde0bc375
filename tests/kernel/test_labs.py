"""mcmrp-lab itself, and the labs that come with it."""

import fcntl
import json
import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from mcmrpd.lab.netns import namespaces
from mcmrpd.lab.netns.network import HOME
from tests.support.labs import BIN, OWN_LABS, ROOT

DEMO = ROOT / "labs/demo.toml"


def lab(*words, **keys):
    return subprocess.run([BIN / "mcmrp-lab", *words], capture_output=True, text=True, **keys)


def play(lock_folder, *words):
    """A lab has a timetable. The one that restarts a daemon cannot keep it while the dozens of
    daemons of the other labs import their code, so it runs apart from those."""
    is_alone = Path(words[1]).stem == "failure"
    with open(lock_folder / "labs.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX if is_alone else fcntl.LOCK_SH)
        return lab(*words)


@pytest.fixture
def lock_folder(tmp_path_factory):
    return tmp_path_factory.getbasetemp().parent  # the same for all workers


def host_network():
    return [namespaces.run("ip", *command.split()) for command in ("link", "route", "rule")]


def copy_of_demo(directory, text=None):
    file = directory / f"{directory.name[-20:]}{os.getpid()}"[-20:]
    file.write_text(text or DEMO.read_text())
    return file


def remains_of(file):
    commands = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            commands.append((process / "cmdline").read_text())
        except OSError:
            continue
    daemons = [command for command in commands if f"{HOME}/{file.name}" in command]
    return [*daemons, *HOME.glob(f"{file.name}*"), *namespaces.NETNS.glob(f"mcmrp-{file.name}*")]


def test_the_demo_loses_half_on_shortest_paths_and_nothing_with_placement(lock_folder):
    result = play(lock_folder, "compare", ROOT / "labs/placement.toml")

    assert result.returncode == 0, result.stdout + result.stderr
    before, after = map(float, re.findall(r"Lost: .* or (.*)%", result.stdout))
    assert before > 45 and after == 0
    assert "west > north   212%  ####################|#####" in result.stdout


@pytest.mark.parametrize("file", OWN_LABS, ids=lambda file: file.stem)
def test_the_labs_do_what_they_expect(file, tmp_path, lock_folder):
    result = play(lock_folder, "run", file, "--svg", tmp_path / "trees.svg")

    assert result.returncode == 0, result.stdout + result.stderr
    assert 'stroke="#e69f00"' in (tmp_path / "trees.svg").read_text()  # the first class's tree


def test_a_lab_fails_if_what_it_expects_does_not_happen(tmp_path):
    file = copy_of_demo(tmp_path, DEMO.read_text().replace('max_loss = "0.5%"', ""))

    result = lab("sim", file)

    assert result.returncode == 1
    assert "the path is west > lossy > east" in result.stdout


def test_ctrl_c_cleans_up_and_the_hosts_network_is_never_touched(tmp_path):
    file, found = copy_of_demo(tmp_path), host_network()
    command = [BIN / "mcmrp-lab", "run", file]

    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as process:
        process.stdout.readline()  # it speaks once the daemons are started
        assert remains_of(file)
        assert host_network() == found
        os.killpg(process.pid, signal.SIGINT)

    assert process.returncode == 130
    assert remains_of(file) == []


def test_a_person_can_explore_between_up_and_down(tmp_path):
    file = copy_of_demo(tmp_path)
    try:
        assert "to-alice" in lab("up", file).stdout
        assert "is up already" in lab("up", file).stderr
        shown = lab("exec", file, "east", "mcmrpctl", "show", "neighbors", "--json").stdout
        assert [row["state"] for row in json.loads(shown)] == ["up", "up"]

        send = [BIN / "mcmrp-lab", "exec", file, "studio", "mcmrp-lab", "send", "239.1.1.1"]
        with subprocess.Popen([*send, "--dscp", "ef"]) as sender:
            receive = [BIN / "mcmrp-lab", "exec", file, "bob", "mcmrp-lab", "receive", "239.1.1.1"]
            with subprocess.Popen(receive, stdout=subprocess.PIPE, text=True) as receiver:
                heard = any("from 10.0.5.101 marked EF" in line for line in receiver.stdout)
                receiver.terminate()
            sender.terminate()
        assert heard
        by_hand = f"""mcmrpctl detach
            (until mcmrpd --config {HOME / file.name}/west.toml; do :; done) >/dev/null 2>&1 &
            until mcmrpctl show rp; do sleep 1; done"""
        assert lab("exec", file, "west", "sh", "-c", by_hand, timeout=120).returncode == 0
    finally:
        assert lab("down", file).returncode == 0
    assert remains_of(file) == []

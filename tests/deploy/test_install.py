"""The package, installed as a user would and far from the checkout, does the demo's job."""

import shutil
import subprocess
import sys

import pytest

from tests.support.labs import ROOT


def run(*command, cwd):
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.packaging
def test_a_wheel_built_from_git_runs_the_demo(tmp_path):
    source, pip = tmp_path / "source", tmp_path / "venv/bin/pip"
    for name in run("git", "ls-files", "-co", "--exclude-standard", cwd=ROOT).splitlines():
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, source / name)
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for words in (("init",), ("add", "."), (*identity, "commit", "-m", "Snapshot")):
        run("git", *words, cwd=source)
    run(sys.executable, "-m", "venv", "venv", cwd=tmp_path)

    run(pip, "wheel", "--no-deps", f"git+{source.as_uri()}", cwd=tmp_path)
    run(pip, "install", *tmp_path.glob("mcmrpd-*.whl"), cwd=tmp_path)
    shutil.rmtree(source)

    output = run(tmp_path / "venv/bin/mcmrp-lab", "run", ROOT / "labs/demo.toml", cwd=tmp_path)
    assert output.endswith("PASSED\n")

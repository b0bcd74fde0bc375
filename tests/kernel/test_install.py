"""The package, installed as a user would and far from the checkout, does the demo's job."""

import shutil
import subprocess
import sys

import pytest

from tests.labs import ROOT


def run(*command, cwd):
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_an_installed_package_runs_the_demo(tmp_path, way):
    source, pip = tmp_path / "source", tmp_path / "venv/bin/pip"
    for name in run("git", "ls-files", "-co", "--exclude-standard", cwd=ROOT).splitlines():
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, source / name)
    run(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    if way == "wheel":
        run(pip, "wheel", "--no-deps", source, cwd=tmp_path)
        (package,) = tmp_path.glob("mcmrpd-*.whl")
    else:
        identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
        for words in (("init",), ("add", "."), (*identity, "commit", "-m", "Snapshot")):
            run("git", *words, cwd=source)
        package = f"git+{source.as_uri()}"

    run(pip, "install", package, cwd=tmp_path)
    shutil.rmtree(source)

    output = run(tmp_path / "venv/bin/mcmrp-lab", "run", ROOT / "labs/demo.toml", cwd=tmp_path)
    assert output.endswith("PASSED\n")

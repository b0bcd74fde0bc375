"""The released version, from git history: its files, and its package as pip installs it.

python -m tests.support.release    installs it ahead of the tests
"""

import fcntl
import shutil
import subprocess
import sys
import tarfile
from functools import cache
from importlib import import_module
from importlib.machinery import BuiltinImporter, FrozenImporter, PathFinder
from io import BytesIO
from pathlib import Path

from mcmrpd import renamed
from mcmrpd.lab.netns.daemons import Daemon
from mcmrpd.lab.sim.network import SimulatedNetwork

RELEASE = "a981ba1"
ROOT = Path(__file__).parents[2]
_CACHE = Path(sys.prefix) / "releases" / RELEASE


def _once(name, make):
    """Several test processes may ask at the same time."""
    _CACHE.mkdir(parents=True, exist_ok=True)
    folder, draft = _CACHE / name, _CACHE / f"{name}.draft"
    with open(_CACHE / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            shutil.rmtree(draft, ignore_errors=True)
            make(draft)
            draft.rename(folder)
    return folder


def source():
    def extract(folder):
        done = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
        assert done.returncode == 0, f"these tests need the whole git history: {done.stderr}"
        with tarfile.open(fileobj=BytesIO(done.stdout)) as archive:
            archive.extractall(folder)

    return _once("source", extract)


def installed():
    """A folder for PYTHONPATH. It shares our own version's libraries."""

    def install(folder):
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        subprocess.run([*pip, "--no-deps", "--target", folder, source()], check=True)

    return _once("package", install)


@cache
def simulator():
    """The release's `lab.sim.network`, beside ours. It shares only our addresses and our wires."""
    shared = ["mcmrpd.model.address", "mcmrpd.lab.sim.wires"]

    def take_modules():
        names = [name for name in sys.modules if name.partition(".")[0] == "mcmrpd"]
        return {name: sys.modules.pop(name) for name in names}

    ours, finders = take_modules(), sys.meta_path
    sys.modules.update({name: ours[name] for name in shared})
    sys.path.insert(0, str(source()))
    sys.meta_path = [BuiltinImporter, FrozenImporter, PathFinder]
    try:
        metrics = import_module("mcmrpd.model.qos").Metrics
        metrics.jitter_us = metrics.hops = 0  # its routers get our configuration, with our bounds
        return import_module("mcmrpd.lab.sim.network")
    finally:
        sys.meta_path = finders
        sys.path.pop(0)
        take_modules()
        sys.modules.update(ours)


def _as_released(config):
    """The release hands on every key of [paqosidmr], so that must have none that is new."""
    table = config.paqosidmr.model_copy()
    for key in ("ipv6_address", "alternate_paths"):
        del table.__dict__[key]
    return config.model_copy(update={"paqosidmr": table})


class MixedNetwork(SimulatedNetwork):
    """A simulated network in which the `released` routers run the release's code."""

    def __init__(self, plan, seed, log, released):
        self.released = released
        super().__init__(plan, seed, log)

    def _node(self, name, *arguments):
        if name in self.released:
            node = simulator().Node(name, *arguments)
            node.config = _as_released(node.config)
            return node
        return super()._node(name, *arguments)

    def configure(self, router, changes):
        config = self._plan.config(router, changes)
        self.nodes[router].configure(_as_released(config) if router in self.released else config)

    def ask(self, router, request):
        if router not in self.released or self.nodes[router].router is None:
            return super().ask(router, request)
        if view := request.get("view"):
            old_names = {new: old for old, new in renamed.VIEW_NAMES.items()}
            request = request | {"view": old_names.get(view, view)}
        return simulator().SimulatedNetwork.ask(self, router, request)


class ReleasedDaemon(Daemon):
    """Runs the release, until `is_upgraded` is set."""

    is_upgraded = False

    def write_config(self, data):
        """The release has no names."""
        super().write_config({key: value for key, value in data.items() if key != "name"})

    def command(self):
        if self.is_upgraded:
            return super().command()
        return ["env", f"PYTHONPATH={installed()}", *super().command()]

    def program_folder(self):
        """Where a process started by `command` finds the package."""
        python = self.command()[: self.command().index("-m")]
        script = "import mcmrpd; print(mcmrpd.__path__[0])"
        return Path(subprocess.check_output([*python, "-c", script], text=True).strip()).parent


if __name__ == "__main__":
    installed()

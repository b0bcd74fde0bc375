"""Debian's packages, unpacked into a cache and not installed, so that no service starts."""

import functools
import os
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

from mcmrpd.lab.netns.namespaces import tool
from mcmrpd.lab.spec.plan import LabError


def cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mcmrpd"


def download(package: str, directory: str) -> Path:
    _update_lists()
    done = _apt("download", package, directory=directory)
    if done.returncode:
        raise LabError(f"cannot download Debian's {package}: {done.stderr.strip()}")
    return next(Path(directory).glob(f"{package}_*.deb"))


def unpacked(*packages: str) -> Path:
    """One folder with the files of all of them, named after the first."""
    folder = cache() / packages[0]
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as name:
            for package in packages:
                subprocess.run(["dpkg", "-x", download(package, name), f"{name}/ready"], check=True)
            with suppress(OSError):  # another process was quicker
                Path(name, "ready").rename(folder)
    return folder


@functools.cache
def _update_lists() -> None:
    """It fails while another process does the same, and then the lists at hand must do."""
    _apt("update", directory="/")


def _apt(*words: str, directory: str) -> subprocess.CompletedProcess[str]:
    command = [tool("apt-get"), "-qq", *words]
    return subprocess.run(command, cwd=directory, capture_output=True, text=True)

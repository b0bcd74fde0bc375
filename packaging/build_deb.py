"""Builds the package for Debian 12.

python packaging/build_deb.py FOLDER    writes mcmrpd_VERSION_ARCH.deb there

The code and its libraries go into a virtual environment on Debian's own Python, so that they
neither see nor disturb the machine's other Python packages.
"""

import gzip
import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import distributions
from pathlib import Path
from string import Template

import licences
import man_pages
from argcomplete import shellcode

from mcmrpd import __version__

HERE = Path(__file__).parent
ROOT = HERE.parent
_PRIVATE = "usr/lib/mcmrpd"
_LIBRARIES = f"{_PRIVATE}/lib/python3.11/site-packages"
_PROGRAMS = {"mcmrpd": "usr/sbin", "mcmrpctl": "usr/bin", "mcmrp-lab": "usr/bin"}
_SHEBANG = f"#!/{_PRIVATE}/bin/python3 -IB\n"
_LAUNCHER = "import sys\n\nfrom {0.module} import {0.attr}\n\nsys.exit({0.attr}())\n"
_COMPLETIONS = {
    "bash": "usr/share/bash-completion/completions/mcmrpctl",
    "zsh": "usr/share/zsh/vendor-completions/_mcmrpctl",
    "fish": "usr/share/fish/vendor_completions.d/mcmrpctl.fish",
}
_BUILT = shutil.ignore_patterns("__pycache__", "*.o")


def build(folder: Path) -> Path:
    if sys.version_info[:2] != (3, 11):
        raise SystemExit(
            "the package is for Debian 12's Python 3.11, and must be built with 3.11 too; "
            "run `make clean`, then `make deb PYTHON=python3.11`"
        )
    architecture = subprocess.check_output(["dpkg", "--print-architecture"], text=True).strip()
    package = folder / f"mcmrpd_{__version__}_{architecture}.deb"
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        tree = Path(scratch, "tree")
        _add_libraries(tree, _wheel(Path(scratch, "source")))
        _add_programs(tree)
        _add_service(tree)
        _add_manual(tree)
        _add_control(tree, architecture)
        _set_modes(tree)
        _run("dpkg-deb", "--root-owner-group", "-Zxz", "-z1", "--build", tree, package)
    return package


def _run(*command: str | Path) -> None:
    if subprocess.run(command, stdout=subprocess.DEVNULL).returncode:
        raise SystemExit(f"failed: {' '.join(map(str, command))}")


def _pip(*words: str | Path) -> None:
    _run(sys.executable, "-m", "pip", "--disable-pip-version-check", *words)


def _write(path: Path, content: str | bytes, mode: int = 0o644) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    path.chmod(mode)


def _wheel(source: Path) -> Path:
    """From a copy, because the build would rewrite the checkout's eBPF objects."""
    shutil.copytree(ROOT / "mcmrpd", source / "mcmrpd", ignore=_BUILT)
    for name in ("pyproject.toml", "hatch_build.py", "README.md"):
        shutil.copy(ROOT / name, source)
    _pip("wheel", "--no-deps", "--wheel-dir", source, source)
    return next(source.glob("mcmrpd-*.whl"))


def _add_libraries(tree: Path, wheel: Path) -> None:
    """With their bytecode, so that dpkg owns every file and can replace or restore it."""
    libraries = tree / _LIBRARIES
    platforms = [f"--platform=manylinux{each}_{platform.machine()}" for each in ("2014", "_2_28")]
    options = ["--no-compile", "--only-binary=:all:", "--root-user-action=ignore", *platforms]
    _pip("install", *options, "--ignore-installed", "--target", libraries, f"{wheel}[decode]")
    for unused in ("bin", "share"):
        shutil.rmtree(libraries / unused, ignore_errors=True)
    for origin in libraries.glob("*.dist-info/direct_url.json"):  # it names the scratch folder
        origin.unlink()
    options = ["-q", "--invalidation-mode=checked-hash", "-d", f"/{_LIBRARIES}"]
    _run(sys.executable, "-m", "compileall", *options, libraries)


def _add_programs(tree: Path) -> None:
    private = tree / _PRIVATE
    _write(private / "pyvenv.cfg", "home = /usr/bin\ninclude-system-site-packages = false\n")
    check = (HERE / "check_running_configuration.py").read_text()
    _write(private / "bin/check-running-configuration", _SHEBANG + check, 0o755)
    (private / "bin/python3").symlink_to("../../../bin/python3.11")
    (ours,) = distributions(name="mcmrpd", path=[str(tree / _LIBRARIES)])
    for each in ours.entry_points.select(group="console_scripts"):
        _write(tree / _PROGRAMS[each.name] / each.name, _SHEBANG + _LAUNCHER.format(each), 0o755)
    for shell, path in _COMPLETIONS.items():
        _write(tree / path, shellcode(["mcmrpctl"], shell=shell))


def _add_service(tree: Path) -> None:
    unit = (ROOT / "systemd/mcmrpd.service").read_text()
    for name in ("mcmrpd", "mcmrpctl"):
        unit = unit.replace(f"/opt/mcmrpd/bin/{name}", f"/{_PROGRAMS[name]}/{name}")
    unit = unit.replace("[Unit]\n", "[Unit]\nDocumentation=man:mcmrpd(8) man:mcmrpd.toml(5)\n")
    _write(tree / "lib/systemd/system/mcmrpd.service", unit)
    for source, path in (
        ("systemd/mcmrpd.sysusers", "usr/lib/sysusers.d/mcmrpd.conf"),
        ("packaging/debian/mcmrpd.preset", "lib/systemd/system-preset/80-mcmrpd.preset"),
        ("etc/mcmrpd.toml", "usr/share/mcmrpd/mcmrpd.toml"),
        ("etc/mcmrpd.rules.yml", "usr/share/mcmrpd/mcmrpd.rules.yml"),
        ("etc/grafana-dashboard.json", "usr/share/mcmrpd/grafana-dashboard.json"),
    ):
        _write(tree / path, (ROOT / source).read_bytes())


def _add_manual(tree: Path) -> None:
    """Laid out as in the checkout and not compressed, so that its links work."""
    manual = tree / man_pages.MANUAL.lstrip("/")
    for name in ("docs", "etc", "labs", "systemd"):
        shutil.copytree(ROOT / name, manual / name, ignore=_BUILT)
    for page in ROOT.glob("*.md"):
        shutil.copy(page, manual)
    (manual / "mcmrpd").symlink_to(os.path.relpath(tree / _LIBRARIES / "mcmrpd", manual))
    _write(manual / "copyright", licences.copyright_file(tree / _LIBRARIES, f"/{_LIBRARIES}"))
    for name, text in man_pages.pages().items():
        compressed = gzip.compress(text.encode(), mtime=0)
        _write(tree / f"usr/share/man/man{name[-1]}/{name}.gz", compressed)


def _add_control(tree: Path, architecture: str) -> None:
    files = sorted(each for each in tree.rglob("*") if each.is_file() and not each.is_symlink())
    sums = (f"{hashlib.md5(e.read_bytes()).hexdigest()}  {e.relative_to(tree)}\n" for e in files)
    _write(tree / "DEBIAN/md5sums", "".join(sums))
    control = Template((HERE / "debian/control").read_text()).substitute(
        version=__version__,
        architecture=architecture,
        size_kib=sum(each.stat().st_size // 1024 + 1 for each in files),
    )
    _write(tree / "DEBIAN/control", control)
    for script in ("postinst", "prerm", "postrm"):
        _write(tree / "DEBIAN" / script, (HERE / "debian" / script).read_text(), 0o755)


def _set_modes(tree: Path) -> None:
    """The builder's umask must not keep the service's user from reading its code."""
    for path in (tree, *tree.rglob("*")):
        if not path.is_symlink():
            path.chmod(0o755 if path.stat().st_mode & 0o100 else 0o644)


if __name__ == "__main__":
    print(build(Path(sys.argv[1])))

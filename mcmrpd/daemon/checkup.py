"""What `mcmrpctl doctor` can tell from the machine."""

import os
import platform
import re
import stat
from collections.abc import Iterator
from pathlib import Path
from shlex import quote

from mcmrpd.config.files import ConfigError, read_keys
from mcmrpd.daemon.kernel import Kernel
from mcmrpd.linux import supervisor, tuning
from mcmrpd.linux.process import missing_capabilities
from mcmrpd.management.diagnosis.doctor import Finding, editing

_OLDEST_KERNEL = (6, 1)
_SHORTEST_SECRET = 16


async def examine(kernel: Kernel, config_file: Path) -> list[Finding]:
    restart = f"mcmrpctl detach; sleep 1; mcmrpd --config {quote(str(config_file))} &"
    restart = "systemctl restart mcmrpd" if supervisor.is_present() else restart
    found = [*_settings(kernel), *_features(kernel), *_keys(kernel, config_file)]
    for text in await kernel.damage():
        found.append(Finding("kernel", "problem", text, restart))
    is_tc = kernel.dataplane.name == "tc"
    if not supervisor.is_present() and (not is_tc or missing_capabilities("CAP_SYS_ADMIN")):
        needs = "systemd or CAP_SYS_ADMIN" if is_tc else "systemd"
        text = f"a restart interrupts traffic without {needs}"
        command = "mcmrpctl detach; systemctl enable --now mcmrpd"
        found.append(Finding("privileges", "warning", text, command))
    return found


def _settings(kernel: Kernel) -> Iterator[Finding]:
    """The daemon sets these at its start, so they were changed since, or are not ours to write."""
    for device in kernel.devices.values():
        name = device.name
        for setting, wanted in tuning.amiss(device).items():
            if setting == "allmulticast":
                command = f"ip link set dev {quote(name)} allmulticast on"
                yield Finding("forwarding", "problem", f"{name} filters groups", command)
            else:
                text = f"off on {name}" if setting == "forwarding" else f"strict on {name}"
                yield Finding(setting, "problem", text, _sysctl(name, setting, wanted))
        if device.works and not device.interface.attachments and tuning.rp_filter(name):
            text = f"on, and {name} has no address, so all that comes in there is dropped"
            command = "; ".join(_sysctl(each, "rp_filter", 0) for each in ("all", name))
            yield Finding("rp_filter", "problem", text, command)


def _sysctl(name: str, setting: str, value: int) -> str:
    """With slashes, since the name of a VLAN has a dot in it."""
    return f"sysctl -w {quote(f'net/ipv4/conf/{name}/{setting}={value}')}"


def _features(kernel: Kernel) -> Iterator[Finding]:
    upgrade, release = "apt-get install linux-image-amd64", platform.release()
    if tuple(map(int, re.findall(r"\d+", release)[:2])) < _OLDEST_KERNEL:
        yield Finding("kernel", "warning", f"Linux {release} is older than we test on", upgrade)
    if kernel.why_not_tc:
        text = f"using mroute, which may lose packets when a tree moves: {kernel.why_not_tc}"
        if "needs CAP_" in kernel.why_not_tc:
            yield Finding("privileges", "warning", text, "systemctl enable --now mcmrpd")
        else:
            command = "apt-get install libbpf1" if "libbpf" in kernel.why_not_tc else upgrade
            yield Finding("kernel", "warning", text, command)


def _keys(kernel: Kernel, config_file: Path) -> Iterator[Finding]:
    if kernel.config.key_file is None:
        file = quote(str(config_file.parent / "keys"))
        text = 'nothing is signed; make one key, give it to every router, and set key_file = "keys"'
        make = f"[ -e {file} ] || (umask 027; openssl rand -hex 32 > {file})"
        yield Finding(
            "keys", "warning", text, f"{make}; {_protect(file)} && {editing(config_file)}"
        )
    for name in dict.fromkeys(kernel.config.key_files):
        yield from _key_file(config_file.parent / name)


def _protect(file: str) -> str:
    return f"chown root:{os.getegid()} {file} && chmod 640 {file}"


def _key_file(path: Path) -> Iterator[Finding]:
    file = quote(str(path))
    protect = _protect(file)
    try:
        secrets, mode = read_keys(path), path.stat().st_mode
    except (ConfigError, OSError) as error:
        yield Finding("keys", "problem", f"the next reload or start will fail: {error}", protect)
        return
    if mode & (stat.S_IROTH | stat.S_IWOTH):
        yield Finding("keys", "problem", f"{path} is open to every user", protect)
    if min(map(len, secrets)) < _SHORTEST_SECRET:
        text = f"a secret in {path} is short enough to guess; roll over to a new one"
        yield Finding("keys", "warning", text, f"openssl rand -hex 32 >> {file}")

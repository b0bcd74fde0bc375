"""Writes down what the release offered. The record changes only when there is a new release.

sudo .venv/bin/python -m tests.release.record
"""

import importlib
import inspect
import json
import os
import subprocess
import sys
from pathlib import Path

PUBLIC = (
    "model",
    "paths",
    "wire",
    "config",
    "dissect",
    "router.core",
    "lab.rig",
    "lab.sim.network",
)


def save(folder, name, value):
    """One item a line, for the sake of diffs."""
    if isinstance(value, dict):
        lines = [f"{json.dumps(key)}: {json.dumps(each)}" for key, each in value.items()]
        text = "{\n" + ",\n".join(lines) + "\n}\n"
    else:
        text = "[\n" + ",\n".join(map(json.dumps, value)) + "\n]\n"
    (folder / f"{name}.json").write_text(text)


def record_from_within(source, folder):
    """In a process that has the release's `mcmrpd` and `tests` in place of ours."""
    import surface
    from tests.fuzzing import IGMP

    from mcmrpd.config.schema import load
    from mcmrpd.wire import packet, records
    from tests.wire import samples

    public, private = {}, {}
    for file in sorted(source.glob("mcmrpd/**/*.py")):
        name = ".".join(file.relative_to(source).with_suffix("").parts).removesuffix(".__init__")
        if name.endswith("__main__"):
            continue
        module = importlib.import_module(name)
        values = {each: getattr(module, each) for each in surface.defined_in(file)}
        if name.startswith(tuple(f"mcmrpd.{each}" for each in PUBLIC)):
            public[f"{name}:"] = None
            for each, value in values.items():
                public |= surface.describe(f"{name}:{each}", value)
        else:
            private[name] = [e for e, value in values.items() if inspect.isclass(value)]
    save(folder, "public", public)
    save(folder, "private", private)
    save(folder, "mininet", surface.mininet_node(source / "labs/mininet/mcmrpd_node.py"))
    save(folder, "commands", commands := surface.commands())
    save(folder, "keys", surface.keys())
    views = [e.split()[2] for e in commands if e.startswith("mcmrpctl show ")]
    views = sorted({each for each in views if not each.startswith("-")})
    save(folder, "fields", surface.view_fields(views, source / "labs"))
    files = [*source.glob("etc/*.toml"), *source.glob("labs/containerlab/*.toml")]
    save(
        folder, "files", {str(f.relative_to(source)): surface.plain(load(f)) for f in sorted(files)}
    )

    header, encoded = packet.Header(samples.A, 7, 1), [*map(records.encode, samples.MESSAGES)]
    found = {
        "record": encoded,
        "packet": [packet.encode(header, encoded[0], [])],
        "signed packet": [packet.encode(header, encoded[0], [surface.KEY])],
        "igmp": IGMP,
        "bgp": samples.BGP,
        "msdp": samples.MSDP,
        "pim": samples.PIM,
    }
    wire = [
        [kind, data.hex(), surface.plain(surface.DECODERS[kind](data))]
        for kind, some in found.items()
        for data in some
    ]
    save(folder, "wire", wire)
    save(folder, "decode", surface.decoded(encoded))


def main():
    from mcmrpd.lab.netns.network import RealNetwork, running
    from tests.support import monitored, release
    from tests.support.real_rig import RealRig

    folder = Path(__file__).with_name(release.RELEASE)
    folder.mkdir(exist_ok=True)
    environment = os.environ | {"PYTHONPATH": str(release.source())}
    command = [sys.executable, __file__, release.source(), folder]
    subprocess.run(command, env=environment, check=True)
    plan = monitored.lab()
    with running(RealNetwork(plan, f"record-{os.getpid()}", release.ReleasedDaemon)) as network:
        monitored.load(rig := RealRig(plan, network))
        save(folder, "daemon", sorted(monitored.offered(rig, only_constant=True)))


if __name__ == "__main__":
    if sys.argv[1:]:
        record_from_within(*map(Path, sys.argv[1:]))
    else:
        main()

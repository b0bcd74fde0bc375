"""Compiles the eBPF program when the package is built. The PyPI package `ziglang` brings clang
and the kernel's headers, so the machine needs no compiler."""

import importlib.util
import subprocess
import sys
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCE = Path("mcmrpd/linux/dataplane/tc/forward.c")


def compile_program(root: Path) -> Path:
    zig = importlib.util.find_spec("ziglang")
    if zig is None or zig.origin is None:
        raise RuntimeError("building mcmrpd needs the PyPI package ziglang")
    headers = Path(zig.origin).parent / "lib/libc/include"
    target = SOURCE.with_suffix(".o")
    command = [
        *(sys.executable, "-m", "ziglang", "cc"),
        *("-target", f"bpfe{sys.byteorder[0]}-freestanding", "-mcpu=v3"),
        *("-O2", "-g", "-Wall", "-Werror", "-fno-unwind-tables", "-fno-asynchronous-unwind-tables"),
        *("-isystem", str(headers / "any-linux-any"), "-c", str(SOURCE), "-o", str(target)),
    ]
    subprocess.run(command, cwd=root, check=True)
    return target


class CompileProgram(BuildHookInterface):  # type: ignore[misc, type-arg, unused-ignore]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        build_data["artifacts"].append(f"/{compile_program(Path(self.root))}")

"""Compiles the eBPF programs when the package is built. The PyPI package `ziglang` brings clang
and the kernel's headers, so the machine needs no compiler."""

import importlib.util
import subprocess
import sys
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

FOLDER = Path("mcmrpd/linux/dataplane/tc")


def compile_program(root: Path, source: str, name: str, *defines: str) -> Path:
    zig = importlib.util.find_spec("ziglang")
    if zig is None or zig.origin is None:
        raise RuntimeError("building mcmrpd needs the PyPI package ziglang")
    headers = Path(zig.origin).parent / "lib/libc/include"
    target = FOLDER / name
    command = [
        *(sys.executable, "-m", "ziglang", "cc"),
        *("-target", f"bpfe{sys.byteorder[0]}-freestanding", "-mcpu=v3"),
        *("-O2", "-g", "-Wall", "-Werror", "-fno-unwind-tables", "-fno-asynchronous-unwind-tables"),
        *(f"-D{each}" for each in defines),
        *("-isystem", str(headers / "any-linux-any")),
        *("-c", str(FOLDER / source), "-o", str(target)),
    ]
    subprocess.run(command, cwd=root, check=True)
    return target


class CompileProgram(BuildHookInterface):  # type: ignore[misc, type-arg, unused-ignore]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        root = Path(self.root)
        for made in (
            compile_program(root, "forward.c", "forward.o"),
            compile_program(root, "forward.c", "forward6.o", "IPV6"),
            compile_program(root, "precedence.c", "precedence.o"),
        ):
            build_data["artifacts"].append(f"/{made}")

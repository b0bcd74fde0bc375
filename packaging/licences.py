"""The package's copyright file, from what each bundled library says about itself."""

import re
from importlib.metadata import Distribution, distributions
from pathlib import Path

_INTRODUCTION = """\
mcmrpd is the work of the mcmrpd project.

This package bundles the Python libraries below, unchanged, in
{folder}.
Each comes from the Python Package Index, and has its own licence. Where a
library has compiled parts, a folder NAME.dist-info/sboms there may list them.
"""
_NOTICE = re.compile("LICEN[CS]E|COPYING|NOTICE|AUTHORS", re.IGNORECASE)


def copyright_file(libraries: Path, installed_as: str) -> str:
    bundled = [each for each in distributions(path=[str(libraries)]) if each.name != "mcmrpd"]
    bundled.sort(key=lambda each: each.name.lower())
    summary = "".join(f"  {each.name} {each.version}: {_licence(each)}\n" for each in bundled)
    return "\n".join([_INTRODUCTION.format(folder=installed_as), summary, *map(_notices, bundled)])


def _licence(library: Distribution) -> str:
    values = library.metadata.get_all
    classifiers = [e.split(" :: ")[-1] for e in values("Classifier", []) if e.startswith("License")]
    names = values("License-Expression") or classifiers or values("License") or ["see below"]
    return ", ".join(names)


def _notices(library: Distribution) -> str:
    files = [each for each in library.files or () if each.parts[0].endswith(".dist-info")]
    notices = [each for each in files if _NOTICE.match(each.name)]
    if not notices:
        raise SystemExit(f"{library.name} has no licence file, so it cannot be bundled")
    return "\n".join(
        f"==== {library.name} {library.version}: {each.name} ====\n\n{each.read_text()}"
        for each in notices
    )

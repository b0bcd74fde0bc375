"""The libraries that only topologies and experiments need."""

from importlib import import_module
from typing import Any

from mcmrpd.lab.spec.plan import LabError


def library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        missing = name.partition(".")[0]
        raise LabError(f"this needs {missing}: pip install 'mcmrpd[lab]'") from None

"""What a daemon leaves for its successor: how it found the interfaces, and the operator's joins.

The file holds only for one network namespace until the next boot, as does all that it describes.
"""

import json
import logging
from pathlib import Path
from typing import Any

from mcmrpd.linux.process import namespace_identity

FORMAT = 1

log = logging.getLogger(__name__)


class Journal:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._identity = {"format": FORMAT, "namespace": namespace_identity()}
        self.found: dict[str, dict[str, int]] = {}  # by interface index, then by setting
        self.joins: list[dict[str, Any]] = []
        self.plane: dict[str, Any] = {}  # its name, and whatever it needs
        self.is_inherited = False
        try:
            saved = json.loads(path.read_bytes())
            if {key: saved[key] for key in self._identity} == self._identity:
                self.found, self.joins = dict(saved["found"]), list(saved["joins"])
                self.plane, self.is_inherited = dict(saved["plane"]), True
        except FileNotFoundError:
            pass
        except (OSError, ValueError, KeyError, TypeError) as error:
            log.warning("state: ignoring %s, which cannot be read: %s", path, error)

    def remember(self, index: int, setting: str, value: int) -> None:
        """Call before the change. The first value stays: later ones may be our own."""
        self.found.setdefault(str(index), {}).setdefault(setting, value)
        self.save()

    def recall(self, index: int, setting: str) -> int | None:
        """Give the value to restore, and forget it."""
        found = self.found.get(str(index), {})
        value = found.pop(setting, None)
        if not found:
            self.found.pop(str(index), None)
        return value

    def save(self) -> None:
        draft = self._path.with_name(self._path.name + ".new")
        try:
            contents = {"found": self.found, "joins": self.joins, "plane": self.plane}
            draft.write_text(json.dumps({**self._identity, **contents}))
            draft.replace(self._path)
        except OSError as error:
            log.warning("state: cannot write %s: %s", self._path, error.strerror)

    def remove(self) -> None:
        self._path.unlink(missing_ok=True)

"""The client's side of the control socket."""

import json
import socket
from collections.abc import Iterator
from typing import Any

from mcmrpd.renamed import VIEW_NAMES

DEFAULT_SOCKET = "/run/mcmrpd/mcmrpd.sock"

Row = dict[str, Any]


class ControlError(Exception):
    """The daemon refused, or could not be reached."""


class UnreachableError(ControlError):
    """No daemon is there, or it is not answering for now."""


class NotReadyError(UnreachableError):
    """The daemon runs, and is starting, stopping or waiting for its router id."""


def ask(path: str, request: dict[str, Any], timeout: float = 30.0) -> Iterator[Row]:
    """The rows of the answer. Nothing is sent until the first is asked for."""
    for old, new in VIEW_NAMES.items():
        if request.get("view") == new:
            request = {**request, "view": old}  # the daemon may not have been upgraded yet
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(timeout)
            connection.connect(path)
            connection.sendall(json.dumps(request).encode() + b"\n")
            with connection.makefile("rb") as lines:
                for line in lines:
                    answer = json.loads(line)
                    if "error" in answer:
                        kind = NotReadyError if answer.get("retry") else ControlError
                        raise kind(answer["error"])
                    if "row" not in answer:
                        return
                    yield answer["row"]
    except (FileNotFoundError, ConnectionRefusedError):
        raise UnreachableError(
            f"no daemon listens on {path}; name another with `mcmrpctl --socket PATH ...`"
        ) from None
    except PermissionError:
        raise ControlError(f"{path} is open only to the daemon's user; try sudo") from None
    except TimeoutError:
        raise UnreachableError(f"the daemon on {path} gave no answer in {timeout:g} s") from None
    except (OSError, ValueError) as error:
        raise UnreachableError(f"{path}: {error}") from None
    raise UnreachableError("the daemon stopped in the middle of its answer")

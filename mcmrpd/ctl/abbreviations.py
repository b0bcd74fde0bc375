"""Commands as network engineers type them: any start of a word that no other word has."""

from argparse import Namespace
from collections.abc import Iterable, Sequence

from mcmrpd.ctl.names import is_address
from mcmrpd.ctl.tables import VIEWS
from mcmrpd.renamed import VIEW_NAMES

COMMANDS = (
    *("show", "explain", "trace", "doctor", "web", "join", "leave", "clear", "reload", "detach"),
    *("decode", "completion"),
)
CLEARABLE = ("counters", "neighbor", "memberships", "igmp", "mld")


class UsageError(Exception):
    """A word is missing, unknown or ambiguous."""


def expand(words: Sequence[str]) -> list[str]:
    """With the command, and its view or what it clears, written out."""
    expanded, places = list(words), _places(words)
    if not places:
        return expanded
    command = expanded[places[0]] = _one_of(COMMANDS, words[places[0]], "command")
    if command in ("show", "clear") and len(places) > 2 and words[places[1]] in ("ip", "ipv6"):
        return expand([*words[: places[1]], *words[places[1] + 1 :]])
    is_show = command == "show" and len(places) > 1
    if is_show and len(view := words[places[1]]) > 2 and "running-config".startswith(view):
        return [*expanded[: places[1]], "config", *expanded[places[1] + 1 :]]
    wants_help = bool({"-h", "--help"} & set(words))
    if command == "show" and len(places) == 1 and not wants_help:
        raise UsageError(f"show needs a view. {_choices(VIEWS, 'view')}")
    if command == "show" and len(places) > 1 and words[places[1]] not in VIEW_NAMES:
        expanded[places[1]] = _one_of(VIEWS, words[places[1]], "view")
    if command == "clear" and len(places) > 1:
        expanded[places[1]] = _one_of(CLEARABLE, words[places[1]], "target")
    return expanded


def left_over(words: Sequence[str], given: Namespace) -> str:
    """What to say of words that the command does not take."""
    command = " ".join(filter(None, (given.command, given.view)))
    text = f"`{command}` does not take {' '.join(words)!r}"
    if not any(map(is_address, words)) or "source" not in given:
        return f"{text}; see `mcmrpctl {command} --help`"
    if given.command == "show" and given.view != "tree":
        return f"{text}; write --group GROUP or --source SOURCE"
    return f"{text}; write `{command} GROUP --source SOURCE`"


def _places(words: Sequence[str]) -> list[int]:
    """Of the words that are no options. Before a view, only --socket takes a value."""
    places = []
    for place, word in enumerate(words):
        before = words[place - 1] if place else ""
        is_value = len(before) > 2 and "--socket".startswith(before)
        if not (word.startswith("-") or is_value):
            places.append(place)
    return places


def _one_of(choices: Iterable[str], word: str, what: str) -> str:
    start = word.lower().replace("neighbou", "neighbo")
    found = [each for each in choices if each.startswith(start)]
    if start in found:
        return start
    if len(found) == 1:
        return found[0]
    if found and word:
        raise UsageError(f"{word!r} could be {', '.join(found[:-1])} or {found[-1]}")
    raise UsageError(f"there is no {what} {word!r}. {_choices(choices, what)}")


def _choices(choices: Iterable[str], what: str) -> str:
    if choices is not VIEWS:
        return f"The {what}s are {', '.join(choices)}."
    width = max(map(len, VIEWS))
    lines = [f"  {name:<{width}}  {each.summary}" for name, each in VIEWS.items()]
    return "\n".join(["The views are:", *lines])

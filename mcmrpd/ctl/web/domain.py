"""The domain's routers and links, with those that have gone.

The link-state database simply lacks a link that has failed. So this remembers what it has seen,
and shows what is missing as down. An edge stands for all links between two routers, or for a LAN.
"""

from collections import deque
from dataclasses import dataclass

from mcmrpd.ctl.client import Row

Members = tuple[str, ...]  # the routers of an edge, sorted

_MEMORY = 3600.0
_RELEARNING = 5.0  # a daemon that has restarted needs a moment to learn the domain again
_MOST_CHANGES = 100
_FIGURES = ("class", "interface", "cost", "delay_us", "jitter_us", "loss_ppm", "breaches")


@dataclass
class _Router:
    name: str | None
    state: str
    seen_at: float


class Domain:
    """`now` is Unix time."""

    def __init__(self) -> None:
        self._routers: dict[str, _Router] = {}
        self._seen_at: dict[tuple[Members, str], float] = {}  # by edge, and the router that sends
        self._figures: dict[tuple[Members, str], list[Row]] = {}  # of those that are up
        self._changes = deque[Row](maxlen=_MOST_CHANGES)
        self._own: str | None = None
        self._was_away = False
        self._relearning_until = 0.0
        self._picture: Row = {}

    def note_absence(self) -> None:
        self._was_away = True

    def update(self, now: float, routers: list[Row], links: list[Row]) -> Row:
        """Take the rows of `show routers` or `show lsdb`, and of `show links`. Give the picture."""
        figures: dict[tuple[Members, str], list[Row]] = {}
        edges = self._edges({members_of(row) for row in links if row["to"]})
        for row in links:
            if row["to"]:
                key = edges[members_of(row)], row["from"]
                figures.setdefault(key, []).append({name: row.get(name) for name in _FIGURES})
            if row["interface"]:
                self._own = row["from"]
        if len(routers) == 1:
            self._own = routers[0]["router_id"]
        if self._was_away:
            self._was_away, self._relearning_until = False, now + _RELEARNING
        if now < self._relearning_until and self._figures.keys() - figures.keys():
            return {**self._picture, "relearning": True}
        self._update_routers(now, routers)
        self._update_links(now, figures)
        self._picture = self._describe(edges)
        return self._picture

    def _edges(self, found: set[Members]) -> dict[Members, Members]:
        """A LAN stays the same edge while routers come and go on it."""
        known = {members for members, _ in self._seen_at}
        lans = sorted((each for each in known | found if len(each) > 2), key=lambda e: (-len(e), e))
        edges = {}
        for members in found:
            is_direct = len(members) == 2 and members in known
            wider = (lan for lan in lans if set(members) <= set(lan))
            if len(members) == 2:
                wider = (lan for lan in wider if lan not in found)
            edges[members] = members if is_direct else next(wider, members)
        for lan in {each for each in edges.values() if len(each) > 2} - known:
            for key in [key for key in self._seen_at if set(key[0]) < set(lan)]:
                if key[0] not in edges.values() and (key in self._figures or len(key[0]) > 2):
                    del self._seen_at[key]
        return edges

    def _update_routers(self, now: float, rows: list[Row]) -> None:
        listed = {row["router_id"]: row for row in rows}
        for router_id in sorted(listed.keys() | self._routers.keys()):
            row, before = listed.get(router_id, {}), self._routers.get(router_id)
            state = "silent" if row.get("silent") else "up"
            if not row.get("reachable"):
                state = "unreachable"
            if before and before.state != state:
                self._note(now, f"the router {router_id} is {state}", state == "up")
            seen_at = before.seen_at if before and not row else now
            name = row.get("name") or (before.name if before else None)
            self._routers[router_id] = _Router(name, state, seen_at)
            if now - seen_at > _MEMORY:
                del self._routers[router_id]

    def _update_links(self, now: float, figures: dict[tuple[Members, str], list[Row]]) -> None:
        before, after = _working(self._figures), _working(figures)
        known = {members for members, _ in self._seen_at}
        for members in sorted((before ^ after) & known):
            kind, is_up = "LAN" if len(members) > 2 else "link", members in after
            between = f"{', '.join(members[:-1])} and {members[-1]}"
            self._note(now, f"the {kind} between {between} is {'up' if is_up else 'down'}", is_up)
        self._figures = figures
        self._seen_at |= dict.fromkeys(figures, now)
        self._seen_at = {key: at for key, at in self._seen_at.items() if now - at <= _MEMORY}

    def _note(self, now: float, text: str, is_good: bool) -> None:
        level = "info" if is_good else "warning"
        self._changes.append({"time_s": now, "level": level, "topic": "domain", "text": text})

    def _describe(self, edges: dict[Members, Members]) -> Row:
        shown = {members for members, _ in self._seen_at if self._routers.keys() >= set(members)}
        return {
            "own": self._own,
            "relearning": False,
            "routers": [
                {"id": router_id, "name": each.name, "state": each.state}
                for router_id, each in sorted(self._routers.items())
            ],
            "edges": [
                {
                    "routers": members,
                    "figures": {each: self._figures.get((members, each), []) for each in members},
                }
                for members in sorted(shown)
            ],
            "edge_of": edges,
            "changes": list(self._changes),
        }


def members_of(row: Row) -> Members:
    """Of a row of `show links` or `show load`."""
    return tuple(sorted({row["from"], *row["to"]}))


def _working(figures: dict[tuple[Members, str], list[Row]]) -> set[Members]:
    """The edges that at least two routers advertise."""
    once, twice = set[Members](), set[Members]()
    for members, _ in figures:
        (twice if members in once else once).add(members)
    return twice

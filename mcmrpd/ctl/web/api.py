"""What the page can ask, and the requests to the daemon that answer it. All of them only read."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from ipaddress import ip_address
from typing import Any

from mcmrpd.ctl.client import ControlError, Row, ask
from mcmrpd.ctl.web import streams, trees
from mcmrpd.ctl.web.cache import Answer, Cache, Pace
from mcmrpd.ctl.web.domain import Domain, members_of
from mcmrpd.ctl.web.streams import Listing

Query = Mapping[str, str]

_MOST_EVENTS = 200
_MOST_SURVEYS = 64
_PATIENCE, _SURVEY_PATIENCE = 5.0, 120.0  # a survey waits for each router that does not answer
_DIAGNOSIS = Pace(rest=1.5, at_once=2, spacing=0.5)
_LOAD_FIELDS = ("from", "interface", "capacity_bps", "load_bps", "other_bps")


class QueryError(Exception):
    """The page, or someone else, asked for something that makes no sense."""


class Api:
    def __init__(self, socket_path: str) -> None:
        self._socket_path = socket_path
        self._domain = Domain()
        self._pictures = Cache[Row](Pace(rest=0.8, rest_factor=10))
        self._loads = Cache[list[Row]](Pace(rest=0.8, rest_factor=20))
        self._lists = Cache[Listing](Pace(rest=1.8, rest_factor=20))
        self._trees = Cache[list[Row]](_DIAGNOSIS)
        self._explanations = Cache[list[Row]](_DIAGNOSIS)
        self._surveys = OrderedDict[Hashable, trees.Survey]()
        self._surveys_lock = threading.Lock()
        self._names: dict[str, str] = {}
        self._costs: trees.Costs = {}
        self.routes: dict[str, Callable[[Query], Row]] = {
            "/api/domain": self.domain,
            "/api/streams": self.streams,
            "/api/stream": self.stream,
        }

    def domain(self, query: Query) -> Row:
        answer = self._pictures.get(self._fetch_picture)
        if answer.value is None:
            return _status(answer)
        picture, load = dict(answer.value), self._loads.get(self._fetch_load)
        edge_of = picture.pop("edge_of")
        picture["load"] = [
            {**row, "routers": edge_of[row["routers"]]}
            for row in load.value or ()
            if row["routers"] in edge_of
        ]
        return {**picture, **_status(answer), "load_age_s": load.age_s}

    def streams(self, query: Query) -> Row:
        page = query.get("page", "1")
        if not (page.isascii() and page.isdigit() and len(page) < 10 and int(page) > 0):
            raise QueryError(f"page: {page!r} is not a whole number above 0")
        if query.get("order", "group") not in ("group", "rate", "trouble"):
            raise QueryError(f"order: {query['order']!r} is not one of group, rate and trouble")
        answer = self._lists.get(self._fetch_streams)
        known, is_cut = answer.value or ([], False)
        return {**streams.page(known, self._names, query), "is_cut": is_cut, **_status(answer)}

    def stream(self, query: Query) -> Row:
        subject = {"group": _address(query, "group", is_group=True)}
        if query.get("source", "*") != "*":
            subject["source"] = _address(query, "source", is_group=False)
        if "class" in query:
            subject["class"] = query["class"]
        key = tuple(subject.items())
        found = self._trees.get(lambda: self._fetch_trees(key, subject), key)
        explained = self._explanations.get(
            lambda: list(self._ask({"command": "explain", **subject}, _SURVEY_PATIENCE)), key
        )
        return {
            "trees": {"rows": found.value, **_status(found)},
            "explain": {"rows": explained.value, **_status(explained)},
        }

    def _fetch_picture(self) -> Row:
        try:
            links, classes = list(self._show("links")), list(self._show("classes"))
            routers = list(self._if_offered("routers")) or list(self._show("lsdb"))
            events = list(self._if_offered("events"))
        except ControlError:
            self._domain.note_absence()
            raise
        picture = self._domain.update(time.time(), routers, links)
        self._names = {each["id"]: each["name"] for each in picture["routers"] if each["name"]}
        self._costs = {(row["from"], to): row["cost"] for row in links for to in row["to"]}
        return {**picture, "classes": classes, "events": events[-_MOST_EVENTS:]}

    def _fetch_load(self) -> list[Row]:
        return [
            {
                **{name: row[name] for name in _LOAD_FIELDS},
                "routers": members_of(row),
                "classes": [[each["class"], each["load_bps"]] for each in row["classes"]],
            }
            for row in self._if_offered("load")
        ]

    def _fetch_streams(self) -> Listing:
        return streams.listing(self._if_offered("streams"), self._show("mroute"))

    def _fetch_trees(self, key: Hashable, subject: Row) -> list[Row]:
        begun = time.monotonic()  # the root is asked first
        rows = list(self._ask({"command": "show", "view": "tree", **subject}, _SURVEY_PATIENCE))
        with self._surveys_lock:
            before = self._surveys.pop(key, None)
            self._surveys[key] = survey = trees.survey(begun, rows, self._costs, before)
            if len(self._surveys) > _MOST_SURVEYS:
                self._surveys.popitem(last=False)
        heavy = self._if_offered("streams", **subject)
        rates = {(row["class"], row["source"]): row["rate_bps"] for row in heavy}
        return [{**e, "rate_bps": rates.get((e["class"], e["source"]))} for e in survey.trees]

    def _if_offered(self, view: str, /, **filters: str) -> Iterator[Row]:
        """No rows if the daemon is of a version without this view."""
        try:
            yield from self._show(view, **filters)
        except ControlError as error:
            if not str(error).startswith("there is no view"):
                raise

    def _show(self, view: str, /, **filters: str) -> Iterator[Row]:
        return self._ask({"command": "show", "view": view, **filters}, _PATIENCE)

    def _ask(self, request: Row, patience: float) -> Iterator[Row]:
        return ask(self._socket_path, request, patience)


def _status(answer: Answer[Any]) -> Row:
    return {"error": answer.error and str(answer.error), "age_s": answer.age_s}


def _address(query: Query, name: str, is_group: bool) -> str:
    text = query.get(name, "")
    with suppress(ValueError):
        if (address := ip_address(text)).is_multicast == is_group:
            return str(address)
    raise QueryError(f"{name}: {text!r} is not a {'multicast' if is_group else 'unicast'} address")

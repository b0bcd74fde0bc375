"""What an operator can ask of a router."""

from typing import Any, Literal

from pydantic import Field, ValidationError

from mcmrpd.config import files
from mcmrpd.config.values import Group, Table, Unicast, nearest
from mcmrpd.model.events import StaticMember
from mcmrpd.router.aggregates import VIEWS as AGGREGATION_VIEWS
from mcmrpd.router.core import Router
from mcmrpd.router.diagnosis.explain import explain
from mcmrpd.router.diagnosis.subject import Answer, Subject
from mcmrpd.router.diagnosis.survey import Survey
from mcmrpd.router.exterior.views import VIEWS as EXTERIOR_VIEWS
from mcmrpd.router.views import VIEWS, Row, Selection, Views, World

QUESTIONS = ("show", "explain", "trace")
_MAX_JOINED_GROUPS = 4096


class RequestError(Exception):
    """Goes back to the operator."""


class Request(Table):
    command: Literal["show", "join", "leave", "reload", "detach", "explain", "trace", "doctor"]
    view: str | None = None
    group: Group | None = None
    source: Unicast | None = None
    interface: str | None = None
    klass: str | None = Field(None, alias="class")


def parse(data: Any) -> Request:
    try:
        return Request.model_validate(data)
    except ValidationError as error:
        place, cause = files.explain(error)
        raise RequestError(f"{place[0] if place else 'the request'}: {cause}") from None


def answer(router: Router, world: World, request: Request) -> Answer:
    """To show, explain or trace."""
    klass = _class_number(router, request)
    if request.command == "show" and request.view != "tree":
        selection = Selection(klass, request.source, request.group)
        if request.view in EXTERIOR_VIEWS:
            return EXTERIOR_VIEWS[request.view](router, selection)
        if request.view in AGGREGATION_VIEWS:
            return AGGREGATION_VIEWS[request.view](router, world, selection)
        if request.view not in VIEWS:
            views = [*VIEWS, *EXTERIOR_VIEWS, *AGGREGATION_VIEWS, "tree"]
            hint = nearest(request.view or "", views, "views")
            raise RequestError(f"there is no view {request.view!r}; {hint}")
        return VIEWS[request.view](Views(router, world, selection))
    if request.group is None:
        raise RequestError(f"{request.view or request.command} needs a group")
    subject = Subject(request.group, request.source, klass)
    if request.command == "explain":
        return explain(router, world, subject)
    if (two_way := router.mcmrp.roots.settings.bidirectional.lookup(subject.group)) is not None:
        subject = Subject(subject.group, None, two_way, is_shared_only=True)
    survey = Survey(router, subject)
    return survey.trace() if request.command == "trace" else survey.tree()


def change_membership(router: Router, request: Request) -> None:
    group, name, receivers = request.group, request.interface, router.mcmrp.receivers
    if group is None:
        raise RequestError(f"{request.command} needs a group")
    member = StaticMember(group, request.source, name, _class_number(router, request))
    if request.command == "leave":
        if not receivers.leave(member):
            raise RequestError("there is no such join; `mcmrpctl show joins` lists them")
    elif request.source is None and router.mcmrp.roots.settings.is_source_specific(group):
        raise RequestError(f"{group} is source-specific, so name the source with --source")
    elif name is not None and router.config.interface(name) is None:
        raise RequestError(f"the configuration lists no interface {name!r}")
    elif group not in receivers.static and len(receivers.static) >= _MAX_JOINED_GROUPS:
        raise RequestError(f"{_MAX_JOINED_GROUPS} groups are joined already, which is the limit")
    else:
        receivers.join(member)


def standing_joins(router: Router, world: World) -> list[Row]:
    """The requests that would make the operator's joins again."""
    return [
        {**row, "command": "join", "source": None if row["source"] == "*" else row["source"]}
        for row in Views(router, world).joins()
    ]


def _class_number(router: Router, request: Request) -> int | None:
    try:
        return None if request.klass is None else router.context.classes.number(request.klass)
    except ValueError as error:
        raise RequestError(str(error)) from None

"""What an operator can ask of a router."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, ValidationError

from mcmrpd.config import files
from mcmrpd.config.values import Group, Table, Unicast, nearest, parse_address
from mcmrpd.management import catalog, clearing
from mcmrpd.management.diagnosis.explain import explain
from mcmrpd.management.diagnosis.subject import Subject
from mcmrpd.management.diagnosis.trace import Survey
from mcmrpd.management.rows import EVERYTHING, Answer, KernelState, RequestError, Row, Selection
from mcmrpd.management.views.mcmrp import joins
from mcmrpd.model.address import IPV4, IPV6, Address
from mcmrpd.model.events import StaticMember
from mcmrpd.renamed import VIEW_NAMES
from mcmrpd.router.core import Router

QUESTIONS = ("show", "explain", "trace")
_MAX_JOINED_GROUPS = 4096
_VIEWS = catalog.functions()


class Views:
    """Each view as a method, for programs: `Views(router, kernel).mroute()`."""

    def __init__(
        self, router: Router, kernel: KernelState, selection: Selection = EVERYTHING
    ) -> None:
        self._arguments = router, kernel, selection

    def __getattr__(self, name: str) -> Callable[[], Answer]:
        if found := _VIEWS.get(VIEW_NAMES.get(name, name).replace("_", "-")):
            return partial(found, *self._arguments)
        raise AttributeError(name)


class Request(Table):
    command: Literal[
        "show", "join", "leave", "reload", "detach", "explain", "trace", "doctor", "clear"
    ]
    view: str | None = None
    group: Group | None = None
    source: Unicast | None = None
    interface: str | None = None
    klass: str | None = Field(None, alias="class")
    what: Literal["counters", "neighbor", "memberships", "igmp", "mld"] | None = None  # to clear
    neighbor: Annotated[Address, PlainValidator(parse_address)] | None = None


def parse(data: Any) -> Request:
    try:
        return Request.model_validate(data)
    except ValidationError as error:
        info, cause = files.explain(error)
        raise RequestError(f"{info[0] if info else 'the request'}: {cause}") from None


def answer(router: Router, kernel: KernelState, request: Request) -> Answer:
    """To show, explain or trace."""
    klass = _class_number(router, request)
    _check_family(router, request)
    if request.command == "show":
        name = request.view or ""
        if (found := _VIEWS.get(VIEW_NAMES.get(name, name))) is None:
            hint = nearest(name, list(_VIEWS), "views")
            raise RequestError(f"there is no view {request.view!r}; {hint}")
        rows: Answer = found(router, kernel, Selection(klass, request.source, request.group))
        return rows
    if request.group is None:
        raise RequestError(f"{request.command} needs a group")
    subject = Subject(request.group, request.source, klass)
    if request.command == "explain":
        return explain(router, kernel, subject)
    return Survey(router, subject).trace()


def change_membership(router: Router, request: Request) -> None:
    group, name, receivers = request.group, request.interface, router.mcmrp.receivers
    if group is None:
        raise RequestError(f"{request.command} needs a group")
    _check_family(router, request)
    member = StaticMember(group, request.source, name, _class_number(router, request))
    if request.command == "leave":
        if not receivers.leave(member):
            raise RequestError("there is no such join; `mcmrpctl show joins` lists them")
    elif request.source is None and router.mcmrp.roots.settings.is_source_specific(group):
        raise RequestError(f"{group} is source-specific, so name the source with --source")
    elif name is not None and router.config.interface(name) is None:
        raise RequestError(f"the configuration lists no interface {name!r}")
    elif any(
        each.name == name and not router.context.filters_on(index).lets_out(request.source, group)
        for index, each in router.context.interfaces.items()
    ):
        raise RequestError(f"the boundary or a filter of {name} keeps {group} from going there")
    elif group not in receivers.static and len(receivers.static) >= _MAX_JOINED_GROUPS:
        raise RequestError(f"{_MAX_JOINED_GROUPS} groups are joined already, which is the limit")
    else:
        receivers.join(member)


def clear(router: Router, request: Request) -> list[Row]:
    """All but the counters, which are the kernel's."""
    _check_family(router, request)
    if request.what == "neighbor":
        if request.neighbor is None:
            raise RequestError("clear neighbor needs a neighbor")
        return clearing.clear_neighbor(router, request.neighbor, request.interface)
    families = {"memberships": None, "igmp": IPV4, "mld": IPV6}
    if request.what not in families:
        raise RequestError("clear needs `what`: counters, neighbor, memberships, igmp or mld")
    family = families[request.what]
    return clearing.clear_memberships(router, family, request.interface, request.group)


def standing_joins(router: Router, kernel: KernelState) -> list[Row]:
    """The requests that would make the operator's joins again."""
    rows = [{**row, "command": "join"} for row in joins(router, kernel, EVERYTHING)]
    return [{**row, "source": None} if row["source"] == "*" else row for row in rows]


def _check_family(router: Router, request: Request) -> None:
    source, group = request.source, request.group
    if source and group and source.family is not group.family:
        raise RequestError(
            f"{source} is {source.family.title}, and {group} is {group.family.title}"
        )
    for address in filter(None, (source, group)):
        if address.family not in router.context.families:
            cause = f'`families` lacks "{address.family}" on this router'
            raise RequestError(f"{address} is {address.family.title}, and {cause}")


def _class_number(router: Router, request: Request) -> int | None:
    try:
        return None if request.klass is None else router.context.classes.number(request.klass)
    except ValueError as error:
        raise RequestError(str(error)) from None

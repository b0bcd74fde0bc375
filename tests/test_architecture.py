"""The rules of the code's layout that import-linter cannot see."""

import ast
import re

import pytest

from mcmrpd.runtime.bus import ProtocolEvent, Question
from tests.support.labs import ROOT, line, simulate

SOURCES = {
    str(file.relative_to(ROOT / "mcmrpd")): file.read_text()
    for file in (ROOT / "mcmrpd").rglob("*.py")
}


def test_no_message_travels_untyped():
    assert [name for name, text in SOURCES.items() if re.search(r"messages?: object", text)] == []


def test_only_the_router_says_who_hears_an_event():
    wiring = {name for name, text in SOURCES.items() if re.search(r"bus\.(subscribe|answer)", text)}
    assert wiring == {"router/wiring.py", "router/core.py", "lab/experiments/speakers.py"}


def test_every_event_has_a_hearer_and_every_question_an_answer():
    bus = simulate(line()).network.nodes["a"].router.context.bus
    assert set(bus._handlers) == set(ProtocolEvent.__subclasses__())
    assert set(bus._answerers) == set(Question.__subclasses__())


def test_each_hearer_handles_the_event_that_it_is_given():
    bus = simulate(line()).network.nodes["a"].router.context.bus
    for kind, handlers in bus._handlers.items():
        for handler in (each for each in handlers if each.__name__ == "handle"):
            file = handler.__module__.removeprefix("mcmrpd.").replace(".", "/") + ".py"
            functions = ast.walk(ast.parse(SOURCES[file]))
            (own,) = (each for each in functions if getattr(each, "name", None) == "handle")
            assert re.search(rf"\b{kind.__name__}\b", ast.unparse(own)), (kind, file)


def test_no_protocol_holds_anything_of_another():
    """Follow every reference from each protocol, up to the context, the transport and services."""
    router = simulate(line(rp="b")).network.nodes["b"].router
    outer = router.exterior
    protocols = [router.igmp, router.coslsp, router.mcmrp, router.mqma, router.placement]
    for protocol in (*protocols, outer.paqosidmr, outer.bgmp, outer.pim, outer.msdp):
        seen, pending, packages = {id(router), id(router.context)}, [protocol], set()
        while pending:
            held = pending.pop()
            held = getattr(held, "__self__", held)
            module = type(held).__module__
            if id(held) not in seen and module.startswith(("mcmrpd.protocols", "mcmrpd.services")):
                seen.add(id(held))
                packages.update(re.findall(r"protocols\.(\w+)", module))
                pending += getattr(held, "__dict__", {}).values()
        assert len(packages) == 1, packages


@pytest.mark.parametrize(
    "name",
    "root_answer join_ack shared_tree source_tree remarking rpt_prune first_hop prune".split(),  # noqa: SIM905
)
def test_each_rule_of_mcmrp_cites_its_section(name):
    text = ast.get_docstring(ast.parse(SOURCES[f"protocols/mcmrp/rules/{name}.py"]))
    assert re.search(r"\(the (paper|article), .*sections? \d", text)

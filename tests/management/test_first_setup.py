"""What `explain`, `doctor` and `show summary` say of the mistakes of a first setup."""

from pathlib import Path

import pytest

from mcmrpd.config.schema import Config
from mcmrpd.ctl import reports
from mcmrpd.management.diagnosis import doctor
from tests.management.test_diagnosis import explained, inject
from tests.support import protection
from tests.support.labs import CLASSES, GROUP, line, link, plan, simulate

HEAD_END = "198.51.100.7"


def findings(rig, router):
    node = rig.network.nodes[router]
    return [each.text for each in doctor.examine(node.router, node, Path("mcmrpd.toml"))]


def behind_provider(rp="a"):
    provider = link("a src", upstream=[True, False], sources=[["198.51.100.0/24"], []])
    return simulate(plan([provider, link("a b"), link("b c"), link("c rcv")], rp=rp))


def test_the_summary_names_routers_that_disagree():
    rig = simulate(line(rp="a"))
    rig.do("configure", "c", config={"class": [{**CLASSES[0], "dscp": ["AF41"]}, CLASSES[1]]})
    rig.pause(2)
    assert "other classes or RPs: 1" in reports.summary(rig.show("a", "summary"))


def test_the_router_that_lacks_protect_is_named_and_one_path_is_one_branch():
    rig = simulate(protection.ways("bc"))
    rig.do("configure", "b", config={"class": CLASSES[:2]})
    protection.protected_stream(rig, state="shared")
    lacks = f"lacks `protect` on {rig.plan.router_ids['b']},"

    cause, text = protection.explained(rig)
    assert (cause, lacks in text, "only one branch" in text) == ("unprotected", True, True)
    assert "Branch 2" not in text
    assert [any(lacks in each for each in findings(rig, r)) for r in "bd"] == [True, True]


@pytest.mark.parametrize("rp", "ab")
def test_a_head_end_outside_sources_is_named_at_both_ends(rp):
    rig = behind_provider(rp)
    rig.join()
    rig.settle()
    for router in "ac":
        inject(rig, "src", "203.0.113.9", GROUP)
        cause, text = explained(rig, router)
        assert (cause, "203.0.113.9" in text, "to-src" in text) == ("no_first_hop", True, True)
        assert "outside" in text


def test_a_providers_link_that_is_down_is_suggested():
    rig = behind_provider()
    rig.network.ask("c", {"command": "join", "group": "232.1.1.1", "source": HEAD_END})
    rig.do("down", link="a-src")
    rig.pause(2)
    assert "the link is down" in explained(rig, "c", "232.1.1.1")[1]


def test_the_rule_for_local_groups_is_named():
    rig = behind_provider()
    rig.join(group="239.255.1.1")
    rig.settle()
    inject(rig, "src", HEAD_END, "239.255.1.1")
    cause, text = explained(rig, "a", "239.255.1.1")
    assert (cause, "is a local group" in text) == ("filtered", True)


def test_the_proxys_usual_name_leads_to_our_key():
    with pytest.raises(ValueError, match="did you mean 'upstream'"):
        Config.model_validate({"interface": [{"name": "eth0", "igmp_proxy": True}]})

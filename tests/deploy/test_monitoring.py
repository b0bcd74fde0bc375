"""The metrics, the alert rules and the dashboard, under Debian's Prometheus."""

import http.client
import json
import re
import subprocess
from contextlib import contextmanager, suppress
from functools import partial
from urllib.parse import urlencode

import pytest
import yaml

from mcmrpd.lab.netns import packages
from tests.support.labs import CHANNEL, CLASSES, ROOT, diamond, link, plan

RULES, CASES = ROOT / "etc/mcmrpd.rules.yml", ROOT / "tests/deploy/alert_cases.yml"
ALERTS = yaml.safe_load(RULES.read_text())["groups"][0]["rules"]
DASHBOARD = json.loads((ROOT / "etc/grafana-dashboard.json").read_text())
ODD = 'gold "plus"\\ {x}'


@pytest.fixture(scope="module")
def programs():
    return packages.unpacked("prometheus") / "usr/bin"


def promtool(programs, *words, text=None):
    done = subprocess.run(
        [programs / "promtool", *words], input=text, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def get(rig, node, port, path):
    with rig.inside(node):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
        connection.request("GET", path)
    with connection.getresponse() as response:
        return response.read().decode()


@contextmanager
def prometheus(rig, programs, directory):
    """On the host `rcv`, with the manual's configuration. Gives a way to ask its API."""
    manual = (ROOT / "docs/monitoring.md").read_text()
    config = yaml.safe_load(re.search("```yaml\n(.*?)```", manual, re.DOTALL)[1])
    targets = [f"{router_id}:19253" for router_id in rig.plan.router_ids.values()]
    config["scrape_configs"][0]["static_configs"][0]["targets"] = targets
    config["rule_files"] = [str(RULES)]
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    (directory / "prometheus.yml").write_text(yaml.safe_dump(config))
    command = [programs / "prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    with rig.inside("rcv"):
        server = subprocess.Popen([*command, "--web.listen-address=127.0.0.1:9090"], cwd=directory)

    def api(path, **parameters):
        with suppress(ConnectionError, json.JSONDecodeError):  # it is starting
            answer = json.loads(get(rig, "rcv", 9090, f"/api/v1/{path}?{urlencode(parameters)}"))
            assert answer["status"] == "success", (parameters, answer)
            return answer["data"]

    try:
        yield api
    finally:
        server.kill()
        server.wait()


def answers(api, query):
    query = re.sub(r"\$instance|\$class", ".*", query).replace("$__rate_interval", "1m")
    found = (api("query", query=query) or {"result": []})["result"]
    return [float(each["value"][1]) for each in found if each["value"][1] != "NaN"]


def test_every_alert_fires_when_it_should_and_only_then(programs):
    promtool(programs, "test", "rules", CASES)

    cases = yaml.safe_load(CASES.read_text())["tests"]
    tested = [each["alertname"] for case in cases for each in case["alert_rule_test"]]
    assert tested == [alert["alert"] for alert in ALERTS]


def test_prometheus_scrapes_a_lab_and_answers_every_query_that_we_ship(start, programs, tmp_path):
    links = [link("src a"), link("a b", loss="3%", bandwidth="10Mbit"), link("b rcv")]
    classes = {"class": [{**CLASSES[0], "name": ODD}]}
    metrics, msdp = {"listen": "0.0.0.0:19253", "entries": 9}, {"peer": [{"address": "10.0.1.9"}]}
    rig = start(plan(links, rp="a", metrics=metrics, msdp=msdp, **classes))
    rig.join(group=CHANNEL, source="src")
    rig.receive(rig.send(group=CHANNEL, dscp="EF"), 10)
    queries = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]

    with prometheus(rig, programs, tmp_path) as api:
        values = partial(answers, api)
        rig.wait(lambda: values("up") == [1, 1])
        rig.join(group="232.2.2.2", source="src")  # a latency, between two scrapes
        rig.wait(lambda: all(map(values, queries)))

        for variable in DASHBOARD["templating"]["list"][1:]:
            metric, label = re.fullmatch(
                r"label_values\((\w+), (\w+)\)", variable["query"]
            ).groups()
            assert len(api(f"label/{label}/values", **{"match[]": metric})) == 2
        gold = f"class={json.dumps(ODD)}"
        assert values(f'mcmrpd_link_loss_ratio{{{gold}, interface="to-b"}}') == [0.03]
        assert values(f"max(mcmrpd_link_within_bounds{{{gold}}})") == [0]
        for selector in re.findall(r"mcmrpd_\w+", " ".join(alert["expr"] for alert in ALERTS)):
            assert values(selector), selector
        pending = rig.wait(lambda: api("alerts")["alerts"])
        assert ("McmrpdClassDegraded", ODD) in [
            (alert["labels"]["alertname"], alert["labels"].get("class")) for alert in pending
        ]

    page = get(rig, "b", 19253, "/metrics")
    promtool(programs, "check", "metrics", text=page)
    described = (ROOT / "docs/monitoring.md").read_text()
    assert [n for n in re.findall(r"# TYPE mcmrpd_(\w+)", page) if f"`{n}`" not in described] == []


def test_load_admission_and_protection_show_in_the_panels_and_the_alerts(start, programs, tmp_path):
    classes = [{"name": "gold", "dscp": "EF", "protect": True}]
    classes += [{"name": "silver", "dscp": "AF41", "admission": True}]
    streams = {  # the declared rates count, so little need be sent
        "232.1.0.1": ("EF", {"rate": "1Mbit"}),
        "232.1.0.2": ("AF41", {"rate": "20Mbit"}),
        "232.1.0.3": ("BE", {"rate": "14Mbit"}),
        "232.1.0.4": ("BE", {"rate": "8kbit", "police": True}),
    }
    keys = {"class": classes, "metrics": {"listen": "0.0.0.0:19253"}}
    keys["stream"] = [{"groups": f"{group}/32", **table} for group, (_, table) in streams.items()]
    thin = {"capacity": "10Mbit"}
    rig = start(diamond(cheap=thin | {"jitter": "900ms"}, dear=thin, **keys))
    for group, (dscp, _) in streams.items():
        rig.join(group=group, source="src")
        rig.send(group=group, dscp=dscp, rate=50)
    queries = {panel["title"]: panel["targets"][0]["expr"] for panel in DASHBOARD["panels"]}

    with prometheus(rig, programs, tmp_path) as api:

        def highest(title):
            return max(answers(api, queries[title]), default=0)

        def is_pending(*names):
            return {*names} <= {each["labels"]["alertname"] for each in api("alerts")["alerts"]}

        rig.wait(lambda: highest("Protected streams") == highest("Not admitted") == 1)
        rig.wait(lambda: 1.5 <= highest("Link utilisation") < 1.7)
        rig.wait(lambda: 14e6 <= highest("Link load by class") < 16e6)
        rig.wait(lambda: highest("Packets dropped by policing") > 0)
        rig.wait(lambda: highest("Link jitter") == 0.9 and highest("Unprotected streams") == 0)
        names = "McmrpdLinkOverloaded", "McmrpdMembersNotAdmitted", "McmrpdSenderPoliced"
        rig.wait(lambda: is_pending(*names))

        rig.ip("a", "link set dev to-c down")
        rig.wait(lambda: highest("Unprotected streams") == 1)
        rig.wait(lambda: is_pending("McmrpdStreamUnprotected"))

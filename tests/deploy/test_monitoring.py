"""The metrics, the alert rules and the dashboard, under Debian's Prometheus."""

import http.client
import json
import re
import subprocess
from contextlib import contextmanager, suppress
from urllib.parse import urlencode

import pytest
import yaml

from mcmrpd.lab.netns import packages
from tests.support.labs import CHANNEL, CLASSES, ROOT, link, plan

RULES, CASES = ROOT / "etc/mcmrpd.rules.yml", ROOT / "tests/deploy/alert_cases.yml"
ALERTS = yaml.safe_load(RULES.read_text())["groups"][0]["rules"]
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
    dashboard = json.loads((ROOT / "etc/grafana-dashboard.json").read_text())
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]

    with prometheus(rig, programs, tmp_path) as api:

        def values(query):
            query = re.sub(r"\$instance|\$class", ".*", query).replace("$__rate_interval", "1m")
            found = (api("query", query=query) or {"result": []})["result"]
            return [float(each["value"][1]) for each in found if each["value"][1] != "NaN"]

        rig.wait(lambda: values("up") == [1, 1])
        rig.join(group="232.2.2.2", source="src")  # a latency, between two scrapes
        rig.wait(lambda: all(map(values, queries)))

        for variable in dashboard["templating"]["list"][1:]:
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

"""The alert rules and the dashboard, against the metrics of a real gateway."""

import json
import re
import subprocess

import redis_servers
from running import POLICIES, ROOT, call, until
from test_following import engine
from test_vitals import metrics

RULES = ROOT / "examples/monitoring/alerts.yml"
DASHBOARD = ROOT / "examples/monitoring/dashboard.json"
TARGET = 'job="weir",instance="a"'


def promtool(folder, command, contents):
    file = folder / "input.json"
    file.write_text(json.dumps(contents))
    subprocess.run(["promtool", command, "rules", file], check=True)


def expect_alerts(folder, scrape, alerts, up=1):
    """The gauges stay as they are for 20 minutes, and each counter rises by its value each second."""
    series = [{"series": f"up{{{TARGET}}}", "values": f"{up}x20"}]
    for name, labels, value in re.findall(r"(?m)^(\w+)(?:{(.*)})? (\S+)$", scrape):
        step = 60 * float(value) if name.endswith("_total") else 0
        values = f"{value}+{step}x20"
        series.append({"series": f"{name}{{{TARGET},{labels}}}", "values": values})
    firing = {
        "expr": 'group by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": "20m",
        "exp_samples": [
            {"labels": f'{{alertname="Weir{it}"}}', "value": 1} for it in alerts
        ],
    }
    test = {"interval": "1m", "input_series": series, "promql_expr_test": [firing]}
    promtool(folder, "test", {"rule_files": [str(RULES)], "tests": [test]})


def test_they_are_quiet_when_all_is_well_and_name_what_is_wrong(
    start_with_admin, upstream, tmp_path
):
    subprocess.run(["promtool", "check", "rules", RULES], check=True)
    engine(upstream)
    redis = redis_servers.Single(tmp_path)
    policy = (POLICIES / "opensearch.toml").read_text() + (
        '\n[limits.closed]\nmatch.path = "/closed"\nrate = "0/s"\nshared = true\n'
        '[limits.paced]\nmatch.path = "/paced"\nrate = "1/s"\nmax_wait = "9s"\n'
        f"[store]\n{redis.settings}\n"
    )
    try:
        gateway, admin = start_with_admin(policy)
        assert gateway.request("GET", "/books/_search").status == 200
        until(lambda: "weir_store_available 1" in metrics(admin))
        until(lambda: re.search(r"weir_engine_ok{.*} 1", metrics(admin)))
        well = metrics(admin)
        expect_alerts(tmp_path, well, [])
        expect_alerts(tmp_path, well, ["InstanceVanished"], up=0)
        assert gateway.statuses(3, "GET", "/closed") == [429] * 3
        assert gateway.statuses(3, "GET", "/paced") == [200] * 3
    finally:
        redis.stop()

    def problems():
        return len(call(f"{admin}/stats")[1].get("problems", []))

    engine(upstream, heap=97)
    gateway.policy.write_text("limits = 3")
    until(lambda: problems() == 3)
    lasting = ["RedisAway", "PolicyRefused", "RefusingMuch"]
    expect_alerts(tmp_path, metrics(admin), [*lasting, "EngineUnderPressure"])

    upstream.vanish()
    assert gateway.request("GET", "/").status == 502
    call(f"{admin}/block", "PUT", {"enabled": True})
    until(lambda: re.search(r"weir_engine_under_pressure{.*} 0", metrics(admin)))
    down = ["UpstreamDown", "EngineUnreadable", "Blocked"]
    expect_alerts(tmp_path, metrics(admin), lasting + down)

    used = set(re.findall(r"weir_\w+", RULES.read_text() + DASHBOARD.read_text()))
    assert used - set(re.findall(r"weir_\w+", well + metrics(admin))) == set()


def test_the_dashboard_s_queries_are_valid(tmp_path):
    panels = json.loads(DASHBOARD.read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    rules = [
        {"record": f"query{at}", "expr": query.replace("$__rate_interval", "1m")}
        for at, query in enumerate(queries)
    ]
    promtool(tmp_path, "check", {"groups": [{"name": "panels", "rules": rules}]})

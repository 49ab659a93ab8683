"""A fleet of three gateways, on one server, on a cluster and with Sentinel."""

import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import redis_servers
import test_status_page
from fleet import POLICY, Fleet, Gauge
from running import BINARY, TOKEN, call, until

browser, page = test_status_page.browser, test_status_page.page
on_every_kind = pytest.mark.parametrize(
    "fleet", ["Single", "Cluster", "Sentinel"], indirect=True
)


@pytest.fixture
def fleet(request, tmp_path, start_with_admin):
    redis = getattr(redis_servers, getattr(request, "param", "Single"))(tmp_path)
    try:
        yield Fleet(redis, start_with_admin)
    finally:
        redis.stop()


def set_limit(gateway, name, slots=1):
    limit = {"match": {"path": f"/{name}"}, "concurrency": slots}
    return call(f"{gateway.admin}/limits/{name}", "PUT", limit)


def set_block(gateway, enabled):
    return call(f"{gateway.admin}/block", "PUT", {"enabled": enabled})[1]


def until_served(counts, more=20):
    before = [count[200] for count in counts]
    until(lambda: all(count[200] > it + more for count, it in zip(counts, before)))


@on_every_kind
def test_one_policy_one_block_and_one_view(fleet):
    a, b, c = fleet.gateways
    with ThreadPoolExecutor(3) as pool:
        changes = pool.map(set_limit, [a, b, c] * 3, "rstuvwxyz")
        assert {status for status, _ in changes} == {200}
    fleet.until_all("limits", lambda limits: len(limits) == 11)
    until(lambda: all("[limits.z]" in it.policy.read_text() for it in fleet.gateways))
    fleet.wait_until_whole()

    b.policy.write_text(b.policy.read_text().replace('"2/h"', '"3/h"'))
    fleet.until_all("limits/each", lambda limit: limit["rate"] == "3/h")
    late = fleet.add("d", POLICY)
    fleet.wait_until_whole()
    fleet.until_all("limits", lambda limits: len(limits) == 11)
    until(lambda: '"3/h"' in late.policy.read_text())

    headers = {"x-api-key": "sk-live", "x-forwarded-for": "203.0.113.7"}
    for gateway in (a, b):
        assert gateway.statuses(5, "GET", "/limited", None, headers).count(429) == 2
    until(lambda: fleet.view(2)["limits"]["each"]["rejected"] == 4)
    view = fleet.view(2)
    assert [(it["name"], it["policy_version"]) for it in view["instances"]] == [
        (name, 11) for name in "abcd"
    ]
    assert view["limits"]["each"]["admitted"] == 6
    client = view["clients"][0]
    assert (client["address"], client["requests"], client["rejected"]) == (
        "203.0.113.7",
        10,
        4,
    )

    assert set_block(c, True) == {"enabled": True, "fleet": True}
    until(lambda: all(it.request().status == 503 for it in fleet.gateways))
    set_block(a, False)
    until(lambda: all(it.request().status == 200 for it in fleet.gateways))


@on_every_kind
def test_under_load_redis_is_flushed_paused_and_killed(fleet, upstream):
    gauge, (a, b, c) = Gauge(upstream), fleet.gateways
    assert set_limit(a, "first")[0] == 200
    with fleet.load() as counts:
        until_served(counts)
        fleet.redis.flush()
        until_served(counts)
        fleet.wait_until_whole()
        assert gauge.most == 4
        assert all(set(count) == {200} for count in counts)

        for name, fail, mend in [
            ("paused", fleet.redis.pause, fleet.redis.resume),
            ("killed", fleet.redis.kill, fleet.redis.recover),
        ]:
            fail()
            status, answer = set_limit(b, name)
            assert (status, answer["error"]["code"]) == (503, "store_unavailable")
            assert "nothing was changed" in answer["error"]["message"]
            until(lambda: not call(f"{a.admin}/stats")[1]["store"]["available"])
            assert a.request("GET", "/work").status == 503
            answer = set_block(c, True)
            assert not answer["fleet"] and "this instance only" in answer["warning"]
            assert [it.request().status for it in (a, b, c)] == [200, 200, 503]

            mend()
            fleet.until_all("block", lambda block: block["enabled"])
            until(lambda: set_block(a, False)["fleet"])
            until(lambda name=name: set_limit(b, name)[0] == 200)
            fleet.until_all(
                "limits", lambda limits, name=name: {"first", name} <= set(limits)
            )
            until_served(counts)
            gauge.most = 0
            until_served(counts)
            assert gauge.most == 4


@on_every_kind
def test_a_killed_instance_gives_up_its_slots_and_a_long_request_keeps_its_own(
    fleet, upstream
):
    gauge, (a, b, _) = Gauge(upstream), fleet.gateways
    held = b"GET /held HTTP/1.1\r\nhost: x\r\n\r\n"
    connections = [gateway.connect(held) for gateway in (a, a, a, b)]
    until(lambda: gauge.now == 4)
    with fleet.load() as counts:
        a.process.kill()
        killed = time.monotonic()
        until(lambda: counts[1][200] + counts[2][200] > 0)
        print(f"slots came back after {time.monotonic() - killed:.1f} s")
        until_served(counts[1:], 60)
        # The upstream still has the three of the dead instance.
        assert gauge.most == 3 + 4
    assert [it["silent"] for it in fleet.view(1)["instances"]] == [True, False, False]
    for connection in connections:
        connection.close()


def test_the_page_shows_the_fleet_and_who_lags(fleet, page):
    a, b, _ = fleet.gateways
    fleet.add("<img src=x>", POLICY)
    for gateway in (a, b):
        gateway.statuses(5, "GET", "/limited", None, {"x-forwarded-for": "203.0.113.7"})
    page.browser.get(a.admin)
    page.enter_token(TOKEN)
    page.expect("#fleet-note", "4 instances · policy version 1 · all in step")
    page.expect("#instances", "<img src=x>")
    page.expect("#fleet-clients", "203.0.113.7 10 6")
    page.until(
        lambda: any(
            it.text.startswith("each") and it.text.endswith(" 6")
            for it in page.all("#fleet-limits tr")
        ),
        "the sum",
    )

    b.process.send_signal(signal.SIGSTOP)
    assert set_limit(a, "new")[0] == 200
    page.expect("#fleet-note", "policy version 2 · 1 not in step")
    page.expect("#instances tr", "b 1")
    page.save("fleet")
    b.process.send_signal(signal.SIGCONT)
    page.expect("#fleet-note", "all in step")

    fleet.redis.kill()
    page.expect("#fleet-note", "Redis is away")
    page.click("#block")
    page.expect("#confirm", "every instance of the fleet")
    page.click("#confirm-block")
    page.expect("#failure", "this instance only")
    page.expect("#headline", "All traffic is blocked")


def test_a_check_leaves_the_fleet_alone(fleet, tmp_path):
    draft = tmp_path / "draft.toml"
    text = fleet.gateways[0].policy.read_text().replace('"2/h"', '"9/h"')
    draft.write_text(text)
    subprocess.run([BINARY, "--policy", draft, "--check"], check=True, timeout=30)
    assert draft.read_text() == text
    assert len(fleet.view()["instances"]) == 3

"""Upstreams that hang, close, fail or are full, and those under a path."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from running import error_of, until
from stand_in import PATIENCE, echo

ELASTIC = 'engine = "elasticsearch"\n'


def hang(exchange):
    exchange.read()
    exchange.server.released.wait(PATIENCE)


def close(exchange):
    exchange.read()
    exchange.close_connection = True


def fail(exchange):
    exchange.read()
    exchange.reply(status=503)


@pytest.mark.parametrize("node_policy", [None, "limits.node.concurrency = 9"])
@pytest.mark.parametrize("sickness", [hang, close, fail])
def test_searches_get_past_a_sick_upstream_and_it_is_taken_back(
    start_gateway, new_upstream, sickness, node_policy
):
    sound, sick = new_upstream(), new_upstream()
    sick.answer = sickness
    gateway = start_gateway(sound, sick, policy=ELASTIC, node_policy=node_policy)
    with ThreadPoolExecutor(4) as threads:
        search = [gateway.request, "POST", "/a/_search", b"{}"]
        responses = [threads.submit(*search) for _ in range(100)]
        assert {(it.result().status, it.result().body) for it in responses} == {
            (200, b"{}")
        }
    assert 0 < len(sick.seen) < 20
    gateway.logs("upstream is left out")

    sick.answer = echo
    until(lambda: gateway.request() and "taken back" in gateway.log.read_text())


@pytest.mark.parametrize("sickness", [hang, close, fail])
def test_each_write_goes_to_one_upstream_and_few_to_a_sick_one(
    start_gateway, new_upstream, sickness
):
    sound, sick = new_upstream(), new_upstream()
    sick.answer = sickness
    flags = ["--upstream-timeout", "1s"]
    gateway = start_gateway(sound, sick, policy=ELASTIC, flags=flags)
    targets = ["/a/_doc", "/a/_search/..%2F_doc", "/_search/scroll", "/a/_pit"]
    statuses = [
        gateway.request("POST", targets[n % 4], b"%d" % n).status for n in range(40)
    ]
    assert sorted(int(it.body) for it in sound.seen + sick.seen) == list(range(40))
    assert statuses.count(200) == len(sound.seen) >= 35


def test_upstreams_that_all_fail_still_get_requests(start_gateway, new_upstream):
    upstreams = [new_upstream(), new_upstream()]
    for upstream in upstreams:
        upstream.answer = fail
    gateway = start_gateway(*upstreams)
    assert gateway.statuses(20) == [503] * 20
    assert sum(len(upstream.seen) for upstream in upstreams) <= 22
    for upstream in upstreams:
        upstream.answer = echo
    assert gateway.statuses(4) == [200] * 4


@pytest.mark.parametrize("size", [0, 100, 1 << 20])
def test_a_request_goes_to_a_node_that_has_room(start_gateway, new_upstream, size):
    small, large = new_upstream(), new_upstream()
    small.hold()
    node_policy = f"""
    limits.node = {{ per = "host", concurrency = 1 }}
    limits.small = {{ match.host = "{small.host}", rate = "2/day" }}
    """
    gateway = start_gateway(small, large, node_policy=node_policy)
    body = b"x" * size
    with gateway.connect(b"GET /held HTTP/1.1\r\nhost: test\r\n\r\n"):
        until(lambda: small.seen)
        assert gateway.statuses(4, "PUT", "/", body) == [200] * 4
    # The busy one is free again, and has one request left for the day.
    assert [gateway.request("PUT", "/", body).body for _ in range(6)] == [body] * 6
    assert len(small.seen) == 2


def test_an_outage_spends_no_quota(start_gateway, new_upstream):
    upstream = new_upstream(up=False)
    policy = ELASTIC + 'limits.month.rate = "3/calendar month"'
    gateway = start_gateway(upstream, policy=policy)
    responses = [gateway.request("POST", "/a/_doc", b"{}") for _ in range(5)]
    assert [error_of(response) for response in responses] == [(502, "bad_gateway")] * 5
    assert responses[0].headers["x-elastic-product"] == "Elasticsearch"
    error = json.loads(responses[0].body)
    assert (error["status"], error["error"]["root_cause"][0]["type"]) == (
        502,
        "bad_gateway",
    )
    upstream.start()
    assert gateway.statuses(4) == [200, 200, 200, 429]


def close_when_idle_for(seconds, headers):
    def answer(exchange):
        if time.monotonic() > getattr(exchange, "idle_until", float("inf")):
            return close(exchange)
        exchange.reply(exchange.read(), headers=headers)
        exchange.idle_until = time.monotonic() + seconds

    return answer


def test_a_connection_is_not_used_past_the_upstreams_idle_timeout(
    start_gateway, upstream
):
    upstream.answer = close_when_idle_for(1, [("keep-alive", "max=9, timeout=1")])
    gateway = start_gateway(upstream)
    assert gateway.request("POST", "/a/_doc", b"1").status == 200
    time.sleep(1.1)
    assert gateway.request("POST", "/a/_doc", b"2").status == 200
    assert [seen.body for seen in upstream.seen] == [b"1", b"2"]


def test_a_search_survives_an_idle_timeout_that_is_not_announced(
    start_gateway, upstream
):
    upstream.answer = close_when_idle_for(0, [])
    gateway = start_gateway(upstream, policy=ELASTIC)
    assert gateway.statuses(3, "POST", "/a/_search", b"{}") == [200] * 3
    assert gateway.request("POST", "/a/_doc", b"write").status == 502
    assert [seen.body for seen in upstream.seen].count(b"write") == 1


@pytest.mark.parametrize("path", ["", "/es"])
def test_a_redirect_leads_to_the_gateway(start_gateway, upstream, path):
    def redirect(exchange):
        location = exchange.headers["to"].replace("HOST", exchange.headers["host"])
        exchange.reply(status=307, headers=[("location", location)])

    upstream.answer, upstream.url = redirect, upstream.url + path
    gateway = start_gateway(upstream)

    def location(to):
        headers = {"to": to, "host": "search.test"}
        return gateway.request(headers=headers).headers["location"]

    assert location(f"http://HOST{path}/a/?b=c") == "http://search.test/a/?b=c"
    assert location(f"{path}/a") == ("http://search.test/a" if path else "/a")
    for foreign in ["https://login.test/?to=http://x", "a/b", f"{upstream.url}0/a"]:
        assert location(foreign) == foreign


def test_an_upstream_under_a_path_cannot_be_left(start_gateway, upstream):
    upstream.url += "/es/"
    policy = ELASTIC + 'limits.a = { match.index = "a", rate = "1/day" }'
    gateway = start_gateway(upstream, policy=policy)
    assert gateway.statuses(2, "GET", "/a/_search?q=..") == [200, 429]
    for target in ["/../es/a/_search", "/%2e%2E/x", "/b/..%2f..%2fx", "/..;/x"]:
        assert error_of(gateway.request("GET", target)) == (400, "bad_request")
    assert [seen.target for seen in upstream.seen] == ["/es/a/_search?q=.."]

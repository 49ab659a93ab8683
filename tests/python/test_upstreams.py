"""Turn-taking, failures and the limits on each node."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from running import until

BULK = b'{"index":{"_index":"a"}}\n{}\n' * 5_000


def error_of(response):
    assert response.headers["content-type"] == "application/json"
    return response.status, json.loads(response.body)["error"]["code"]


def test_upstreams_take_turns_and_one_that_is_down_is_skipped(
    start_gateway, new_upstream
):
    first, down, last = new_upstream(), new_upstream(up=False), new_upstream()
    gateway = start_gateway(first, down, last)
    assert gateway.statuses(20) == [200] * 20
    assert min(len(first.seen), len(last.seen)) >= 7

    down.start()
    until(lambda: gateway.request().status == 200 and down.seen)
    for upstream in [first, down, last]:
        upstream.seen.clear()
    gateway.statuses(9)
    assert [len(upstream.seen) for upstream in [first, down, last]] == [3, 3, 3]


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(
    "measures", [None, 'throughput = "200kB/day"', 'operations = "5000/day"']
)
def test_a_failure_to_connect_keeps_the_body_and_costs_the_node_nothing(
    start_gateway, new_upstream, measures, chunked
):
    node_policy = measures and (
        'engine = "elasticsearch"\n'
        f'limits.node = {{ per = "host", rate = "1/day", concurrency = 1, {measures} }}'
    )
    body = [BULK[:999], BULK[999:]] if chunked else BULK
    down, up = new_upstream(up=False), new_upstream()
    gateway = start_gateway(down, up, node_policy=node_policy)
    assert gateway.request("POST", "/_bulk", body).body == BULK

    down.start()
    until(lambda: gateway.request("POST", "/_bulk", body) and down.seen)
    assert down.seen[0].body == BULK


def test_502_when_no_upstream_can_be_reached_and_no_pause_once_one_can(
    start_gateway, new_upstream
):
    upstreams = [new_upstream(up=False), new_upstream(up=False)]
    gateway = start_gateway(*upstreams)
    assert error_of(gateway.request("PUT", "/", BULK[:100])) == (502, "bad_gateway")
    upstreams[1].start()
    assert gateway.request().status == 200


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_a_request_that_reached_an_upstream_is_never_sent_again(
    start_gateway, new_upstream, method
):
    def hang_up(exchange):
        exchange.read()
        exchange.close_connection = True

    upstreams = [new_upstream(), new_upstream()]
    gateway = start_gateway(*upstreams)
    gateway.statuses(2)
    for upstream in upstreams:
        upstream.answer = hang_up
    # Twice on connections that were kept open, and twice on new ones.
    for sent in range(3, 7):
        assert error_of(gateway.request(method)) == (502, "bad_gateway")
        assert sum(len(upstream.seen) for upstream in upstreams) == sent


def test_an_upstream_that_closes_each_connection_is_no_error(start_gateway, upstream):
    def answer_and_close(exchange):
        exchange.reply(exchange.read(), headers=[("connection", "close")])

    upstream.answer = answer_and_close
    assert start_gateway(upstream).statuses(20, "PUT", "/", b"x") == [200] * 20


def test_504_when_the_upstream_is_too_slow(start_gateway, new_upstream):
    slow, other = new_upstream(), new_upstream()
    slow.hold()
    gateway = start_gateway(slow, other, flags=["--upstream-timeout", "200ms"])
    assert error_of(gateway.request("GET", "/held")) == (504, "gateway_timeout")
    assert not other.accepted


@pytest.mark.parametrize("measure", ['rate = "2/day"', 'throughput = "20B/day"'])
def test_each_node_has_its_own_allowance(start_gateway, new_upstream, measure):
    upstreams = [new_upstream(), new_upstream()]
    gateway = start_gateway(
        *upstreams,
        policy='limits.total.rate = "5/day"\nclients.exempt_paths = "/health"',
        node_policy=f'limits.node = {{ per = "host", {measure} }}',
    )
    responses = [
        gateway.request("PUT", "/", b"x" * 10, {"host": f"h{n}"}) for n in range(8)
    ]
    assert [len(upstream.seen) for upstream in upstreams] == [2, 2]
    # The total is never reached, because a node's refusal costs it nothing.
    assert [json.loads(r.body)["error"]["limit"] for r in responses[4:]] == ["node"] * 4
    assert gateway.request("GET", "/health").status == 200


def test_requests_wait_for_a_nodes_slot(start_gateway, upstream):
    upstream.hold()
    limit = (
        'limits.node = { per = "host", concurrency = 1, queue = 1, max_wait = "30s" }'
    )
    gateway = start_gateway(upstream, node_policy=limit)
    with ThreadPoolExecutor() as threads:
        sent = [threads.submit(gateway.request, "GET", "/held") for _ in range(3)]
        until(lambda: upstream.seen and any(request.done() for request in sent))
        assert len(upstream.seen) == 1
        upstream.released.set()
        assert sorted(request.result().status for request in sent) == [200, 200, 429]

"""Turn-taking, failures and the limits on each node."""

import json
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from running import error_of, until
from stand_in import PATIENCE

BULK = b'{"index":{"_index":"a"}}\n{}\n' * 5_000
MIB = b"x" * (1 << 20)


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


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE"])
def test_a_write_that_reached_an_upstream_is_never_sent_again(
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


@pytest.mark.parametrize(
    ("method", "body"), [("GET", b""), ("HEAD", b""), ("OPTIONS", b""), ("GET", b"{}")]
)
@pytest.mark.parametrize("node_policy", [None, 'limits.node.rate = "4/day"'])
def test_a_read_on_a_connection_that_just_closed_is_sent_again_once(
    start_gateway, upstream, method, body, node_policy
):
    def answer_only_the_first_of_a_connection(exchange):
        sent = exchange.read()
        if exchange.path == "/never" or hasattr(exchange, "was_used"):
            exchange.close_connection = True
        else:
            exchange.was_used = True
            exchange.reply(sent)

    upstream.answer = answer_only_the_first_of_a_connection
    gateway = start_gateway(upstream, node_policy=node_policy)
    for _ in range(3):
        response = gateway.request(method, "/a?b", body or None, {"x-api-key": "k"})
        assert (response.status, response.body) == (200, body)
    assert len(upstream.seen) == 5
    copies = {(it.method, it.target, str(it.headers), it.body) for it in upstream.seen}
    assert len(copies) == 1
    assert gateway.request(method, "/never").status == 502
    assert len(upstream.seen) == 7


@pytest.mark.parametrize("afterwards", ["closes", "stops reading", "reads on"])
@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("limits", [None, "limits.l.concurrency = 1"])
def test_an_answer_to_the_head_of_an_upload_arrives(
    start_gateway, upstream, afterwards, chunked, limits
):
    def refuse(exchange):
        exchange.reply(b"who are you?", 401)
        if afterwards == "stops reading":
            upstream.released.wait()
        elif afterwards == "reads on":
            exchange.read()
        exchange.close_connection = True

    upstream.answer = refuse
    gateway = start_gateway(upstream, policy=limits or "", node_policy=limits)
    for _ in range(3):
        response = gateway.request("PUT", "/", [MIB] * 16 if chunked else MIB * 16)
        assert (response.status, response.body) == (401, b"who are you?")


def test_an_early_answer_arrives_over_http2(start_gateway, upstream):
    def refuse(exchange):
        exchange.reply(status=401)
        exchange.close_connection = True

    upstream.answer = refuse
    gateway = start_gateway(upstream)
    with httpx.Client(http1=False, http2=True, timeout=PATIENCE) as client:
        assert client.put(gateway.url, content=MIB * 16).status_code == 401


def test_the_gateways_own_answer_to_an_upload_arrives(start_gateway, new_upstream):
    gateway = start_gateway(new_upstream(up=False))
    assert error_of(gateway.request("PUT", "/", MIB * 16)) == (502, "bad_gateway")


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


def test_a_scroll_is_never_read_twice(start_gateway, upstream):
    gateway = start_gateway(upstream)
    assert gateway.request().status == 200
    upstream.answer = lambda it: (it.read(), setattr(it, "close_connection", True))
    assert gateway.request("GET", "/_search/scroll?scroll_id=a").status == 502
    assert len(upstream.seen) == 2

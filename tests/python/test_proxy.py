"""What the gateway passes on, and what it changes."""

import gzip
import json
import random
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from running import read_response, until
from stand_in import PATIENCE

NOISE = random.Random(1).randbytes(3 << 20)
BULK = b'{"index":{"_index":"a"}}\r\n{"text":"\xc3\xa9"}\n' * 20_000
COUNTING = (
    'engine = "elasticsearch"\nlimits.l = { per = "index", operations = "999999/s" }'
)


def in_chunks(body):
    return [body[at : at + 50_000] for at in range(0, len(body), 50_000)]


@pytest.mark.parametrize("node_policy", [None, COUNTING])
def test_bodies_pass_byte_for_byte(start_gateway, upstream, node_policy):
    gateway = start_gateway(upstream, policy=COUNTING, node_policy=node_policy)
    for method, target, body, headers in [
        ("PUT", "/a/_doc/1", NOISE, {}),
        ("GET", "/a/_search", b'{"size":1}', {}),
        ("POST", "/_bulk", BULK, {}),
        ("POST", "/_bulk", gzip.compress(BULK), {"content-encoding": "gzip"}),
    ]:
        for sent in [body, in_chunks(body)]:
            assert gateway.request(method, target, sent, headers).body == body
            assert upstream.seen[-1].body == body


@pytest.mark.parametrize("node_policy", [None, COUNTING])
def test_bodies_stream_in_both_directions(start_gateway, upstream, node_policy):
    def echo_each_chunk(exchange):
        exchange.wfile.write(b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n")
        for chunk in exchange.chunks():
            exchange.wfile.write(b"%x\r\n%s\r\n" % (len(chunk), chunk))
        exchange.wfile.write(b"0\r\n\r\n")

    upstream.answer = echo_each_chunk
    gateway = start_gateway(upstream, policy=COUNTING, node_policy=node_policy)
    head = b"PUT /a/_doc/1 HTTP/1.1\r\nhost: test\r\ntransfer-encoding: chunked\r\n\r\n"
    with gateway.connect(head) as connection, connection.makefile("rb") as lines:
        for word in [b"one", b"two"]:
            connection.sendall(b"3\r\n%s\r\n" % word)
            assert word + b"\r\n" in lines


def test_headers_on_the_way_in(start_gateway, upstream):
    start_gateway(upstream).raw(
        "GET /a%2Fb/../c?q=%20 HTTP/1.1\r\nhost: search.test\r\nauthorization: Bearer k\r\n"
        "connection: Upgrade, X-Private, host\r\nconnection: x-other\r\nx-private: 1\r\n"
        "x-other: 1\r\nupgrade: websocket\r\nkeep-alive: timeout=5\r\nte: trailers\r\n"
        "proxy-authorization: Basic eA==\r\nx-twice: 1\r\nx-twice: 2\r\n"
        "x-forwarded-for: 192.0.2.1\r\nx-forwarded-for: 192.0.2.2\r\n"
        "x-forwarded-host: forged.test\r\nx-forwarded-proto: https\r\n"
        "forwarded: for=192.0.2.1\r\n\r\n"
    )
    [seen] = upstream.seen
    assert seen.target == "/a%2Fb/../c?q=%20"
    assert sorted(seen.headers.items()) == [
        ("authorization", "Bearer k"),
        ("forwarded", "for=192.0.2.1, for=127.0.0.1"),
        ("host", upstream.host),
        ("via", "1.1 weir"),
        ("x-forwarded-for", "192.0.2.1, 192.0.2.2, 127.0.0.1"),
        ("x-forwarded-host", "search.test"),
        ("x-forwarded-proto", "http"),
        ("x-twice", "1"),
        ("x-twice", "2"),
    ]


def test_a_trusted_proxy_says_how_the_client_came(start_gateway, upstream):
    def seen(headers):
        gateway.request(headers={"host": "inner.test", **headers})
        return [upstream.seen[-1].headers[name] for name in claim]

    claim = {"x-forwarded-proto": "https", "x-forwarded-host": "shop.test"}
    gateway = start_gateway(upstream, policy='clients.trusted_proxies = "127.0.0.1"')
    assert seen(claim) == ["https", "shop.test"]
    assert seen({}) == ["http", "inner.test"]
    gateway.policy.write_text('clients.trusted_proxies = ["10.0.0.0/8", "::1"]')
    until(lambda: seen(claim) == ["http", "inner.test"])
    gateway.policy.write_text('clients.trusted_proxies = ["::1", "127.0.0.0/8"]')
    until(lambda: seen(claim) == ["https", "shop.test"])


def test_a_doubtful_host_is_refused_and_costs_nothing(start_gateway, upstream):
    gateway = start_gateway(upstream, policy='limits.l.rate = "2/day"')
    for head, cause in [
        ("GET / HTTP/1.1", "no Host"),
        ("GET http://a/ HTTP/1.1", "no Host"),
        ("GET / HTTP/1.1\r\nhost: a\r\nhost: b", "more than one"),
        ("GET / HTTP/1.0\r\nhost: a\r\nHost: a", "more than one"),
        ("GET / HTTP/1.1\r\nhost: a, b", "not a host"),
        ("GET / HTTP/1.1\r\nhost: a@b/c", "not a host"),
    ]:
        response = gateway.raw(f"{head}\r\n\r\n")
        assert response.status == 400 and cause in response.body.decode(), head
    assert not upstream.seen
    for head in ["GET / HTTP/1.0", "GET / HTTP/1.1\r\nhost: [::1]:80"]:
        assert gateway.raw(f"{head}\r\n\r\n").status == 200


def test_headers_on_the_way_out(start_gateway, upstream):
    hop_by_hop = [
        ("connection", "x-private"),
        ("x-private", "1"),
        ("keep-alive", "max=5"),
    ]
    headers = [*hop_by_hop, ("set-cookie", "a=1"), ("set-cookie", "b=2")]
    upstream.answer = lambda exchange: exchange.reply(b"gone", 404, headers)
    gateway = start_gateway(upstream)
    for method, body in [("GET", b"gone"), ("HEAD", b"")]:
        response = gateway.request(method)
        assert (response.status, response.body) == (404, body)
        assert response.headers["content-length"] == "4"
        assert response.headers.get_all("set-cookie") == ["a=1", "b=2"]
        assert not any(name in response.headers for name, _ in hop_by_hop)


def test_the_policy_judges_the_headers_that_the_upstream_gets(start_gateway, upstream):
    gateway = start_gateway(
        upstream, policy='limits.l = { per = "api_key", rate = "1/day" }'
    )
    dropped = [{"x-api-key": key, "connection": "x-api-key"} for key in "ab"]
    assert [gateway.request(headers=headers).status for headers in dropped] == [
        200,
        429,
    ]


def test_the_client_cannot_choose_the_destination(
    start_gateway, upstream, new_upstream
):
    decoy = new_upstream()
    gateway = start_gateway(upstream)
    for line, status, target in [
        ("GET /x", 200, "/x"),
        (f"GET {decoy.url}/x?y", 200, "/x?y"),
        (f"GET {decoy.url}", 200, "/"),
        (f"GET {decoy.url}?y", 200, "/?y"),
        (f"GET /@{decoy.host}/x", 200, f"/@{decoy.host}/x"),
        # Python's server shortens the two slashes.
        (f"GET //{decoy.host}/x", 200, f"/{decoy.host}/x"),
        ("OPTIONS *", 200, "*"),
        (f"GET {decoy.host}", 400, None),
        (f"CONNECT {decoy.host}", 501, None),
    ]:
        upstream.seen.clear()
        response = gateway.raw(f"{line} HTTP/1.1\r\nhost: {decoy.host}\r\n\r\n")
        assert response.status == status, line
        seen = [(seen.target, seen.headers["host"]) for seen in upstream.seen]
        assert seen == ([(target, upstream.host)] if target else [])
    assert not decoy.accepted


def test_framing_is_made_anew(start_gateway, upstream):
    gateway = start_gateway(upstream)
    for framing, sent, status in [
        ("content-length: 2\r\nconnection: content-length", "hi", 200),
        (
            "content-length: 1\r\ntransfer-encoding: chunked",
            "2\r\nhi\r\n0\r\n\r\n",
            200,
        ),
        ("transfer-encoding: gzip, chunked", "2\r\nhi\r\n0\r\n\r\n", 501),
        ("transfer-encoding: chunked", "nonsense\r\n", 400),
    ]:
        response = gateway.raw(
            f"POST / HTTP/1.1\r\nhost: test\r\n{framing}\r\n\r\n{sent}"
        )
        assert response.status == status, framing
        assert (response.body == b"hi") == (status == 200)


def test_a_client_that_expects_continue_is_asked_only_if_admitted(
    start_gateway, upstream
):
    gateway = start_gateway(upstream, policy='limits.l.rate = "1/day"')
    head = b"PUT / HTTP/1.1\r\nhost: test\r\nexpect: 100-continue\r\ncontent-length: 2\r\n\r\n"
    with gateway.connect(head) as connection:
        assert connection.recv(100).startswith(b"HTTP/1.1 100")
        connection.sendall(b"hi")
        assert read_response(connection).body == b"hi"
    with gateway.connect(head) as connection:
        assert connection.recv(100).startswith(b"HTTP/1.1 429")


def test_a_client_that_writes_before_it_reads_gets_its_refusal(start_gateway, upstream):
    gateway = start_gateway(upstream, policy='limits.l.max_body = "1MiB"')
    for body in [NOISE, in_chunks(NOISE)]:
        response = gateway.request("PUT", "/", body)
        assert json.loads(response.body)["error"]["code"] == "body_too_large"


def test_http2(start_gateway, upstream):
    gateway = start_gateway(upstream)
    with httpx.Client(http1=False, http2=True, timeout=PATIENCE) as client:
        for body in [NOISE, iter(in_chunks(NOISE))]:
            cookies = [("cookie", "a=1"), ("cookie", "b=2")]
            response = client.post(gateway.url, content=body, headers=cookies)
            assert (response.http_version, response.content) == ("HTTP/2", NOISE)
        headers = upstream.seen[-1].headers
        assert headers.get_all("cookie") == ["a=1; b=2"]
        assert f"http://{headers['x-forwarded-host']}" == gateway.url
        assert client.get(gateway.url).status_code == 200
        assert "transfer-encoding" not in upstream.seen[-1].headers


def test_a_client_that_leaves_frees_its_slot(start_gateway, upstream):
    upstream.hold()
    gateway = start_gateway(upstream, policy="limits.l.concurrency = 1")
    with gateway.connect(b"GET /held HTTP/1.1\r\nhost: test\r\n\r\n"):
        until(lambda: upstream.seen)
        assert gateway.request().status == 429
    until(lambda: gateway.request().status == 200)


def test_parallel_requests_get_their_own_answers_on_few_connections(
    start_gateway, upstream
):
    gateway = start_gateway(upstream)
    bodies = [b"%d" % n * (n * 50) for n in range(200)]
    with ThreadPoolExecutor(8) as threads:
        answers = threads.map(
            lambda body: gateway.request("PUT", "/", body).body, bodies
        )
        assert list(answers) == bodies
    assert len(upstream.accepted) < 100

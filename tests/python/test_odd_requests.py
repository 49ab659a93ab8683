"""What engines take and hyper does not, large heads, and clients that leave a queue."""

import http.client
import socket

import httpx
import pytest

from running import read_response, until
from stand_in import PATIENCE

RAW = b'/a/_count?q=age:>30+AND+name:"<x>"'
ESCAPED = "/a/_count?q=age:%3E30+AND+name:%22%3Cx%3E%22"


def head(target, *lines):
    return b"\r\n".join([b"POST %b HTTP/1.1" % target, b"host: a", *lines, b"", b""])


def test_raw_characters_are_passed_on_and_limited(start_gateway, upstream):
    policy = """engine = "elasticsearch"
    limits.logs = { match.index = "logs-*", rate = "1/day" }"""
    gateway = start_gateway(upstream, policy=policy)
    for target, status in [
        (RAW, 200),
        *[(b"/<logs-{now}>/_count", n) for n in (200, 429)],
    ]:
        with gateway.connect(head(target)) as connection:
            assert read_response(connection).status == status
    assert [seen.target for seen in upstream.seen] == [
        ESCAPED,
        "/%3Clogs-{now}%3E/_count",
    ]


@pytest.mark.parametrize("piece", [1, 7, 1 << 20])
def test_only_targets_are_escaped_however_requests_are_cut(
    start_gateway, upstream, piece
):
    decoy = head(RAW, b'etag: "<a>"')
    requests = [
        head(RAW, b'etag: "<a>"'),
        head(RAW, b"content-length: %d" % len(decoy)) + decoy,
        head(RAW, b"transfer-encoding: chunked")
        + b"%x\r\n%b\r\n0\r\n\r\n" % (len(decoy), decoy),
        head(RAW + b">" * 9_000),
    ]
    with start_gateway(upstream).connect() as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for request in requests:
            for at in range(0, len(request), piece):
                connection.sendall(request[at : at + piece])
            assert read_response(connection).status == 200
    assert [(seen.target, seen.body) for seen in upstream.seen] == [
        (ESCAPED, b""),
        (ESCAPED, decoy),
        (ESCAPED, decoy),
        (ESCAPED + "%3E" * 9_000, b""),
    ]
    assert upstream.seen[0].headers["etag"] == '"<a>"'


def test_a_body_that_looks_like_a_request_is_untouched_behind_a_pipelined_head(
    start_gateway, upstream
):
    decoy = head(RAW)
    second = head(b"/2", b"content-length: %d" % len(decoy))
    gateway = start_gateway(upstream)
    for cut in range(len(second) - 4, len(second) + 1):
        with gateway.connect(head(b"/1") + second[:cut]) as connection:
            assert read_response(connection).status == 200
            connection.sendall(second[cut:] + decoy)
            assert read_response(connection).body == decoy


def test_many_and_large_headers_pass_both_ways(start_gateway, upstream, monkeypatch):
    monkeypatch.setattr(http.client, "_MAXHEADERS", 5_000)

    def warn(exchange):
        count = int(exchange.path[1:])
        exchange.reply(exchange.read(), headers=[("warning", "299 - old")] * count)

    upstream.answer = warn
    gateway = start_gateway(upstream)
    many = {f"x-{n}": "y" for n in range(900)}
    assert (
        len(gateway.request("PUT", "/1000", None, many).headers.get_all("warning"))
        == 1_000
    )
    assert b"has answered, with a head over" in gateway.request("PUT", "/1100").body
    cookie = "a=" + "b" * 60_000
    with httpx.Client(http1=False, http2=True, timeout=PATIENCE) as client:
        response = client.get(f"{gateway.url}/110", headers={"cookie": cookie})
    assert len(response.headers.get_list("warning")) == 110
    assert upstream.seen[-1].headers["cookie"] == cookie


@pytest.mark.parametrize("lines", [[], [b"expect: 100-continue"]])
def test_a_waiter_whose_client_has_left_is_dropped(start_gateway, upstream, lines):
    upstream.hold()
    policy = 'limits.l = { concurrency = 1, queue = 20, max_wait = "60s" }'
    gateway = start_gateway(upstream, policy=policy)
    request = head(b"/gone", b"content-length: 70000", *lines) + (
        b"" if lines else b"x" * 70_000
    )
    with gateway.connect(head(b"/held")) as first:
        until(lambda: upstream.seen)
        waiters = [gateway.connect(request) for _ in range(21)]
        gateway.logs("started refusing")
        for waiter in waiters:
            waiter.shutdown(socket.SHUT_WR)
        for waiter in waiters:
            with waiter:
                try:
                    assert waiter.recv(12) in [b"", b"HTTP/1.1 429"]
                except ConnectionResetError:
                    pass
        upstream.released.set()
        assert read_response(first).status == 200
    assert gateway.request().status == 200
    assert [seen.target for seen in upstream.seen] == ["/held", "/"]


def test_an_app_in_a_web_view_can_be_an_origin(start_gateway, upstream):
    origin = "capacitor://localhost"
    gateway = start_gateway(upstream, flags=["--cors-origin", origin])
    response = gateway.request(headers={"origin": origin})
    assert response.headers["access-control-allow-origin"] == origin

"""Connections on which nothing happens, and a gateway with no file descriptors left."""

import os
import resource
import time
from contextlib import suppress

import h2.connection
import h2.events
import httpx
import pytest

from running import error_of, read_response, until
from stand_in import PATIENCE

GET = b"GET / HTTP/1.1\r\nhost: test\r\n\r\n"
IMPATIENT = ["--header-timeout", "200ms", "--stall-timeout", "400ms"]
HEAD = [(":method", "GET"), (":scheme", "http"), (":authority", "a"), (":path", "/")]


def events_until_closed(gateway, heads):
    """Of an HTTP/2 client that answers pings, and never makes room for more of a body."""
    client, events = h2.connection.H2Connection(), []
    client.initiate_connection()
    for head in heads:
        client.send_headers(client.get_next_available_stream_id(), head, True)
    deadline = time.monotonic() + PATIENCE
    with (
        gateway.connect(client.data_to_send()) as connection,
        suppress(ConnectionError),
    ):
        while received := connection.recv(1 << 16):
            assert time.monotonic() < deadline, "it was never closed"
            if not any(isinstance(it, h2.events.ConnectionTerminated) for it in events):
                with suppress(h2.exceptions.ProtocolError):
                    events += client.receive_data(received)
                connection.sendall(client.data_to_send())
    return events


def is_served(gateway):
    with suppress(ConnectionError):
        return gateway.request().status == 200


@pytest.mark.parametrize(("requests", "size"), [(0, 0), (1, 0), (1, 8 << 20)])
def test_an_idle_http2_client_is_closed(start_gateway, upstream, requests, size):
    upstream.answer = lambda exchange: exchange.reply(b"x" * size)
    events = events_until_closed(
        start_gateway(upstream, flags=IMPATIENT), [HEAD] * requests
    )
    assert sum(isinstance(it, h2.events.ResponseReceived) for it in events) == requests


def test_an_http2_host_must_agree_with_the_authority(start_gateway, upstream):
    gateway = start_gateway(upstream, flags=IMPATIENT)
    client = h2.connection.H2Connection()
    client.config.validate_outbound_headers = False
    client.initiate_connection()
    client.send_headers(1, [*HEAD, ("host", "b")], True)
    with gateway.connect(client.data_to_send()) as connection:
        assert b"differs from :authority" in connection.makefile("rb").read()


@pytest.mark.parametrize(
    "sent",
    [
        b"PUT / HTTP/1.1\r\nhost: test\r\ncontent-length: 9\r\n\r\nhalf",
        b"GET /large HTTP/1.1\r\nhost: test\r\n\r\n",
    ],
)
def test_a_client_that_stalls_in_a_body_gives_up_its_place(
    start_gateway, upstream, sent
):
    def answer(exchange):
        exchange.read()
        exchange.reply(b"x" * (32 << 20 if exchange.path == "/large" else 0))

    upstream.answer = answer
    gateway = start_gateway(upstream, policy="connections.max = 1", flags=IMPATIENT)
    with gateway.connect(sent):
        until(lambda: upstream.accepted)
        until(lambda: is_served(gateway))


@pytest.mark.parametrize("http2", [False, True])
def test_waiting_for_a_limit_or_the_upstream_is_not_idling(
    start_gateway, upstream, http2
):
    def answer_slowly(exchange):
        body = exchange.read()
        for part in [b"HTTP/1.1 200 OK\r\ncontent-length: 3\r\n\r\na", body]:
            time.sleep(0.8 if body == b"bc" else 0)
            exchange.wfile.write(part)

    upstream.answer = answer_slowly
    policy = 'limits.l = { rate = "1/s", max_wait = "9s" }'
    gateway = start_gateway(upstream, policy=policy, flags=IMPATIENT)
    with httpx.Client(http1=not http2, http2=http2, timeout=PATIENCE) as client:
        for body in [b"--", b"bc"]:
            assert client.put(gateway.url, content=body).content == b"a" + body


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_a_lack_of_file_descriptors_is_named(start_gateway, upstream, host):
    upstream.url = upstream.url.replace("127.0.0.1", host)
    gateway = start_gateway(upstream)
    pid = gateway.process.pid
    limits = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    with gateway.connect(b"GET / HTTP/1.1\r\n\r\n") as connection:
        assert read_response(connection).status == 400
        taken = set(map(int, os.listdir(f"/proc/{pid}/fd")))
        first_free = min(set(range(len(taken) + 1)) - taken)
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (first_free, limits[1]))
        for _ in range(2):
            connection.sendall(GET)
            assert error_of(read_response(connection)) == (503, "gateway_overloaded")
    log = gateway.log.read_text()
    assert log.count("no file descriptors left") == 1 and "is down" not in log
    resource.prlimit(pid, resource.RLIMIT_NOFILE, limits)
    assert gateway.request().status == 200


def test_a_response_that_is_not_yet_written_is_not_idling(start_gateway, upstream):
    # Just beyond the client's window, so that the gateway is left with only the last frame.
    size = 65_535 + 100
    upstream.answer = lambda exchange: exchange.reply(b"x" * size)
    gateway = start_gateway(upstream, flags=["--header-timeout", "200ms"])
    client, arrived = h2.connection.H2Connection(), 0
    client.initiate_connection()
    client.send_headers(1, HEAD, True)
    with gateway.connect(client.data_to_send()) as connection:
        while arrived < size:
            received = connection.recv(1 << 16)
            assert received, arrived
            for event in client.receive_data(received):
                arrived += len(getattr(event, "data", b""))
            connection.sendall(client.data_to_send())
            if arrived == 65_535:
                for _ in range(10):
                    time.sleep(0.1)
                    connection.setblocking(False)
                    with suppress(BlockingIOError):
                        client.receive_data(connection.recv(1 << 16))
                    connection.settimeout(PATIENCE)
                    connection.sendall(client.data_to_send())
                client.increment_flow_control_window(100)
                client.increment_flow_control_window(100, 1)
                connection.sendall(client.data_to_send())

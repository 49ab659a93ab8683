"""Clients that stall, drip, do not read or leave, on the search example and the gateway."""

import http.client
import socket
import subprocess
import threading
import time
from contextlib import closing, contextmanager, suppress

import pytest

from running import BINARY, until
from stand_in import PATIENCE

SEARCH = "/indexes/rivers/search"
FAIR = """
[limits.searches]
concurrency = {}
max_wait = "5s"
fair_by = "api_key"
"""


def head(target, key, length):
    lines = f"host: x\r\nx-api-key: {key}\r\ncontent-type: application/json\r\n"
    return f"POST {target} HTTP/1.1\r\n{lines}{length}\r\n\r\n".encode()


def stall(connection, key, stop):
    connection.sendall(head(SEARCH, key, "content-length: 20") + b"{")
    stop.wait(1.5)


def stall_large(connection, key, stop):
    connection.sendall(head(SEARCH, key, "content-length: 900000") + b"{")
    stop.wait(1.5)


def drip(connection, key, stop):
    connection.sendall(head(SEARCH, key, "transfer-encoding: chunked"))
    for _ in range(50):
        connection.sendall(b"1\r\n \r\n")
        stop.wait(0.05)


def drip_large(connection, key, stop):
    connection.sendall(head(SEARCH, key, "content-length: 900000"))
    for _ in range(50):
        connection.sendall(b" ")
        stop.wait(0.05)


def never_read(connection, key, stop):
    connection.sendall(head("/large", key, "content-length: 0"))
    stop.wait(1.5)


@contextmanager
def slow_clients(address, habits):
    """24 connections with keys of their own, each of which comes back when it has left."""
    stop = threading.Event()

    def run(number):
        while not stop.is_set():
            with suppress(OSError), socket.socket() as connection:
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
                connection.settimeout(PATIENCE)
                connection.connect(address)
                habits[number % len(habits)](connection, f"slow-{number}", stop)

    threads = [threading.Thread(target=run, args=[number]) for number in range(24)]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        stop.set()
        for thread in threads:
            thread.join()


def search(address):
    """The status, and the seconds that it took."""
    started = time.monotonic()
    headers = {"x-api-key": "polite", "content-type": "application/json"}
    with closing(http.client.HTTPConnection(*address, timeout=PATIENCE)) as connection:
        connection.request("POST", SEARCH, '{"q":"weir"}', headers)
        response = connection.getresponse()
        response.read()
    return response.status, time.monotonic() - started


def assert_polite_key_is_served(address, habits):
    with slow_clients(address, habits):
        time.sleep(3)
        answers = [time.sleep(0.03) or search(address) for _ in range(100)]
    print(f"slowest: {max(took for _, took in answers):.3f} s")
    assert [status for status, _ in answers] == [200] * 100


def answer_searches_and_large(exchange):
    with suppress(OSError, ValueError):
        exchange.read()
        exchange.reply(bytes(32 << 20) if exchange.path == "/large" else b"{}")


def test_the_search_example_serves_a_polite_key_beside_slow_clients():
    command = [BINARY.with_name("search"), "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            port = int(process.stdout.readline().rpartition(":")[2])
            habits = [stall, stall_large, drip, drip_large]
            assert_polite_key_is_served(("127.0.0.1", port), habits)
        finally:
            process.kill()


@pytest.mark.parametrize(
    "habits", [[stall, stall_large, drip, drip_large, never_read], [never_read]]
)
def test_the_gateway_serves_a_polite_key_beside_slow_clients(
    start_gateway, upstream, habits
):
    upstream.answer = answer_searches_and_large
    gateway = start_gateway(upstream, policy=FAIR.format(2))
    assert_polite_key_is_served(gateway.address, habits)


@pytest.mark.parametrize(("flags", "jobs"), [([], 6), (["--finish-abandoned"], 2)])
def test_work_upstream_keeps_its_slot_with_finish_abandoned(
    start_gateway, upstream, flags, jobs
):
    upstream.hold()
    gateway = start_gateway(upstream, policy=FAIR.format(2), flags=flags)
    for number in range(1, 7):
        with gateway.connect(b"GET /held HTTP/1.1\r\nhost: x\r\n\r\n"):
            until(lambda: len(upstream.seen) == min(number, jobs))  # noqa: B023
            time.sleep(0.05)
    assert len(upstream.seen) == jobs
    upstream.released.set()
    assert gateway.request().status == 200

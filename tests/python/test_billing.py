"""What tenants are billed for, when instances die, Redis pauses and releases are mixed."""

import http.client
import json
import os
import signal
import subprocess
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from redis_servers import Single, free_port
from running import BINARY, RELEASED, call, until
from stand_in import PATIENCE

TENANTS = ["atelier", "bakery", "cinema"]


@pytest.fixture
def redis(tmp_path):
    redis = Single(tmp_path)
    yield redis
    redis.stop()


class Service:
    """One instance of the billing example."""

    def __init__(self, redis, folder):
        self.port, self.redis = free_port(), redis.servers[0].url
        self.output = folder / f"billing-{self.port}"
        self.start()

    def start(self):
        command = [BINARY.with_name("billing"), f"127.0.0.1:{self.port}"]
        environment = {**os.environ, "REDIS_URL": self.redis}
        with self.output.open("a") as output:
            self.process = subprocess.Popen(command, env=environment, stdout=output)
        until(self.usage)

    def kill(self):
        self.process.send_signal(signal.SIGKILL)
        self.process.wait()

    def request(self, target, headers=None, body=None):
        """The status is "refused" if nothing was sent, and "lost" if no answer came."""
        connection = http.client.HTTPConnection(
            "127.0.0.1", self.port, timeout=PATIENCE
        )
        try:
            connection.request("POST" if body else "GET", target, body, headers or {})
            response = connection.getresponse()
            return response.status, response.read()
        except ConnectionRefusedError:
            return "refused", b""
        except (OSError, http.client.HTTPException):
            return "lost", b""
        finally:
            connection.close()

    def usage(self):
        status, body = self.request("/usage")
        lines = json.loads(body) if status == 200 else {}
        return {tenant: line["this_month"] for tenant, line in lines.items()}


@pytest.fixture
def services(redis, tmp_path):
    services = [Service(redis, tmp_path) for _ in range(2)]
    yield services
    for service in services:
        service.kill()


def test_usage_is_what_was_served_but_for_requests_in_flight_at_a_kill(redis, services):
    outcomes, lock, done = Counter(), threading.Lock(), threading.Event()

    def search(service, tenant):
        deadline = time.monotonic() + 120
        while not done.wait(0.005) and time.monotonic() < deadline:
            status, _ = service.request("/search", {"x-api-key": f"sk-{tenant}"})
            with lock:
                outcomes[service, tenant, status] += 1

    def count(tenant, status):
        return sum(outcomes[service, tenant, status] for service in services)

    def serve_more():
        pairs = [(it, tenant, 200) for it in services for tenant in TENANTS[1:]]
        before = {pair: outcomes[pair] for pair in pairs}
        until(lambda: all(outcomes[pair] >= before[pair] + 40 for pair in pairs))

    with ThreadPoolExecutor(6) as pool:
        loads = [pool.submit(search, it, name) for it in services for name in TENANTS]
        try:
            for service in services:
                serve_more()
                redis.pause()
                serve_more()
                time.sleep(1.2)
                redis.resume()
                until(lambda: all(it.usage() for it in services))
                serve_more()
                service.kill()
                service.start()
            serve_more()
        finally:
            done.set()
    for load in loads:
        load.result()

    usage = services[0].usage()
    print({it: (count(it, 200), usage[it], count(it, "lost")) for it in TENANTS})
    for tenant in TENANTS:
        assert 0 <= usage[tenant] - count(tenant, 200) <= count(tenant, "lost") <= 4
    assert count("atelier", 429) > 0
    warnings = "".join(service.output.read_text() for service in services)
    assert warnings.count("has used 80%") == warnings.count("atelier has used 80%") == 1


def test_five_wrong_passwords_lock_one_account_everywhere(services):
    def login(at, name, password):
        return services[at % 2].request(f"/login/{name}", body=password)[0]

    assert [login(at, "bakery", "sourdough") for at in range(12)] == [200] * 12
    assert [login(at, "bakery", "guess") for at in range(7)] == [401] * 5 + [429] * 2
    for spelling in ["bakery", "%62akery"]:
        assert [login(at, spelling, "sourdough") for at in range(2)] == [429, 429]
    assert login(0, "cinema", "popcorn") == 200


def shared(redis, limits):
    return f"{limits}\n[store]\n{redis.settings}\ntimeout = '5s'"


def test_a_fleet_of_both_releases_counts_each_request_once(
    redis, upstream, start_gateway, start_with_admin
):
    limits = """
        [limits.monthly]
        per = "api_key"
        rate = "60/calendar month"
        shared = true
        [limits.daily]
        match.path = "/daily"
        per = "api_key"
        rate = "30/day"
        shared = true
    """
    old = start_gateway(upstream, policy=shared(redis, limits), binary=RELEASED)

    def admitted(gateways, target, key, count):
        def send(at):
            gateway = gateways[at % len(gateways)]
            return gateway.request("GET", target, None, {"x-api-key": key}).status

        with ThreadPoolExecutor(4) as pool:
            statuses = Counter(pool.map(send, range(count)))
        assert set(statuses) <= {200, 429}
        return statuses[200]

    assert admitted([old], "/", "a", 25) == 25
    assert admitted([old], "/daily", "b", 10) == 10
    # The new release has options that the old one lacks.
    new, admin = start_with_admin(shared(redis, limits + 'ban_for = "1min"'))

    def usage(key):
        return call(f"{admin}/limits/monthly/usage", "POST", {"key": key})[1]["usage"][
            0
        ]

    assert usage("a")["current"] == 25
    assert admitted([old, new], "/", "a", 80) == 35
    assert admitted([old, new], "/daily", "b", 60) == 20
    until(lambda: (usage("a")["current"], usage("b")["current"]) == (60, 30))

    assert call(f"{admin}/limits/monthly/reset", "POST", {"key": "a"})[0] == 200
    until(lambda: admitted([old], "/", "a", 1))
    assert usage("a")["current"] == 1
    for gateway in [old, new]:
        log = gateway.log.read_text()
        assert "unreadable" not in log and "Redis is away" not in log


def test_both_releases_keep_to_one_shared_slot(redis, upstream, start_gateway):
    limits = (
        "limits.slot = { concurrency = 1, shared_concurrency = true, max_wait = '30s' }"
    )
    gateways = [
        start_gateway(upstream, policy=shared(redis, limits), binary=binary)
        for binary in [RELEASED, BINARY, BINARY]
    ]
    slot = threading.Lock()

    def answer(exchange):
        is_alone = slot.acquire(blocking=False)
        time.sleep(0.01)
        if is_alone:
            slot.release()
        exchange.reply(status=200 if is_alone else 500)

    upstream.answer = answer
    with ThreadPoolExecutor(6) as pool:
        statuses = pool.map(lambda gateway: gateway.statuses(25), gateways * 2)
    assert [status for each in statuses for status in each] == [200] * 150


def test_the_gateway_paces_a_download_and_lets_others_pass_meanwhile(
    upstream, start_gateway
):
    export = os.urandom(3 << 20)
    upstream.answer = lambda it: it.reply(export if it.path == "/export" else b"hits")
    policy = """
        limits.out = { per = "api_key", download = "1MiB/s" }
        limits.slots = { concurrency = 1, max_wait = "1s" }
    """
    gateway, start = start_gateway(upstream, policy=policy), time.monotonic()
    with ThreadPoolExecutor(1) as pool:
        download = pool.submit(
            gateway.request, "GET", "/export", None, {"x-api-key": "a"}
        )
        others = Counter()
        while not download.done():
            others[gateway.request().status] += 1
            time.sleep(0.05)
    response = download.result()
    assert time.monotonic() - start > 1.9
    assert (response.headers["content-length"], response.body) == (str(3 << 20), export)
    assert set(others) == {200} and others[200] > 5

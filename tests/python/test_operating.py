"""The gateway's admin API and shared limits, and the search example as the README runs it."""

import json
import re
import socket
import subprocess

import pytest

from running import BINARY, call, until
from stand_in import PATIENCE


@pytest.fixture
def redis(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    process = subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL)
    yield process, f"redis://127.0.0.1:{port}"
    process.kill()
    process.wait()


def test_health_needs_no_token_and_tells_of_a_shutdown(start_with_admin, upstream):
    upstream.hold()
    gateway, admin = start_with_admin("")
    assert call(f"{admin}/health", token="") == (200, {"status": "ok"})
    assert call(f"{admin}/stats", token="")[0] == 401
    with gateway.connect(b"GET /held HTTP/1.1\r\nhost: test\r\n\r\n"):
        until(lambda: upstream.seen)
        gateway.process.terminate()
        gateway.logs("stopping")
        assert call(f"{admin}/health", token="") == (503, {"status": "stopping"})


def test_the_admin_listener_closes_idle_connections(start_with_admin):
    _, admin = start_with_admin("", "--header-timeout", "200ms")
    address = ("127.0.0.1", int(admin.rpartition(":")[2]))
    with socket.create_connection(address, PATIENCE) as connection:
        assert connection.recv(1) == b""


def test_a_limit_is_tried_enforced_and_saved(start_with_admin, tmp_path):
    log = tmp_path / "access.log"
    gateway, admin = start_with_admin("# mine\n", "--access-log", log)
    assert call(f"{admin}/stats", token="wrong")[0] == 401

    limit = {"rate": "1/h", "watch": True}
    assert call(f"{admin}/limits/all", "PUT", limit)[0] in (200, 201)
    assert gateway.statuses(2) == [200, 200]
    call(f"{admin}/limits/all/watch", "PUT", {"enabled": False})
    assert gateway.statuses(1) == [429]

    stats = call(f"{admin}/stats")[1]["limits"]["all"]
    assert (stats["admitted"], stats["would_reject"], stats["rejected"]) == (2, 1, 1)
    assert "127.0.0.1" in json.dumps(call(f"{admin}/clients")[1])
    assert "# mine" in gateway.policy.read_text()
    assert "[limits.all]" in gateway.policy.read_text()
    until(lambda: "rate_limited" in log.read_text())


def test_the_block_spares_the_health_check(start_with_admin):
    gateway, admin = start_with_admin('clients.exempt_paths = ["/health"]')
    call(f"{admin}/block", "PUT", {"enabled": True})
    assert gateway.statuses(1) + gateway.statuses(1, "GET", "/health") == [503, 200]
    call(f"{admin}/block", "PUT", {"enabled": False})
    assert gateway.statuses(1) == [200]


def test_the_admin_api_needs_a_token(upstream, tmp_path, monkeypatch):
    monkeypatch.delenv("WEIR_ADMIN_TOKEN", raising=False)
    (tmp_path / "policy.toml").write_text("")
    command = [BINARY, "--policy", tmp_path / "policy.toml", "--upstream", upstream.url]
    command += ["--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"]
    ended = subprocess.run(
        command, capture_output=True, text=True, timeout=PATIENCE, check=False
    )
    assert ended.returncode == 1
    assert "WEIR_ADMIN_TOKEN" in ended.stderr


def test_two_gateways_share_a_limit_until_redis_goes(start_with_admin, redis):
    process, url = redis
    policy = f"""
        store = {{ redis = "{url}", timeout = "10s", on_failure = "reject" }}
        limits.keys = {{ per = "api_key", rate = "3/h", shared = true }}
    """
    fleet = [start_with_admin(policy) for _ in range(2)]
    for _, admin in fleet:
        until(lambda admin=admin: call(f"{admin}/stats")[1]["store"]["available"])

    def send(turn, key):
        return fleet[turn % 2][0].request(headers={"x-api-key": key}).status

    assert [send(turn, "a") for turn in range(5)] == [200, 200, 200, 429, 429]
    assert send(0, "b") == 200
    process.kill()
    process.wait()
    assert send(0, "c") == 503
    assert call(f"{fleet[0][1]}/stats")[1]["store"]["fallbacks"] == 1


def test_the_search_example_does_what_it_prints():
    command = [BINARY.with_name("search"), "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            lines = []
            while not lines or "token" not in lines[-1]:
                lines.append(server.stdout.readline())
                assert lines[-1], "it ended"
            found, refused, added = (
                subprocess.check_output(line, shell=True, text=True, timeout=PATIENCE)
                for line in lines
                if line.lstrip().startswith("curl")
            )
            page, token = re.search(r"open (\S+) .* (\S+)$", lines[-1]).groups()
            limits = call(f"{page}/stats", token=token)[1]["limits"]
        finally:
            server.kill()
    assert json.loads(found)["hits"]
    assert re.findall(r" (\d+)$", refused, re.MULTILINE) == ["200", "200", "429"]
    assert '"code":"rate_limited"' in refused
    assert json.loads(added) == {"queued": 1}
    assert (limits["plan"]["rejected"], limits["memory"]["admitted"]) == (1, 1)

"""Flags, `--check`, reloading, connection limits and stopping."""

import json
import re
import signal
import subprocess
import tomllib
from concurrent.futures import ThreadPoolExecutor

import pytest

from running import INSTALLED, POLICIES, ROOT, read_response, run, until
from stand_in import PATIENCE

SHIPPED = sorted(path.stem for path in POLICIES.iterdir())
GET = b"GET / HTTP/1.1\r\nhost: test\r\n\r\n"


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_policy_checks_without_warnings_and_serves(
    start_gateway, upstream, name
):
    path = POLICIES / f"{name}.toml"
    result = run("--check", "--policy", path)
    assert (result.returncode, result.stdout) == (0, "ok\n")
    assert "WARN" not in result.stderr

    closed = path.read_text() + '\n[limits.closed]\nrate = "0/s"\npriority = 9\n'
    gateway = start_gateway(upstream, policy=closed)
    assert gateway.request("GET", "/").status == 429
    # Quotas are for adding to another policy.
    assert gateway.request("GET", "/health").status == (
        429 if name == "quotas" else 200
    )


@pytest.mark.parametrize("flag", ["--policy", "--node-policy"])
def test_check_names_the_file_line_and_key_of_a_mistake(tmp_path, flag):
    path = tmp_path / "typo.toml"
    path.write_text('[limits.a]\nrate = "fast"\n')
    result = run("--check", "--policy", POLICIES / "nodes.toml", flag, path)
    assert (result.returncode, result.stdout) == (1, "")
    assert "typo.toml: line 2: limits.a.rate: expected" in result.stderr


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("", "--listen is required"),
        ("--listen 127.0.0.1:0", "--upstream is required"),
        ("--check --upstream ftp://127.0.0.1", "http://HOST"),
        ("--check --upstream 127.0.0.1:9200", "http://HOST"),
        ("--check --upstream http://127.0.0.1/a?b", "http://HOST"),
        ("--check --upstream http://user@127.0.0.1:9200", "http://HOST"),
        ("--check --upstream http://127.0.0.1:99999", "http://HOST"),
        ("--check --upstream-timeout 5", "such as 30s"),
        ("--check --tls-cert a.pem", "--tls-key is required"),
        ("--check --upstream http://127.0.0.1 --upstream-ca a.pem", "does nothing"),
        ("--check --cors-origin shop.test", "--cors-origin: expected"),
        ("--check --cors-origin https://*.shop.test", "name each origin"),
        ("--check --log-format xml", "text or json"),
        ("--check=yes", "--check"),
        ("--polcy", "--polcy"),
    ],
)
def test_a_wrong_flag_is_explained(flags, complaint):
    result = run("--policy", POLICIES / "nodes.toml", *flags.split())
    assert result.returncode == 2
    assert complaint in result.stderr.partition("usage:")[0]


def test_the_installed_binary_tells_its_version():
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]
    said = subprocess.check_output([INSTALLED, "--version"], text=True)
    assert said == f"weir-gateway {version}\n"


def test_the_help_and_the_manual_list_the_same_flags_and_all_exist():
    result = run("--help")
    flags = set(re.findall(r"^  (?:-\w, )?(--[\w-]+)", result.stdout, re.MULTILINE))
    manual = (ROOT / "docs/gateway.md").read_text()
    assert result.returncode == 0 and "--policy" in flags
    assert flags == set(re.findall(r"^\| `(--[\w-]+)", manual, re.MULTILINE))
    for flag in flags:
        assert "invalid option" not in run(flag).stderr


def test_logs_can_be_json(start_gateway, new_upstream):
    down = new_upstream(up=False)
    gateway = start_gateway(down, flags=["--log-format", "json"])
    gateway.request()
    *_, last = map(json.loads, gateway.log.read_text().splitlines())
    assert (last["level"], last["message"]) == ("WARN", "upstream is down")
    assert last["upstream"] == down.host
    failed = run("--check", "--log-format", "json", "--policy", "absent.toml")
    assert "absent.toml" in json.loads(failed.stderr)["error"]


@pytest.mark.parametrize("which", ["policy", "node_policy"])
def test_sighup_reloads_at_once_and_survives_a_mistake(start_gateway, upstream, which):
    gateway = start_gateway(upstream, node_policy="")
    for text, failures in [('limits.closed.rate = "0/s"', 0), ("limits.typo = 1", 1)]:
        getattr(gateway, which).write_text(text)
        gateway.process.send_signal(signal.SIGHUP)
        gateway.logs(f"reloaded on SIGHUP failures={failures}")
        assert gateway.request().status == 429


@pytest.mark.parametrize("which", ["policy", "node_policy"])
def test_a_policy_is_reloaded_unless_it_has_a_mistake(start_gateway, upstream, which):
    gateway = start_gateway(upstream, node_policy="")
    file = getattr(gateway, which)
    assert gateway.request().status == 200
    file.write_text('limits.closed.rate = "0/s"')
    until(lambda: gateway.request().status == 429)
    file.write_text('limits.closed.rat = "9/s"')
    until(lambda: "limits.closed.rat:" in gateway.log.read_text())
    assert gateway.request().status == 429


def test_an_empty_policy_that_stays_empty_is_no_error(start_gateway, upstream):
    gateway = start_gateway(upstream, policy="", node_policy="")
    # Two reloads of the other file take longer than the first look at this one.
    for rate, status in [("0/s", 429), ("999/s", 200)]:
        gateway.node_policy.write_text(f'limits.l.rate = "{rate}"')
        until(lambda status=status: gateway.request().status == status)
    assert "file is empty" not in gateway.log.read_text()


def test_connections_over_the_cap_are_closed(start_gateway, upstream):
    gateway = start_gateway(upstream, policy="connections.max = 1")
    with gateway.connect(GET) as first:
        assert read_response(first).status == 200
        with pytest.raises(ConnectionError):
            gateway.request()

    def is_served():
        try:
            return gateway.request().status == 200
        except ConnectionError:
            return False

    until(is_served)


@pytest.mark.parametrize(
    "sent", [b"", b"PRI * HT", b"GET / HTTP/1.1\r\nhost", GET, GET + b"GET / HT"]
)
def test_a_client_that_sends_no_whole_head_is_dropped(start_gateway, upstream, sent):
    gateway = start_gateway(upstream, flags=["--header-timeout", "200ms"])
    with gateway.connect(sent) as connection:
        connection.settimeout(PATIENCE / 2)
        with connection.makefile("rb") as until_closed:
            assert until_closed.read().count(b" 200 OK") <= sent.count(GET)


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_closes_the_door_and_lets_requests_finish(
    start_gateway, upstream, stop
):
    upstream.hold()
    gateway = start_gateway(upstream)
    with ThreadPoolExecutor() as threads, gateway.connect(GET) as idle:
        read_response(idle)
        running = threads.submit(gateway.request, "POST", "/held", b"last")
        until(lambda: len(upstream.seen) == 2)
        gateway.process.send_signal(stop)
        assert idle.recv(1) == b""
        with pytest.raises(ConnectionRefusedError):
            gateway.connect()
        assert gateway.process.poll() is None
        upstream.released.set()
        assert running.result().body == b"last"
    assert gateway.process.wait(PATIENCE) == 0


@pytest.mark.parametrize("which", ["policy", "node_policy"])
@pytest.mark.parametrize("measure", ["concurrency = 1", 'rate = "1/min"'])
def test_those_who_still_wait_at_a_shutdown_get_503(
    start_gateway, upstream, which, measure
):
    upstream.hold()
    limit = f'limits.l = {{ {measure}, max_wait = "10min", queue = 2 }}'
    flags = ["--shutdown-timeout", "3s"]
    gateway = start_gateway(upstream, flags=flags, **{which: limit})
    with ThreadPoolExecutor() as threads:
        sent = [threads.submit(gateway.request, "GET", "/held") for _ in range(4)]
        # One runs, two wait, and the refusal of the last shows that all have come.
        until(lambda: upstream.seen and any(request.done() for request in sent))
        gateway.process.terminate()
        until(lambda: sum(request.done() for request in sent) >= 3)
        upstream.released.set()
        assert sorted(it.result().status for it in sent) == [200, 429, 503, 503]
    assert gateway.process.wait(PATIENCE) == 0


@pytest.mark.parametrize(
    ("policy", "fix"),
    [
        ("# To do.", "[limits.NAME]"),
        ("limits.a = { rate = '1/s', match.action = 'search' }", "set `engine`"),
        ("limits.a = { rate = '1/s', per = 'tag:plan' }", "use a header"),
        ("limits.a = { concurrency = 1, fair_by = 'ip' }", "`max_wait`"),
    ],
)
def test_check_and_the_start_warn_of_a_policy_that_does_nothing(
    tmp_path, start_gateway, upstream, policy, fix
):
    path = tmp_path / "policy.toml"
    path.write_text(policy)
    result = run("--check", "--policy", path)
    assert result.returncode == 0
    gateway = start_gateway(upstream, policy=policy)
    assert gateway.request().status == 200
    for log in [result.stderr, gateway.log.read_text()]:
        assert (log.count("WARN"), log.count(fix)) == (1, 1)


@pytest.mark.parametrize(
    ("policy", "target", "warnings"),
    [
        ('engine = "elasticsearch"', "/es/logs/_search", 1),
        ('engine = "elasticsearch"\npath_prefix = "/es"', "/es/logs/_search", 0),
        ('engine = "elasticsearch"\npath_prefix = "/es"', "/logs/_search", 1),
        ('engine = "meilisearch"', "/meili/indexes/a/search", 1),
        ('engine = "meilisearch"', "/health", 0),
    ],
)
def test_an_engine_that_knows_none_of_the_requests_is_warned_of_once(
    start_gateway, upstream, policy, target, warnings
):
    gateway = start_gateway(upstream, policy=policy)
    gateway.statuses(205, "GET", target)
    gateway.process.terminate()
    gateway.process.wait()
    assert gateway.log.read_text().count("set `path_prefix`") == warnings

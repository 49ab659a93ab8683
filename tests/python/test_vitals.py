"""The gateway's own health: its log, its reloads, its signals and its figures."""

import fcntl
import os
import resource
import select
import signal
import subprocess
import time
import urllib.request

import pytest

from running import BINARY, ROOT, TOKEN, call, until
from stand_in import PATIENCE


def metrics(admin):
    request = urllib.request.Request(
        f"{admin}/metrics", None, {"authorization": f"Bearer {TOKEN}"}
    )
    with urllib.request.urlopen(request, timeout=PATIENCE) as response:
        return response.read().decode()


def test_a_log_that_no_one_reads_stops_nothing(upstream, tmp_path, monkeypatch):
    monkeypatch.setenv("WEIR_ADMIN_TOKEN", TOKEN)
    policy = tmp_path / "policy.toml"
    policy.write_text(
        "".join(
            f'limits.l{n} = {{ match.path = "/{n}", rate = "0/s" }}\n'
            for n in range(6_000)
        )
    )
    unread, stderr = os.pipe()
    fcntl.fcntl(stderr, fcntl.F_SETPIPE_SZ, 4_096)
    flags = ["--policy", policy, "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"]
    command = [BINARY, *flags, "--upstream", upstream.url]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=stderr, text=True
    ) as gateway:
        try:
            # One that blocks on its log prints nothing, and `readline` would hang.
            assert select.select([gateway.stdout], [], [], PATIENCE)[0]
            url, admin = (gateway.stdout.readline().split()[-1] for _ in range(2))
            assert {call(f"{url}/{n}")[0] for n in range(50)} == {429}
            assert call(f"{admin}/stats?top=1")[1]["gateway"]["log_dropped"] > 0
            gateway.terminate()
            assert gateway.wait(PATIENCE) == 0
        finally:
            gateway.kill()
            os.close(unread)
            os.close(stderr)


def test_an_edit_is_applied_once_the_file_can_be_read(start_gateway, upstream):
    gateway = start_gateway(upstream, policy='limits.l.rate = "9/s"')
    assert gateway.request().status == 200
    limits = resource.prlimit(gateway.process.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(gateway.process.pid, resource.RLIMIT_NOFILE, (3, limits[1]))
    gateway.policy.write_text('limits.l.rate = "0/s"')
    gateway.logs("Too many open files")
    resource.prlimit(gateway.process.pid, resource.RLIMIT_NOFILE, limits)
    until(lambda: gateway.request().status == 429)
    assert gateway.log.read_text().count("was not reloaded") == 1


@pytest.mark.parametrize("is_loaded_halfway", [False, True])
def test_a_slow_save_keeps_what_was_spent(start_gateway, upstream, is_loaded_halfway):
    halves = ['limits.a.rate = "9999/s"\n', 'limits.month.rate = "2/calendar month"\n']
    gateway = start_gateway(upstream, policy="".join(halves))
    assert gateway.statuses(3) == [200, 200, 429]
    with gateway.policy.open("w", buffering=1) as file:
        file.write(halves[0])
        if is_loaded_halfway:
            until(lambda: gateway.request().status == 200)
        else:
            time.sleep(0.6)
            assert gateway.request().status == 429
        file.write(halves[1] + 'limits.last.rate = "9999/s"\n')
    gateway.logs("last")
    assert gateway.request().status == 429


def test_a_delay_keeps_the_door_open_until_a_second_signal(start_with_admin):
    gateway, admin = start_with_admin("", "--shutdown-delay", "10min")
    gateway.process.terminate()
    until(lambda: call(f"{admin}/health")[0] == 503)
    assert gateway.statuses(3) == [200] * 3
    gateway.process.send_signal(signal.SIGINT)
    assert gateway.process.wait(PATIENCE) == 0


@pytest.mark.parametrize("delay", ["0s", "100ms"])
def test_the_delay_ends_by_itself(start_gateway, upstream, delay):
    gateway = start_gateway(upstream, flags=["--shutdown-delay", delay])
    gateway.process.send_signal(signal.SIGUSR1)
    gateway.process.terminate()
    assert gateway.process.wait(PATIENCE) == 0


@pytest.mark.parametrize("sent", [signal.SIGUSR1, signal.SIGHUP])
def test_the_access_log_is_reopened(start_with_admin, tmp_path, sent):
    log, moved = tmp_path / "access.log", tmp_path / "access.log.1"
    gateway, _ = start_with_admin("", "--access-log", log)
    gateway.request("GET", "/before")
    until(lambda: "/before" in log.read_text())
    log.rename(moved)
    gateway.process.send_signal(sent)
    until(
        lambda: (
            gateway.request("GET", "/after")
            and log.exists()
            and "/after" in log.read_text()
        )
    )
    assert "/before" in moved.read_text()


def test_its_own_failures_show_in_stats_and_metrics(
    start_with_admin, new_upstream, upstream
):
    down = new_upstream(up=False)
    gateway, admin = start_with_admin('limits.l.rate = "5/day"', "--upstream", down.url)
    assert gateway.statuses(2) == [200] * 2
    upstream.answer = lambda exchange: setattr(exchange, "close_connection", True)
    assert gateway.statuses(4, "PUT") == [502, 502, 502, 429]
    gateway.policy.write_text('limits.l.rtae = "5/day"')
    gateway.logs("was not reloaded")

    stats = call(f"{admin}/stats")[1]
    assert stats["gateway"]["answers"] == {"2xx": 2, "3xx": 0, "4xx": 1, "5xx": 3}
    out, failing = stats["gateway"]["upstreams"]
    assert (out["address"], out["state"]) == (down.host, "out")
    assert out["cause"] == "it cannot be connected to"
    assert (failing["state"], failing["answers"], failing["failures"]) == (
        "failing",
        2,
        3,
    )
    assert failing["latency"] > 0
    assert (stats["reload"]["ok"], stats["reload"]["failures"]) == (False, 1)
    assert "did you mean `rate`" in stats["reload"]["error"]
    assert stats["gateway"]["reload_errors"]["policy"] == stats["reload"]["error"]

    text = metrics(admin)
    subprocess.run(["promtool", "check", "metrics"], input=text, text=True, check=True)
    for line in [
        'weir_gateway_answers_total{class="5xx"} 3',
        f'weir_gateway_upstream_state{{upstream="{down.host}",state="out"}} 1',
        f'weir_gateway_upstream_latency_seconds_count{{upstream="{upstream.host}"}} 2',
        'weir_gateway_reload_ok{file="policy"} 0',
        "weir_reload_ok 0",
    ]:
        assert line in text.splitlines()
    manual = ROOT / "docs/gateway.md"
    names = {
        line.split()[2]
        for line in text.splitlines()
        if line.startswith("# TYPE weir_gateway")
    }
    assert [name for name in names if name not in manual.read_text()] == []

    gateway.policy.write_text('limits.l.rate = "5/day"')
    until(lambda: call(f"{admin}/stats")[1]["reload"]["error"] is None)


def test_upstreams_under_two_paths_of_one_host_have_names_of_their_own(
    start_with_admin, upstream
):
    _, admin = start_with_admin("", "--upstream", f"{upstream.url}/second")
    upstreams = call(f"{admin}/stats")[1]["gateway"]["upstreams"]
    names = [it["address"] for it in upstreams]
    assert sorted(names) == [upstream.host, f"{upstream.host}/second"]


def test_an_upstream_that_is_given_twice_repeats_no_metric(start_with_admin, upstream):
    policy = "engine = 'opensearch'\n[follow]"
    _, admin = start_with_admin(policy, "--upstream", upstream.url)
    lines = metrics(admin).splitlines()
    series = [line.rsplit(" ", 1)[0] for line in lines if not line.startswith("#")]
    assert len(series) == len(set(series))
    of_second = [it for it in series if f'"{upstream.host}#2"' in it]
    assert any(it.startswith("weir_gateway_upstream") for it in of_second)
    assert any(it.startswith("weir_engine") for it in of_second)


def test_connections_wait_in_a_long_backlog(start_gateway, upstream):
    gateway = start_gateway(upstream)
    gateway.process.send_signal(signal.SIGSTOP)
    connections = [gateway.connect() for _ in range(500)]
    gateway.process.send_signal(signal.SIGCONT)
    for connection in connections:
        connection.close()
    assert gateway.request().status == 200

"""What the gateway adds to `[follow]`: credentials, routing, signs in answers, clients that leave."""

import json
import select
import threading
import time
import urllib.request

import pytest

from running import POLICIES, TOKEN, call, run, until
from stand_in import PATIENCE

SHIPPED = (POLICIES / "opensearch.toml").read_text()
LARGE = b'{"index":{}}\n{}\n' * 1000


def engine(upstream, heap=10):
    """Answers readings as one node does, and all else by `upstream.work`."""

    def answer(exchange):
        exchange.read()
        path = exchange.path.partition("?")[0]
        old = {"used_in_bytes": heap << 20, "max_in_bytes": 100 << 20}
        pools = {"search": {"size": 8}, "write": {"size": 9}}
        node = {"jvm": {"mem": {"pools": {"old": old}}}, "thread_pool": pools}
        node["fs"] = {
            "data": [{"available_in_bytes": 9 << 30, "total_in_bytes": 10 << 30}]
        }
        if path.startswith("/_nodes/"):
            exchange.reply_json({"nodes": {upstream.host: node}})
        elif path in ("/_alias", "/_data_stream"):
            exchange.reply_json({} if path == "/_alias" else {"data_streams": []})
        else:
            upstream.work(exchange)

    upstream.answer, upstream.work = answer, lambda it: it.reply()
    return upstream


def follow(start_with_admin, upstream, *flags):
    engine(upstream)
    gateway, admin = start_with_admin(SHIPPED, *flags)

    def limit(name):
        return call(f"{admin}/stats")[1]["limits"][f"follow/{name}"]

    until(lambda: limit("searches")["concurrency"] == 8)
    return gateway, limit


def test_a_refused_reading_is_one_warning_and_shows_in_the_figures(
    start_with_admin, upstream
):
    upstream.answer = lambda it: (
        it.read(),
        it.reply(status=403 if it.command == "GET" else 200),
    )
    gateway, admin = start_with_admin(SHIPPED)
    until(lambda: call(f"{admin}/stats")[1]["engines"][0]["failures"] > 3)
    assert gateway.request("POST", "/logs/_bulk", LARGE).status == 200
    [warning] = [
        it for it in gateway.log.read_text().splitlines() if "cannot follow" in it
    ]
    assert "cluster_monitor" in warning or "aliases/get" in warning
    headers = {"authorization": f"Bearer {TOKEN}"}
    request = urllib.request.Request(f"{admin}/metrics", None, headers)
    with urllib.request.urlopen(request, timeout=PATIENCE) as response:
        assert (
            f'weir_engine_ok{{engine="{upstream.host}"}} 0' in response.read().decode()
        )

    engine(upstream)
    until(lambda: call(f"{admin}/stats")[1]["engines"][0]["error"] is None)


def test_the_credential_goes_only_with_readings(start_with_admin, upstream, tmp_path):
    (tmp_path / "header").write_text("Authorization: Basic sample-1\n")
    flags = ["--signal-header-file", tmp_path / "header"]
    gateway, _ = follow(start_with_admin, upstream, *flags)
    gateway.request("POST", "/logs/_search")
    sent = {(it.method, it.headers["authorization"]) for it in upstream.seen}
    assert sent == {("GET", "Basic sample-1"), ("POST", None)}
    assert "sample" not in gateway.log.read_text()


def test_an_engine_under_a_prefix_is_read_there(start_gateway, upstream):
    start_gateway(upstream, policy=f"path_prefix = '/es/'\n{SHIPPED}")
    until(lambda: any(it.target.startswith("/es/_nodes/") for it in upstream.seen))
    assert all(it.target.startswith("/es/_") for it in upstream.seen)


@pytest.mark.parametrize("separator", [":", ""])
def test_check_warns_of_a_credential_that_is_no_header(monkeypatch, separator):
    monkeypatch.setenv("WEIR_SIGNAL_HEADER", f"Authorization{separator} Bearer sample")
    result = run("--check", "--policy", POLICIES / "opensearch.toml")
    assert result.returncode == 0
    assert ("WEIR_SIGNAL_HEADER: expected lines" in result.stderr) == (not separator)
    assert "sample" not in result.stderr


def test_the_node_policy_cannot_follow():
    shipped = POLICIES / "opensearch.toml"
    result = run(
        "--check", "--policy", POLICIES / "nodes.toml", "--node-policy", shipped
    )
    assert "put this section in `--policy`" in result.stderr


def test_large_writes_go_round_an_upstream_that_is_short_of_heap(
    start_gateway, new_upstream
):
    short, other = engine(new_upstream(), heap=90), engine(new_upstream())
    gateway = start_gateway(short, other, policy=SHIPPED)

    def count(upstream, end):
        return sum(end in it.target for it in upstream.seen)

    until(lambda: min(count(it, "/_nodes/stats") for it in (short, other)) > 1)
    assert gateway.statuses(6, "POST", "/logs/_bulk", LARGE) == [200] * 6
    assert gateway.statuses(6, "POST", "/logs/_search") == [200] * 6
    assert count(short, "/_bulk") == 0 < count(short, "/_search")


SHARDS = (
    b'{"_shards":{"failures":[{"reason":{"type":"rejected_execution_exception"}}]},'
)
HIT = (
    b'"hits":{"hits":[{"_source":{"status":429,"type":"circuit_breaking_exception"}}]}}'
)


@pytest.mark.parametrize(
    ("path", "status", "chunks", "is_overload"),
    [
        ("_bulk", 429, [b"{}"], True),
        (
            "_bulk",
            200,
            [b'{"items":[' + b" " * 99 + b'{"sta', b'tus": 4', b"29}]}"],
            True,
        ),
        (
            "_bulk",
            200,
            [b'{"items":[{"_id":"429","status":409,"_seq_no":429}]}'],
            False,
        ),
        ("_bulk", 200, [b'{"errors":false,"items":[{"get":{"status":429}}]}'], False),
        ("_search", 200, [SHARDS[:50], SHARDS[50:] + HIT], True),
        ("_search", 200, [b"{" + HIT[:20], HIT[20:]], False),
    ],
    ids=["whole", "item", "no item", "echo", "shard", "hit"],
)
def test_signs_of_overload_lower_the_slots_and_answers_stream_unchanged(
    start_with_admin, upstream, path, status, chunks, is_overload
):
    gateway, limit = follow(start_with_admin, upstream)
    was_read = threading.Semaphore(0)

    def stream(exchange):
        exchange.send_response(status)
        exchange.send_header("content-length", len(b"".join(chunks)))
        exchange.end_headers()
        for chunk in chunks:
            exchange.wfile.write(chunk)
            was_read.acquire(timeout=PATIENCE)

    upstream.work = stream
    head = f"POST /logs/{path} HTTP/1.1\r\nhost: a\r\ncontent-length: 0\r\n\r\n"
    with (
        gateway.connect(head.encode()) as connection,
        connection.makefile("rb") as answer,
    ):
        assert f" {status} " in answer.readline().decode()
        while answer.readline().strip():
            pass
        for chunk in chunks:
            assert answer.read(len(chunk)) == chunk
            was_read.release()
    name = "searches" if path == "_search" else "large-writes"
    assert (limit(name)["concurrency"] < 8) == is_overload


@pytest.mark.parametrize(
    ("path", "name", "is_cancelled"),
    [("_search", "searches", True), ("_bulk", "large-writes", False)],
)
def test_a_search_ends_with_its_client_and_a_write_keeps_its_slots(
    start_with_admin, upstream, path, name, is_cancelled
):
    gateway, limit = follow(start_with_admin, upstream)
    begun, closed = threading.Event(), threading.Event()

    def work(exchange):
        begun.set()
        while not upstream.released.is_set():
            if select.select([exchange.connection], [], [], 0.02)[0]:
                return closed.set()
        return exchange.reply(json.dumps({"errors": False}).encode())

    upstream.work = work
    head = (
        f"POST /logs/{path} HTTP/1.1\r\nhost: a\r\ncontent-length: {len(LARGE)}\r\n\r\n"
    )
    with gateway.connect(head.encode() + LARGE):
        assert begun.wait(PATIENCE)
    if is_cancelled:
        assert closed.wait(PATIENCE)
    else:
        time.sleep(0.5)
        assert limit(name)["in_flight"] == 1 and not closed.is_set()
        upstream.released.set()
    until(lambda: limit(name)["in_flight"] == 0)

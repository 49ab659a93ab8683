"""`--signal`: the gateway reads a policy's backlog from its upstreams."""

import json

import pytest

from running import run, until

SIGNAL = "tasks=/tasks?statuses=enqueued&limit=0#/total"
POLICY = """
    engine = "meilisearch"
    backlog.signals.tasks = { delay_above = 1000, refuse_above = 10000 }
"""
FLAGS = ["--signal", SIGNAL, "--signal-interval", "20ms"]
BEHIND = b'{"total":20000}'


def with_tasks(upstream, body=b'{"total":0}'):
    def answer(exchange):
        exchange.read()
        if exchange.path == "/tasks?statuses=enqueued&limit=0":
            exchange.reply(*upstream.tasks)
        else:
            exchange.reply()

    upstream.tasks, upstream.answer = (body, 200), answer
    return upstream


def write(gateway):
    return gateway.request("POST", "/indexes/a/documents", b"[{}]")


def test_writes_follow_the_upstream_that_is_furthest_behind(
    start_gateway, new_upstream
):
    first, second = with_tasks(new_upstream()), with_tasks(new_upstream())
    gateway = start_gateway(first, second, policy=POLICY, flags=FLAGS)
    assert write(gateway).status == 200
    for behind, body in [(first, BEHIND), (second, b'{"total":"20000.5"}')]:
        behind.tasks = (body, 200)
        until(lambda: write(gateway).status == 429)
        assert "tasks" in json.loads(write(gateway).body)["message"]
        assert gateway.request("POST", "/indexes/a/search", b"{}").status == 200
        behind.tasks = (b'{"total":3}', 200)
        until(lambda: write(gateway).status == 200)
    assert "cannot read" not in gateway.log.read_text()


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ((b'{"total":0}', 401), "answered 401"),
        ((b"<html>", 200), "not JSON"),
        ((b'{"total":-1}', 200), 'no number of 0 or more at "/total"'),
        ((b'{"total":0}' + b" " * (1 << 20), 200), "over 1 MiB"),
    ],
    ids=["status", "syntax", "number", "size"],
)
def test_the_last_reading_stands_when_one_fails(start_gateway, upstream, answer, cause):
    flags = [*FLAGS, "--signal-interval", "300ms"]
    gateway = start_gateway(with_tasks(upstream, BEHIND), policy=POLICY, flags=flags)
    until(lambda: write(gateway).status == 429)
    upstream.tasks = answer
    gateway.logs(cause)
    assert write(gateway).status == 429


def test_a_reading_does_not_stand_for_ever(start_gateway, upstream):
    gateway = start_gateway(with_tasks(upstream, BEHIND), policy=POLICY, flags=FLAGS)
    until(lambda: write(gateway).status == 429)
    upstream.tasks = (b"", 500)
    gateway.logs("it now counts as 0")
    assert write(gateway).status == 200
    upstream.tasks = (BEHIND, 200)
    gateway.logs("can be read again")
    assert write(gateway).status == 429
    assert gateway.log.read_text().count("cannot read the signal") == 1


def test_an_upstream_that_never_answers_is_given_up(start_gateway, upstream):
    upstream.hold()
    flags = ["--signal", "tasks=/held#/total"]
    start_gateway(upstream, policy=POLICY, flags=flags).logs("no answer within 5 s")


@pytest.mark.parametrize("source", ["environment", "file"])
def test_the_credential_goes_only_with_readings(
    start_gateway, upstream, monkeypatch, tmp_path, source
):
    def was_sent(value):
        return any(seen.headers["authorization"] == value for seen in upstream.seen)

    file, flags = tmp_path / "header", FLAGS
    if source == "file":
        file.write_text("Authorization: Bearer sample-1\n")
        flags = [*FLAGS, "--signal-header-file", file]
    else:
        monkeypatch.setenv("WEIR_SIGNAL_HEADER", "Authorization: Bearer sample-1")
    gateway = start_gateway(with_tasks(upstream), policy=POLICY, flags=flags)
    until(lambda: was_sent("Bearer sample-1"))
    write(gateway)
    [written] = [seen for seen in upstream.seen if seen.method == "POST"]
    assert "authorization" not in written.headers
    if source == "file":
        file.write_text("sample-2")
        gateway.logs("expected lines such as")
        file.write_text("Authorization: Bearer sample-3")
        until(lambda: was_sent("Bearer sample-3"))
    assert "sample" not in gateway.log.read_text()


@pytest.mark.parametrize(
    ("policy", "flags", "status", "complaint"),
    [
        (POLICY, FLAGS, 0, None),
        (POLICY, [], 0, "give the gateway a `--signal`"),
        ("enabled = false", FLAGS, 0, "no policy has [backlog.signals.tasks]"),
        (POLICY, FLAGS * 2, 1, "given twice"),
        (POLICY, [*FLAGS, "--signal-header-file", "absent"], 1, "absent: No such file"),
        (POLICY, ["--signal", "tasks=/tasks#total"], 2, "expected NAME=/PATH#/POINTER"),
        (POLICY, ["--signal-interval", "1s"], 2, "--signal is required"),
    ],
    ids=range(7),
)
def test_check_knows_the_signals(tmp_path, policy, flags, status, complaint):
    (tmp_path / "policy.toml").write_text(policy)
    result = run("--check", "--policy", tmp_path / "policy.toml", *flags)
    assert result.returncode == status
    assert complaint in result.stderr if complaint else "WARN" not in result.stderr

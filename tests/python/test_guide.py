"""The guide's programs, commands and policies. Its gateway is in test_opensearch.py."""

import json

import redis_servers
from guide import Reader


def test_an_app_is_protected_step_by_step(tmp_path):
    reader = Reader(tmp_path)
    reader.run(*reader.snippets("Protect an app", "sh"))
    reader.folder = tmp_path / "shop"

    def build(program):
        (reader.folder / "src/main.rs").write_text(program)
        reader.run("cargo build --quiet")

    [program] = reader.snippets("Protect an app", "rust")
    [four_requests] = reader.snippets("Add a quota", "sh")
    build(program)
    with reader.serve("cargo run", 3000):
        assert reader.run(four_requests) == "hits\n" * 4

    quotas = reader.snippets("Add a quota", "rust")[0]
    build(program.replace("let limits = Limits::automatic();", quotas))
    with reader.serve("cargo run", 3000):
        *served, refusal = reader.run(four_requests).splitlines()
    shown = json.loads(*reader.snippets("Add a quota", "json"))["error"]
    assert served == ["hits"] * 3
    assert {**json.loads(refusal)["error"], "retry_after_ms": 19970} == shown

    policy = reader.folder / "policy.toml"
    policy.write_text(*reader.snippets("Put the numbers in a file", "toml"))
    build(*reader.snippets("Put the numbers in a file", "rust"))
    ask, enforce = reader.snippets("Choose the numbers", "sh")
    with reader.serve("WEIR_ADMIN_TOKEN=s3cret cargo run", 3000):
        assert reader.run(four_requests) == "hits\n" * 4
        [advice] = json.loads(reader.run(ask))["quotas"]
        assert (advice["keys_hit"], advice["keys"]) == (1, 1)
        reader.run(enforce)
        assert "rate_limited" in reader.run(four_requests)
    assert "watch = true" not in policy.read_text()


def test_its_fleet_shares_the_quota(tmp_path, start_gateway, upstream, monkeypatch):
    redis = redis_servers.Single(tmp_path)
    try:
        monkeypatch.setenv("REDIS_URL", redis.servers[0].url)
        monkeypatch.setenv("WEIR_SECRET", "sample")
        [policy] = Reader(tmp_path).snippets("Run several instances", "toml")
        # A busy machine can miss the default, and each instance would then count by itself.
        policy = policy.replace("[store]", '[store]\ntimeout = "5s"')
        gateways = [start_gateway(upstream, policy=policy) for _ in range(2)]
        assert [it.request().status for it in gateways * 2] == [200, 200, 200, 429]
    finally:
        redis.stop()

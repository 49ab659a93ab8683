"""A policy's secrets from the environment and from a file, through running gateways."""

import json

from redis_servers import Server
from running import call, run, until

SECRET = "sample-secret"


def policy(redis, secret):
    return f"""
[store]
redis = {redis}
secret = {secret}
timeout = "5s"
on_failure = "reject"

[limits.l]
per = "api_key"
rate = "2/day"
shared = true
"""


def test_they_are_used_and_never_written_back(start_with_admin, monkeypatch, tmp_path):
    redis = Server(tmp_path, "--save", "")
    try:
        (tmp_path / "secret").write_text(f"{SECRET}\n")
        monkeypatch.setenv("SAMPLE_REDIS", redis.url)
        references = ['{ env = "SAMPLE_REDIS" }', f'{{ file = "{tmp_path}/secret" }}']
        indirect, admin = start_with_admin(policy(*references))
        direct, other = start_with_admin(policy(f'"{redis.url}"', f'"{SECRET}"'))
        for it in [admin, other]:
            until(lambda it=it: call(f"{it}/stats")[1]["store"]["available"])
        # Only with the same server and the same secret do they name the same bucket.
        request = ("GET", "/", None, {"x-api-key": "k"})
        assert direct.statuses(1, *request) + indirect.statuses(2, *request) == [
            200,
            200,
            429,
        ]

        assert call(f"{admin}/limits/added", "PUT", {"rate": "9/s"})[0] in (200, 201)
        until(lambda: "added" in indirect.policy.read_text())
        assert all(it in indirect.policy.read_text() for it in references)
        shown = json.dumps(call(f"{admin}/policy"))
        for text in [indirect.policy.read_text(), indirect.log.read_text(), shown]:
            assert SECRET not in text
        assert redis.url not in indirect.policy.read_text() + shown
    finally:
        redis.kill()

    monkeypatch.delenv("SAMPLE_REDIS")
    result = run("--check", "--policy", indirect.policy)
    assert result.returncode == 1 and "SAMPLE_REDIS" in result.stderr

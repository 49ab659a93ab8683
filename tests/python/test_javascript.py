"""The official JavaScript clients of Elasticsearch and OpenSearch, behind the shipped policies."""

import json
import os
import re
import subprocess
import time

import pytest

from running import BINARY, POLICIES, ROOT

ENGINES = ["elasticsearch", "opensearch"]
MODULES = BINARY.parents[2] / "node/node_modules"


def shipped(engine):
    quotas = (POLICIES / "quotas.toml").read_text().replace("engine =", "# engine =")
    return (POLICIES / f"{engine}.toml").read_text() + quotas


def node(*arguments):
    command = ["node", ROOT / "tests/node/client.js", *map(str, arguments)]
    environment = {**os.environ, "NODE_PATH": str(MODULES)}
    return json.loads(subprocess.check_output(command, env=environment, timeout=120))


# The larger import is beyond the burst, and takes four requests of the helpers' full size.
@pytest.mark.parametrize(("count", "least_seconds"), [(20_000, 0), (500_000, 5)])
@pytest.mark.parametrize("engine", ENGINES)
def test_the_bulk_helper_imports_with_its_defaults(
    start_gateway, upstream, engine, count, least_seconds
):
    def accept(exchange):
        items = [{"index": {"status": 201}}] * (exchange.read().count(b"\n") // 2)
        exchange.reply_json({"errors": False, "items": items})

    upstream.answer = accept
    gateway = start_gateway(upstream, policy=shipped(engine))
    started = time.monotonic()
    assert node(engine, gateway.url, "import", count) == {
        "successful": count,
        "failed": 0,
    }
    assert time.monotonic() - started >= least_seconds
    arrived = re.findall(rb'"n":(\d+)', b"".join(seen.body for seen in upstream.seen))
    assert sorted(map(int, arrived)) == list(range(count))


@pytest.mark.parametrize("is_closed", [False, True])
@pytest.mark.parametrize("engine", ENGINES)
def test_the_shipped_limit_keeps_a_sniffing_client_at_the_gateway(
    start_gateway, upstream, engine, is_closed
):
    nodes = {"a": {"http": {"publish_address": upstream.host}, "roles": ["data"]}}
    upstream.answer = lambda it: (it.read(), it.reply_json({"nodes": nodes}))
    policy = shipped(engine)
    if is_closed:
        limit = re.search(r"# \[limits.no-sniffing\]\n(# .*\n){4}", policy)[0]
        policy += limit.replace("# ", "")
    gateway = start_gateway(upstream, policy=policy)
    assert node(engine, gateway.url, "sniff") == {"refusal": 403 if is_closed else None}
    [search] = [seen for seen in upstream.seen if seen.target == "/books/_search"]
    assert ("via" in search.headers) == is_closed

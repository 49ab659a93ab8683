"""A real OpenSearch behind the shipped policy, with its official clients."""

import json
import tomllib
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from opensearchpy import OpenSearch, TransportError, helpers

from engines import opensearch_cluster
from guide import Reader
from running import POLICIES, TOKEN, call, until
from test_javascript import node

SHIPPED = (POLICIES / "opensearch.toml").read_text()


@pytest.fixture(scope="module")
def engine():
    with opensearch_cluster(384) as [engine]:
        yield engine


@pytest.fixture
def behind(start_gateway, engine, monkeypatch):
    """Gives the gateway, once it has read the engine, and a client of it."""
    monkeypatch.setenv("WEIR_ADMIN_TOKEN", TOKEN)

    def start(policy=SHIPPED):
        gateway = start_gateway(engine, policy=policy, flags=["--admin", "127.0.0.1:0"])
        until(lambda: "admin on" in gateway.output.read_text())
        admin = gateway.output.read_text().split()[-1]
        gateway.stats = lambda: call(f"{admin}/stats")[1]
        until(lambda: "age" in gateway.stats()["engines"][0])
        return gateway, OpenSearch(gateway.url, timeout=120, max_retries=0)

    return start


def numbers_in(client, index):
    client.indices.refresh(index=index)
    hits = helpers.scan(client, {"_source": ["n"]}, index=index, size=2000)
    return sorted(hit["_source"]["n"] for hit in hits)


def test_the_readings_are_the_engines_own(behind, engine):
    gateway, _ = behind()
    [pools] = engine.call("GET", "/_nodes/thread_pool")["nodes"].values()
    search, write = (pools["thread_pool"][it]["size"] for it in ("search", "write"))
    stats = gateway.stats()
    assert stats["limits"]["follow/searches"]["concurrency"] == search
    assert stats["limits"]["follow/large-writes"]["concurrency"] == max(1, write - 1)
    [read] = stats["engines"]
    assert (
        read["error"] is None and read["heap_percent"] > 0 and read["disk_percent"] > 0
    )


def test_the_guide_puts_the_gateway_before_it(engine, tmp_path):
    heading = "Put the gateway before OpenSearch"
    reader = Reader(tmp_path, {9200: engine.url.rpartition(":")[2]})
    policy, quota = reader.snippets(heading, "toml")
    _install, start, search = reader.snippets(heading, "sh")
    assert tomllib.loads(policy) == tomllib.loads(SHIPPED)
    file, admin = tmp_path / "opensearch.toml", f"http://127.0.0.1:{reader.ports[3001]}"
    file.write_text(policy)

    def stats():
        return call(f"{admin}/stats", token="s3cret")[1]

    with reader.serve(start, 3001):
        assert "hits" in json.loads(reader.run(search))
        until(lambda: stats()["engines"][0]["ok"])
        file.write_text(policy + quota)
        until(lambda: "ingest" in stats()["limits"])
        client = OpenSearch(f"http://127.0.0.1:{reader.ports[9201]}", timeout=120)
        assert helpers.bulk(client, [{"_index": "logs-1", "n": 1}]) == (1, [])
        assert stats()["limits"]["ingest"]["admitted"] == 1
        client.indices.delete(index="logs-1")


def test_bulk_helpers_a_scroll_a_reindex_and_its_task(behind):
    gateway, client = behind()
    documents = [{"_index": "first", "n": n} for n in range(6000)]
    assert helpers.bulk(client, documents[:3000]) == (3000, [])
    zipping = OpenSearch(gateway.url, http_compress=True, timeout=120)
    assert all(ok for ok, _ in helpers.parallel_bulk(zipping, documents[3000:]))
    assert numbers_in(client, "first") == list(range(6000))

    body = {"source": {"index": "first"}, "dest": {"index": "second"}}
    task = client.reindex(body=body, wait_for_completion=False)["task"]
    assert client.tasks.get(task_id=task, wait_for_completion=True)["completed"]
    assert numbers_in(client, "second") == list(range(6000))


def test_the_javascript_helper_imports_with_its_defaults(behind):
    gateway, client = behind()
    assert node("opensearch", gateway.url, "import", 20_000) == {
        "successful": 20_000,
        "failed": 0,
    }
    assert numbers_in(client, "books") == list(range(20_000))


def test_a_limit_holds_through_a_new_alias_and_a_data_stream(behind):
    closed = '[limits.closed]\nmatch = { action = "search", index = ["secret", ".ds-audit-*"] }\nrate = "0/s"'
    gateway, client = behind(f"{SHIPPED}\n{closed}")
    client.indices.create(index="secret", body={"aliases": {"harmless": {}}})
    template = {"index_patterns": ["audit"], "data_stream": {}}
    client.indices.put_index_template(name="audit", body=template)
    client.indices.create_data_stream(name="audit")
    for name in ["harmless", "harm*", "audit"]:
        until(
            lambda name=name: gateway.request("GET", f"/{name}/_search").status == 429
        )
    assert client.index(index="harmless", body={})["_index"] == "secret"


def test_a_bulk_that_the_engine_would_always_refuse_gets_a_413(behind, engine):
    _, client = behind()
    body = b'{"index":{"_index":"huge"}}\n{}\n' * 340_000
    with pytest.raises(OSError, match="429"):
        engine.call("POST", "/_bulk", body)
    with pytest.raises(TransportError) as refusal:
        client.bulk(body=body)
    assert refusal.value.status_code == 413
    assert "38.4 MiB" in json.dumps(refusal.value.info)


def test_under_a_flood_each_acknowledged_document_is_there_once_and_no_refused_one(
    behind,
):
    """The short wait makes sure of refusals."""
    gateway, client = behind(
        SHIPPED.replace("[follow]", '[follow]\nmax_wait = "300ms"')
    )
    client.indices.create(index="flooded")
    acknowledged, statuses = [], Counter()

    def flood(sender):
        own = OpenSearch(
            gateway.url, timeout=120, max_retries=0, http_compress=sender % 2
        )
        for batch in range(6):
            # With no ids, a document that arrived twice would be there twice.
            numbers = range(
                (sender * 6 + batch) * 1000, (sender * 6 + batch + 1) * 1000
            )
            lines = [
                it
                for n in numbers
                for it in ({"index": {}}, {"n": n, "text": "a " * 50})
            ]
            try:
                items = own.bulk(index="flooded", body=lines)["items"]
            except TransportError as error:
                statuses[error.status_code] += 1
                continue
            statuses.update(it["index"]["status"] for it in items)
            acknowledged.extend(numbers)

    with ThreadPoolExecutor(24) as threads:
        list(threads.map(flood, range(24)))
    assert set(statuses) == {201, 429}
    assert numbers_in(client, "flooded") == sorted(acknowledged)


def test_the_engine_cancels_a_search_whose_client_has_left(behind, engine):
    gateway, client = behind()
    helpers.bulk(
        client, [{"_index": "slow", "n": n} for n in range(3000)], refresh=True
    )
    script = (
        "double x = 0; for (int i = 0; i < 900000; i++) x += Math.sin(i); return x > 9"
    )
    body = json.dumps({"query": {"script": {"script": script}}})
    head = f"POST /slow/_search HTTP/1.1\r\nhost: a\r\ncontent-type: application/json\r\ncontent-length: {len(body)}"

    def searches():
        tasks = engine.call("GET", "/_tasks?actions=*/search&group_by=none")
        return tasks["tasks"]

    with gateway.connect(f"{head}\r\n\r\n{body}".encode()):
        until(searches)
        assert not searches()[0]["cancelled"]
    until(lambda: all(task["cancelled"] for task in searches()))

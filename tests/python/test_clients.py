"""Each engine's official client reads a refusal as that engine's own error."""

import gzip
import json
import time

import elasticsearch
import elasticsearch.helpers
import meilisearch
import opensearchpy
import opensearchpy.helpers
import pytest
from qdrant_client import QdrantClient, models
from qdrant_client.common.client_exceptions import ResourceExhaustedResponse
from qdrant_client.http.exceptions import UnexpectedResponse

ELASTIC = {
    "elasticsearch": (elasticsearch.Elasticsearch, elasticsearch.helpers),
    "opensearch": (opensearchpy.OpenSearch, opensearchpy.helpers),
}


def one_search_a_day(engine):
    return f"""
        engine = "{engine}"
        [limits.searches]
        match = {{ action = "search", index = "books" }}
        rate = "1/day"
        message = "Too many searches"
        [limits.batches]
        match = {{ action = "write", index = "books" }}
        operations = "2/day"
    """


def answering(upstream, value):
    upstream.answer = lambda exchange: (exchange.read(), exchange.reply_json(value))
    return upstream


def test_elasticsearch(start_gateway, upstream):
    answering(upstream, {"took": 1})
    gateway = start_gateway(upstream, policy=one_search_a_day("elasticsearch"))
    client = elasticsearch.Elasticsearch(gateway.url)
    assert client.search(index="books", query={"match_all": {}})["took"] == 1
    with pytest.raises(elasticsearch.ApiError, match="Too many searches") as refusal:
        client.search(index="books", query={"match_all": {}})
    error = refusal.value
    assert (error.status_code, error.error) == (429, "es_rejected_execution_exception")
    assert len(upstream.seen) == 1


def test_opensearch(start_gateway, upstream):
    answering(upstream, {"took": 1})
    gateway = start_gateway(upstream, policy=one_search_a_day("opensearch"))
    client = opensearchpy.OpenSearch(gateway.url)
    assert client.search(index="books", body={"size": 1})["took"] == 1
    with pytest.raises(
        opensearchpy.TransportError, match="Too many searches"
    ) as refusal:
        client.search(index="books", body={"size": 1})
    error = refusal.value
    assert (error.status_code, error.error) == (429, "rejected_execution_exception")


def test_meilisearch(start_gateway, upstream):
    answering(upstream, {"hits": []})
    gateway = start_gateway(upstream, policy=one_search_a_day("meilisearch"))
    books = meilisearch.Client(gateway.url, "key").index("books")
    assert books.search("weir") == {"hits": []}
    with pytest.raises(meilisearch.errors.MeilisearchApiError) as refusal:
        books.search("weir")
    error = refusal.value
    assert error.status_code == 429
    assert error.message.startswith("Too many searches")
    assert (error.code, error.type) == ("too_many_search_requests", "system")

    with pytest.raises(meilisearch.errors.MeilisearchApiError) as refusal:
        books.add_documents([{"id": n} for n in range(3)])
    assert (refusal.value.status_code, refusal.value.code) == (413, "payload_too_large")


def test_qdrant(start_gateway, upstream):
    answering(upstream, {"result": {"points": []}, "status": "ok", "time": 0})
    gateway = start_gateway(upstream, policy=one_search_a_day("qdrant"))
    client = QdrantClient(url=gateway.url, check_compatibility=False)
    assert client.query_points("books", query=[1.0]).points == []
    with pytest.raises(ResourceExhaustedResponse, match="Too many searches") as refusal:
        client.query_points("books", query=[1.0])
    assert 0 < refusal.value.retry_after_s <= 86_400

    # With no Retry-After, the client does not retry what can never fit.
    with pytest.raises(UnexpectedResponse) as refusal:
        client.upsert(
            "books", [models.PointStruct(id=n, vector=[1.0]) for n in range(3)]
        )
    assert refusal.value.status_code == 429
    assert "split" in refusal.value.structured()["status"]["error"]


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("engine", ELASTIC)
def test_streaming_bulk_delivers_each_document_once(
    start_gateway, upstream, monkeypatch, engine, compress
):
    stored = []

    def store(exchange):
        body = exchange.read()
        lines = (gzip.decompress(body) if compress else body).splitlines()
        numbers = [json.loads(source)["n"] for source in lines[1::2]]
        stored.extend(numbers)
        items = [{"index": {"_id": str(n), "status": 201}} for n in numbers]
        exchange.reply_json({"errors": False, "items": items})

    upstream.answer = store
    policy = f"""
        engine = "{engine}"
        [limits.ingest]
        match = {{ action = "write", index = "logs-*" }}
        per = "index"
        operations = "%s"
        operations_burst = 20
    """
    gateway = start_gateway(upstream, policy=policy % "20/day")

    # The bucket refills only once the client backs off, so a chunk is refused on any machine.
    backoffs, sleep = [], time.sleep

    def back_off(seconds):
        if not backoffs:
            gateway.policy.write_text(policy % "200/s")
        backoffs.append(seconds)
        sleep(seconds)

    monkeypatch.setattr(time, "sleep", back_off)
    connect, helpers = ELASTIC[engine]
    results = helpers.streaming_bulk(
        connect(gateway.url, http_compress=compress),
        ({"_index": "logs-a", "n": n} for n in range(200)),
        chunk_size=20,
        max_retries=300,
        initial_backoff=0.05,
        max_backoff=0.1,
    )
    assert [ok for ok, _ in results] == [True] * 200
    assert sorted(stored) == list(range(200))
    assert backoffs

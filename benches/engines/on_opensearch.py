"""Floods of OpenSearch, beside one key that searches and one that writes single documents."""

import random
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from urllib.parse import urlsplit

from engines import OpenSearch, opensearch_cluster
from figures import Figure
from fronts import Front, gateway
from load import Load, Request, encode

HEAP = 512
WORDS = [f"word{n}" for n in range(5000)]
SEARCH = Request("/books/_search", encode({"query": {"match": {"text": "word7"}}}))
WRITE = Request("/notes/_doc", encode({"text": "a small write"}))
AGGREGATION = Request(
    "/books/_search?request_cache=false&filter_path=took,_shards,error",
    encode(
        {
            "size": 0,
            "aggs": {
                "authors": {
                    "terms": {"field": "author", "size": 5000},
                    "aggs": {"best": {"top_hits": {"size": 2}}},
                }
            },
        }
    ),
)
MAPPINGS = {"properties": {"text": {"type": "text"}, "author": {"type": "keyword"}}}
LOGS = [f"logs-{n}" for n in range(4)]


def bulk(indexes: list[str], count: int, words: int) -> Request:
    chance, lines = random.Random(count), []
    for number in range(count):
        text = " ".join(chance.choices(WORDS, k=words))
        lines.append(encode({"index": {"_index": indexes[number % len(indexes)]}}))
        lines.append(encode({"text": text, "author": str(chance.randrange(5000))}))
    path = "/_bulk?filter_path=errors,error"
    return Request(path, b"\n".join([*lines, b""]), count)


@cache
def bulks(is_spread: bool) -> list[Request]:
    """Of 4 to 13 MiB. One that is spread reaches all four indexes, and so every write thread."""
    sizes = zip(LOGS, [4400, 7700, 11000, 14300], strict=True)
    return [bulk(LOGS if is_spread else [index], count, 100) for index, count in sizes]


@contextmanager
def cluster(*heaps: int) -> Iterator[list[OpenSearch]]:
    """New for each run, with its books, and warmed up."""
    with opensearch_cluster(*heaps) as nodes:
        engine, settings = nodes[0], {"number_of_replicas": len(nodes) - 1}
        for index in ["books", "notes", *LOGS]:
            engine.call(
                "PUT", f"/{index}", {"settings": settings, "mappings": MAPPINGS}
            )
        for count in range(10_000, 10_005):
            request = bulk(["books"], count, 20)
            engine.call("POST", request.path, request.body)
        engine.call("POST", "/books/_refresh")
        for request in [SEARCH, WRITE] * 50 + [AGGREGATION] * 2:
            engine.call("POST", request.path, request.body)
        yield nodes


def lives(nodes: list[OpenSearch]) -> Figure:
    return Figure("nodes alive, %", 100 * all(it.is_alive() for it in nodes), 100)


def aggregations(front: Front) -> list[Figure]:
    with cluster(HEAP) as nodes, front(nodes) as url:
        load = Load(url)
        flood = load.flood("flood", 48, lambda _: AGGREGATION)
        searches = load.polite("reader", 0.1, SEARCH)
        load.wait()
        return [
            Figure("polite requests served, %", searches.served(), at_least=99),
            Figure("their median, ms", 1000 * searches.median()),
            Figure(
                "flood refused by the engine, %", flood.refused_by_engine(), below=1
            ),
            Figure("aggregations done", flood.count("served")),
            lives(nodes),
        ]


def flood_of_bulks(front: Front, is_spread: bool = False) -> list[Figure]:
    requests = bulks(is_spread)
    with cluster(HEAP) as nodes, front(nodes) as url:
        load = Load(url)
        flood = load.flood("flood", 32, lambda n: requests[n % 4])
        searches = load.polite("reader", 0.1, SEARCH)
        writes = load.polite("writer", 0.2, WRITE)
        load.wait()
        return [
            Figure("polite requests served, %", writes.served(), at_least=95),
            Figure("their median, ms", 1000 * writes.median()),
            Figure("polite searches served, %", searches.served(), at_least=99),
            Figure(
                "flood refused by the engine, %", flood.refused_by_engine(), below=1
            ),
            Figure("documents a second", load.documents_a_second(flood)),
            lives(nodes),
        ]


def fixed_slots(slots: int) -> Front:
    """Made by hand for this flood: it knows the path that the bulks take."""
    limit = f'match.path = "/_bulk"\nconcurrency = {slots}\nmax_wait = "20s"'
    return gateway(f"[limits.bulks]\n{limit}")


def under_strain(
    front: Front, nodes: list[OpenSearch], aggregates: bool
) -> list[Figure]:
    requests = bulks(False)
    with front(nodes) as url:
        load = Load(url)
        flood = load.flood("flood", 32, lambda n: requests[n % 4])
        load.flood("analyst", 48 * aggregates, lambda _: AGGREGATION)
        searches = load.polite("reader", 0.1, SEARCH)
        writes = load.polite("writer", 0.2, WRITE)
        load.wait()
    served = min(searches.served(), writes.served())
    return [
        Figure("polite requests served, %", served, at_least=95),
        Figure("median of searches, ms", 1000 * searches.median()),
        Figure("median of writes, ms", 1000 * writes.median()),
        Figure("bulks refused by the engine, %", flood.refused_by_engine()),
        Figure("documents a second", load.documents_a_second(flood)),
        lives(nodes),
    ]


def both_floods(front: Front) -> list[Figure]:
    with cluster(HEAP) as nodes:
        return under_strain(front, nodes, aggregates=True)


def one_small_node(front: Front) -> list[Figure]:
    with cluster(HEAP, HEAP // 2) as nodes:
        return under_strain(front, nodes, aggregates=False)


def filled_heap(front: Front) -> list[Figure]:
    with cluster(HEAP) as nodes, ExitStack() as uploads:
        filled = fill_heap(nodes[0], uploads, percent=82)
        figures = under_strain(front, nodes, aggregates=False)
        return [*figures, Figure("old pool at the start, %", filled)]


def fill_heap(engine: OpenSearch, uploads: ExitStack, percent: int) -> float:
    """Round the gateway, with uploads that never end. It gives the level of the old pool."""
    address = urlsplit(engine.url)
    head = b"POST /notes/_bulk HTTP/1.1\r\nhost: engine\r\ncontent-length: 90000000\r\n\r\n"
    for _ in range(60):
        # The engine keeps its statistics for a second, and a faster fill would overshoot.
        time.sleep(1.1)
        [node] = engine.call("GET", "/_nodes/stats/jvm")["nodes"].values()
        old = node["jvm"]["mem"]["pools"]["old"]
        filled = 100 * old["used_in_bytes"] / old["max_in_bytes"]
        if filled >= percent:
            return filled
        missing_mebibytes = HEAP * (percent - filled) / 100
        for _ in range(1 + int(missing_mebibytes / 16)):
            upload = socket.create_connection((address.hostname, address.port))
            uploads.enter_context(upload).sendall(head + b" " * (4 << 20))
    raise RuntimeError("the heap did not fill")

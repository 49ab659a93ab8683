"""Floods of Meilisearch, beside one polite key."""

import json
import random
import time
from collections.abc import Iterator
from contextlib import contextmanager

from engines import Meilisearch
from figures import Figure
from fronts import Front
from load import Answer, Client, Load, Request, encode

MAX_LAG = 60


def documents(index: str, first: int, count: int) -> Request:
    chance = random.Random(first)

    def document(number: int) -> dict[str, object]:
        words = (f"word{chance.randrange(5000)}" for _ in range(20))
        return {"id": number, "text": " ".join(words)}

    body = encode([document(first + it) for it in range(count)])
    return Request(f"/indexes/{index}/documents", body, count)


def has_ended(engine: Meilisearch, task: int) -> bool:
    return engine.call("GET", f"/tasks/{task}")["status"] == "succeeded"


@contextmanager
def with_books() -> Iterator[tuple[Meilisearch, list[str]]]:
    """With three API keys."""
    with Meilisearch() as engine:
        books = documents("books", 0, 20_000)
        task = engine.call("POST", books.path, books.body)["taskUid"]
        while not has_ended(engine, task):
            time.sleep(0.2)
        rights = {"actions": ["*"], "indexes": ["*"], "expiresAt": None}
        yield engine, [engine.call("POST", "/keys", rights)["key"] for _ in range(3)]


def task_flood(front: Front) -> list[Figure]:
    with with_books() as (engine, [flooder, writer, _]), front([engine]) as url:
        lags, lengths = [], []

        def write() -> Answer:
            started, client = time.monotonic(), Client(url, writer, MAX_LAG)
            answer = client.send(documents("notes", int(started), 1))
            pending = engine.call("GET", "/tasks?statuses=enqueued,processing&limit=0")
            lengths.append(pending["total"])
            task = (
                json.loads(client.body)["taskUid"]
                if answer.outcome == "served"
                else None
            )
            while time.monotonic() < started + MAX_LAG:
                if task is not None and has_ended(engine, task):
                    break
                time.sleep(0.25)
            lags.append(time.monotonic() - started)
            return answer

        load = Load(url)
        flood = load.flood(flooder, 8, lambda n: documents(f"shop-{n % 2000}", n, 50))
        writes = load.paced(2, write)
        load.wait()
        in_time = 100 * sum(lag <= 10 for lag in lags) / len(lags)
        slowest = max(it.seconds for it in writes.all)
        return [
            Figure("polite requests served, %", in_time, at_least=100),
            Figure("longest time to be searchable, s", max(lags), below=10),
            Figure("slowest polite write, ms", 1000 * slowest, below=500),
            Figure("most tasks queued", max(lengths)),
            Figure("flood's writes accepted", flood.count("served")),
        ]


def search_flood(front: Front) -> list[Figure]:
    def heavy(number: int) -> Request:
        words = " ".join(f"wrod{(number * 7 + it * 501) % 5000}" for it in range(6))
        query = {"q": words, "limit": 200, "attributesToHighlight": ["*"]}
        return Request("/indexes/books/search", encode(query))

    search = Request("/indexes/books/search", encode({"q": "word7 "}))
    with with_books() as (engine, [flooder, reader, writer]), front([engine]) as url:
        load = Load(url)
        load.polite(writer, 1, documents("books", 20_000, 2_000))
        flood = load.flood(flooder, 200, heavy)
        searches = load.polite(reader, 0.1, search)
        load.wait()
        return [
            Figure("polite requests served, %", searches.served(), at_least=99),
            Figure("their median, ms", 1000 * searches.median()),
            Figure("flood's searches done", flood.count("served")),
        ]
